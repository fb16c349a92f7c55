"""The `[optimize]` section of a study."""

from typing import Literal, Self

from pydantic import Field, model_validator

from cosim.inputs.study_fields import Buses, Count, Names, Number, PowerFactor, Section
from cosim.model.design import Kind
from cosim.model.inverter import Mode, Priority


class Candidates(Section):
    kind: Kind = Field(default="pv", description="What to build. `storage` needs `min_cost`.")
    buses: Buses = Field(
        description='A list of buses, `"loads"` (each bus with a load) or `"all"` (but the source).'
    )
    max_kw: Number | None = Field(
        default=None,
        gt=0,
        le=1e9,
        description="Largest size at each site. Needed unless `roof_kw` or `max_kwh` gives one.",
    )
    min_kw: Number = Field(default=0, ge=0, description="Smallest size at a site that is built.")
    max_sites: Count | None = Field(default=None, ge=1, description="Most sites to build.")
    min_sites: Count = Field(default=0, ge=0, description="Fewest sites to build; needs `min_kw`.")
    max_total_kw: Number | None = Field(
        default=None, gt=0, description="Most over these sites together."
    )
    min_total_kw: Number = Field(default=0, ge=0, description="Least over these sites together.")
    kva_per_kw: Number = Field(default=1.0, gt=0, le=10, description="Inverter kVA for each kW.")
    control: Mode = Field(default="unity", description="`optimal_pq` needs `min_cost`.")
    curve: str | None = Field(default=None, description="Default: `inverters.curve`.")
    priority: Priority | None = Field(default=None, description="Default: `inverters.priority`.")
    power_factor: PowerFactor | None = Field(
        default=None, description="Default: `inverters.power_factor`."
    )

    max_kwh: Number | None = Field(
        default=None, gt=0, le=1e9, description="Largest storage at each site."
    )
    min_kwh: Number = Field(default=0, ge=0, description="Smallest storage that is built.")
    charging: Literal["grid", "pv"] = Field(
        default="grid",
        description="Storage charges from anything and serves only its customer's load, or "
        "charges only from its customer's PV and may export.",
    )
    curtailable: bool = Field(
        default=False,
        description="`min_cost` may schedule PV or wind below what is on offer. The design then "
        "needs a controller that does so.",
    )
    size_inverter: bool = Field(
        default=False, description="`min_cost` chooses the kVA, in place of `kva_per_kw`."
    )
    min_kva_per_kw: Number = Field(default=0.5, gt=0, le=10, description="With `size_inverter`.")
    max_kva_per_kw: Number = Field(default=2.0, gt=0, le=10, description="With `size_inverter`.")

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        given = self.model_fields_set
        if self.kind != "storage" and (wrong := given & {"max_kwh", "min_kwh", "charging"}):
            raise ValueError(f'{min(wrong)} is for kind = "storage"')
        if not self.size_inverter and (wrong := given & {"min_kva_per_kw", "max_kva_per_kw"}):
            raise ValueError(f"{min(wrong)} needs size_inverter = true")
        if self.size_inverter and "kva_per_kw" in given:
            raise ValueError("give either kva_per_kw or size_inverter, not both")
        return self

    @model_validator(mode="after")
    def _bounds_agree(self) -> Self:
        for low, high in (
            ("min_kw", "max_kw"),
            ("min_kwh", "max_kwh"),
            ("min_kva_per_kw", "max_kva_per_kw"),
            ("min_sites", "max_sites"),
            ("min_total_kw", "max_total_kw"),
        ):
            if getattr(self, high) is not None and getattr(self, low) > getattr(self, high):
                raise ValueError(f"{low} must not be above {high}")
        if self.min_sites and not (self.min_kw or self.min_kwh):
            raise ValueError("min_sites needs a min_kw above 0, or a site of no size would count")
        return self


class OptimizeSection(Section):
    objective: Literal["max_capacity", "min_losses", "min_cost"] = Field(
        default="max_capacity",
        description="Most installed kW, least kWh lost over the horizon, or least cost a year.",
    )
    candidates: tuple[Candidates, ...] = Field(
        min_length=1, description="What may be built, and where."
    )
    mip_gap: Number | None = Field(
        default=None,
        ge=0,
        lt=1,
        description="Relative gap at which a solve stops. Default: 0.0001; 0.002 for `min_cost`.",
    )
    time_limit_s: Number = Field(
        default=120, gt=0, description="For the optimiser's search in each round, simulation aside."
    )
    max_rounds: Count = Field(
        default=12,
        ge=1,
        description="Most designs to simulate. With 1, OpenDSS judges the linear model's own "
        "optimum, and nothing is fed back.",
    )
    network: Literal["opendss", "dlpf", "lindistflow", "none"] = Field(
        default="opendss",
        description="The linear model behind the first proposal. With `none`, no round heeds the "
        "network.",
    )
    days_per_month: Count = Field(
        default=3, ge=1, le=31, description="Representative days on which `min_cost` sizes."
    )
    polygon_sides: Count = Field(
        default=64, ge=8, le=720, description="Of the polygon in each kVA limit, for `min_cost`."
    )
    voltage_penalty: Number = Field(
        default=0,
        ge=0,
        description="What `min_cost` counts for each pu off nominal, hour and candidate bus.",
    )
    upgrades: Names = Field(
        default=(), description='Transformers that `min_cost` may replace, as a list or `"all"`.'
    )
