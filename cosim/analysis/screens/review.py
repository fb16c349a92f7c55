"""Put units through a rule set's screens, and find the size at which each failure would pass."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from cosim.analysis.screens import by_fault, by_load, by_service
from cosim.analysis.screens.application import Connected, Finding
from cosim.analysis.screens.services import Services
from cosim.criteria.protection import PROTECTION
from cosim.criteria.protection.limits import ROUNDING, ProtectionCheck, largest_share
from cosim.model.design import Unit
from cosim.model.protection import GeneratingUnit
from cosim.model.screening import DOES_NOT_APPLY, PublishedCapacity, RuleSet
from cosim.powerflow.faults.study import ProtectionStudy

PASS, FAIL, NOT_ASSESSED = "pass", "fail", "not_assessed"
# Each takes the feeder with the unit connected, the unit, and the threshold.
SCREENS: dict[str, Callable[[Connected, GeneratingUnit, float], Finding]] = {
    **{name: partial(by_fault.by_criterion, name) for name in PROTECTION},
    "fault_contribution": by_fault.fault_contribution,
    "short_circuit_ratio": by_fault.short_circuit_ratio,
    "fault_current_pu": by_fault.fault_current_pu,
    "penetration": by_load.penetration,
    "minimum_load": by_load.minimum_load,
    "integration_capacity": by_load.integration_capacity,
    "grounding": by_service.grounding,
    "shared_secondary": by_service.shared_secondary,
    "centre_tap_imbalance": by_service.centre_tap_imbalance,
}


@dataclass(frozen=True)
class ScreenResult:
    """A row of screens.csv."""

    unit: str
    screen: str
    value: float | None
    threshold: float
    result: str
    reason: str
    passes_at_kw: float | None


def before_any_proposal(
    studies: Sequence[ProtectionStudy], rules: RuleSet, ica: Mapping[str, PublishedCapacity]
) -> Connected:
    """A screen excuses nothing that was there before."""
    first, limits = studies[0], rules.thresholds.items()
    checks = tuple(
        ProtectionCheck.of(study, name, limit, "strict")
        for name, limit in limits
        if name in PROTECTION
        for study in studies
    )
    existing, services = first.scheme.existing, Services.of(first.feeder, first.sections)
    section_kw = first.sections.generation_kw(existing)
    return Connected(first, studies[-1], services, ica, checks, existing, section_kw)


def review_queue(connected: Connected, rules: RuleSet, units: Sequence[Unit]) -> list[ScreenResult]:
    """A unit that fails no screen keeps its place, since it may yet be approved."""
    found = []
    for unit in units:
        with_it = connected.plus([GeneratingUnit.of(unit)])
        found += (results := review_units(with_it, rules, [unit]))
        connected = connected if any(row.result == FAIL for row in results) else with_it
    return found


def review_units(connected: Connected, rules: RuleSet, units: Sequence[Unit]) -> list[ScreenResult]:
    """These are among the connected units."""
    return [
        _result(connected, rules, unit, name)
        for unit in units
        for name in _screens_for(connected, rules, GeneratingUnit.of(unit))
    ]


def _screens_for(connected: Connected, rules: RuleSet, unit: GeneratingUnit) -> list[str]:
    """The penetration screen stands in for that of the ICA, where no value is published."""
    names = list(rules.thresholds)
    if {"integration_capacity", "penetration"} <= set(names):
        is_published = by_load.published_for(connected, unit)[1] is not None
        names.remove("penetration" if is_published else "integration_capacity")
    return names


def _judge(connected: Connected, rules: RuleSet, unit: GeneratingUnit, name: str) -> Finding:
    if unit.kva <= (exempt_kva := rules.exempt_kva.get(name, -1.0)):
        return Finding(f"A unit of up to {exempt_kva:g} kVA skips it.")
    return SCREENS[name](connected, unit, rules.thresholds[name])


def _excess(finding: Finding, threshold: float) -> float:
    if finding.excess is not None:
        return finding.excess
    return -1.0 if finding.value is None else finding.value - threshold * (1 + ROUNDING)


def _result(connected: Connected, rules: RuleSet, unit: Unit, name: str) -> ScreenResult:
    own, threshold = GeneratingUnit.of(unit), rules.thresholds[name]
    finding = _judge(connected, rules, own, name)
    row = partial(ScreenResult, unit.name, name, threshold=threshold, passes_at_kw=None)
    lacking = f"It lacks {'; and '.join(lack.what for lack in finding.lacks)}." * bool(
        finding.lacks
    )
    if any(lack.voids for lack in finding.lacks):
        return row(value=None, result=NOT_ASSESSED, reason=lacking)
    if _excess(finding, threshold) <= 0:
        if finding.lacks:
            reason = f"{lacking} {finding.text}".strip()
            return row(value=finding.value, result=NOT_ASSESSED, reason=reason)
        applies = finding.value is not None or finding.excess is not None
        return row(
            value=finding.value,
            result=PASS,
            reason=f"{DOES_NOT_APPLY}. " * (not applies) + finding.text,
        )

    def excess_at(share: float) -> float:
        resized = connected.plus([own.scaled(share - 1)], [name]) if share < 1 else connected
        return _excess(_judge(resized, rules, own.scaled(share), name), threshold)

    kw = math.floor(10 * unit.kw * (largest_share(excess_at) or 0.0) * (1 + 1e-5)) / 10
    if kw and excess_at(kw / unit.kw) > 0:
        kw = round(kw - 0.1, 1)
    remedy = (
        f"It would pass at {kw:,.1f} kW"
        + " DC" * (unit.traits.is_solar and unit.kva != unit.kw)
        + " at the most" * bool(lacking)
        if kw
        else "No smaller size of this unit would pass"
    )
    if kw and kw / unit.kw * own.kva <= rules.exempt_kva.get(name, 0.0):
        remedy += ", since a unit so small skips it"
    reason = f"{finding.text} {remedy}. {lacking}".strip()
    return row(value=finding.value, result=FAIL, reason=reason, passes_at_kw=kw or None)
