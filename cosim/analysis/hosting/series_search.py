"""The first size at which one unit fails the time series, where controls carry over."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import count, pairwise

import numpy as np

from cosim.analysis.hosting.size_search import NO_STEP, UNSOLVED, CapacityLimit
from cosim.analysis.hosting.time_series import (
    BaseCase,
    Failure,
    SeriesOutcome,
    first_steps,
    run_series,
)
from cosim.model.arrays import Floats
from cosim.model.design import Unit
from cosim.model.feeder import SOURCE
from cosim.model.hosting import PointOfInterconnection, ProposedDER
from cosim.opendss.export.circuit import Circuit

_ALSO_AT = 0.99  # of a capacity, as the size that an engineer would approve
_MOST_SHORT_CUTS = 8  # by a few steps, before plain bisection takes over
_NARROWEST_GAP = 0.01
_LEAST_RISE_KW = 1.0  # from 0; a few watts pass anywhere, within the power flow's tolerance
_STEEPER = 1.3  # another step's value may rise faster than that of the worst one
# Of the steps that stop a unit: the sizes to start from, as shares of its capacity.
_FIRST_SHARES = (0.25, _ALSO_AT, 1.0)
_MOST_PART_RUNS, _MOST_HORIZONS = 30, 6  # nor may they take more steps than so many whole runs
_MOST_UNCHECKED = 16  # runs that are kept whole, in case they come to be checked


class SeriesSearch:
    """One unit at one place. `output` is what one kW offers, where that is not its kind's own."""

    def __init__(
        self,
        circuit: Circuit,
        base: BaseCase,
        der: ProposedDER,
        place: PointOfInterconnection,
        sizes_kw: Floats,
        output: Floats | None,
    ) -> None:
        self._circuit, self._base, self._sizes_kw = circuit, base, sizes_kw
        self._der, self._place, self._output = der, place, output
        self._has_curves = der.control.follows_voltage or base.design.has_curves
        self._has_state = bool(base.state.shape[1] or circuit.feeder.stateful)
        self._whole: dict[tuple[float, bool], SeriesOutcome] = {}
        self._failed: list[tuple[float, dict[str, Failure]]] = []
        self._searched: set[tuple[float, range]] = set()
        self.runs = 0  # over the whole horizon

    def first_limit(
        self,
        criteria: Collection[str],
        guess: CapacityLimit | None,
        may_rise: bool,
        gap_runs: int = 0,
    ) -> CapacityLimit | None:
        """The size below the first that is seen to fail. Unless it `may_rise`, `guess` caps it."""
        names = [*criteria, UNSOLVED]
        if guess and may_rise and not guess.index:
            least = min(self._index_below(_LEAST_RISE_KW) + 1, len(self._sizes_kw) - 1)
            failures = self._run_part(least, range(guess.step, guess.step + 1))
            may_rise = failures.keys().isdisjoint(names)
        if guess and may_rise and not self._first_failure(names):
            self._run_part(guess.index + 1, range(guess.step, guess.step + 1))
        is_exact_slower = self._has_curves and self._has_state and not self._base.verdict_is_fast
        if is_exact_slower or self._circuit.network is not None:
            guess = self._settle(names, guess, may_rise, gap_runs, as_verdict=False)
            may_rise, gap_runs = False, 0
        return self._settle(names, guess, may_rise, gap_runs, as_verdict=True)

    def _settle(
        self,
        names: list[str],
        guess: CapacityLimit | None,
        may_rise: bool,
        gap_runs: int,
        as_verdict: bool,
    ) -> CapacityLimit | None:
        sizes_kw, top, runs_before = self._sizes_kw, len(self._sizes_kw) - 1, self.runs
        guessed, rise_runs = guess.index if guess else top, 2 * gap_runs
        looks_below = bool(gap_runs)
        judged = [name for name in names if name in self._base.constraints.names]
        # Nobody approves a size that holds by one criterion alone.
        runs_below = SOURCE in names and (self._has_state or self._has_curves)
        for attempt in count():
            stop, ceiling = (None, top) if may_rise else (guess, guessed)
            failure = self._first_failure(names)
            if failure and (index := self._index_below(failure[0])) <= ceiling:
                stop = CapacityLimit(index, failure[1].limit, failure[1].element, failure[1].step)
                ceiling = index
            else:
                failure = None
            run = sorted(
                kw
                for (kw, how), outcome in self._whole.items()
                if how == as_verdict and set(judged) <= set(outcome.checked_for or judged)
            )
            held = [0.0, *(kw for kw in run if kw <= sizes_kw[ceiling])]
            low = self._index_below(held[-1] * (1 + 1e-9))
            if low < ceiling and failure:
                by_steps = self.runs - runs_before < _MOST_SHORT_CUTS
                if (index := self._next_index(names, low, *failure, as_verdict, by_steps)) == low:
                    continue
                kw = sizes_kw[index]
            elif low < ceiling:
                grown = self._index_below(sizes_kw[low] * (1 + 0.01 * 4.0**attempt))
                kw = sizes_kw[guessed if low < guessed else min(max(grown, low + 1), ceiling)]
            elif low and runs_below and _ALSO_AT * held[-1] not in held:
                kw = _ALSO_AT * held[-1]
            elif gap_runs and (gap := self._likeliest_gap(held, as_verdict)):
                kw, gap_runs = sizes_kw[self._index_below(sum(gap) / 2)], gap_runs - 1
            elif rise_runs and (
                index := self._index_at_limit({kw: self._whole[kw, as_verdict] for kw in held[1:]})
            ):
                kw, rise_runs = sizes_kw[index], rise_runs - 1
            elif looks_below and (index := self._index_below_stop(names, stop, held, as_verdict)):
                kw = sizes_kw[index]
            else:
                break
            self._run_whole(float(kw), as_verdict, judged)
        return stop

    def _next_index(
        self,
        names: list[str],
        low: int,
        kw: float,
        failure: Failure,
        as_verdict: bool,
        by_steps: bool,
    ) -> int:
        """The largest size that holds at the steps that failed, if those alone show the failure."""

        def fails(index: int) -> bool:
            return not self._run_part(index, failure.steps, as_verdict).keys().isdisjoint(names)

        high = self._index_below(kw) + 1
        if not by_steps or not fails(high):
            return self._middle(low, high)
        index = high - 1  # the screening's guess is mostly right
        while high - low > 1:
            low, high = (low, index) if fails(index) else (index, high)
            index = self._middle(low, high)
        return low

    def _middle(self, low: int, high: int) -> int:
        index = self._index_below(float(self._sizes_kw[[low, high]].mean()))
        return max(min(index, high - 1), low + 1)

    def _likeliest_gap(self, held: list[float], as_verdict: bool) -> tuple[float, float] | None:
        """Between two sizes that move the controls differently, some other size may fail."""
        states = [self._base.state, *(self._whole[kw, as_verdict].state for kw in held[1:])]
        gaps = [
            (low, high)
            for (low, high), (below, above) in zip(pairwise(held), pairwise(states), strict=True)
            if high - low > _NARROWEST_GAP * high + 0.02 and not np.array_equal(below, above)
        ]
        # The larger the unit, the nearer the limits, and the likelier that a tap exceeds one.
        return max(gaps, key=lambda gap: (gap[1] - gap[0]) * sum(gap) ** 3, default=None)

    def _index_below_stop(
        self, names: list[str], stop: CapacityLimit | None, whole_kw: list[float], as_verdict: bool
    ) -> int:
        """A smaller size that fails the steps which stop the unit, or 0.

        Those steps are the likeliest to fail before a tap moves, and cost little to solve alone.
        Taps and stored energy may reach them otherwise, so only a whole run counts as a failure.
        """
        if not (kw := whole_kw[-1]) or stop is None or stop.step == NO_STEP or stop.condition:
            return 0
        state = self._whole[kw, as_verdict].state
        start = first_steps(self._circuit, self._base, state, by_controls=True)[stop.step]
        steps = range(start, stop.step + 1)
        if len(steps) == 1 or (kw, steps) in self._searched:
            return 0  # the screening has searched each step from the base case's taps
        self._searched.add((kw, steps))
        held: dict[float, SeriesOutcome] = {}
        first = [self._index_below(share * kw) + 1 for share in _FIRST_SHARES]
        affordable = _MOST_HORIZONS * len(self._base.state) // len(steps)
        for _ in range(min(affordable, _MOST_PART_RUNS)):
            if not (index := first.pop() if first else self._index_at_limit(held)):
                break
            size_kw = float(self._sizes_kw[index])
            unit = self._unit(size_kw)
            held[size_kw] = run_series(self._circuit, self._base, [unit], False, steps)
            if not held[size_kw].failures.keys().isdisjoint(names):
                return index
        return 0

    def _index_at_limit(self, outcomes: Mapping[float, SeriesOutcome]) -> int:
        """The least size that would exceed a limit unless a control moves first, or 0.

        A voltage rises with the size until a tap takes it down, so sizes fail just before that.
        """
        held = sorted(outcomes)
        runs = [outcomes[kw] for kw in held]
        is_alike = [np.array_equal(a.state, b.state) for a, b in pairwise(runs)]
        if all(is_alike):
            return 0
        margins, widths = np.array([run.margins for run in runs]), np.diff(held)
        margins = margins[:, np.isfinite(margins).all(axis=0)]
        pairs = np.flatnonzero(is_alike) if any(is_alike) else [widths.argmin()]
        slopes = (-np.diff(margins, axis=0) / widths[:, None])[pairs].max(axis=0)
        reach_kw = (margins / np.maximum(_STEEPER * slopes, 1e-12)).min(axis=1, initial=np.inf)
        for k in np.flatnonzero(np.logical_not(is_alike)).tolist():
            index = self._index_below(held[k] + max(reach_kw[k], _NARROWEST_GAP / 2 * held[k])) + 1
            if index < self._index_below(held[k + 1]):
                return index
        return 0

    def _first_failure(self, names: list[str]) -> tuple[float, Failure] | None:
        found = [
            (kw, failures[name])
            for kw, failures in self._failed
            for name in failures
            if name in names
        ]
        return min(found, key=lambda pair: pair[0], default=None)

    def _index_below(self, kw: float) -> int:
        return max(int(np.searchsorted(self._sizes_kw, kw)) - 1, 0)

    def _run_whole(self, kw: float, as_verdict: bool, criteria: list[str]) -> None:
        self.runs += 1
        earlier = self._whole.get((kw, False))
        if as_verdict and (kw, True) in self._whole:
            criteria = [*criteria, *(self._whole[kw, True].checked_for or ())]
        self._whole[kw, as_verdict] = self._run(kw, as_verdict, None, criteria, earlier)
        for key in [key for key, own in self._whole.items() if own.unchecked][:-_MOST_UNCHECKED]:
            self._whole[key] = replace(self._whole[key], unchecked=None)

    def _run_part(self, index: int, steps: range, as_verdict: bool = False) -> dict[str, Failure]:
        if self._circuit.feeder.stateful and steps.start not in {0, *self._circuit.fresh_starts}:
            return {}
        return self._run(float(self._sizes_kw[index]), as_verdict, steps).failures

    def _run(
        self,
        kw: float,
        as_verdict: bool,
        steps: range | None,
        criteria: list[str] | None = None,
        earlier: SeriesOutcome | None = None,
    ) -> SeriesOutcome:
        outcome = run_series(
            self._circuit, self._base, [self._unit(kw)], as_verdict, steps, criteria, earlier
        )
        self._failed.append((kw, outcome.failures))
        return outcome

    def _unit(self, kw: float) -> Unit:
        return self._der.unit(self._place, kw, None if self._output is None else kw * self._output)
