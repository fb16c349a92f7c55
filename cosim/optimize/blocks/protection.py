"""Hold the sizes to the protection criteria, by rows that join as solutions break them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.criteria.protection.cuts import Cut, ProtectionCuts
from cosim.optimize.compiled_model import CompiledModel

_ROW_SCALE = 100.0  # keeps the solver's tolerance far inside the cuts' margin


class ProtectionRows:
    def __init__(self, compiled: CompiledModel, model: Any, cuts: ProtectionCuts) -> None:
        self._compiled, self._cuts = compiled, cuts
        self._kw = self._kva = compiled.columns(list(model.size_kw.values()))
        self._kva_per_column = cuts.kva_per_kw
        if hasattr(model, "kva"):
            self._kva = compiled.columns(list(model.kva.values()))
            self._kva_per_column = np.ones(len(self._kva))
        self._add(cuts.found)

    def add_broken(self) -> bool:
        """Whether the last solution broke any."""
        x = self._compiled.x
        self._add(cuts := self._cuts.broken_by(x[self._kw], x[self._kva] * self._kva_per_column))
        return bool(cuts)

    def _add(self, cuts: Sequence[Cut]) -> None:
        if not cuts:
            return
        by_kva = np.array([[cut.goes_by == "kva"] for cut in cuts])
        slopes = np.array([cut.slopes for cut in cuts]) * np.where(by_kva, self._kva_per_column, 1)
        rows = self._compiled.add_entries(
            np.where(by_kva, self._kva, self._kw), _ROW_SCALE * slopes
        )
        self._compiled.bound_rows(rows, -np.inf, _ROW_SCALE * np.array([cut.bound for cut in cuts]))
