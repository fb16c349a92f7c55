"""The rule sets by which an interconnection is screened."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class PublishedCapacity:
    """A bus's least value in an Integration Capacity Analysis."""

    kw: float
    protection_kw: float | None
    not_assessed: str  # what that analysis had to leave out


@dataclass(frozen=True)
class RuleSet:
    title: str
    thresholds: Mapping[str, float]  # by screen
    left_out: str  # its screens that no feeder model can answer
    exempt_kva: Mapping[str, float] = field(default_factory=dict)  # up to which a unit skips one


RULE_SETS = {
    "sgip": RuleSet(
        "FERC's SGIP",
        {
            "penetration": 0.15,
            "fault_contribution": 0.1,
            "interrupting_duty": 0.875,
            "grounding": 0.0,
            "shared_secondary": 20.0,
            "centre_tap_imbalance": 0.2,
            "minimum_load": 1.0,
        },
        "eligibility, secondary networks, transient stability and the need for construction",
    ),
    "rule21": RuleSet(
        "California's Rule 21",
        {
            "short_circuit_ratio": 0.1,
            "fault_current_pu": 1.2,
            "interrupting_duty": 0.875,
            "grounding": 0.1,
            "integration_capacity": 0.9,
            "penetration": 0.15,
        },
        "every screen but F, F1, G, H and M",
        dict.fromkeys(("short_circuit_ratio", "interrupting_duty", "grounding"), 30.0),
    ),
    "custom": RuleSet("the study's own thresholds", {}, "any screen that the study does not list"),
}
# As `shown` takes them. Any other screen is a share, or a criterion with a unit of its own.
DOES_NOT_APPLY = "Does not apply"  # how the reason for such a pass begins
SCREEN_UNITS = {"shared_secondary": "kW", "fault_current_pu": "", "short_circuit_ratio": ""}
