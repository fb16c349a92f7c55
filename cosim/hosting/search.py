"""The capacity of one bus: the first size at which any step fails."""

from collections.abc import Iterable

import numpy as np

from cosim.hosting.course import Course
from cosim.hosting.gauges import Gauges
from cosim.hosting.ladder import Ladder, Stop
from cosim.hosting.screen import Leads, Screen
from cosim.hosting.units import Reading, Units
from cosim.hosting.yard import Yard
from cosim.model.arrays import Floats, Ints
from cosim.model.connection import Connection, Legs
from cosim.model.hosting import Newcomer

_FEWEST_STEPS = 3
# Leads are followed until the model has them fail this much later than the worst so far, or until
# so many in a row have held. A moving control makes the model less sure.
_STILL = (1.01, 4)
_MOVING = (1.03, 10)
_AROUND = 1.08  # a lead's size, either way


class Search:
    def __init__(
        self, yard: Yard, slot: int, connection: Connection, newcomer: Newcomer, sizes_kw: Floats
    ) -> None:
        self._yard = yard
        self.units = Units(yard, np.array([slot]), [connection], newcomer)
        self.ladder = Ladder(yard, sizes_kw, self._read)
        self._screen = Screen(yard, Course(yard, Legs.of([connection]), np.ones(1), newcomer))

    def first_stop(self, gauges: Gauges, rows: Ints, known: Stop | None = None) -> Stop | None:
        """Over these rows of the survey. `known` is a stop that is already certain."""
        search = self._at_every_step if self._yard.brief.exhaustive else self._at_leads
        for own in gauges.by_window if len(rows) else ():
            known = known if known and not known.rung else search(own, rows, known)
        return known

    def _read(self, step: int, kw: float) -> Reading | None:
        return self.units.read(step, np.array([kw]))

    def _kw(self, stop: Stop | None) -> float:
        return float(self.ladder.sizes_kw[stop.rung if stop else -1])

    def _at_leads(self, gauges: Gauges, rows: Ints, known: Stop | None) -> Stop | None:
        least_kw = 0.0
        while True:
            watched = len(self._screen.watched)
            leads = self._screen.leads(gauges, rows, least_kw, 1.05 * self._kw(known))
            known = self._follow(gauges, leads, known)
            kw = self._kw(known)
            if not kw or 0.7 * leads.up_to_kw < kw <= leads.up_to_kw:
                return known
            if kw < leads.up_to_kw and watched == len(self._screen.watched):
                return known
            # The model looked at the wrong sizes, or missed what has failed.
            least_kw = min(1.05 * kw, max(1.5 * leads.up_to_kw, 0.01))

    def _follow(self, gauges: Gauges, leads: Leads, known: Stop | None) -> Stop | None:
        later, patience = _MOVING if leads.controls_move else _STILL
        tried: dict[int, float] = {}
        for tier in (leads.fails, ~leads.fails):
            held, worst_kw = 0, self._kw(known)
            columns = (own[tier].tolist() for own in (leads.steps, leads.kw, leads.at_move))
            for step, kw, at_move in zip(*columns, strict=True):
                is_late = kw > (_AROUND if at_move else later) * worst_kw
                is_repeat = 1 / later < tried.get(step, 0) / max(kw, 1e-9) < later
                if is_repeat or (is_late and len(tried) >= _FEWEST_STEPS):
                    continue
                tried[step], held = kw, held + 1
                if stop := self._near(gauges, step, kw, known, leads.controls_move, at_move):
                    known, held, worst_kw = stop, 0, max(self._kw(stop), kw)
                    self._screen.watched.add(stop.check)
                if held >= patience:
                    break
        return known

    def _near(
        self, gauges: Gauges, step: int, kw: float, known: Stop | None, moves: bool, at_move: bool
    ) -> Stop | None:
        """Where controls move, the model vouches for the sizes that are far from a lead."""
        ladder, most_kw = self.ladder, self._kw(known)
        hint_kw = 1.005 * kw if 1.03 * kw < most_kw else np.inf
        bottom, top = 0, known.rung if known else ladder.top
        if moves:
            top = min(top, ladder.rung_of(kw * _AROUND**2) + 1)
            is_plain = not at_move and hint_kw > most_kw
            bottom = top if is_plain else ladder.rung_of(min(kw, most_kw) / _AROUND)
        return ladder.first_stop(gauges, step, top, hint_kw, bottom)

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
