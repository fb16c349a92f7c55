"""The screens that go by fault currents, and any other protection criterion as a screen."""

from cosim.analysis.screens.application import Connected, Finding
from cosim.analysis.screens.by_load import published_for
from cosim.criteria.protection import PROTECTION
from cosim.criteria.wording import shown
from cosim.model.protection import GeneratingUnit, Lack, unit_lacks


def fault_contribution(connected: Connected, unit: GeneratingUnit, _: float) -> Finding:
    """At the nearest primary point alone."""
    bus, found = connected.study.nearest_primary(unit.connection.bus.name), []
    for check in (check for check in connected.checks if check.name == "fault_contribution"):
        number = check.measure.number_of.get(bus)
        found.append((check.values.max() if number is None else check.values[number], check))
    share = float(max(value for value, _ in found))
    return Finding(
        f"All generation together adds {share:.2%} to the largest fault current at bus {bus}.",
        share,
        [*dict.fromkeys(lack for _, check in found for lack in check.lacks)],
    )


def by_criterion(name: str, connected: Connected, _unit: GeneratingUnit, _: float) -> Finding:
    """At the worst element of the whole feeder."""
    checks = [check for check in connected.checks if check.name == name]
    lacks, worst = (
        [*dict.fromkeys(lack for c in checks for lack in c.lacks)],
        max(checks, key=lambda c: c.excess),
    )
    if not worst.measure.elements:
        return Finding("", lacks=lacks)
    at, sign = int(worst.over.argmax()), PROTECTION[name].sign
    value, before = sign * float(worst.values[at]), sign * float(worst.baseline[at])
    return Finding(
        f"The worst is {worst.measure.elements[at]}, at {shown(name, value)}; it has "
        f"{shown(name, before)} before any proposed unit.",
        value,
        lacks,
        worst.excess,
    )


def short_circuit_ratio(connected: Connected, unit: GeneratingUnit, _: float) -> Finding:
    """Rule 21's screen F. A service transformer is taken to hold none of a unit's current back."""
    study, total = connected.weakest, 0.0
    for other in connected.units:
        bus = study.feeder.buses[study.nearest_primary(other.connection.bus.name)]
        phases = min(len(other.connection.legs), len(bus.phases))
        amps = 1000 * other.kva * (other.fault_pu or 0.0) / phases / bus.base_v
        total += amps / study.largest_bare_a(bus.name)
    return Finding(
        f"The units' fault currents, each over the utility's, add up to {total:.3f}.",
        total,
        [*study.source_lacks, *unit_lacks(u for u in connected.units if u.fault_pu is None)],
    )


def fault_current_pu(connected: Connected, unit: GeneratingUnit, most_pu: float) -> Finding:
    """Rule 21's screen F1. A unit with more passes if it is as much smaller than the ICA allows."""
    if (fault_pu := unit.fault_pu) is None:
        return Finding("", lacks=unit_lacks([unit]))
    text = f"It feeds a fault with {fault_pu:.3g} times its rated current."
    if fault_pu <= most_pu:
        return Finding(text, fault_pu)
    node, published = published_for(connected, unit)
    if published is None or published.protection_kw is None:
        lack = Lack(f"the ICA's value for protection at bus {node} (set screen.ica)")
        return Finding(text, fault_pu, [lack], excess=-1.0)
    fault_kva, allowed_kva = fault_pu * unit.kva, most_pu * published.protection_kw
    text += f" That is {fault_kva:,.0f} kVA, where the ICA at bus {node} allows {allowed_kva:,.0f}."
    lacks = [Lack("an ICA that assessed protection in full")] * (
        "protection" in published.not_assessed
    )
    return Finding(text, fault_pu, lacks, excess=fault_kva - allowed_kva)
