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

_NO_BREAKER = Lack("the breaker at the head of the feeder (list it in protection.devices)")
_NOTHING = Lack("any fault that it applies to (check the devices, and protection.reach_faults)")
_GETAWAY_OHMS = 0.1  # of line, that may lie between a substation's bus and its breaker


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
        if not any(unit.has_admittance for unit in units):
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
    lacks = [*lacks] or [_NOTHING] * (not elements)
    zeros, currents = np.zeros(len(rows.probe)), study.solver.currents(rows.probe)
    reading = FaultReading(
        study.solver, zeros + rows.weight, zeros + rows.offset, (), currents, zeros
    )
    return Measure(elements, row_element, reading, (*study.source_lacks, *lacks), "kva")


def without_setting(places: Iterable[DevicePlace], column: str) -> list[Lack]:
    names = [place.device.name for place in places if getattr(place.device, column) is None]
    return [Lack(f"{column} for {some(names)} (give it in protection.devices)")] * bool(names)


def without_breaker(study: ProtectionStudy) -> list[Lack]:
    """Otherwise the trunk ahead of the first recloser would pass, with nothing to judge it by."""
    sections, buses = study.sections, study.feeder.buses
    levels_v = {round(buses[p.bus].base_v) for p in sections.places if p.device.has_relay}
    unprotected_ohms = sum(
        link.line_ohms
        for number, upstream in enumerate(sections.upstream)
        if len(upstream) == 1
        for link in sections.zone(number)[0]
        if link.name.startswith("Line.") and round(buses[link.buses[0]].base_v) in levels_v
    )
    return [_NO_BREAKER] * (not levels_v or unprotected_ohms > _GETAWAY_OHMS)
