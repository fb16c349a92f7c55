"""Where the protection criteria stop a proposed unit. They go by its nameplate, at no one step."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cosim.analysis.hosting.bus_search import lowest_limit
from cosim.analysis.hosting.nodal import BusCapacity
from cosim.analysis.hosting.size_search import NO_STEP, CapacityLimit
from cosim.criteria.protection.limits import ProtectionCheck, ProtectionLimits
from cosim.model.arrays import Floats
from cosim.model.hosting import PointOfInterconnection, ProposedDER
from cosim.model.protection import GeneratingUnit

Stops = dict[str, CapacityLimit | None]  # by criterion


def protection_stops(
    limits: ProtectionLimits, der: ProposedDER, place: PointOfInterconnection, sizes_kw: Floats
) -> Stops:
    found: Stops = dict.fromkeys(limits.names)
    units = _generating(der, [(place, float(sizes_kw[-1]))])
    for check in limits.checks:
        if (share := check.largest_share(units) or 0.0) < 1:
            index = int(np.searchsorted(sizes_kw, share * sizes_kw[-1], "right")) - 1
            failing = check.plus([u.scaled(sizes_kw[index + 1] / sizes_kw[-1]) for u in units])
            found[check.name] = lowest_limit([found[check.name], _stop(failing, index)])
    return found


def capped(
    estimate: BusCapacity, stops: Mapping[str, CapacityLimit | None], by_criterion: bool
) -> BusCapacity:
    return replace(
        estimate,
        stop=lowest_limit([estimate.stop, *stops.values()]),
        by_criterion={**estimate.by_criterion, **(stops if by_criterion else {})},
        by_cell={k: lowest_limit([own, *stops.values()]) for k, own in estimate.by_cell.items()},
    )


def deployment_stops(
    limits: ProtectionLimits,
    der: ProposedDER,
    places: Sequence[PointOfInterconnection],
    sizes_kw: Floats,
) -> list[CapacityLimit | None]:
    """What fails at each level of a deployment, whose sizes are (level, place)."""
    found: list[CapacityLimit | None] = []
    checks = limits.checks
    for added_kw in np.diff(sizes_kw, axis=0, prepend=0):
        units = _generating(der, zip(places, added_kw.tolist(), strict=True))
        checks = tuple(check.plus(units) for check in checks)
        found.append(next((_stop(check, 0) for check in checks if check.excess > 0), None))
    return found


def _generating(
    der: ProposedDER, sizes_kw: Iterable[tuple[PointOfInterconnection, float]]
) -> list[GeneratingUnit]:
    """A load feeds no fault and no island."""
    units = (der.unit(place, kw) for place, kw in sizes_kw if kw and der.kind != "load")
    return [GeneratingUnit.of(unit) for unit in units]


def _stop(failing: ProtectionCheck, index: int) -> CapacityLimit:
    element = failing.measure.elements[int(failing.over.argmax())]
    return CapacityLimit(index, failing.name, element, NO_STEP)
