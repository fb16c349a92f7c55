"""The current that a fuse carries and the breaker or recloser ahead of it does not.

The two are timed on the same current. Generation between them feeds the fuse alone, which may then
melt before the recloser has cleared a passing fault.
"""

import numpy as np

from cosim.criteria.protection.criterion import Measure, ProtectionCriterion
from cosim.criteria.protection.fault_measure import FaultRows, fault_measure
from cosim.model.errors import some
from cosim.model.protection import Lack
from cosim.powerflow.faults.study import ProtectionStudy
from cosim.powerflow.sections import DevicePlace

_SAME_PHASE = 0.2  # the most that two voltages of one phase differ by, as a share
_NO_FUSES = Lack("the fuses of the primary (list them in protection.devices)")


def _relays_ahead(study: ProtectionStudy, fuse: DevicePlace) -> list[DevicePlace]:
    """The nearest first."""
    upstream = study.sections.upstream[fuse.section][1:]
    relays = [p for p in study.sections.places if p.device.has_relay and p.section in upstream]
    return sorted(relays, key=lambda relay: upstream.index(relay.section))


def _rows(study: ProtectionStudy, fuse: DevicePlace, relays: list[DevicePlace]) -> list[FaultRows]:
    """A relay on the other side of a transformer has no phase in common with the fuse."""
    volts, rows = study.solver.network.volts, []
    for node, in_fuse in study.beside(fuse, is_past=True).items():
        in_relays = (
            probe
            for relay in relays
            for other, probe in study.through(relay, in_fuse.fault).items()
            if abs(volts[other] / volts[node] - 1) < _SAME_PHASE
        )
        if (in_relay := next(in_relays, None)) is not None:
            apart = in_fuse.plus(in_relay, -1)
            bare_a = np.abs(study.solver.currents(apart).phasors)
            rows.append(FaultRows(fuse.device.name, apart, 1.0, -bare_a))
    return rows


def _measure(study: ProtectionStudy) -> Measure:
    buses, places = study.feeder.buses, study.sections.places
    fuses = [p for p in places if p.device.kind == "fuse" and buses[p.bus].is_primary]
    rows = {fuse.device.name: _rows(study, fuse, _relays_ahead(study, fuse)) for fuse in fuses}
    alone = [name for name, own in rows.items() if not own]
    ahead = Lack(
        f"a breaker or recloser ahead of {some(alone)}, at the same voltage (list it in "
        "protection.devices)"
    )
    every = [row for own in rows.values() for row in own]
    return fault_measure(study, every, [ahead] * bool(alone) + [_NO_FUSES] * (not fuses))


FUSE_COORDINATION = ProtectionCriterion(
    name="fuse_coordination",
    label="Fuse coordination",
    description="Most amps that generation may add at a fuse, and not at the relay ahead of it.",
    default=100,
    bounds={"gt": 0},
    measure=_measure,
    unit="A",
)
