"""The constraints as the search sees them: a few linear models, tied to a whole simulation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cosim.criteria.constraints import ConstraintSet, signed
from cosim.criteria.preexisting import Preexisting
from cosim.model.arrays import Bools, Complexes, Floats, Ints, Sparse
from cosim.optimize.blocks.source import SourceRules
from cosim.powerflow.classic_models import ClassicModel, ClassicStep
from cosim.powerflow.monitors import direction, level
from cosim.powerflow.sensitivity import scaled_rows
from cosim.powerflow.step_model import StepModel
from cosim.simulate.envelope import Envelope

BROKEN = 2e-4  # past a ceiling, in `ConstraintSet.scale`: 2e-6 pu, or 0.002 % of a rating
_SENSED_SLACK = 0.01  # of a control's band
_FIRST_SENSOR = -1000


@dataclass(frozen=True)
class Rows:
    """slopes @ sizes_kw <= bounds, in units of `ConstraintSet.scale`."""

    slopes: Floats
    bounds: Floats
    constraints: Ints
    steps: Ints

    def over(self, sizes_kw: Floats) -> Floats:
        return self.slopes @ sizes_kw - self.bounds


@dataclass(frozen=True)
class LinearisedConstraints:
    """Arrays are (step, constraint), in the signed order of `ConstraintSet`.

    `offsets` lift each constraint by what the simulation found beyond the modelled steps in the
    same band of output: other hours, and regulators away from mid-band. So at the simulated design
    the worst value here is the simulation's worst, for every element. Like the simulation's, values
    are lifted where a step allows less than a pre-existing violation's worst step does.
    """

    constraints: ConstraintSet
    sizes_kw: Floats  # where the models were made
    models: Sequence[StepModel]
    offsets: Floats
    simulated_directions: Complexes  # (step, flow)
    classic_steps: Sequence[ClassicStep] = ()  # for the models' voltages and flows
    source: SourceRules | None = None
    source_offsets: Complexes | float = 0.0
    sensor_ranges: Floats | None = None  # (step, `HeldControls.ranges`, sensor)

    @classmethod
    def calibrated(
        cls,
        constraints: ConstraintSet,
        sizes_kw: Floats,
        models: Sequence[StepModel],
        envelope: Envelope,
        bands: Ints,
    ) -> "LinearisedConstraints":

        directions = direction(
            np.array([model.flows for model in models]), constraints.row_uses_real_part
        )
        none = np.zeros((len(models), len(constraints.limit)))
        plain = cls(constraints, sizes_kw, models, none, directions)
        values = np.array(
            [plain._lifted(row, m.voltage_pu, m.flows)[0] for row, m in enumerate(models)]
        )
        band = bands[plain.steps]
        offsets = np.array([envelope.worst[b] - values[band == b].max(axis=0) for b in band])
        return replace(plain, offsets=np.nan_to_num(offsets, neginf=0.0))  # none of a band solved

    def moved(self, sizes_kw: Floats, models: Sequence[StepModel]) -> "LinearisedConstraints":
        return replace(self, sizes_kw=sizes_kw, models=models)

    def with_source(self, rules: SourceRules, simulated_kva: Complexes) -> "LinearisedConstraints":
        offsets = simulated_kva - np.array([model.source_kva for model in self.models])
        return replace(self, source=rules, source_offsets=offsets)

    def source_rows(self, sizes_kw: Floats, slack: float = 0.0) -> Rows:
        """The source's limits, in tenths of its peak kVA. Plane k has the number -1 - k.

        `slack` is the share of the margin to do without.
        """
        if (rules := self.source) is None:
            return Rows(np.zeros((0, len(sizes_kw))), np.zeros(0), *np.zeros((2, 0), int))
        slopes = np.array([model.source_slopes for model in self.models])
        kva = np.array([model.source_kva for model in self.models]) + self.source_offsets
        kva = kva + slopes @ (sizes_kw - self.sizes_kw)
        along = (np.conj(rules.limits.planes(kva)[1]) @ slopes).real
        room_kw = rules.ceilings_kw + slack * rules.margin_kw - rules.limits.over_kw(kva)[1]
        held, scale = np.nonzero(np.isfinite(room_kw)), rules.largest_kva / 10
        bounds = room_kw[held] + along[held] @ sizes_kw
        return Rows(along[held] / scale, bounds / scale, -1 - held[1], self.steps[held[0]])

    def dense_rows(self, sizes_kw: Floats, slack: float = 0.0) -> Rows:
        """Those of the source, and then those that keep held controls still, numbered on."""
        rows = self.source_rows(sizes_kw, slack)
        if self.sensor_ranges is None:
            return rows
        low, high, width = self.sensor_ranges.swapaxes(0, 1)
        sensed = np.array([model.sensed for model in self.models])
        room = np.hstack([(high - sensed) / width, (sensed - low) / width]) + slack * _SENSED_SLACK
        slopes = np.array([model.sensed_slopes for model in self.models]) / width[..., None]
        at = np.nonzero(np.isfinite(room))
        slopes = np.hstack([slopes, -slopes])[at]
        return Rows(
            np.r_[rows.slopes, slopes],
            np.r_[rows.bounds, room[at] + slopes @ self.sizes_kw],
            np.r_[rows.constraints, _FIRST_SENSOR - at[1]],
            np.r_[rows.steps, self.steps[at[0]]],
        )

    def unsafe_regulators(self, allowed: Floats) -> Bools:
        """Those that take some voltage past its limit, if they rest at the edge of their band."""
        points, found = self.constraints.point_count, []
        room = (
            allowed[: 2 * points]
            - self.values(self.sizes_kw)[:, : 2 * points]
            + self.offsets[:, : 2 * points]
        )
        for model, own in zip(self.models, room.reshape(len(room), 2, -1).min(axis=1), strict=True):
            bands = model.voltage_bands
            is_main = bands > 0.5 * bands.max(axis=1, keepdims=True, initial=0)
            found.append((is_main & (bands > np.maximum(own, 1e-3)[:, None])).any(axis=0))
        return np.any(found, axis=0)

    def as_seen_by(self, classic: ClassicModel) -> "LinearisedConstraints":
        slopes = classic.slopes()
        return replace(self, classic_steps=[ClassicStep(classic, slopes, m) for m in self.models])

    @property
    def steps(self) -> Ints:
        return np.array([model.step for model in self.models])

    @cached_property
    def regulator_bands(self) -> Floats:
        """How far regulator bands let each constraint stray."""
        return np.abs(
            [
                signed(m.voltage_bands.sum(axis=1), self.constraints.worst(m.flow_band))
                for m in self.models
            ]
        )

    def slopes(self, sizes_kw: Floats, rows: Ints, constraints: Ints) -> Floats:
        """Of these (step, constraint) pairs, by site alone."""
        found, sites = np.zeros((len(rows), len(sizes_kw))), np.arange(len(sizes_kw))
        for row in np.unique(rows).tolist():
            items = self.worst_items(row, sizes_kw, constraints[rows == row])
            own = self.sparse_rows(row, sizes_kw, self.offsets, items)[0]
            found[rows == row] = own[:, sites].toarray()
            if self.is_in_zones:
                found[rows == row] += self.models[row].condensed.through_states(own)
        return found

    def flow_offsets(self, row: int, flows: Complexes) -> Floats:
        """A peak found in one direction says nothing of the other, so its offset fades."""
        along = (
            np.conj(direction(flows, self.constraints.row_uses_real_part))
            * self.simulated_directions[row]
        ).real
        return self.offsets[row, self.constraints.row_constraint] * np.maximum(along, 0.0)

    def flow_lifts(self, row: int, flows: Complexes) -> Floats:
        lifts = self._lifts[row, self.constraints.row_constraint]
        if (old := self._preexisting) is not None:
            at = np.flatnonzero(old.flow_column >= 0)
            lifts[at] = old.flow_lifts(np.array(row), at, flows[at])
        return lifts

    @cached_property
    def _preexisting(self) -> Preexisting | None:
        return self.constraints.preexisting_at(self.steps)

    @cached_property
    def _lifts(self) -> Floats:
        old = self._preexisting
        return (
            np.zeros(self.offsets.shape) if old is None else old.lifts(len(self.constraints.limit))
        )

    @cached_property
    def _voltage_offsets(self) -> Floats:
        return (self.offsets + self._lifts)[:, : 2 * self.constraints.point_count]

    def values(self, sizes_kw: Floats) -> Floats:
        return np.array([self.values_at(row, sizes_kw) for row in range(len(self.models))])

    def values_at(self, row: int, sizes_kw: Floats) -> Floats:
        return self._predict(row, sizes_kw)[0]

    def over(self, sizes_kw: Floats, ceilings: Floats) -> Floats:
        """How far each constraint is past its ceiling, in `ConstraintSet.scale`."""
        return (self.values(sizes_kw) - ceilings) / self.constraints.scale

    def all_over(self, sizes_kw: Floats, ceilings: Floats, slack: float = 0.0) -> Floats:
        """The same in one row, followed by the `dense_rows`."""
        at_source = self.dense_rows(sizes_kw, slack).over(sizes_kw)
        return np.r_[self.over(sizes_kw, ceilings).ravel(), at_source]

    def worst(self, sizes_kw: Floats) -> Floats:
        """Each constraint's worst as it would be measured, with nothing lifted."""
        unlifted = replace(self, constraints=replace(self.constraints, preexisting=None))
        return unlifted.values(sizes_kw).max(axis=0)

    @property
    def is_in_zones(self) -> bool:
        return self.models[0].zones is not None and not self.classic_steps

    def with_states(self, row: int, sizes_kw: Floats) -> Floats:
        """The sizes, followed by the states that they bring about at this step."""
        if not self.is_in_zones:
            return sizes_kw
        return np.r_[sizes_kw, self.models[row].condensed.states_after(sizes_kw - self.sizes_kw)]

    @cached_property
    def item_constraint(self) -> Ints:
        """An *item* is a voltage's constraint, or after those, one flow of some element."""
        return np.r_[: 2 * self.constraints.point_count, self.constraints.row_constraint]

    def worst_items(self, row: int, sizes_kw: Floats, constraints: Ints) -> Ints:
        voltages, by_flow = 2 * self.constraints.point_count, self._predict(row, sizes_kw)[1]
        flows = np.lexsort((-by_flow, self.constraints.row_constraint))[self.constraints.first_row]
        return np.r_[:voltages, voltages + flows][constraints]

    def items_over(self, row: int, sizes_kw: Floats, ceilings: Floats) -> Floats:
        """`over` at one step, by item."""
        by_constraint, by_flow, _ = self._predict(row, sizes_kw)
        values, at = (
            np.r_[by_constraint[: 2 * self.constraints.point_count], by_flow],
            self.item_constraint,
        )
        return (values - ceilings[row, at]) / self.constraints.scale[at]

    def sparse_rows(
        self, row: int, sizes_kw: Floats, ceilings: Floats, items: Ints
    ) -> tuple[Sparse, Floats]:
        """slopes @ `with_states` <= bounds, for these items at one step.

        They are in units of `ConstraintSet.scale`. A flow's is the tangent nearest `sizes_kw`.
        """
        model, points = (self.classic_steps or self.models)[row], self.constraints.point_count
        order = np.argsort(items >= 2 * points, kind="stable")
        voltages, others = np.split(items[order], [np.count_nonzero(items < 2 * points)])
        _, by_flow, flows = self._predict(row, sizes_kw)
        at = others - 2 * points
        along = direction(flows[at], self.constraints.row_uses_real_part[at])
        if isinstance(model, StepModel) and self.is_in_zones:
            rise, growth = model.voltage_rows(voltages % points), model.flow_rows(at, along)
        else:
            rise = sparse.csr_array(model.voltage_slopes(voltages % points))
            growth = sparse.csr_array(model.flow_slopes(at, along))
        # A voltage follows its tangent along a curve, so its limit is one on the tangent.
        sign = np.where(voltages < points, 1.0, -1.0)
        limit_pu = sign * (ceilings[row, voltages] - self._voltage_offsets[row, voltages])
        at_start = rise[:, : len(sizes_kw)] @ self.sizes_kw
        bounds = np.r_[
            sign * (model.tangent_to(voltages % points, limit_pu) + at_start),
            ceilings[row, self.item_constraint[others]]
            - by_flow[at]
            + growth @ self.with_states(row, sizes_kw),
        ]
        slopes = sparse.vstack([scaled_rows(sign, rise), growth], "csr")
        back, scale = np.argsort(order), self.constraints.scale[self.item_constraint[items]]
        return scaled_rows(1 / scale, slopes[back]), bounds[back] / scale

    def _predict(self, row: int, sizes_kw: Floats) -> tuple[Floats, Floats, Complexes]:
        """The last answer for each step is kept, since finding rows and making them both ask."""
        if row not in self._last or not np.array_equal(self._last[row][0], sizes_kw):
            model = (self.classic_steps or self.models)[row]
            voltage_pu, flows = model.after(sizes_kw - self.sizes_kw)
            self._last[row] = (sizes_kw.copy(), *self._lifted(row, voltage_pu, flows), flows)
        return self._last[row][1:]

    @cached_property
    def _last(self) -> dict[int, tuple[Floats, Floats, Floats, Complexes]]:
        return {}

    def _lifted(self, row: int, voltage_pu: Floats, flows: Complexes) -> tuple[Floats, Floats]:
        """By constraint, and by flow."""
        by_flow = (
            level(flows, self.constraints.row_uses_real_part)
            + self.flow_offsets(row, flows)
            + self.flow_lifts(row, flows)
        )
        by_constraint = signed(voltage_pu, self.constraints.worst(by_flow))
        by_constraint[: 2 * len(voltage_pu)] += self._voltage_offsets[row]
        return by_constraint, by_flow
