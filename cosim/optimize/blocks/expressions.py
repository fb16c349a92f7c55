"""Linear expressions straight from arrays, which Pyomo's `sum` builds far more slowly."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.expr import LinearExpression

from cosim.model.arrays import Floats


def dot(coefficients: Floats, variables: Sequence[Any]) -> Any:
    used = np.flatnonzero(coefficients)
    return LinearExpression(
        linear_coefs=coefficients[used].tolist(), linear_vars=[variables[i] for i in used.tolist()]
    )
