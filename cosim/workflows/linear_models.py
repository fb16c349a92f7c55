"""Set each linear model beside OpenDSS, on the design that a run ends with."""

from typing import Any

import numpy as np
import pandas as pd

from cosim.inputs.study import source_of
from cosim.model.arrays import Complexes, Floats
from cosim.model.candidates import Problem
from cosim.model.connection import Legs
from cosim.model.design import Design
from cosim.model.errors import InputError
from cosim.model.limits import signed
from cosim.model.operating_point import OperatingPoint
from cosim.network.classic import CLASSIC_MODELS, ClassicModel, objection
from cosim.network.linear import StepModel, Topology
from cosim.results.timeseries import read_kva, read_steps
from cosim.simulate.assess import extremes
from cosim.workflows.bench import Bench, Simulation
from cosim.workflows.case import Case


def require_fitting_model(case: Case, problem: Problem) -> None:
    ports = [site.connection for site in problem.sites]
    if problem.network in CLASSIC_MODELS and (why := objection(case.circuit.feeder, ports)):
        raise InputError(
            source_of(case.study).place("optimize", "network"),
            f"{problem.network} needs a balanced three-phase feeder with one source and fixed "
            f"taps, but {why}. Remove this key to use the default model.",
        )


def model_errors(bench: Bench, simulation: Simulation) -> dict[str, pd.DataFrame]:
    """Each model sees only the feeder without the units, and the power that they gave."""
    tally, design = simulation.tally, simulation.tally.design
    if not design.units or not tally.solved.all():
        return {}
    names, source_kw = np.array(tally.checks.limit_name), tally.source_kw.sum(axis=1)
    worst, when = tally.envelope.overall, tally.envelope.overall_step
    telling = [when[names == name][worst[names == name].argmax()] for name in sorted(set(names))]
    relief_kw = bench.baseline.tally.source_kw.sum(axis=1) - source_kw
    chosen = np.unique([*telling, relief_kw.argmax()])
    bare = Design((), design.upgrades)
    found = bench.probe(bare, chosen.tolist(), bench.baseline.tally.state[chosen])
    points = [point for point in found if point is not None]
    if not points:
        return {}
    steps = np.array([point.step for point in points])
    given_kva = read_kva(simulation.store, "der", steps)
    true_pu, true_loading = (read_steps(simulation.store, n, steps) for n in ("voltage", "loading"))
    feeder = tally.feeder.upgraded(design.upgrades)
    ports = [unit.connection for unit in design.units]
    topology = Topology(feeder, Legs.of(ports))

    def row(model: str, voltage_pu: Floats, flows: Complexes) -> dict[str, Any]:
        loading = np.array([feeder.branches.worst(np.abs(own)) for own in flows])
        predicted = extremes(tally.checks.limit_name, signed(voltage_pu, loading).max(axis=0))
        return {
            "model": model,
            "voltage_error_max_pu": np.abs(voltage_pu - true_pu).max(),
            "voltage_error_mean_pu": np.abs(voltage_pu - true_pu).mean(),
            "loading_error_max": np.abs(loading - true_loading).max(initial=0),
            **{f"predicted_{key}": value for key, value in predicted.items()},
        }

    def linear(point: OperatingPoint, kva: Complexes) -> tuple[Floats, Complexes]:
        return StepModel(topology, point, np.zeros(len(kva)), lambda _: kva).after(
            np.ones(len(kva))
        )

    volts = np.array([point.volts for point in points])
    voltages, flows = zip(*map(linear, points, given_kva), strict=True)
    rows = [row("opendss", np.array(voltages), np.array(flows))]
    for model in CLASSIC_MODELS:
        if why := objection(feeder, ports):
            rows.append({"model": model, "refused": why})
        else:
            values = ClassicModel(model, feeder, ports).predict(volts, given_kva)
            rows.append(row(model, values.voltage_pu, values.flows))
    unchanged = [linear(point, 0 * kva)[1] for point, kva in zip(points, given_kva, strict=True)]
    rows.append(row("none", feeder.meters.read_pu(volts), np.array(unchanged)) | {"refused": None})
    table = pd.DataFrame(rows)
    return {"models.csv": table[[*table.columns.drop("refused"), "refused"]]}
