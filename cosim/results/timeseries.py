"""Stream records into a Zarr store that xarray opens."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from cosim.criteria.constraints import signed
from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.design import Design
from cosim.opendss.export.circuit import Circuit
from cosim.powerflow.solution import Record
from cosim.results.zarr_store import ChunkedArray, consolidate, create_group, write_array
from cosim.simulate.chunks import plan_chunks
from cosim.simulate.statistics import EXTREMES, SimulationStatistics

# name: (second dimension, units, description)
_VARIABLES = {
    "voltage": ("node", "pu", "voltage as the customer sees it"),
    "loading": ("element", "pu", "worst winding or conductor over its rating"),
    "monitored": ("monitor", "pu", "the further criteria; larger is worse, and 1 pu is 1 MW"),
    "der_kw": ("der", "kW", "active power; injection is positive"),
    "der_kvar": ("der", "kvar", "reactive power; injection is positive"),
    "der_voltage": ("der", "pu", "mean voltage across the unit's terminals"),
    "source_kw": ("phase", "kW", "active power from the source; negative is reverse flow"),
    "source_kvar": ("phase", "kvar", "reactive power from the source"),
    "tap": ("regulator", "steps", "tap position, from neutral"),
    "capacitor_steps": ("capacitor", "steps", "steps in service"),
    "demand_kw": ("customer", "kW", "a customer's loads, less any DER that it had before"),
    "demand_kvar": ("customer", "kvar", "the same, in reactive power"),
    "losses_kw": (None, "kW", "losses in lines and transformers"),
    "solved": (None, "1", "1 where the step solved; other variables are NaN elsewhere"),
}


class TimeSeriesWriter:
    """Uses Zarr format 2, in which text labels and consolidated metadata are standard."""

    def __init__(self, path: Path, circuit: Circuit, design: Design, goes_on: bool) -> None:
        self._feeder, self._arrays = circuit.feeder, dict[str, ChunkedArray]()
        if not goes_on:
            shutil.rmtree(path, ignore_errors=True)
            create_group(path)
        labels, steps = _labels(circuit, design), circuit.profiles.horizon.steps
        chunk_steps = len(plan_chunks(circuit)[0])
        for name, (across, units, description) in _VARIABLES.items():
            if across is not None and across not in labels:
                continue
            if goes_on and not (path / name).exists():  # a finished store may have dropped some
                continue
            sizes = {"time": steps} | ({across: len(labels[across])} if across else {})
            kind = "float64" if across in (None, "phase", "customer") else "float32"
            kind = "int8" if name == "solved" else kind
            self._arrays[name] = ChunkedArray(path / name, sizes, kind, chunk_steps)
            if not goes_on:
                self._arrays[name].create({"units": units, "long_name": description})

    def add(self, record: Record) -> None:
        feeder = self._feeder
        taps, steps = np.split(feeder.positions(record.state), [len(feeder.regulators)], axis=1)
        source_kva = record.source_kva.reshape(len(record.solved), -1, 3).sum(axis=1)
        values = {
            "voltage": record.voltage_pu,
            "loading": record.loading,
            "monitored": record.monitored,
            "der_kw": record.unit_kva.real,
            "der_kvar": record.unit_kva.imag,
            "der_voltage": record.unit_voltage_pu,
            "source_kw": source_kva.real,
            "source_kvar": source_kva.imag,
            "tap": np.round(taps, 3),
            "capacitor_steps": steps,
            "demand_kw": record.demand_kva.real,
            "demand_kvar": record.demand_kva.imag,
            "losses_kw": record.losses_kw,
            "solved": record.solved,
        }
        for name, array in self._arrays.items():
            array.write(record.steps.start, values[name])


def _labels(circuit: Circuit, design: Design) -> dict[str, Sequence[str]]:
    feeder = circuit.feeder
    return {
        "node": feeder.voltage_points.names,
        "element": feeder.branches.names,
        "der": [unit.name for unit in design.units],
        "phase": ["a", "b", "c"],
        "regulator": [regulator.name for regulator in feeder.regulators],
        "capacitor": feeder.switched_capacitors,
        "customer": [customer.name for customer in circuit.customers],
    } | ({"monitor": circuit.monitors.labels} if circuit.monitors else {})


def read_steps(path: Path, name: str, steps: Ints | None = None) -> Floats:
    array: Any = zarr.open_array(path / name, mode="r", zarr_format=2)
    if not array.size:
        return np.zeros((array.shape[0] if steps is None else len(steps), 0))
    return np.asarray(array[:] if steps is None else array.oindex[steps], dtype=float)


def read_signed(path: Path, steps: Ints) -> Floats:
    """(step, constraint)"""
    names = [name for name in ("voltage", "loading", "monitored") if (path / name).exists()]
    return signed(*(read_steps(path, name, steps) for name in names))


def read_columns(path: Path, name: str, columns: Ints) -> Floats:
    """Some nodes or elements at every step, in the precision that they are stored in."""
    array: Any = zarr.open_array(path / name, mode="r", zarr_format=2)
    if not columns.size:
        return np.zeros((array.shape[0], 0), array.dtype)
    starts = range(0, array.shape[0], array.chunks[0])
    return np.concatenate([array[k : k + array.chunks[0]][:, columns] for k in starts])


def read_kva(path: Path, stem: str, steps: Ints | None = None) -> Complexes:
    return read_steps(path, f"{stem}_kw", steps) + 1j * read_steps(path, f"{stem}_kvar", steps)


def drop_elements(path: Path) -> None:
    """Free the bulk of a store that will not be written up. Its accounts can still be drawn up."""
    for name in ("voltage", "loading", "monitored"):
        shutil.rmtree(path / name, ignore_errors=True)


def add_stored_energy(path: Path, stored_kwh: Floats) -> None:
    description = "in storage after the step, rebuilt from der_kw; NaN for other units"
    write_array(
        path / "stored_kwh", ["time", "der"], stored_kwh, units="kWh", long_name=description
    )


def complete(
    path: Path, circuit: Circuit, statistics: SimulationStatistics, baseline: SimulationStatistics
) -> None:
    """Add the labels, and each step's worst over the feeder with the design and without."""
    horizon, labels = circuit.profiles.horizon, _labels(circuit, statistics.design)
    for name, names in labels.items():
        write_array(path / name, [name], np.array(names, dtype=str))
    times = xr.coders.CFDatetimeCoder().encode(xr.Variable("time", horizon.times))
    write_array(path / "time", ["time"], times.values, **times.attrs)
    if horizon.has_scenarios:
        write_array(path / "scenario", ["time"], np.array(horizon.scenarios, dtype=str))
        write_array(path / "hours", ["time"], horizon.hours)
    source_kw = np.where(baseline.solved, baseline.source_kw.sum(axis=1), np.nan)
    series = {"baseline_source_kw": (source_kw, "kW", "from the source, without the design")}
    for prefix, simulation, words in (
        ("", statistics, ""),
        ("baseline_", baseline, ", without the design"),
    ):
        for name, values in zip(EXTREMES, simulation.extremes, strict=True):
            series[prefix + name] = (values, "pu", f"over the feeder, beyond its source{words}")
    more = {"coordinates": "hours scenario"} if horizon.has_scenarios else {}
    for name, (values, units, description) in series.items():
        write_array(path / name, ["time"], values, units=units, long_name=description, **more)
    consolidate(path)
