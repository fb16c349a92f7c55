"""Keep storage that will not be built out of a large solve, and prove that it would not be.

Each such store slows the interior point method far more than its rows would suggest. It is held
at zero, and let in only if it would gain at the prices that the solution puts on power: column
generation, a store at a time. What those left out could gain at most comes off the bound.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cosim.model.arrays import Ints
from cosim.optimize.matrix import Matrix


@dataclass(frozen=True)
class Entrant:
    customer: str
    size_column: int
    columns: Ints  # all that is the store's own


class Shortlist:
    def __init__(self, matrix: Matrix, left_out: Mapping[int, Entrant]) -> None:
        self._matrix, self._left_out = matrix, dict(left_out)
        self.could_gain = 0.0
        for entrant in left_out.values():
            matrix.bound_columns(np.array([entrant.size_column], np.int32), 0.0, 0.0)

    def admit(self, negligible: float) -> bool:
        """Let in each customer's most promising store, unless all together could gain little."""
        gains = {i: -self._matrix.best_for(own.columns) for i, own in self._left_out.items()}
        self.could_gain = sum(gains.values())
        if self.could_gain <= negligible:
            return False
        served = set()
        for i in sorted(gains, key=gains.__getitem__, reverse=True):
            entrant = self._left_out[i]
            if gains[i] > negligible / len(gains) and entrant.customer not in served:
                served.add(entrant.customer)
                self._matrix.free_columns(np.array([entrant.size_column], np.int32))
                del self._left_out[i]
        return True
