"""The `[hosting]` section of a study."""

from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import BeforeValidator, Field, model_validator

from cosim.criteria import LIMIT_KEYS, STANDARD
from cosim.inputs.schema.fields import (
    Count,
    HostingBuses,
    Names,
    Number,
    PowerFactor,
    Section,
    one_or_more,
    with_keys,
)
from cosim.inputs.schema.limits import further_keys
from cosim.inputs.schema.protection import FAULT_KEYS, fault_response_of
from cosim.model.der import KINDS
from cosim.model.hosting import PLACEMENTS, Placement
from cosim.model.inverter import Mode, Priority

Many = BeforeValidator(one_or_more)
Positive = Annotated[Number, Field(gt=0, le=1e9)]

_KINDS = (*(name for name, kind in KINDS.items() if not kind.stores_energy), "load")
HostedKind: TypeAlias = Literal[*_KINDS]  # type: ignore[valid-type]
CriterionName: TypeAlias = Literal[*LIMIT_KEYS]  # type: ignore[valid-type]
ICA_CRITERIA = (*STANDARD, "voltage_change", "reverse_flow")  # and its protection, where it can
_ONLY_FOR = {
    ("nodal", "ica"): {"by_criterion"},
    ("nodal", "stochastic"): {"kind", "criteria"},
    ("nodal",): {"by_month_hour", "flexible_kw", "flexible_ratio"},
    ("ica",): {"limited_generation_at", "limited_generation_share"},
    ("stochastic",): {
        *("seed", "samples", "placements", "penetration_step", "penetration_max"),
        *("unit_size", "optimum"),
    },
}


@with_keys(further_keys(has_defaults=True) | FAULT_KEYS)
class HostingSection(Section):
    method: Literal["nodal", "stochastic", "ica"] = Field(
        default="nodal",
        description="One unit at each bus in turn, many over the customers, or California's "
        "Integration Capacity Analysis.",
    )
    buses: HostingBuses = Field(
        default="all",
        description='A list of buses, `"loads"`, `"primary"` (1 kV and over) or `"all"` (but the '
        "source). The default for the ICA is each three-phase primary bus.",
    )
    max_kw: Positive = Field(default=10000, description="The largest size to try at a bus.")
    kind: HostedKind = Field(
        default="pv", description="What connects. A generator or a load runs flat."
    )
    control: Annotated[tuple[Mode, ...], Many] = Field(
        default=("unity",), min_length=1, description="One control, or a list to compare."
    )
    curve: str | None = Field(default=None, description="Default: `inverters.curve`.")
    priority: Priority | None = Field(default=None, description="Default: `inverters.priority`.")
    power_factor: PowerFactor | None = Field(
        default=None,
        description="For `fixed_pf`. Default: `inverters.power_factor`. A load draws vars "
        "whatever the sign.",
    )
    kva_per_kw: Number = Field(default=1.0, gt=0, le=10, description="Inverter kVA for each kW.")
    criteria: Annotated[tuple[CriterionName, ...], Many] = Field(
        default=STANDARD,
        min_length=1,
        description="What may stop a unit. The default also takes in any that `[limits]` adds.",
    )
    frozen_controls: bool = Field(
        default=False, description="Keep taps and capacitors where the baseline has them."
    )
    exhaustive: bool = Field(default=False, description="Solve every step, as the reference.")
    by_criterion: bool = Field(
        default=True, description="Also find the capacity under each criterion alone."
    )
    by_month_hour: bool = Field(
        default=False, description="Also find it for each hour of the day in each month."
    )
    flexible_kw: Annotated[tuple[Positive, ...], Many] = Field(
        default=(), description="Sizes for which to find the energy curtailed."
    )
    flexible_ratio: Annotated[tuple[Positive, ...], Many] = Field(
        default=(), description="The same, as multiples of each bus's capacity."
    )
    limited_generation_at: Names | None = Field(
        default=None,
        description="The ICA's buses to derive Limited Generation Profiles for, as a list or "
        '`"all"`. Default: all, if there are at most 20.',
    )
    limited_generation_share: Number = Field(
        default=0.9, gt=0, le=1, description="Of the ICA's value, that such a profile takes."
    )

    seed: Count = Field(default=0, ge=0, description="Of the random deployments.")
    samples: Count = Field(
        default=20, ge=1, le=100_000, description="Deployments for each placement."
    )
    placements: Annotated[tuple[Placement, ...], Many] = Field(
        default=PLACEMENTS, min_length=1, description="Which customers come first."
    )
    penetration_step: Number = Field(
        default=0.05, ge=0.001, description="Between two levels, as a share of the peak load."
    )
    penetration_max: Number = Field(default=1.5, gt=0, le=20, description="The last level.")
    unit_size: tuple[Positive, Positive] = Field(
        default=(0.5, 1.5), description="The least and most of a unit, over its customer's peak."
    )
    optimum: bool = Field(
        default=True, description="Show the optimiser's `max_capacity` beside the deployments."
    )

    @model_validator(mode="before")
    @classmethod
    def _no_repeats(cls, given: Any) -> Any:
        for key in ("control", "criteria", "placements", "reverse_flow_at"):
            listed = given.get(key) if isinstance(given, dict) else None
            if isinstance(listed, list | tuple) and len(set(map(str, listed))) < len(listed):
                raise ValueError(f"{key} lists something twice; keep one")
        return given

    @model_validator(mode="after")
    def _keys_have_an_effect(self) -> Self:
        given = self.model_fields_set
        for methods, keys in _ONLY_FOR.items():
            if self.method not in methods and (wrong := given & keys):
                raise ValueError(f'{min(wrong)} is for method = "{methods[0]}"')
        if self.method == "ica" and self.control[1:]:
            raise ValueError("the ICA takes one control; keep one")
        fault_response_of(self)
        listed = (*ICA_CRITERIA, "pickup_multiple") if self.method == "ica" else self.criteria
        for name in set(LIMIT_KEYS) - set(listed):
            if wrong := {key for key in given if key.startswith(name)}:
                raise ValueError(f'{min(wrong)} has no effect until criteria lists "{name}"')
        if self.kind == "load" and "kva_per_kw" in given:
            raise ValueError("a load has no inverter, so leave kva_per_kw out")
        return self

    @model_validator(mode="after")
    def _bounds_agree(self) -> Self:
        if self.unit_size[0] > self.unit_size[1]:
            raise ValueError("write unit_size as the least, then the most")
        if self.penetration_step > self.penetration_max:
            raise ValueError(
                "penetration_step must not be above penetration_max; both are shares, so 1 is 100 %"
            )
        return self
