"""What `run` and `validate` share: simulating designs of one case, and writing one of them up."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client

from cosim.model.arrays import Floats, Ints
from cosim.model.design import Design
from cosim.model.errors import Note
from cosim.opendss.engine import write_files
from cosim.opendss.model import Overlay
from cosim.results.folder import check_output, publish, staging
from cosim.results.opening import Results, open_results
from cosim.results.timeseries import TimeSeriesWriter
from cosim.results.writing import unit_table, write_design, write_summary, write_table
from cosim.simulate.assess import element_table, figures, verdict
from cosim.simulate.cluster import check_choice, connected
from cosim.simulate.record import Record
from cosim.simulate.simulator import Simulator
from cosim.simulate.tally import Tally
from cosim.workflows.case import Case
from cosim.workflows.progress import Reporter

Folder = str | os.PathLike[str]


@dataclass(frozen=True)
class Compute:
    client: Client | None
    workers: int | None
    scheduler: str | None

    def __post_init__(self) -> None:
        check_choice(self.client, self.workers, self.scheduler)


@dataclass(frozen=True)
class Simulation:
    overlay: Overlay
    tally: Tally
    store: Path


@dataclass(frozen=True)
class _Recorder:
    tally: Tally
    writer: TimeSeriesWriter
    advance: Callable[[int], None]

    def add(self, record: Record) -> None:
        self.tally.add(record)
        self.writer.add(record)
        self.advance(record.steps.stop)


@contextmanager
def open_bench(
    case: Case, output: Folder | None, compute: Compute, reporter: Reporter, bands: Ints | None = None
) -> Iterator["Bench"]:
    """Check the output folder, get workers, and simulate the baseline."""
    if output is None:
        scratch = tempfile.mkdtemp(prefix="cosim-results-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        output = Path(scratch) / "results"
    folder = Path(output).absolute()
    check_output(folder, [case.master])
    with staging(folder) as stage, connected(compute.client, compute.workers, compute.scheduler) as client:
        if not client.nthreads():
            reporter.say("Waiting for a worker to join the scheduler.")
        steps = case.circuit.profiles.horizon.steps
        bands = np.zeros(steps, int) if bands is None else bands
        yield Bench(case, Simulator(client, case.circuit), folder, stage, reporter, bands)


class Bench:
    def __init__(
        self, case: Case, simulator: Simulator, output: Path, stage: Path, reporter: Reporter, bands: Ints
    ) -> None:
        self.case, self.simulator = case, simulator
        self._output, self._stage, self._reporter, self._bands = output, stage, reporter, bands
        self._count = 0
        # Against itself, the baseline is no worse anywhere.
        self.allowed: Floats = case.checks.allowed(np.full(len(case.checks.limit), np.inf))
        self.baseline = self.simulate(Design(), "Baseline")
        self.allowed = self.baseline.tally.allowed = case.checks.allowed(self.baseline.tally.envelope.overall)

    def simulate(self, design: Design, label: str) -> Simulation:
        circuit = self.case.circuit
        feeder, horizon = circuit.feeder, circuit.profiles.horizon
        self._count += 1
        store = self._stage / f"{self._count}.zarr"
        with self._reporter.bar(label, horizon.steps) as advance:

            def listen() -> _Recorder:
                tally = Tally(feeder, circuit.profiles, design, self.case.checks, self.allowed, self._bands)
                writer = TimeSeriesWriter(store, feeder, design, horizon, len(self.simulator.chunks[0]))
                return _Recorder(tally, writer, advance)

            overlay, recorder = self.simulator.simulate(design, listen)
        return Simulation(overlay, recorder.tally, store)

    def discard(self, simulation: Simulation) -> None:
        if simulation is not self.baseline:
            shutil.rmtree(simulation.store)

    def finish(
        self,
        simulation: Simulation,
        headline: Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame],
        notes: Sequence[Note] = (),
    ) -> Results:
        """Write a simulation up as the results. `headline` adds to the summary, or overrides it."""
        case, tally = self.case, simulation.tally
        folder = self._stage / "finished"
        write_files({**case.circuit.files, **simulation.overlay.files}, folder / "dss")
        simulation.store.rename(folder / "timeseries.zarr")
        write_design(tally.design, case.circuit.profiles.horizon, folder)
        elements = element_table(tally, self.baseline.tally)
        violations = elements[elements["level"] == "critical"].drop(columns=["level", "marginal_hours"])
        own = {"elements.csv": elements, "violations.csv": violations, "units.csv": unit_table(tally)}
        for name, table in {**own, **tables}.items():
            write_table(table, folder / name)
        write_summary(self._summary(tally, elements, headline, notes), folder)
        publish(folder, self._output)
        return open_results(self._output)

    def _summary(
        self, tally: Tally, elements: pd.DataFrame, headline: Mapping[str, Any], notes: Sequence[Note]
    ) -> dict[str, Any]:
        case, baseline = self.case, self.baseline.tally
        feeder, horizon = case.circuit.feeder, case.circuit.profiles.horizon
        unsolved = np.flatnonzero(~tally.solved)
        return {
            "verdict": verdict(tally),
            "reason": _reason(tally, baseline, elements),
            "steps": horizon.steps,
            "unsolved_steps": len(unsolved),
            "installed_kw": tally.design.installed_kw,
            **figures(tally),
            "failing_hours": float(tally.any_failing.sum() * horizon.step_h),
            "failing_limits": int(elements["fails"].sum()),
            "preexisting_limits": int(elements["preexisting"].sum()),
            "marginal_limits": int((elements["level"] == "marginal").sum()),
            "der_kwh": float(tally.delivered_kwh.sum()),
            "curtailed_kwh": float(tally.curtailed_kwh.sum()),
            "clipped_kwh": float(tally.clipped_kwh.sum()),
            **headline,
            "start": horizon.start.isoformat(),
            "end": horizon.end.isoformat(),
            "step_s": horizon.step_s,
            "first_unsolved_times": [horizon.time_of(step).isoformat() for step in unsolved[:20]],
            "neutral_nodes": len(feeder.neutral_nodes),
            "deenergised_nodes": len(feeder.dead_nodes),
            "limits": case.study.limits.model_dump(),
            "baseline": {"unsolved_steps": int((~baseline.solved).sum()), **figures(baseline)},
            "notes": [asdict(note) for note in (*notes, *case.notes)],
            "input_hashes": case.hashes,
        }


def _reason(tally: Tally, baseline: Tally, elements: pd.DataFrame) -> str:
    horizon = tally.profiles.horizon
    if (unsolved := np.flatnonzero(~tally.solved)).size:
        culprit = "The feeder fails there even without the design" if not baseline.solved[unsolved[0]] else "The feeder alone solves there"
        culprit = culprit if tally.design.units else "This is the feeder without any design"
        return (
            f"At {len(unsolved):,} of {horizon.steps:,} steps, first at "
            f"{horizon.time_of(unsolved[0]):%Y-%m-%d %H:%M}, the power flow did not converge or "
            f"the controls did not settle. {culprit}. Look for more load or generation than the "
            "feeder can carry, and for controls that work against each other."
        )
    failing, old = elements[elements["fails"]], int(elements["preexisting"].sum())
    if len(failing):
        worst = failing.iloc[0]
        return (
            f"{len(failing):,} limit(s) broken, for {tally.any_failing.sum() * horizon.step_h:,g} h "
            f"in all. The worst is {worst['limit']} at {worst['element']}: {worst['worst_value']:.4f} "
            f"against {worst['allowed_value']:.4f}, at {worst['time']:%Y-%m-%d %H:%M}."
        )
    if old and not tally.design.units:
        return f'The feeder breaks {old:,} limit(s) as it is. They count as pre-existing; set preexisting = "strict" to fail them.'
    if old:
        return f"No new limit is broken at any step. {old:,} pre-existing violation(s) remain, no worse."
    return "Every limit holds at every step."
