"""What equipment costs, by the year."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Price:
    per_kw: float = 0.0
    per_kwh: float = 0.0
    per_kva: float = 0.0
    om_per_kw_year: float = 0.0
    om_per_kwh: float = 0.0  # generated, charged or discharged
    life_years: float = 20.0

    def capital(self, kw: float, kva: float, kwh: float) -> float:
        return self.per_kw * kw + self.per_kva * kva + self.per_kwh * kwh


@dataclass(frozen=True)
class Economy:
    discount_rate: float
    years: float
    prices: Mapping[str, Price]  # by kind of unit
    transformers: Mapping[float, float]  # installed cost by kVA
    transformer_life_years: float

    def annuity(self, years: float) -> float:
        """The capital recovery factor r / (1 - (1 + r)^-n): a year's payment on a cost of 1."""
        rate = self.discount_rate
        return float(rate / (1 - (1 + rate) ** -years)) if rate else 1 / years

    def yearly(self, kind: str, kw: float = 0.0, kva: float = 0.0, kwh: float = 0.0) -> float:
        """A unit's annualised capital and fixed O&M."""
        price = self.prices[kind]
        capital = price.capital(kw, kva, kwh)
        return capital * self.annuity(price.life_years) + price.om_per_kw_year * kw

    def yearly_transformer(self, kva: float) -> float:
        return self.transformers[kva] * self.annuity(self.transformer_life_years)
