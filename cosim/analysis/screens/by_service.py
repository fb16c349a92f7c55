"""The screens of how a unit connects: its grounding, and its service transformer."""

from cosim.analysis.screens.application import Connected, Finding
from cosim.analysis.screens.by_load import penetration
from cosim.analysis.screens.services import Secondary
from cosim.model.feeder import Bus
from cosim.model.protection import GeneratingUnit, Lack

_WIRES = Lack("whether the primary has three wires or four (set protection.primary_wires)")
_MEETS = {
    True: ", and the unit meets it from line to neutral, or effectively grounded",
    False: ", and the unit meets it between phases, or ungrounded",
    None: "",
}
_TRANSFORMER = Lack("the service transformer, which is not in the model")


def grounding(connected: Connected, unit: GeneratingUnit, allowance: float) -> Finding:
    """Three wires take a unit between phases, and four take one that holds the neutral."""
    services, study = connected.services, connected.study
    secondary = services.of_bus.get(unit.connection.bus.name)
    if secondary and not secondary.transformers:
        return Finding("", lacks=[_TRANSFORMER])
    primary = study.feeder.buses[study.nearest_primary(unit.connection.bus.name)]
    wires = study.scheme.primary_wires or (3 if not primary.grounded else None)
    wires = wires or (4 if round(primary.base_v) in services.four_wire_v else None)
    is_grounded, way = _is_grounded(unit, secondary), study.sections.way_to_source(primary.name)
    text = f"The primary has {wires} wires{_MEETS[is_grounded]}."
    if step_down := next(filter(None, map(services.ungrounded_step_downs.get, way)), None):
        wires, is_grounded = 4, False
        text = f"The unit is behind {step_down}, which meets a four-wire primary between phases."
    if wires is None:
        return Finding("", lacks=[_WIRES])

    if is_grounded == (wires == 4):
        return Finding(text, excess=-1.0)
    unknown = [Lack(f"the grounding of {unit.name} (fill in the design's column grounding)")]
    if wires == 3 or not allowance:
        return Finding(text, lacks=unknown) if is_grounded is None else Finding(text, excess=1.0)
    share = penetration(connected, unit, allowance)
    text += f" {share.text}"
    if is_grounded is None and (share.value or 0.0) > allowance:
        return Finding(text, share.value, unknown, excess=-1.0)
    return Finding(text, share.value, share.lacks)


def _is_grounded(unit: GeneratingUnit, secondary: Secondary | None) -> bool | None:
    """As the primary sees it."""
    connection = unit.connection
    if secondary and not secondary.primary_is_grounded:
        return False
    if secondary and (len(connection.legs) < 3 or secondary.is_a_ground_source):
        return True
    if secondary and not secondary.is_wye:
        return False
    if len(connection.legs) < 3:
        return connection.legs[0][1] not in connection.bus.phases
    is_stated = unit.response.is_grounded is not None
    return unit.response.is_grounded if is_stated or not connection.is_delta else False


def shared_secondary(connected: Connected, unit: GeneratingUnit, _: float) -> Finding:
    """A model does not show who owns a load, so any load on the secondary may be a neighbour's."""
    secondary = connected.services.of_bus.get(unit.connection.bus.name)
    if secondary and not secondary.transformers and len(unit.connection.bus.phases) < 3:
        return Finding("", lacks=[_TRANSFORMER])
    if not (secondary and secondary.is_one_phase and secondary.has_load):
        return Finding("It is not on a one-phase secondary with load.")
    kw = sum(other.kw for other in connected.units if other.connection.bus.name in secondary.buses)
    name = secondary.transformers[0].name
    return Finding(
        f"The secondary of {name}, taken to be shared, would have {kw:,.1f} kW.",
        kw,
        connected.study.rating_lacks,
    )


def centre_tap_imbalance(connected: Connected, unit: GeneratingUnit, _: float) -> Finding:
    feeder, bus = connected.study.feeder, unit.connection.bus
    secondary = connected.services.of_bus.get(bus.name)
    buses = (feeder.buses[name] for name in (secondary.buses if secondary else ()))
    if not (secondary and any(other.is_split_phase for other in buses) and _side(unit, bus, unit)):
        return Finding("It is not on one leg of a centre-tapped service.")
    ratings_kva = [feeder.winding_kvas.get(link.name, (0.0,))[0] for link in secondary.transformers]
    if not (kva := min(ratings_kva, default=0.0)):
        return Finding("", lacks=[_TRANSFORMER])
    here = (other for other in connected.units if other.connection.bus.name in secondary.buses)
    apart_kw = abs(sum(other.kw * _side(other, bus, unit) for other in here))
    name = secondary.transformers[0].name
    text = (
        f"Generation on the two legs of {name} would differ by {apart_kw:,.1f} kW, of {kva:,g} kVA."
    )
    return Finding(text, apart_kw / kva)


def _side(other: GeneratingUnit, bus: Bus, unit: GeneratingUnit) -> int:
    """1 on the leg of `unit`, -1 on the opposite one, and 0 across both."""
    connection, (node, back) = other.connection, other.connection.legs[0]
    if len(connection.legs) > 1 or back in connection.bus.phases:
        return 0
    turn = connection.bus.no_load_v[node] / bus.no_load_v[unit.connection.legs[0][0]]
    return 1 if turn.real > 0 else -1
