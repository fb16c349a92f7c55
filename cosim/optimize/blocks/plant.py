"""PV, wind or a generator at each step: its output, and the vars that its control gives."""

from typing import Any

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.inverter import settled_power
from cosim.objectives.problem import Site
from cosim.optimize.blocks.expressions import Rating, Series, StepRows, Terms, at_each_step, series
from cosim.optimize.compiled_model import CompiledModel

_STILL = 2e-3  # of kVA
_NEVER_ZERO = 1e-8  # keeps a factor's place in the matrix, where changing it is cheap
_CURTAILED_KW = 1e-4


class Plant:
    """A curve makes vars the product of kVA and a function of voltage.

    The voltage is therefore taken from the last power flow, and `follow` moves it on. Where the
    inverter is sized, output is the lesser of two limits. A plant that may not be curtailed shows
    the network whichever was the lesser before, which is never too little; `spill` is the excess.
    """

    def __init__(
        self,
        block: Any,
        site: Site,
        offered: Floats,
        size: Rating,
        kva: Rating,
        kva_per_kw: float | None,
        curtailable: bool,
        voltage_pu: Floats,
    ) -> None:
        self._site, self._offered, self._size, self._kva = site, offered, size, kva
        self._curtailable, self._voltage_pu = curtailable, voltage_pu
        self._is_sized = kva_per_kw is None
        self._ratio = kva_per_kw or 1.0
        self._block, steps, lit = block, len(offered), offered > 0
        self._output = output = series(block, "output_kw", steps, upper=np.where(lit, np.inf, 0))
        self.kw: Terms = [(1.0, output)]
        self.spill: Terms = []
        self.kvar: Terms = []
        self._factors = self._factors_at(offered / self._ratio)
        self._rows: dict[str, tuple[StepRows, Rating]] = {}

        sense = "<=" if curtailable else "=="
        if self._is_sized:
            size.caps(block, "within_resource", output, offered)
            self._varying("within_kva", [output], "<=", most=kva)
            if not curtailable:
                spill = series(block, "spill_kw", steps, upper=np.where(lit, np.inf, 0))
                self.spill = [(1.0, spill)]
                self._varying("not_curtailed", [output, spill], "==", by_kw=size, by_kva=kva)
        elif site.control.follows_voltage or not curtailable:
            self._varying("follows_resource", [output], sense, per_kw=size)
        else:
            size.caps(block, "within_resource", output, self._factors["per_kw"] * lit)
        if site.control.has_volt_var:
            is_active = lit | (site.control.low_output_vars == "full")
            most = np.where(is_active, np.inf, 0)
            kvar = series(block, "kvar", steps, -most, most)
            self._varying("vars_on_curve", [kvar], "==", is_active, kvar=kva)
            self.kvar = [(1.0, kvar)]
        elif site.control.mode == "fixed_pf":
            power = settled_power(site.control, np.ones(1), np.ones(1))[0]
            self.kvar = [
                (power.imag / power.real, variables) for _, variables in self.kw + self.spill
            ]

    def bind(self, compiled: CompiledModel) -> None:
        self._compiled, self._columns = compiled, compiled.columns(self._output)
        self._ratings = compiled.columns([self._size.variable, self._kva.variable])

    def planned_kw(self) -> Floats:
        """NaN where the plant just gives what it can."""
        size_kw, kva = self._compiled.x[self._ratings]
        kw = self._compiled.x[self._columns]
        most_kw = np.minimum(self._offered * size_kw, self._factors["most"] * kva)
        is_held = self._curtailable & (kw < most_kw - _CURTAILED_KW)
        is_held |= self._curtailable and self._site.control.mode == "optimal_pq"
        return np.where(is_held, kw, np.nan)

    def follow(self, voltage_pu: Floats, share: Floats) -> bool:
        """Move that share of the way to new voltages. Returns whether the output would change."""
        size_kw, kva = self._compiled.x[self._ratings]
        if size_kw < 1e-6 or not (self._is_sized or self._site.control.follows_voltage):
            return False
        planned_kw, self._ratio = self.planned_kw(), kva / size_kw
        self._voltage_pu = self._voltage_pu + share * (voltage_pu - self._voltage_pu)
        given_kw = np.where(np.isnan(planned_kw), self._offered * size_kw, planned_kw)
        old, self._factors = self._factors, self._factors_at(given_kw / kva)
        for name, (rows, rating) in self._rows.items():
            steps = rows.steps
            moved = np.flatnonzero(self._factors[name][steps] != old[name][steps])
            column = int(self._compiled.columns([rating.variable])[0])
            factors = -self._factors[name][steps[moved]]
            self._compiled.set_factors(self._compiled.step_rows(rows)[moved], column, factors)
        change = {name: self._factors[name] - old[name] for name in old}
        tangent = change["by_kw"] / self._ratio + change["by_kva"]
        return bool(max(np.abs(change["kvar"]).max(), np.abs(tangent).max()) > _STILL)

    def _factors_at(self, given_pu: Floats) -> dict[str, Floats]:
        control, offered = self._site.control, self._offered
        most = settled_power(control, np.ones(1), self._voltage_pu).real
        is_clipped = offered > most * self._ratio
        factors = {
            "most": most,
            "per_kw": np.minimum(offered, most * self._ratio),
            "by_kw": offered * ~is_clipped,
            "by_kva": most * is_clipped,
            "kvar": settled_power(control, given_pu, self._voltage_pu).imag,
        }
        return {name: np.where(f == 0, _NEVER_ZERO, f) for name, f in factors.items()}

    def _varying(
        self, name: str, summed: list[Series], sense: str, where: Any = None, **by: Rating
    ) -> None:
        """The sum of some series, against ratings times the factors that `by` names."""
        steps = len(self._offered)
        terms: Terms = [(1.0, variables) for variables in summed]
        terms += [rating.times(-self._factors[factor], steps) for factor, rating in by.items()]
        where = self._offered > 0 if where is None else where
        rows = at_each_step(self._block, name, terms, sense, where=where)
        self._rows |= {factor: (rows, rating) for factor, rating in by.items()}
