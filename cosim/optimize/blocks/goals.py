"""Zero net energy, and the balance of an island. Each may fall short, at a forbidding price."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cosim.model.arrays import Bools, Complexes, Floats
from cosim.optimize.blocks.expressions import Terms, at_each_step, series, total
from cosim.optimize.compiled_model import CompiledModel

_STILL = 2e-4  # of the island's peak


@dataclass(frozen=True)
class EnergyGoal:
    """The units must give `needed_kwh` a year, net of what storage loses."""

    needed_kwh: float
    unseen_kwh_per_kw: Mapping[str, float]  # by resource: the year's yield, less that of the steps


class ZeroNetEnergy:
    """Imports at all meters are no more than exports (Novoa 2020, equation 67, turned round)."""

    def __init__(
        self,
        model: Any,
        goal: EnergyGoal,
        given_kwh: Any,
        resources: Sequence[str],
        dearest_kw: float,
    ) -> None:
        self._model = model
        # A limit gives way last: it takes thousands of kWh to be worth one kW past it.
        self.price = dearest_kw / 50
        unseen = [
            goal.unseen_kwh_per_kw.get(k, 0.0) * model.size_kw[i] for i, k in enumerate(resources)
        ]
        model.short_kwh = pyo.Var(bounds=(0, None))
        model.spare_kwh = pyo.Var(bounds=(0, None))
        given_kwh += pyo.quicksum(unseen) + model.short_kwh - model.spare_kwh
        model.zero_net_energy = pyo.Constraint(expr=given_kwh == goal.needed_kwh)
        self.cost = self.price * model.short_kwh

    def short_kwh(self, compiled: CompiledModel) -> float:
        """Negative where there is some to spare."""
        short, spare = compiled.x[compiled.columns([self._model.short_kwh, self._model.spare_kwh])]
        return float(short - spare)

    def worth_per_kwh(self, compiled: CompiledModel) -> float:
        return abs(float(compiled.duals[compiled.rows([self._model.zero_net_energy])[0]]))


class IslandBalance:
    """The units together give what the loads and the losses took in the last power flow."""

    def __init__(self, block: Any, kw: Terms, kvar: Terms, steps: int, dearest_kw: float) -> None:
        self._price, self._gaps, self._rows = 30 * dearest_kw, Terms(), []
        for name, terms in (("kw", kw), ("kvar", kvar)):
            short, over = (series(block, f"{gap}_{name}", steps) for gap in ("short", "over"))
            balance = [*terms, (1.0, short), (-1.0, over)]
            self._rows.append(at_each_step(block, f"island_{name}_balance", balance, "=="))
            self._gaps += [(1.0, short), (1.0, over)]
        self.cost = total(self._gaps, np.full(steps, self._price))
        self._needed_kva = np.zeros(steps, complex)

    def bind(self, compiled: CompiledModel) -> None:
        self._compiled = compiled
        self._columns = np.array([compiled.columns(variables) for _, variables in self._gaps])

    def observe(self, given_kva: Complexes, where: Bools) -> bool:
        """Returns whether the need has changed."""
        old, self._needed_kva = self._needed_kva, np.where(where, given_kva, self._needed_kva)
        needed = np.r_[self._needed_kva.real, self._needed_kva.imag]
        rows = np.concatenate([self._compiled.step_rows(own) for own in self._rows])
        self._compiled.bound_rows(rows, needed, needed)
        return bool(np.abs(self._needed_kva - old).max() > _STILL * np.abs(old).max())

    def unserved(self) -> tuple[Floats, float]:
        """The kW and kvar that are missing at each step, and what the objective counts for them."""
        gaps = self._compiled.x[self._columns].sum(axis=0)
        return gaps, self._price * float(gaps.sum())
