"""California's Integration Capacity Analysis (ICA): each bus's capacity at 576 hours.

Those are the lightest and the heaviest step of each hour of the day, in each month.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosim.analysis.hosting.base_case import BaseCaseChunk
from cosim.analysis.hosting.bus_search import lowest_limit
from cosim.analysis.hosting.confirmation import Confirmation, gap_runs_for
from cosim.analysis.hosting.context import HostingContext, HostingTask, open_context
from cosim.analysis.hosting.screening_limits import ScreeningLimits
from cosim.analysis.hosting.series_search import SeriesSearch
from cosim.analysis.hosting.size_search import CapacityLimit, SizeSearch, size_grid_kw
from cosim.analysis.hosting.trial_units import TrialUnits
from cosim.model.arrays import Floats, Ints
from cosim.model.connection import Connection
from cosim.model.horizon import Horizon
from cosim.model.hosting import PointOfInterconnection, ProposedDER
from cosim.opendss.export.circuit import Circuit

ICA_HOURS = 576
FLEXIBILITY = "reverse_flow"  # the criterion of operational flexibility
_WITHIN = 0.004

HourlyStops = list[CapacityLimit | None]  # at each of the task's steps


def month_hours(horizon: Horizon) -> Ints:
    """For each step, 24 times its month from 0, plus its hour."""
    _, month, hour = horizon.calendar
    return 24 * month + hour


def light_and_heavy_steps(horizon: Horizon, load_kw: Floats) -> Ints:
    """(month and hour that the study has, light and heavy)"""
    cells = month_hours(horizon)
    by_cell = [np.flatnonzero(cells == cell) for cell in np.unique(cells)]
    return np.array(
        [steps[[load_kw[steps].argmin(), load_kw[steps].argmax()]] for steps in by_cell]
    )


def hourly_task(
    circuit: Circuit,
    task: HostingTask,
    chunks: Sequence[BaseCaseChunk],
    der: ProposedDER,
    connection: Connection,
    groups: Mapping[str, Sequence[str]],
    max_kw: float,
) -> dict[str, HourlyStops]:
    """For a unit that runs flat, under each group of criteria."""
    task, sizes_kw = replace(task, output=der.output(circuit.profiles)), size_grid_kw(max_kw)
    limits = {name: task.limits.only(criteria).plain for name, criteria in groups.items()}
    with open_context(circuit, task, chunks, [connection]) as context:
        return _hourly(context, der.at(connection), connection, limits, sizes_kw)


def _hourly(
    context: HostingContext,
    der: ProposedDER,
    connection: Connection,
    limits: Mapping[str, ScreeningLimits],
    sizes_kw: Floats,
) -> dict[str, HourlyStops]:
    units = TrialUnits(context, slice(1), [connection], der)
    sizes = SizeSearch(context, sizes_kw, lambda step, kw: units.read(step, np.array([kw])))
    steps = context.task.steps.tolist()
    found: dict[str, HourlyStops] = {name: [None] * len(steps) for name in limits}
    hint_kw = dict.fromkeys(limits, np.inf)
    # In order of load, each step's answer is near that of the one before.
    for row in np.argsort(context.base_series.source_kw, kind="stable").tolist():
        for name, own in (pair for pair in limits.items() if len(pair[1].limit)):
            stop = sizes.first_limit(own, steps[row], sizes.top, hint_kw[name], within=_WITHIN)
            found[name][row], hint_kw[name] = stop, sizes_kw[stop.index] if stop else np.inf
    return found


def for_fixed_pv(stops: HourlyStops, output: Floats, sizes_kw: Floats) -> CapacityLimit | None:
    """The largest PV whose `output` for each kW stays within flat generation's, at every hour.

    Where that has met no limit up to the largest size, neither does PV that gives no more.
    """
    scaled = []
    for stop, per_kw in zip(stops, output.tolist(), strict=True):
        if stop and sizes_kw[stop.index] < per_kw * sizes_kw[-1]:
            index = int(np.searchsorted(sizes_kw, sizes_kw[stop.index] / per_kw, "right")) - 1
            scaled.append(replace(stop, index=index))
    return lowest_limit(scaled)


@dataclass(frozen=True)
class Estimate:
    """From the 576 hours, for the time series to confirm."""

    stop: CapacityLimit | None
    has_flexibility: bool


def confirm_ica(
    circuit: Circuit,
    confirmation: Confirmation,
    der: ProposedDER,
    place: PointOfInterconnection,
    estimates: Sequence[Estimate],
) -> list[CapacityLimit | None]:
    problem, output = confirmation.problem, der.output(circuit.profiles)
    own_output = output if der.kind == "load" else None
    search = SeriesSearch(
        circuit, confirmation.base, der, place, size_grid_kw(problem.max_kw), own_output
    )
    gap_runs, found = (
        gap_runs_for(circuit, output, problem.exhaustive),
        list[CapacityLimit | None](),
    )
    for estimate in estimates:
        names = [n for n in confirmation.criteria if estimate.has_flexibility or n != FLEXIBILITY]
        # What stops it without flexibility stops it with that too.
        guess = lowest_limit([estimate.stop, *found * estimate.has_flexibility])
        found.append(search.first_limit(names, guess, False, gap_runs))
    return found
