"""The `[protection]` and `[screen]` sections of a study, and how a proposed unit feeds a fault."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cosim.criteria.protection import PROTECTION
from cosim.inputs.schema.fields import Count, Number, Rows, Section, one_or_more, with_keys
from cosim.model.der import KINDS
from cosim.model.der.fault_response import FAULT_RANGES, FaultResponse, Grounding
from cosim.model.protection import FAULT_KINDS, FaultKind


def _in_range(key: str, description: str) -> Any:
    least, most = FAULT_RANGES[key]
    return Field(default=None, ge=least, le=most, description=description)


FAULT_KEYS = {
    "xdpp_pu": (Number | None, _in_range("xdpp_pu", "A machine's subtransient reactance.")),
    "fault_pu": (
        Number | None,
        _in_range("fault_pu", "An inverter's fault current. Default for PV and storage: 1.2."),
    ),
    "grounding": (Grounding | None, Field(default=None, description="Of a three-phase unit.")),
    "x0_pu": (Number | None, _in_range("x0_pu", "A grounded unit's zero-sequence reactance.")),
}


def fault_response_of(section: Any) -> FaultResponse:
    """Of a section with `kind` and the `FAULT_KEYS`. Raises ValueError, as a validator should."""
    response = FaultResponse(**{key: getattr(section, key) for key in FAULT_KEYS})
    kind = None if getattr(section, "method", "") == "ica" else KINDS.get(section.kind)
    if problem := response.contradiction(kind):
        raise ValueError(problem)
    return response


class SourceStrengthSection(Section):
    three_phase_a: Number = Field(gt=0, description="A three-phase fault at the source's bus.")
    line_ground_a: Number = Field(gt=0, description="A fault from one phase to ground there.")
    x_over_r: Number = Field(gt=0, description="The source's reactance over its resistance.")

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.line_ground_a >= 1.5 * self.three_phase_a:
            raise ValueError("line_ground_a must be under 1.5 times three_phase_a")
        return self


class ProtectionSection(Section):
    devices: Rows | None = Field(
        default=None, description="A row for each device to add to the model's own, or to amend."
    )
    fuse_interrupting_a: Number | None = Field(
        default=None, gt=0, description="The rating of each fuse that has none in `devices`."
    )
    existing: Rows | None = Field(
        default=None, description="A row for each of the model's generators that lacks fault data."
    )
    reach_faults: Annotated[tuple[FaultKind, ...], BeforeValidator(one_or_more)] = Field(
        default=FAULT_KINDS, min_length=1, description="The faults that a device must see."
    )
    primary_wires: Count | None = Field(
        default=None, ge=3, le=4, description="3 or 4. Default: as the model's connections show."
    )
    source_strengths: tuple[SourceStrengthSection, ...] = ()


def _threshold(description: str, **bounds: float) -> Any:
    return Field(default=None, description=description, **bounds)  # type: ignore[call-overload]


@with_keys(
    {c.key: (Number | None, _threshold(c.description, **c.bounds)) for c in PROTECTION.values()}
)
class ThresholdsSection(Section):
    penetration: Number | None = _threshold(
        "Most generation, as a share of the line section's peak load.", gt=0, le=5
    )
    minimum_load: Number | None = _threshold(
        "Most generation, as a share of the least load of each section upstream.", gt=0, le=5
    )
    shared_secondary_kw: Number | None = _threshold("Most on a one-phase secondary.", gt=0)
    centre_tap_imbalance: Number | None = _threshold(
        "Most by which the two legs differ, as a share of the transformer's kVA.", gt=0, le=1
    )
    grounding: Number | None = _threshold(
        "Share of the section's peak load up to which any connection suits four wires.", ge=0, le=1
    )
    short_circuit_ratio: Number | None = _threshold(
        "Most that the units' fault currents, each over the utility's, may add up to.", gt=0, le=5
    )
    fault_current_pu: Number | None = _threshold(
        "Most fault current of a unit, over its rated current.", gt=0
    )
    integration_capacity: Number | None = _threshold(
        "Most proposed kW, as a share of the value in `ica`.", gt=0, le=1
    )


class ScreenSection(Section):
    rules: Literal["sgip", "rule21", "custom"] = Field(
        default="sgip",
        description="FERC's SGIP, California's Rule 21, or `[screen.thresholds]` alone.",
    )
    queue: bool = Field(
        default=False,
        description="Judge the design's rows in order, each on top of those that did not fail.",
    )
    ica: Rows | None = Field(
        default=None,
        description="For Rule 21: a table of `bus` and `hosting_kw`, such as an ICA's hosting.csv.",
    )
    thresholds: ThresholdsSection = ThresholdsSection()

    @model_validator(mode="after")
    def _keys_have_an_effect(self) -> Self:
        if self.rules == "custom" and not self.thresholds.model_dump(exclude_none=True):
            raise ValueError('rules = "custom" needs at least one key under [screen.thresholds]')
        by_ica = self.thresholds.integration_capacity or self.thresholds.fault_current_pu
        if self.ica is not None and self.rules != "rule21" and not by_ica:
            raise ValueError('ica is for rules = "rule21"')
        return self
