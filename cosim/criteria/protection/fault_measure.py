"""A measure whose rows are currents during faults, with each inverter at its worst angle."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.criteria.protection.criterion import Measure
from cosim.model.arrays import Floats, Ints
from cosim.model.errors import some
from cosim.model.protection import GeneratingUnit, Lack
from cosim.powerflow.faults.network import FaultProbe
from cosim.powerflow.faults.solver import FaultCurrents, FaultSolver
from cosim.powerflow.faults.study import ProtectionStudy
from cosim.powerflow.sections import DevicePlace

NO_RELAYS = Lack("the feeder's breaker or reclosers (list them in protection.devices)")


@dataclass(frozen=True)
class FaultRows:
    """Each row's value is offset + weight x amps. With a negative weight, less current is worse."""

    element: str
    probe: FaultProbe
    weight: Floats | float
    offset: Floats | float = 0.0


@dataclass(frozen=True)
class FaultReading:
    bare: FaultSolver
    weight: Floats
    offset: Floats
    units: tuple[GeneratingUnit, ...]
    currents: FaultCurrents
    swing_a: Floats

    @property
    def values(self) -> Floats:
        amps = np.abs(self.currents.phasors) + np.sign(self.weight) * self.swing_a
        return self.offset + self.weight * amps

    def plus(self, units: Sequence[GeneratingUnit]) -> "FaultReading":
        every = (*self.units, *units)
        if not any(unit.is_machine for unit in units):
            return replace(self, units=every, swing_a=self.swing_a + self.currents.swing_a(units))
        currents = self.bare.with_machines(every).currents(self.currents.probe)
        return replace(self, units=every, currents=currents, swing_a=currents.swing_a(every))

    def slopes(self, rows: Ints, units: Sequence[GeneratingUnit]) -> Floats:
        swing, rise = self.currents.per_kva(rows, units)
        return np.abs(self.weight[rows, None]) * swing + self.weight[rows, None] * rise


def fault_measure(
    study: ProtectionStudy, rows: Iterable[FaultRows], lacks: Iterable[Lack] = ()
) -> Measure:
    parts = [part for part in rows if len(part.probe)]
    number = {name: k for k, name in enumerate(dict.fromkeys(part.element for part in parts))}
    sizes = [len(part.probe) for part in parts]
    row_element = np.repeat(np.array([number[part.element] for part in parts], int), sizes)

    def joined(values: Iterable[Floats | float]) -> Floats:
        return np.concatenate([np.zeros(0), *map(np.broadcast_to, values, sizes)])

    probe = FaultProbe.joined([study.legs_of(np.zeros(0, int)), *(part.probe for part in parts)])
    weight, offset = joined(p.weight for p in parts), joined(p.offset for p in parts)
    return measure_of(
        study, tuple(number), row_element, FaultRows("", probe, weight, offset), lacks
    )


def measure_of(
    study: ProtectionStudy,
    elements: tuple[str, ...],
    row_element: Ints,
    rows: FaultRows,
    lacks: Iterable[Lack] = (),
) -> Measure:
    """From the rows of all elements together."""
    zeros, currents = np.zeros(len(rows.probe)), study.solver.currents(rows.probe)
    reading = FaultReading(
        study.solver, zeros + rows.weight, zeros + rows.offset, (), currents, zeros
    )
    return Measure(elements, row_element, reading, (*study.source_lacks, *lacks), "kva")


def without_setting(places: Iterable[DevicePlace], column: str) -> list[Lack]:
    names = [place.device.name for place in places if getattr(place.device, column) is None]
    return [Lack(f"{column} for {some(names)} (give it in protection.devices)")] * bool(names)
