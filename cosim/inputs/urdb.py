"""Read a rate from OpenEI's Utility Rate Database, and refuse what would change a bill unseen."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cosim.inputs.text import read_text
from cosim.model.arrays import Floats, Ints
from cosim.model.errors import InputError, Note
from cosim.model.tariff import CALENDAR, DemandCharge, Tariff

_MODELLED = {
    *("energyratestructure", "energyweekdayschedule", "energyweekendschedule"),
    *("demandratestructure", "demandweekdayschedule", "demandweekendschedule"),
    *("flatdemandstructure", "flatdemandmonths", "demandreactivepowercharge"),
    *("fixedchargefirstmeter", "fixedchargeunits", "fixedmonthlycharge"),
    *("fueladjustmentsmonthly", "dgrules", "usenetmetering", "demandwindow"),
    *("demandrateunit", "flatdemandunit", "demandunits"),
}
# Who may take the rate and where it comes from; and fields that only qualify a refused one.
_DESCRIPTIVE = {
    *("label", "uri", "revisions", "approved", "is_default", "utility", "eiaid", "name"),
    *("startdate", "enddate", "supersedes", "supercedes", "sector", "servicetype", "description"),
    *("source", "sourceparent", "country", "latest_update", "phasewiring", "voltagecategory"),
    *("voltageminimum", "voltagemaximum", "fixedchargeeaaddl", "utility_info"),
    *("minchargeunits", "lookbackrange", "lookbackmonths", "coincidentrateunit"),
    "coincidentrateschedule",
}
_NOT_MODELLED = {
    "mincharge": "a minimum charge",
    "minmonthlycharge": "a minimum charge",
    "annualmincharge": "a minimum charge",
    "lookbackpercent": "a demand ratchet",
    "demandratchetpercentage": "a demand ratchet",
    "coincidentratestructure": "a coincident demand charge",
}
_FIXED_UNITS = {"$/month": (1.0, 0.0), "$/year": (1 / 12, 0.0), "$/day": (0.0, 1.0)}


@dataclass(frozen=True)
class Rate:
    tariff: Tariff
    export: str | None  # "net_metering" or "sell_rates", if the rate says
    notes: list[Note]


def read_urdb(path: Path, place: str, name: str, ignored: Sequence[str]) -> Rate:
    try:
        rates = _rates_in(json.loads(read_text(path, place, most_mb=50)))
    except (ValueError, RecursionError) as error:
        raise InputError(path.name, f"this is not JSON ({error}). Download it again.") from None
    if len(rates) != 1:
        raise InputError(
            path.name,
            f"this holds {len(rates) or 'no'} URDB rates with an energyratestructure. "
            "Give one rate, as the URDB API returns it with detail=full.",
        )
    fields = {key.lower(): value for key, value in rates[0].items()}
    if "energyratestructure" in map(str.lower, ignored):
        raise InputError(place, "a rate cannot do without its energyratestructure. Keep it.")
    left_out = [key for key in map(str.lower, ignored) if fields.pop(key, None) is not None]
    rate = _Reader(path.name, name, fields).read()
    if left_out:
        rate.notes.append(Note("assumption", f"Bills leave out parts of {name}", tuple(left_out)))
    return rate


def _rates_in(value: Any) -> list[dict[str, Any]]:
    """The API wraps a rate in `items`, and REopt in `urdb_response`."""
    if isinstance(value, dict) and "energyratestructure" in map(str.lower, value):
        return [value]
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return [rate for part in inner for rate in _rates_in(part)]


def _has_effect(value: Any) -> bool:
    if isinstance(value, dict):
        return any(_has_effect(part) for key, part in value.items() if key != "unit")
    return any(map(_has_effect, value)) if isinstance(value, list) else bool(value)


@dataclass(frozen=True)
class _Reader:
    file: str
    name: str
    fields: dict[str, Any]

    def read(self) -> Rate:
        self._refuse_the_rest()
        fields, notes = self.fields, []
        periods = self._schedule("energy", "energyratestructure")
        energy = self._prices("energyratestructure", "rate", "adj")[periods]
        if _has_effect(fields.get("fueladjustmentsmonthly")):
            energy = energy + self._array("fueladjustmentsmonthly", (12,))[:, None]
        sell = self._prices("energyratestructure", "sell")[periods]

        demand = []
        if _has_effect(fields.get("flatdemandstructure")):
            by_month = self._periods("flatdemandmonths", (12,), "flatdemandstructure")
            demand += self._charges("flatdemandstructure", by_month[:, None])
        if _has_effect(fields.get("demandratestructure")):
            schedule = self._schedule("demand", "demandratestructure")
            demand += self._charges("demandratestructure", schedule)
        if demand and fields.get("demandwindow"):
            message = "Demand is the highest step of the study, whatever the rate's demandwindow"
            notes.append(Note("assumption", message, (self.name,)))

        unit = str(fields.get("fixedchargeunits") or "$/month").lower()
        if unit not in _FIXED_UNITS:
            raise self._refusal("fixedchargeunits", f'a fixed charge in "{unit}"')
        fixed = self._number("fixedchargefirstmeter", fields.get("fixedchargefirstmeter"))
        monthly = self._number("fixedmonthlycharge", fields.get("fixedmonthlycharge"))
        reactive = "demandreactivepowercharge"
        tariff = Tariff(
            self.name,
            energy,
            sell,
            demand=tuple(demand),
            reactive_per_kvar=self._number(reactive, fields.get(reactive)),
            fixed_per_month=fixed * _FIXED_UNITS[unit][0] if fixed else monthly,
            fixed_per_day=fixed * _FIXED_UNITS[unit][1],
        )
        rule = str(fields.get("dgrules") or "").lower()
        if rule and not rule.startswith(("net metering", "net billing")):
            raise self._refusal("dgrules", f'the rule "{fields["dgrules"]}"')
        tariff = replace(tariff, nets_hourly=rule == "net billing hourly")
        nets = rule == "net metering" or (not rule and fields.get("usenetmetering"))
        if nets and sell.any():
            message = "Under net metering, the rate's sell prices are not used"
            notes.append(Note("assumption", message, (self.name,)))
        return Rate(tariff, "net_metering" if nets else "sell_rates" if sell.any() else None, notes)

    def _refuse_the_rest(self) -> None:
        for key, value in self.fields.items():
            is_text = key.endswith(("comments", "attrs", "keyvals"))
            is_eligibility = key.startswith(("peakkwcapacity", "peakkwhusage"))
            if key in _MODELLED | _DESCRIPTIVE or is_text or is_eligibility:
                continue
            if _has_effect(value):
                raise self._refusal(key, _NOT_MODELLED.get(key, "a field that is not known, and"))
        for key, structure in (
            ("demandrateunit", "demandratestructure"),
            ("flatdemandunit", "flatdemandstructure"),
        ):
            unit = str(self.fields.get(key) or self.fields.get("demandunits") or "kW")
            if unit.lower() != "kw" and _has_effect(self.fields.get(structure)):
                raise self._refusal(structure, f'a demand charge with {key} "{unit}"')

    def _prices(self, key: str, *parts: str) -> Floats:
        """One for each period."""
        prices, periods = [], self.fields[key]
        for tiers in periods if isinstance(periods, list) and periods else [None]:
            if not (isinstance(tiers, list) and tiers and all(type(t) is dict for t in tiers)):
                raise InputError(
                    f"{self.file}, {key}", 'each period must be a list such as [{"rate": 0.1}].'
                )
            by_tier = {sum(self._number(key, tier.get(part)) for part in parts) for tier in tiers}
            if len(by_tier) > 1:
                raise self._refusal(key, 'a price in tiers (with a "max")')
            for tier in tiers:
                is_energy = key.startswith("energy")
                if tier.get("rate", None if is_energy and "adj" not in tier else 0) is None:
                    raise InputError(f"{self.file}, {key}", "a rate is null or missing. Add it.")
                if is_energy and not str(tier.get("unit") or "kWh").lower().startswith("kwh"):
                    raise self._refusal(key, f'a price for each "{tier["unit"]}"')
                unit = str(tier.get("unit") or "kW")
                if not key.startswith("energy") and unit.lower() != "kw":
                    raise self._refusal(key, f'a demand charge in "{unit}"')
                for other in tier.keys() - {"rate", "adj", "sell", "max", "unit"}:
                    raise self._refusal(key, f'a tier with "{other}", which is not known, and')
            prices.append(by_tier.pop())
        return np.array(prices)

    def _charges(self, key: str, periods: Ints) -> list[DemandCharge]:
        prices = self._prices(key, "rate", "adj")
        if (prices < 0).any():
            raise self._refusal(key, "a negative demand charge")
        return [
            DemandCharge(float(price), np.broadcast_to(periods == period, CALENDAR))
            for period, price in enumerate(prices)
        ]

    def _schedule(self, kind: str, structure: str) -> Ints:
        keys = (f"{kind}weekdayschedule", f"{kind}weekendschedule")
        return np.array([self._periods(key, (12, 24), structure) for key in keys])

    def _periods(self, key: str, shape: tuple[int, ...], structure: str) -> Ints:
        periods, count = self._array(key, shape), len(self._prices(structure))
        if not np.isin(periods, range(count)).all():
            raise InputError(
                f"{self.file}, {key}",
                f"{structure} has the periods 0 to {count - 1}, but this names another. Mend it.",
            )
        return periods.astype(int)

    def _array(self, key: str, shape: tuple[int, ...]) -> Floats:
        try:
            values = np.array(self.fields.get(key), dtype=float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.shape != shape or not np.isfinite(values).all():
            size = " by ".join(map(str, shape))
            raise InputError(f"{self.file}, {key}", f"this must hold {size} numbers. Complete it.")
        return values

    def _number(self, key: str, value: Any) -> float:
        try:
            number = float(value or 0)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{self.file}, {key}", f"{value!r} is not a number. Correct it.")
        return number

    def _refusal(self, key: str, what: str) -> InputError:
        remedy = f'To bill without it, add ignore = ["{key}"] under [tariffs.{self.name}].'
        if key == "energyratestructure":
            remedy = f"Write the prices that apply under [tariffs.{self.name}] instead."
        verb = " is" if what.endswith("and") else ", which is"
        return InputError(f"{self.file}, {key}", f"this is {what}{verb} not modelled. {remedy}")
