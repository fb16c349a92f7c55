"""Regulators and capacitors that a design must leave where the baseline has them.

A regulator may rest anywhere in its band. If the edge of the band breaks a limit even on the bare
feeder, no margin can make a design safe from it. Its tap then stands still in the linear model,
and rows keep what it senses inside the band, so that it does stand still.
"""

from dataclasses import dataclass, replace

import numpy as np

from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.feeder import CapacitorControl, Feeder
from cosim.powerflow.monitors import BASE_KVA, Monitors
from cosim.powerflow.quantities import capacitor_sensors, regulator_voltages

_LEAST_MARGIN = 0.01  # of a control's band
_UNITS = {"voltage": 1e3, "current": 1e3, "kvar": BASE_KVA}  # of `capacitor_sensors`


@dataclass(frozen=True)
class HeldControls:
    feeder: Feeder
    is_held: Bools  # in the order of a state
    states: Floats  # the baseline's
    margin: float = _LEAST_MARGIN

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(np.array(self.feeder.control_names)[self.is_held].tolist())

    @property
    def sensors(self) -> Monitors:
        watched = (regulator_voltages(self.feeder), *capacitor_sensors(self.feeder))
        return Monitors.of(self.feeder, {quantity.name: quantity for quantity in watched})

    def widened(self) -> "HeldControls":
        return replace(self, margin=min(2 * self.margin, 0.1))

    def departures(self, states: Floats) -> list[int]:
        """The steps at which held controls leave the baseline's state, earliest first."""
        is_apart = (states != self.states)[:, self.is_held].any(axis=1)
        return np.flatnonzero(np.diff(is_apart, prepend=False) & is_apart).tolist()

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


def tap_moves(feeder: Feeder, states: Floats) -> Ints:
    return np.count_nonzero(np.diff(states[:, : len(feeder.regulators)], axis=0), axis=0)
