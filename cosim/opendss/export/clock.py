"""Where each step of the study lies on the engine's clock."""

from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from cosim.model.arrays import Floats, Ints
from cosim.model.feeder import Feeder
from cosim.model.horizon import Horizon

_DAY_S = 86400


@dataclass(frozen=True)
class Clock:
    """The engine counts *ticks* of one step from 0, and every shape is written by tick.

    Steps follow each other tick for tick, unless some control reads the time of day. Then each
    month or scenario begins at a tick that has its true time of day.
    """

    step_s: int
    first_steps: tuple[int, ...]  # of each unbroken run of ticks
    first_ticks: tuple[int, ...]

    @classmethod
    def of(cls, feeder: Feeder, horizon: Horizon) -> "Clock":
        steps, ticks, free = [0], [0], 0
        for part, run in zip(horizon.parts, horizon.runs, strict=True) if feeder.timed else ():
            wait_s = (part.start_in_year_s - free * horizon.step_s) % _DAY_S
            if wait := round(wait_s / horizon.step_s):
                steps.append(run.start)
                ticks.append(free + wait)
            free += wait + len(run)
        is_late = steps[1:2] == [0]
        return cls(horizon.step_s, tuple(steps[is_late:]), tuple(ticks[is_late:]))

    @property
    def has_gaps(self) -> bool:
        return len(self.first_steps) > 1

    def tick(self, step: int) -> int:
        run = bisect_right(self.first_steps, step) - 1
        return self.first_ticks[run] + step - self.first_steps[run]

    def ticks(self, count: int) -> Ints:
        """Of so many steps."""
        lengths = np.diff([*self.first_steps, count])
        return np.arange(count) + np.repeat(
            np.subtract(self.first_ticks, self.first_steps), lengths
        )

    def hour_and_second(self, step: int, at_end: bool = False) -> tuple[int, int]:
        """The engine solves a step at its end, and advances to there first."""
        return divmod((self.tick(step) + at_end) * self.step_s, 3600)

    def by_tick(self, by_step: Floats) -> Floats:
        """A shape wraps round, so on an unbroken run one cycle of it is enough."""
        if not self.has_gaps:
            return np.roll(by_step, self.first_ticks[0])
        found = np.zeros(self.tick(len(by_step) - 1) + 1)
        for tick, run_ticks in zip(
            self.first_ticks, np.split(by_step, self.first_steps[1:]), strict=True
        ):
            found[tick : tick + len(run_ticks)] = run_ticks
        return found
