"""Running totals and extremes of a simulation, so that no series has to stay in memory."""

from functools import cached_property
from typing import Any

import numpy as np

from cosim.model.allowance import window_steps
from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.design import Design
from cosim.model.envelope import BANDS, Envelope
from cosim.model.feeder import Feeder
from cosim.model.limits import TOLERANCE, Checks, signed
from cosim.model.profiles import Profiles
from cosim.model.source import Finding
from cosim.simulate.record import Record

EXTREMES = ("voltage_min", "voltage_max", "transformer_loading_max", "line_loading_max")
_SOURCE_SCALE = 0.1
_BLOCK_VALUES = 400_000  # fit the cache


class Tally:
    """`allowed` is how far each check may go; `bands` sorts the steps for the envelope.

    The envelope holds values as they are judged, allowances included; `peak`, as they were.
    """

    def __init__(
        self,
        feeder: Feeder,
        profiles: Profiles,
        design: Design,
        checks: Checks,
        allowed: Floats,
        bands: Ints,
    ) -> None:
        self.feeder, self.profiles, self.design = feeder, profiles, design
        self.checks, self.allowed, self._bands = checks, allowed, bands
        steps, count = profiles.horizon.steps, len(checks.limit)
        self.envelope = Envelope(np.full((BANDS, count), -np.inf), np.zeros((BANDS, count), int))
        self.peak, self.peak_step = np.full(count, -np.inf), np.zeros(count, int)
        self._earlier: Floats = np.zeros((0, count), np.float32)
        self.critical_hours = np.zeros(count)
        self.marginal_hours = np.zeros(count)
        self.hours = profiles.horizon.hours
        self.solved = np.zeros(steps, bool)
        self.fell_back = np.zeros(steps, bool)
        self.any_critical = np.zeros(steps, bool)
        self._any_failing = np.zeros(steps, bool)
        self.extremes = np.full((len(EXTREMES), steps), np.nan, np.float32)
        self.losses_kw = np.zeros(steps)
        self.source_kva = np.zeros((steps, 3), complex)
        self.state = np.zeros((steps, len(feeder.regulators) + len(feeder.switched_capacitors)))
        self.phase_loading = np.zeros(int(feeder.branches.is_transformer.sum()))
        self.unit_highest_pu = np.zeros(len(design.units))
        self.delivered_kwh = np.zeros(len(design.units))
        self.curtailed_kwh = np.zeros(len(design.units))
        self.clipped_kwh = np.zeros(len(design.units))

    def add(self, record: Record) -> None:
        rows = max(_BLOCK_VALUES // len(self.peak), window_steps(self.checks.allowances), 16)
        for start in range(0, len(record.solved), rows):
            self._add_block(record.rows(start, start + rows))
        self._add_energies(record)

    def _add_block(self, record: Record) -> None:
        self.solved[record.steps] = record.solved
        self.fell_back[record.steps] = record.fell_back
        self.state[record.steps] = record.state
        steps = record.start + np.flatnonzero(record.solved)
        self.losses_kw[steps] = record.losses_kw[record.solved]
        self.source_kva[steps] = record.source_kva[record.solved]

        self._add_extremes(record)
        values = self._judged(record, steps)
        critical = _past(values, self.checks.limit + TOLERANCE)
        self.critical_hours += self._hours_of(critical, steps)
        self.marginal_hours += self._hours_of(
            _past(values, self.checks.marginal) & ~critical, steps
        )
        self.any_critical[steps] = critical.any(axis=1)
        self._any_failing[steps] = _past(values, self.allowed + TOLERANCE).any(axis=1)
        for band in np.unique(self._bands[steps]):
            rows = np.flatnonzero(self._bands[steps] == band)
            part = values[rows]
            worst = part.max(axis=0)
            worse = worst > self.envelope.worst[band]
            self.envelope.worst[band, worse] = worst[worse]
            self.envelope.step[band, worse] = steps[rows[part[:, worse].argmax(axis=0)]]
        for highest, series in (
            (self.phase_loading, record.phase_loading),
            (self.unit_highest_pu, record.unit_voltage_pu),
        ):
            np.maximum(highest, series[record.solved].max(axis=0, initial=0), out=highest)

    def totals(self) -> dict[str, Any]:
        """All that the records so far have added."""
        given = ("feeder", "profiles", "design", "checks", "allowed", "hours", "_bands")
        return {name: value for name, value in vars(self).items() if name not in given}

    def restore(self, totals: dict[str, Any]) -> None:
        vars(self).update(totals)

    @property
    def source_kw(self) -> Floats:
        return self.source_kva.real

    @cached_property
    def source_findings(self) -> list[Finding]:
        """Once the last record is in."""
        return self.checks.source.judge(self.source_kva, self.hours) if self.checks.source else []

    @property
    def any_failing(self) -> Bools:
        at_source = [finding.failing for finding in self.source_findings]
        return np.logical_or.reduce([self._any_failing, *at_source])

    @property
    def passes(self) -> bool:
        return bool(self.solved.all() and not self.any_failing.any())

    @property
    def over(self) -> Floats:
        """How far each check and then each limit at the source fails, in `Checks.scale`."""
        at_source = [finding.excess / _SOURCE_SCALE for finding in self.source_findings]
        return np.r_[(self.envelope.overall - self.allowed) / self.checks.scale, at_source]

    @property
    def worst_failure(self) -> tuple[str, str]:
        """The limit and the element."""
        worst, checks = int(self.over.argmax()), self.checks
        if checks.source is not None and worst >= len(checks.limit):
            return self.source_findings[worst - len(checks.limit)].limit_name, checks.source.element
        return checks.limit_name[worst], checks.element[worst]

    @property
    def losses_kwh(self) -> float:
        return self.total(self.losses_kw)

    def total(self, by_step: Floats | Bools) -> float:
        """kWh from kW, or hours from a mark on each step."""
        return float(self.hours @ by_step)

    def _hours_of(self, marks: Bools, steps: Ints) -> Floats:
        horizon = self.profiles.horizon
        return (
            self.hours[steps] @ marks if horizon.spans else marks.sum(0, np.int32) * horizon.step_h
        )

    def _judged(self, record: Record, solved_steps: Ints) -> Floats:
        values = signed(record.voltage_pu, record.loading)
        solved = values if record.solved.all() else values[record.solved]
        highest = solved.max(axis=0, initial=-np.inf)
        if (worse := highest > self.peak).any():
            self.peak[worse] = highest[worse]
            self.peak_step[worse] = solved_steps[solved[:, worse].argmax(axis=0)]
        if not self.checks.allowances:
            return solved
        joined = np.concatenate([self._earlier, values])
        kept = window_steps(self.checks.allowances) - 1
        self._earlier = joined[max(len(joined) - kept, 0) :]
        return self.checks.judged(joined)[-len(values) :][record.solved]

    def _add_extremes(self, record: Record) -> None:
        is_transformer, own = self.feeder.branches.is_transformer, self.extremes[:, record.steps]
        voltage_pu = record.voltage_pu.compress(self.feeder.is_past_the_source, axis=1)
        own[0], own[1] = voltage_pu.min(axis=1), voltage_pu.max(axis=1)
        for row, kind in zip(own[2:], (is_transformer, ~is_transformer), strict=True):
            row[:] = record.loading.compress(kind, axis=1).max(axis=1) if kind.any() else np.nan

    def _add_energies(self, record: Record) -> None:
        hours = self.hours[record.steps][record.solved]
        for i, unit in enumerate(self.design.units):
            offered = self.profiles.available_kw(unit, record.steps)[record.solved]
            given = record.unit_kva.real[record.solved, i]
            within_rating = np.minimum(offered, unit.kva)
            held_back = within_rating - given
            self.delivered_kwh[i] += hours @ given
            self.clipped_kwh[i] += hours @ (offered - within_rating)
            # Differences at the power flow's own tolerance are not curtailment.
            self.curtailed_kwh[i] += hours @ (held_back * (held_back > 1e-5 * unit.kva))


def _past(values: Floats, limits: Floats) -> Bools:
    """Exactly `values > limits`, without widening the values."""
    own = limits.astype(values.dtype)
    return values > np.where(own > limits, np.nextafter(own, -np.inf), own)
