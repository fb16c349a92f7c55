"""Turn the screening's capacities into ones that hold in the time series."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from cosim.analysis.hosting.bus_search import lowest_limit
from cosim.analysis.hosting.nodal import BusCapacity, FlexibleConnection, NodalOptions
from cosim.analysis.hosting.series_search import SeriesSearch
from cosim.analysis.hosting.size_search import CapacityLimit, size_grid_kw
from cosim.analysis.hosting.stochastic import DeploymentSampler
from cosim.analysis.hosting.time_series import BaseCase, run_series
from cosim.model.arrays import Floats
from cosim.model.feeder import SOURCE
from cosim.model.hosting import HostingProblem, PointOfInterconnection, ProposedDER
from cosim.opendss.export.circuit import Circuit

# Whole runs between sizes that hold, and the node-steps that they may take. Compiling counts as
# some steps.
_GAP_RUNS, _GAP_WORK, _COMPILING_STEPS = (2, 40), 2.5e5, 100
_BATCHED_GAIN = 3
_BISECTIONS, _CUTS = 8, 6


@dataclass(frozen=True)
class Confirmation:
    """What every task of this stage is told."""

    base: BaseCase
    problem: HostingProblem

    @property
    def criteria(self) -> list[str]:
        return [*(name for name in self.problem.criteria if name in self.in_series), SOURCE]

    @property
    def in_series(self) -> tuple[str, ...]:
        """The criteria that a time series judges."""
        return self.base.constraints.names

    def may_rise(self, guess: CapacityLimit | None, names: Collection[str]) -> bool:
        """Only a guess of this condition's screening, if the time series judges all that it did."""
        is_free = not self.problem.frozen_controls
        is_own = guess is not None and guess.condition is None
        return is_own and is_free and set(names) <= set(self.in_series)


def confirm_nodal(
    circuit: Circuit,
    confirmation: Confirmation,
    options: NodalOptions,
    der: ProposedDER,
    place: PointOfInterconnection,
    estimate: BusCapacity,
) -> BusCapacity:
    base, problem, sizes_kw = confirmation.base, confirmation.problem, size_grid_kw(options.max_kw)
    output = der.output(circuit.profiles)
    own_output = output if der.kind == "load" else None
    search = SeriesSearch(circuit, base, der, place, sizes_kw, own_output)
    stop, by_criterion = estimate.stop, dict(estimate.by_criterion)
    # The screening may have stopped at a size that passes. The other criteria then cap the search.
    others = [cap for name, cap in by_criterion.items() if name not in confirmation.in_series]
    may_rise = confirmation.may_rise(
        stop, confirmation.in_series if by_criterion else problem.criteria
    )
    gap_runs, runs = gap_runs_for(circuit, output, problem.exhaustive), -1
    while runs < search.runs:  # a failure that one search comes upon counts for the others
        is_first, runs = runs < 0, search.runs
        if not options.broken:
            if is_first and may_rise and stop and stop.limit in confirmation.in_series:
                stop = search.first_limit(confirmation.criteria, stop, True)
            stop = search.first_limit(
                confirmation.criteria, lowest_limit([stop, *others]), False, gap_runs * is_first
            )
        for name in (
            name
            for name in by_criterion
            if name in confirmation.in_series and name not in options.broken
        ):
            cap = by_criterion[name]
            if stop and stop.limit == name:
                by_criterion[name] = stop
            else:
                is_low = cap is not None and cap.index < (stop.index if stop else len(sizes_kw))
                by_criterion[name] = search.first_limit(
                    [name], cap, is_first and is_low and confirmation.may_rise(cap, [name])
                )
    by_cell = dict(estimate.by_cell)
    for cell in () if options.broken else by_cell:
        if (alone := output * (options.cells == cell)).any():
            in_cell = SeriesSearch(circuit, base, der, place, sizes_kw, alone)
            by_cell[cell] = in_cell.first_limit(confirmation.criteria, by_cell[cell], False)
    return replace(estimate, stop=stop, by_criterion=by_criterion, by_cell=by_cell)


def confirm_flexible(
    circuit: Circuit,
    confirmation: Confirmation,
    der: ProposedDER,
    place: PointOfInterconnection,
    estimate: FlexibleConnection,
) -> FlexibleConnection:
    """Lower the caps of the steps that fail, and of those that lead up to them, until none does."""
    if not estimate.size_kw:
        return estimate
    output = der.output(circuit.profiles)
    caps_kw, holding_kw = estimate.caps_kw, np.zeros(len(output))
    failing_kw = np.full(len(output), np.inf)
    for attempt in count():
        unit = der.unit(place, estimate.size_kw, caps_kw * np.sign(output))
        outcome = run_series(circuit, confirmation.base, [unit], as_verdict=True)
        if (not outcome.failures and (not attempt or attempt > _BISECTIONS)) or not caps_kw.any():
            break
        if attempt <= _BISECTIONS:
            failing_kw = np.where(outcome.failing, caps_kw, failing_kw)
            holding_kw = np.minimum(np.where(outcome.failing, holding_kw, caps_kw), failing_kw)
            holding_kw[holding_kw == failing_kw] /= 2
            is_open = np.isfinite(failing_kw) & (attempt < _BISECTIONS)
            caps_kw = np.where(is_open, (holding_kw + failing_kw) / 2, holding_kw)
        else:
            late = attempt - _BISECTIONS - _CUTS
            caps_kw = caps_kw * np.where(outcome.failing, 0.8 * (late < 0), late < _CUTS)
    given = abs(outcome.delivered_kwh) / circuit.profiles.horizon.step_h
    limited = estimate.is_limited | (caps_kw < estimate.caps_kw)
    return replace(estimate, caps_kw=caps_kw, given=given, is_limited=limited)


def confirm_deployments(
    circuit: Circuit,
    confirmation: Confirmation,
    sampler: DeploymentSampler,
    der: ProposedDER,
    draw: tuple[str, int],
    estimate: Sequence[CapacityLimit | None],
) -> list[CapacityLimit | None]:
    """What fails at each level, with the levels around the first failure run in the time series."""
    problem, stops, sizes_kw = confirmation.problem, list(estimate), sampler.sizes_kw(*draw)
    output = der.output(circuit.profiles)

    def fails(level: int) -> bool:
        units = [
            der.unit(place, kw, kw * output if der.kind == "load" else None)
            for place, kw in zip(problem.places, sizes_kw[level].tolist(), strict=True)
            if kw
        ]
        found = run_series(circuit, confirmation.base, units, as_verdict=True).failures
        worst = next(iter(found.values()), None)
        stops[level] = CapacityLimit(0, worst.limit, worst.element, worst.step) if worst else None
        return worst is not None

    level = held = next((level for level, stop in enumerate(stops) if stop), len(stops))
    if problem.exhaustive:
        level = next((level for level in range(held) if fails(level)), held)
    else:
        while level and fails(level - 1):
            level -= 1
    if level == held < len(stops) and confirmation.may_rise(stops[held], problem.criteria):
        while level < len(stops) and not fails(level):
            level += 1
    return stops


def gap_runs_for(circuit: Circuit, output: Floats, is_exhaustive: bool) -> int:
    work = len(circuit.feeder.node_names) * (np.count_nonzero(output) + _COMPILING_STEPS)
    most = _GAP_WORK * (1 if circuit.network is None else _BATCHED_GAIN)
    return int(np.clip(most / work, *_GAP_RUNS)) * (4 if is_exhaustive else 1)
