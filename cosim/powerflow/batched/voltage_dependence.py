"""How the power of a load or a generator changes with its voltage, as OpenDSS has it."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from cosim.model.arrays import Floats

MOST_DEGREE = 9
_FITTED_PU = (0.6, 1.5)

Shares = tuple[float, float, float]  # constant impedance, current and power
IMPEDANCE, CURRENT, POWER = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Part:
    """That of active or of reactive power.

    Within the window it follows `inside`: shares, or an exponent of the voltage. Outside, it is the
    impedance that the shares `outside` would have at the window's edge.
    """

    inside: Shares | float
    outside: Shares


@dataclass(frozen=True)
class VoltageDependence:
    """From `least_pu` down to `low_pu`, the current runs straight to that of the rated impedance.

    Without `low_pu`, the impedance stays as it is at `least_pu`.
    """

    active: Part
    reactive: Part
    least_pu: float
    most_pu: float
    low_pu: float | None = None
    cutoff_pu: float = 0.0  # below which it drops out

    @classmethod
    def constant_power(cls, least_pu: float, most_pu: float) -> "VoltageDependence":
        return cls(Part(POWER, POWER), Part(POWER, POWER), least_pu, most_pu)


WINDOW = np.dtype(
    [(name, "f8") for name in ("low_pu", "least_pu", "most_pu", "cutoff_pu")] + [("degree", "i8")]
)
# The columns of `as_arrays`, which give the admittance over the rated one, from u = 1 / v.
ABOVE, BELOW, BELOW_PER_U, INSIDE = range(4)


def as_arrays(dependences: tuple[VoltageDependence, ...]) -> tuple[np.ndarray, Floats]:
    """The windows, and the coefficients by (dependence, active or reactive, column)."""
    coefficients = np.array(
        [[_columns(part, d) for part in (d.active, d.reactive)] for d in dependences]
    ).reshape(len(dependences), 2, INSIDE + MOST_DEGREE + 1)
    degrees = (coefficients[..., INSIDE:].any(axis=1) * np.arange(MOST_DEGREE + 1)).max(axis=1)
    rows = [
        (d.low_pu or 0.0, d.least_pu, d.most_pu, d.cutoff_pu, degree)
        for d, degree in zip(dependences, degrees, strict=True)
    ]
    return np.array(rows, WINDOW), coefficients


@cache
def _columns(part: Part, dependence: VoltageDependence) -> Floats:
    least, most, low = dependence.least_pu or 1.0, dependence.most_pu or 1.0, dependence.low_pu
    found, outside = np.zeros(INSIDE + MOST_DEGREE + 1), Polynomial(part.outside)
    found[ABOVE], found[BELOW] = outside(1 / most), outside(1 / least)
    if low is not None and low < least:
        at_low = low * sum(part.outside)
        found[BELOW] = (least * found[BELOW] - at_low) / (least - low)
        found[BELOW_PER_U] = at_low - found[BELOW] * low
    inside = part.inside if isinstance(part.inside, tuple) else _fitted(part.inside, least, most)
    found[INSIDE : INSIDE + len(inside)] = inside
    return found


def _fitted(exponent: float, least_pu: float, most_pu: float) -> Floats:
    """A polynomial in u for v to that power over v², since vector units have no power function."""
    low, high = np.clip([min(least_pu, 0.95), max(most_pu, 1.05)], *_FITTED_PU)
    degree = MOST_DEGREE if high - low > 0.3 else 5
    fit = Chebyshev.interpolate(lambda u: u ** (2 - exponent), degree, (1 / high, 1 / low))
    return np.asarray(fit.convert(kind=Polynomial).coef, float)
