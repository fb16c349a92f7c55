"""The capacity of one bus: the first size at which any step fails."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cosim.hosting.course import Course
from cosim.hosting.gauges import Gauges
from cosim.hosting.ladder import UNSOLVED, Ladder, Stop
from cosim.hosting.screen import Leads, Screen
from cosim.hosting.units import Reading, Units
from cosim.hosting.yard import Yard
from cosim.model.arrays import Floats, Ints
from cosim.model.connection import Connection, Legs
from cosim.model.hosting import Newcomer

_ALL_BUT = 0.99  # a usage
_AROUND = 1.06  # a lead's size, either way


@dataclass(frozen=True)
class _Effort:
    """Leads are followed until they are `later` than the worst so far, or so many hold in a row."""

    later: float
    failing_leads: int
    near_leads: int
    fewest_leads: int
    within: float  # the share of a size to which a stop is found
    switching_steps: int = 0  # to search at every size
    misjudged_steps: int = 0


_STILL = _Effort(1.01, 4, 4, 3, 0.0)
_MOVING = _Effort(1.03, 10, 10, 3, 0.0, 24, 4)  # a moving control makes the model less sure
_ASIDE = _Effort(1.02, 3, 2, 2, 0.005)  # far past the capacity, each solve moves dozens of taps


class Search:
    def __init__(
        self, yard: Yard, slot: int, connection: Connection, newcomer: Newcomer, sizes_kw: Floats
    ) -> None:
        self._yard = yard
        self.units = Units(yard, np.array([slot]), [connection], newcomer)
        self.ladder = Ladder(yard, sizes_kw, self._read)
        self._screen = Screen(yard, Course(yard, Legs.of([connection]), np.ones(1), newcomer))

    def first_stop(
        self, gauges: Gauges, rows: Ints, known: Stop | None = None, is_aside: bool = False
    ) -> Stop | None:
        """Over these rows of the survey. `known` is a stop that is already certain.

        `is_aside` says that another criterion stops the bus sooner, so less effort will do.
        """
        for own in gauges.by_window if len(rows) else ():
            if known and not known.rung:
                break
            if self._yard.brief.exhaustive:
                known = self._at_every_step(own, rows, known)
            else:
                known = self._at_leads(own, rows, known, _ASIDE if is_aside else _MOVING)
        return known

    def _read(self, step: int, kw: float) -> Reading | None:
        return self.units.read(step, np.array([kw]))

    def _kw(self, stop: Stop | None) -> float:
        return float(self.ladder.sizes_kw[stop.rung if stop else -1])

    def _at_leads(
        self, gauges: Gauges, rows: Ints, known: Stop | None, moving: _Effort
    ) -> Stop | None:
        least_kw = 0.0
        misjudged: dict[int, None] = {}
        while True:
            watched = len(self._screen.watched)
            leads = self._screen.leads(gauges, rows, least_kw, 1.05 * self._kw(known))
            known = self._follow(gauges, leads, known, moving if leads.controls_move else _STILL)
            kw = self._kw(known)
            is_early = (
                (leads.usage > _ALL_BUT) & (moving.later * leads.kw < kw) & leads.controls_move
            )
            misjudged |= dict.fromkeys(leads.steps[is_early].tolist())
            is_new = watched < len(self._screen.watched) and kw <= 0.7 * leads.up_to_kw
            if not kw or (kw <= leads.up_to_kw and not is_new):
                break
            # The model looked at the wrong sizes, or missed what has failed.
            least_kw = min(1.05 * kw, max(1.5 * leads.up_to_kw, 0.01))
        # Where the model has been wrong, or may lose track of the controls, it vouches for no size.
        steps = [
            *list(misjudged)[: moving.misjudged_steps],
            *leads.switching[: moving.switching_steps].tolist(),
        ]
        for step in dict.fromkeys(steps):
            top = known.rung if known else self.ladder.top
            known = self.ladder.first_stop(gauges, step, top) or known
        return known

    def _follow(
        self, gauges: Gauges, leads: Leads, known: Stop | None, effort: _Effort
    ) -> Stop | None:
        ladder = self.ladder
        tried: dict[int, float] = {}
        for tier, patience in (
            (leads.usage >= 1, effort.failing_leads),
            (leads.usage < 1, effort.near_leads),
        ):
            held, worst_kw = 0, self._kw(known)
            columns = (own[tier].tolist() for own in (leads.steps, leads.kw, leads.at_move))
            for step, kw, at_move in zip(*columns, strict=True):
                is_late = kw > effort.later * worst_kw and len(tried) >= effort.fewest_leads
                if is_late or abs(tried.get(step, np.inf) - kw) < 0.02 * kw:
                    continue
                tried[step], held, most_kw = kw, held + 1, self._kw(known)
                hint_kw = 1.005 * kw if 1.03 * kw < most_kw else np.inf
                bottom, top = 0, known.rung if known else ladder.top
                if leads.controls_move:
                    # The model vouches for the sizes that are far from a lead.
                    top = min(top, ladder.rung_of(kw * _AROUND**2) + 1)
                    is_plain = not at_move and hint_kw > most_kw
                    bottom = top if is_plain else ladder.rung_of(min(kw, most_kw) / _AROUND)
                if stop := ladder.first_stop(gauges, step, top, hint_kw, bottom, effort.within):
                    known, held, found_kw = stop, 0, self._kw(stop)
                    # The further off the model was here, the more it may misplace other steps.
                    worst_kw = max(found_kw, kw) + abs(found_kw - kw) / 2
                    self._screen.watched.add(stop.check)
                if held >= patience or (stop and stop.limit == UNSOLVED and effort is _ASIDE):
                    break
        return known

    def _at_every_step(self, gauges: Gauges, rows: Ints, known: Stop | None) -> Stop | None:
        """Goes round until every step has held at the size that is returned."""
        steps = self._yard.brief.steps[rows]
        steps = steps[np.argsort(-np.abs(self._yard.brief.output[steps]), kind="stable")]
        position = held = 0
        while held < len(steps):
            step, top = int(steps[position % len(steps)]), known.rung if known else self.ladder.top
            stop = self.ladder.first_stop(gauges, step, top)
            known, held, position = stop or known, 1 if stop else held + 1, position + 1
        return known


def soonest(stops: Iterable[Stop | None]) -> Stop | None:
    return min(filter(None, stops), key=lambda stop: stop.rung, default=None)
