"""Regulators and capacitors that a design must leave where the baseline has them.

A regulator may rest anywhere in its band. If the edge of the band breaks a limit even on the bare
feeder, no margin can make a design safe from it. Its tap then stands still in the linear model,
and rows keep what it senses inside the band, so that it does stand still.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.feeder import CapacitorControl, Feeder
from cosim.optimize.sizing.steps import steps_at_outputs
from cosim.powerflow.monitors import BASE_KVA, Monitors
from cosim.powerflow.quantities import capacitor_sensors, regulator_voltages

_STEPS_PER_MOVE = 100  # a regulator that moves less often counts as still
_MOST_FAILURES = 3
_LEAST_MARGIN, _MOST_MARGIN = 0.01, 0.1  # of a control's band
_UNITS = {"voltage": 1e3, "current": 1e3, "kvar": BASE_KVA}  # of `capacitor_sensors`


@dataclass
class HeldControls:
    feeder: Feeder
    is_held: Bools  # in the order of a state
    states: Floats  # the baseline's
    steps: list[int]  # that need a linear model for this
    margin: float = _LEAST_MARGIN
    failures: int = 0

    @classmethod
    def of(
        cls, feeder: Feeder, states: Floats, is_unsafe: Bools, output: Floats
    ) -> "HeldControls | None":
        """The unsafe regulators that hardly move in the baseline, and with them the capacitors."""
        moves = np.count_nonzero(np.diff(states[:, : len(is_unsafe)], axis=0), axis=0)
        if not (is_held := is_unsafe & (moves * _STEPS_PER_MOVE < len(states))).any():
            return None
        capacitors = np.ones(len(feeder.switched_capacitors), bool)
        return cls(feeder, np.r_[is_held, capacitors], states, steps_at_outputs(output))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(np.array(self.feeder.control_names)[self.is_held].tolist())

    @cached_property
    def sensors(self) -> Monitors:
        watched = (regulator_voltages(self.feeder), *capacitor_sensors(self.feeder))
        return Monitors.of(self.feeder, {quantity.name: quantity for quantity in watched})

    def have_moved(self, states: Floats) -> bool:
        return bool((states != self.states)[:, self.is_held].any())

    def learn(self, states: Floats, modelled: Ints) -> bool:
        """From a run in which they have moved. False once that has happened too often."""
        is_apart = (states != self.states)[:, self.is_held].any(axis=1)
        firsts = np.flatnonzero(np.diff(is_apart, prepend=False) & is_apart).tolist()
        self.margin = min(2 * self.margin, _MOST_MARGIN) if firsts[0] in modelled else self.margin
        self.steps = list(dict.fromkeys([*self.steps, *firsts[:2]]))
        self.failures += 1
        return self.failures <= _MOST_FAILURES

    def as_held(self, states: Floats) -> Floats:
        return np.where(self.is_held, self.states, states)

    def ranges(self, step: int, bare: Floats) -> tuple[Floats, Floats, Floats]:
        """The least and the most that each sensor may read, and the width of its control's band.

        No margin rules out the readings of the `bare` feeder.
        """
        feeder, found = self.feeder, []
        for regulator, is_held in zip(feeder.regulators, self.is_held, strict=False):
            middle, reach = regulator.target_v / regulator.band_v, 0.5 if is_held else np.inf
            found += [(middle - reach, middle + reach, 1.0)] * len(regulator.sensed_conductors)
        for measure in _UNITS:
            found += [self._of_capacitor(c, step, measure) for c in feeder.capacitor_controls]
        low, high, width = np.array(found).T
        low, high = low + self.margin * width, high - self.margin * width
        return np.minimum(low, bare), np.maximum(high, bare), width

    def _of_capacitor(
        self, control: CapacitorControl, step: int, measure: str
    ) -> tuple[float, float, float]:
        k = [name.lower() for name in self.feeder.control_names].index(control.capacitor.lower())
        settings = control.override_v if measure == "voltage" else None
        settings = (control.on, control.off) if control.measures == measure else settings
        if settings is None or not self.is_held[k]:
            return -np.inf, np.inf, 1.0
        on, off, mask = (
            settings[0] / _UNITS[measure],
            settings[1] / _UNITS[measure],
            self.states[step, k],
        )
        can_close = mask < 2**control.steps - 1 if control.measures == measure else not mask
        width = max(abs(on - off), 1e-6)
        if measure == "voltage":
            return on if can_close else -np.inf, off if mask else np.inf, width
        return off if mask else -np.inf, on if can_close else np.inf, width
