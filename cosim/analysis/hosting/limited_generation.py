"""Limited Generation Profiles: fixed export schedules of 24 values, drawn from the ICA."""

from collections.abc import Callable

import numpy as np

from cosim.analysis.hosting.confirmation import Confirmation
from cosim.analysis.hosting.ica import month_hours
from cosim.analysis.hosting.time_series import run_series
from cosim.model.arrays import Floats, Ints
from cosim.model.design import Unit
from cosim.model.hosting import PointOfInterconnection, ProposedDER
from cosim.opendss.export.circuit import Circuit

# Which of its 24 values each shape has at a month, from 0, and an hour.
SHAPES: dict[str, Callable[[Ints, Ints], Ints]] = {
    "hourly": lambda month, hour: hour,
    "seasonal_blocks": lambda month, hour: 6 * (month // 3) + hour // 4,
    "monthly_evening": lambda month, hour: 2 * month + (hour >= 18),
}
_VALUES = 24
_CUTS = (0.97, 0.95, 0.9, 0.9, 0.8, 0.7, 0.5, 0.5)  # of a value that fails, each time


def value_numbers(shape: str, cells: Ints) -> Ints:
    return SHAPES[shape](*np.divmod(cells, 24))


def profile_kw(shape: str, cells: Ints, capacity_kw: Floats, share: float) -> Floats:
    """That share of the least capacity among the months and hours that each value covers."""
    least_kw = np.full(_VALUES, np.inf)
    np.minimum.at(least_kw, value_numbers(shape, cells), capacity_kw)
    return _rounded(share * np.where(np.isfinite(least_kw), least_kw, 0.0))


def scheduled_unit(der: ProposedDER, place: PointOfInterconnection, schedule_kw: Floats) -> Unit:
    """One that exports all that its profile allows."""
    return der.unit(place, float(schedule_kw.max()), schedule_kw)


def confirm_profile(
    circuit: Circuit,
    confirmation: Confirmation,
    der: ProposedDER,
    place: PointOfInterconnection,
    shape: str,
    values_kw: Floats,
) -> Floats:
    """Lower the values under which some step fails, until the whole time series holds."""
    number, cuts = value_numbers(shape, month_hours(circuit.profiles.horizon)), iter(_CUTS)
    while values_kw.any():
        unit = scheduled_unit(der, place, values_kw[number])
        if not (
            outcome := run_series(circuit, confirmation.base, [unit], as_verdict=True)
        ).failures:
            break
        is_failing = np.isin(np.arange(_VALUES), number[outcome.failing]) & (values_kw > 0)
        # A tap that moved in other hours can fail a step at which the unit gives nothing.
        is_cut = is_failing | (not is_failing.any())
        values_kw = np.where(is_cut, _rounded(next(cuts, 0.0) * values_kw), values_kw)
    return values_kw


def _rounded(kw: Floats) -> Floats:
    return np.floor(10 * kw + 1e-9) / 10
