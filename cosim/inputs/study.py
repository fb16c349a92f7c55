"""The study: every key with its type, default and meaning, declared once."""

import re
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    PrivateAttr,
    ValidationError,
    field_validator,
    model_validator,
)

from cosim.inputs.study_source import StudySource
from cosim.model.curves import PRESETS
from cosim.model.design import Kind
from cosim.model.inverter import LowOutputVars, Mode, Priority

_SECONDS = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "hr": 3600}


def _duration(value: Any) -> timedelta:
    if isinstance(value, str):
        found = re.fullmatch(r"\s*(\d{1,6}(?:\.\d+)?)\s*([a-z]+)\s*", value.lower())
        if found and found[2] in _SECONDS:
            value = timedelta(seconds=round(float(found[1]) * _SECONDS[found[2]]))
    if not isinstance(value, timedelta) or not 60 <= value.total_seconds() <= 3600:
        raise ValueError('write a step from a minute to an hour, such as "15min" or "1h"')
    return value


def _moment(value: Any) -> datetime:
    try:
        value = datetime.fromisoformat(value.isoformat() if isinstance(value, date) else value)
    except (TypeError, ValueError):
        raise ValueError("write a date and time such as 2021-06-01T00:00:00") from None
    if value.tzinfo is not None:
        raise ValueError("write local standard time, without a UTC offset")
    return value


def _profile(value: Any) -> Any:
    if isinstance(value, str | Path):
        return Path(value)
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if is_number or isinstance(value, pd.Series | pd.DataFrame):
        return value
    raise ValueError("give a CSV file, one number for all steps, or a pandas Series")


def _buses(value: Any) -> str | tuple[str, ...]:
    if isinstance(value, str) and value in ("loads", "all"):
        return value
    if not isinstance(value, list | tuple) or not value:
        raise ValueError('write "loads", "all" or a list such as ["675", "611.3"]')
    if any(isinstance(bus, float) for bus in value):
        raise ValueError('put bus names in quotes: as a number, 611.10 would become "611.1"')
    return tuple(map(str, value))


def _power_factor(value: Any) -> Any:
    if isinstance(value, int | float) and not 0 < abs(value) <= 1:
        raise ValueError("write a power factor from -1 to 1, not 0; a negative one absorbs vars")
    return value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("write a number")
    return value


Moment = Annotated[datetime, PlainValidator(_moment)]
Profile = Annotated[Any, PlainValidator(_profile)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
Count = Annotated[int, BeforeValidator(_not_boolean)]
PowerFactor = Annotated[float, BeforeValidator(_power_factor)]
Points = tuple[tuple[float, float], ...]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class FeederSection(Section):
    master: Path = Field(description="The OpenDSS master file.")
    voltage_bases_kv: tuple[Annotated[float, Field(gt=0)], ...] = Field(
        default=(), description="Nominal line-to-line voltages, in place of the master's."
    )
    constant_power_loads: bool = Field(
        default=False,
        description="Keep each load's own model from 0.6 to 1.5 pu. Otherwise OpenDSS turns it "
        "into an impedance outside its `vminpu` and `vmaxpu` (0.95 and 1.05 unless set).",
    )


class TimeSection(Section):
    start: Moment | None = Field(
        default=None, description="Default: the profiles' start, else 2021-01-01."
    )
    end: Moment | None = Field(
        default=None, description="Exclusive. Default: the profiles' end, else a year on."
    )
    step: Annotated[timedelta, PlainValidator(_duration)] | None = Field(
        default=None,
        description='From `"1min"` to `"1h"`. Default: the profiles\' finest, else an hour.',
    )


class ProfilesSection(Section):
    load: Profile | None = Field(
        default=None,
        description="Multiplies each load's nominal power. Default: the feeder's own shapes.",
    )
    pv: Profile | None = Field(
        default=None, description="AC kW per kW of DC rating, before the inverter's kVA limit."
    )
    wind: Profile | None = Field(default=None, description="kW per kW of rating.")
    weather: Path | None = Field(default=None, description="A TMY3 or EPW file, in place of `pv`.")
    tilt_deg: Number | None = Field(
        default=None, ge=0, le=90, description="Array tilt, with `weather`. Default: the latitude."
    )
    azimuth_deg: Number | None = Field(
        default=None,
        ge=0,
        le=360,
        description="Degrees east of north. Default: towards the equator.",
    )
    system_losses: Number = Field(
        default=0.14, ge=0, lt=1, description="Share of DC output lost, with `weather`."
    )
    date_order: Literal["day_first", "month_first"] | None = Field(
        default=None, description="Settles dates such as 01/02/2021."
    )

    @model_validator(mode="after")
    def _one_source_of_pv(self) -> Self:
        if self.pv is not None and self.weather is not None:
            raise ValueError("give either pv or weather, not both")
        return self


class LimitsSection(Section):
    voltage_min: Number = Field(
        default=0.95, ge=0, lt=1.5, description="Lowest customer voltage, pu."
    )
    voltage_max: Number = Field(
        default=1.05, gt=0.5, le=2, description="Highest customer voltage, pu."
    )
    transformer_loading: Number = Field(
        default=1.0, gt=0, description="Worst winding's kVA over its nameplate; 1.0 is 100 %."
    )
    transformer_per_phase: bool = Field(
        default=False,
        description="Also hold each phase of a transformer, and each half of a centre-tapped "
        "one, to its share of the nameplate.",
    )
    line_loading: Number = Field(
        default=1.0, gt=0, description="Worst conductor's amps over `normamps`."
    )
    preexisting: Literal["no_worse", "strict"] = Field(
        default="no_worse", description="Whether a limit that the bare feeder breaks must be cured."
    )
    marginal_voltage_min: Number = Field(
        default=0.98, description="Below this, a voltage is marginal."
    )
    marginal_voltage_max: Number = Field(
        default=1.02, description="Above this, a voltage is marginal."
    )
    marginal_loading: Number = Field(
        default=0.95,
        gt=0,
        le=1,
        description="Above this share of its limit, a loading is marginal.",
    )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.voltage_min >= self.voltage_max:
            raise ValueError("voltage_min must be below voltage_max")
        return self


class CurveSection(Section):
    volt_var: Points | None = Field(
        default=None, description="`[pu voltage, kvar per kVA]` points; injection is positive."
    )
    volt_watt: Points | None = Field(default=None, description="`[pu voltage, kW per kVA]` points.")

    @field_validator("volt_var", "volt_watt")
    @classmethod
    def _is_a_droop(cls, points: Points | None, info: Any) -> Points | None:
        if points is None:
            return None
        voltages, powers = [v for v, _ in points], [p for _, p in points]
        lowest = -1 if info.field_name == "volt_var" else 0
        if len(points) < 2 or voltages != sorted(set(voltages)):
            raise ValueError("give two or more points, in rising order of voltage")
        if voltages[0] < 0.5 or voltages[-1] > 1.5:
            raise ValueError("write voltages in pu, from 0.5 to 1.5")
        if min(powers) < lowest or max(powers) > 1:
            raise ValueError(f"write powers as shares of kVA, from {lowest} to 1")
        if powers != sorted(powers, reverse=True):
            raise ValueError("power must not rise with voltage; injection is positive")
        return points


class InvertersSection(Section):
    curve: str = Field(
        default="ieee1547_b", description=f"A name from `[curves]`, or one of {', '.join(PRESETS)}."
    )
    priority: Priority = Field(
        default="var", description="What a unit keeps when its kVA runs out."
    )
    power_factor: PowerFactor | None = Field(
        default=None, description="For `fixed_pf`. A negative one absorbs vars."
    )
    low_output_vars: LowOutputVars = Field(
        default="reduced",
        description="`reduced`: no vars below 5 % output and all from 20 %, as in IEEE 1547. "
        "`full`: all of them, day and night.",
    )


class Candidates(Section):
    kind: Kind = Field(
        default="pv", description="What to build. Not `storage`, which needs a schedule."
    )
    buses: Annotated[str | tuple[str, ...], PlainValidator(_buses)] = Field(
        description='A list of buses, `"loads"` (each bus with a load) or `"all"` (but the source).'
    )
    max_kw: Number = Field(gt=0, le=1e9, description="Largest size at each site.")
    min_kw: Number = Field(default=0, ge=0, description="Smallest size at a site that is built.")
    max_sites: Count | None = Field(default=None, ge=1, description="Most sites to build.")
    min_sites: Count = Field(default=0, ge=0, description="Fewest sites to build; needs `min_kw`.")
    max_total_kw: Number | None = Field(
        default=None, gt=0, description="Most over these sites together."
    )
    min_total_kw: Number = Field(default=0, ge=0, description="Least over these sites together.")
    kva_per_kw: Number = Field(default=1.0, gt=0, le=10, description="Inverter kVA for each kW.")
    control: Mode = Field(default="unity", description="Not `optimal_pq`, which needs a schedule.")
    curve: str | None = Field(default=None, description="Default: `inverters.curve`.")
    priority: Priority | None = Field(default=None, description="Default: `inverters.priority`.")
    power_factor: PowerFactor | None = Field(
        default=None, description="Default: `inverters.power_factor`."
    )

    @model_validator(mode="after")
    def _bounds_agree(self) -> Self:
        for low, high in (
            ("min_kw", "max_kw"),
            ("min_sites", "max_sites"),
            ("min_total_kw", "max_total_kw"),
        ):
            if getattr(self, high) is not None and getattr(self, low) > getattr(self, high):
                raise ValueError(f"{low} must not be above {high}")
        if self.min_sites and not self.min_kw:
            raise ValueError("min_sites needs a min_kw above 0, or a site of no size would count")
        return self


class OptimizeSection(Section):
    objective: Literal["max_capacity", "min_losses"] = Field(
        default="max_capacity", description="Most installed kW, or least kWh lost over the horizon."
    )
    candidates: tuple[Candidates, ...] = Field(
        min_length=1, description="What may be built, and where."
    )
    mip_gap: Number = Field(
        default=1e-4, ge=0, lt=1, description="Relative gap at which a solve stops."
    )
    time_limit_s: Number = Field(
        default=120, gt=0, description="For the optimiser's search in each round, simulation aside."
    )
    max_rounds: Count = Field(default=12, ge=1, description="Most designs to simulate.")

    @field_validator("objective", mode="before")
    @classmethod
    def _costs_are_not_modelled(cls, objective: Any) -> Any:
        if objective == "min_cost":
            raise ValueError('costs are not modelled; choose "max_capacity" or "min_losses"')
        return objective


class Study(Section):
    """A study, with the sections of the study file as keyword arguments.

    `Study(feeder={"master": "Master.dss"}, profiles={"pv": series})` takes paths from the
    working directory. Raises `InputError` for anything that a study file would be refused for.
    """

    feeder: FeederSection
    time: TimeSection = TimeSection()
    profiles: ProfilesSection = ProfilesSection()
    limits: LimitsSection = LimitsSection()
    inverters: InvertersSection = InvertersSection()
    curves: dict[str, CurveSection] = Field(default_factory=dict)
    optimize: OptimizeSection | None = None

    _source: StudySource = PrivateAttr()

    def __init__(self, _source: StudySource | None = None, /, **sections: Any) -> None:
        source = _source or StudySource("study", Path.cwd())
        try:
            super().__init__(**sections)
        except ValidationError as error:
            raise source.explain(error, Study) from None
        self._source = source


def source_of(study: Study) -> StudySource:
    return study._source
