"""The linearised search for sizes alone: each simulation corrects the next proposal."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.errors import NOT_ONE_BY_ONE, EngineError
from cosim.objectives.objective import QuadraticCost, TypicalStep
from cosim.objectives.problem import Problem, mean_output
from cosim.optimize.blocks.sites import choice_sites
from cosim.optimize.budget import OUT_OF_TIME, Budget
from cosim.optimize.service import PowerFlowService
from cosim.optimize.sizing.constraints import LinearisedConstraints
from cosim.optimize.sizing.findings import HeadroomTables
from cosim.optimize.sizing.headroom import site_headroom
from cosim.optimize.sizing.held_controls import HeldControls
from cosim.optimize.sizing.lineariser import MOST_DENSE_SITES, Lineariser
from cosim.optimize.sizing.local_search import PredictedSizes, linear_proposal, refined_proposal
from cosim.optimize.sizing.model import Deadline, SearchRegion
from cosim.optimize.sizing.steps import (
    covering_steps,
    critical_steps,
    most_steps,
    sizing_bands,
    spanning_steps,
    typical_steps,
)
from cosim.optimize.sizing.successive_linearisation import SuccessiveLinearisation
from cosim.optimize.sizing.tightening import ConstraintTightening
from cosim.optimize.source_margins import source_margins_of
from cosim.optimize.strategies.protocol import Evaluation, Prediction, Proposal, SearchReport
from cosim.powerflow.classic_models import CLASSIC_MODELS, ClassicModel

_ENOUGH_GAIN = 0.005
_MOST_REMEMBERED_STEPS = 24
_MOST_SOURCE_ROUNDS = 6
_MANY_REGULATED_SITES = 20
_MOST_RELEASED_ROUNDS = 3


class SizingSearch:
    needs_details = True
    stop_reason: str

    def __init__(
        self, problem: Problem, bare: Evaluation, network: PowerFlowService, budget: Budget
    ) -> None:
        baseline, objective = bare.statistics, problem.objective
        feeder, profiles, constraints = baseline.feeder, baseline.profiles, baseline.constraints
        self._problem, self._bare, self._network, self._budget = problem, bare, network, budget
        self._constraints, self._allowed = constraints, baseline.allowed
        self._lineariser = Lineariser(
            problem, feeder, profiles, constraints.monitors, network.probe
        )
        self._output, self._bands = mean_output(problem, profiles), sizing_bands(problem, profiles)
        self._typical_hours: dict[int, float] = {}
        if objective.is_energy:
            self._typical_hours = typical_steps(baseline, self._output, self._bands, baseline.hours)
        self._source_margins = source_margins_of(
            constraints, baseline.source_kva, self._output, profiles.horizon
        )
        many = _MANY_REGULATED_SITES if feeder.regulators else MOST_DENSE_SITES
        may_trim = objective.is_capacity and not choice_sites(problem) and len(problem.sites) > many
        self._tightening = ConstraintTightening(
            constraints, bool(feeder.regulators), problem.has_curves, may_trim
        )
        self._worth_simulating = objective.worth_simulating
        if feeder.regulators and objective.is_capacity:
            self._worth_simulating = _ENOUGH_GAIN  # finer than that, the taps decide
        self._kept_steps: list[int] = []
        self._proposals: list[PredictedSizes] = []
        self._headroom = HeadroomTables(problem)
        self._forget_passes()
        self._held: HeldControls | None = None
        self._last_round = problem.max_rounds
        self._linearise_at(bare)
        if self._best is not None and problem.network == "opendss":
            is_unsafe = self._linearised.unsafe_regulators(self._allowed)
            if held := HeldControls.of(feeder, baseline.state, is_unsafe, self._output):
                self._held = held
                self._linearise_at(bare)

    def _release(self) -> bool:
        """Once the held controls allow no more, see whether it pays to let them move after all."""
        has_rounds = len(self._proposals) < self._problem.max_rounds
        if not (self._held and self._best and has_rounds and self.stop_reason == "converged"):
            return False
        self._held, self.stop_reason = None, ""
        self._last_round = len(self._proposals) + _MOST_RELEASED_ROUNDS
        self._tightening.passed(is_refined=False)
        self._linearise_at(self._best)
        return True

    def propose(self) -> list[Proposal]:
        if len(self._proposals) == self._problem.max_rounds and not self.stop_reason:
            self.stop_reason = "max_rounds"
        if len(self._proposals) == self._last_round and self._has_design:
            self.stop_reason = self.stop_reason or "converged"
        while not self.stop_reason or self._release():
            found = None if self._is_late else self._network.remember(self._next_sizes)
            if self._is_late:
                self.stop_reason = OUT_OF_TIME
            if found is not None and self._is_worth_simulating(found):
                self._proposals.append(found)
                value, solution = self._problem.objective.cost(found.cost), found.solution
                prediction = Prediction(value, found.worst, solution.gap, solution.timed_out)
                return [Proposal(self._problem.design(found.sizes_kw), prediction)]
            self.stop_reason = self.stop_reason or self._reason_to_stop(found)
        return []

    def update(self, evaluations: Sequence[Evaluation]) -> None:
        (evaluation,) = evaluations
        self._learn(evaluation)
        is_wanted = evaluation.passes or not self._linearised.is_in_zones  # it takes seconds there
        if is_wanted and self._linearised_at is evaluation:
            headroom = site_headroom(self._linearised, self._allowed, self._output)
            self._headroom.add(evaluation, self._sizes_of(evaluation), headroom)

    def reject(self, verdict: Evaluation) -> None:
        self._forget_passes()
        self._learn(verdict)

    def columns(self, evaluation: Evaluation) -> dict[str, Any]:
        return self._headroom.columns(evaluation)

    def findings(self, answer: Evaluation, evaluations: Sequence[Evaluation]) -> SearchReport:
        return self._headroom.findings(answer, self._sizes_of(answer), evaluations)

    def _forget_passes(self) -> None:
        is_allowed = self._bare.passes and self._problem.may_build_nothing
        self._best: Evaluation | None = self._bare if is_allowed else None
        self.stop_reason = ""

    def _sizes_of(self, evaluation: Evaluation) -> Floats:
        if evaluation is self._bare:
            return np.zeros(len(self._problem.sites))
        return self._proposals[evaluation.round - 1].sizes_kw

    @property
    def _has_design(self) -> bool:
        return self._best is not None and self._best is not self._bare

    @property
    def _is_late(self) -> bool:
        """The first proposal is always made, so that there is a design to judge."""
        return bool(self._proposals) and self._budget.is_spent(self._has_design)

    def _reason_to_stop(self, rejected: PredictedSizes | None) -> str:
        """Empty if a margin could be eased, so that another proposal may do better."""
        if rejected is None:
            return "converged" if self._has_design else "unsolved"
        if self._best is None:
            return "infeasible"
        return "" if self._tightening.ease() else "converged"

    def _learn(self, evaluation: Evaluation) -> None:
        statistics, score = evaluation.statistics, evaluation.score
        gain = np.inf if score.objective is None else self._gain(score.cost)
        is_refined, had_best = len(self._proposals) > 1, self._has_design
        if self._source_margins and statistics.solved.all():
            self._source_margins.learn(statistics.source_kva)
            if is_refined and self._source_margins.failing_steps().size:
                self._source_margins.widen()
                self._source_margins.learn(statistics.source_kva)
                gain = np.inf if len(self._proposals) < _MOST_SOURCE_ROUNDS else gain
        moved_kw = np.abs(
            self._sizes_of(evaluation) - self._sizes_of(self._best or self._bare)
        ).sum()
        if self._held and not evaluation.passes and self._held.have_moved(statistics.state):
            # The failure says nothing of the design at the baseline's taps.
            if not self._held.learn(statistics.state, self._linearised.steps):
                self._tightening.radius_kw = moved_kw / 2
            self._linearise_at(self._linearised_at)
            return
        if evaluation.passes:
            self._best = evaluation if gain > 0 else self._best
            can_ease = self._tightening.passed(is_refined)
        else:
            can_ease = False
            self._tightening.failed(statistics, self._allowed, is_refined, moved_kw)
        if is_refined and had_best and gain < _ENOUGH_GAIN and not can_ease:
            self.stop_reason = self.stop_reason or "converged"
        if statistics.solved.all() or self._tightening.can_trim(statistics):
            self._linearise_at(evaluation)
        else:
            self._kept_steps = [*np.flatnonzero(~statistics.solved)[:4].tolist(), *self._kept_steps]
            self._linearise_at(self._linearised_at)

    def _next_sizes(self) -> PredictedSizes | None:
        optimiser, problem, linearised = (
            self._successive_linearisation(),
            self._problem,
            self._linearised,
        )
        if not self._proposals:
            # The linear model's own answer, which shows what checking it is worth.
            if problem.network == "none":
                optimiser = replace(optimiser, ceilings=optimiser.ceilings + np.inf)
            elif problem.network in CLASSIC_MODELS:
                ports = [site.connection for site in problem.sites]
                feeder = self._bare.statistics.feeder
                linearised = linearised.as_seen_by(ClassicModel(problem.network, feeder, ports))
            return linear_proposal(optimiser, linearised)
        last = self._proposals[-1].solution
        holds = self._linearised_at is self._best and np.array_equal(
            last.sizes_kw, linearised.sizes_kw
        )
        is_settled = holds and len(self._proposals) > 1
        if not is_settled or problem.objective.is_capacity:
            return refined_proposal(optimiser, linearised, try_rivals=not is_settled)
        # The sites have been compared in OpenDSS and hold, so only their sizes are in question.
        optimiser = replace(optimiser, region=replace(optimiser.region, siting=last.siting))
        found = refined_proposal(optimiser, linearised, try_rivals=False)
        return found and replace(found, solution=replace(found.solution, gap=last.gap))

    def _is_worth_simulating(self, found: PredictedSizes) -> bool:
        if self._proposals and self._best is not None:
            return self._gain(found.cost) > self._worth_simulating
        # The least bad design is simulated once, to show what is in conflict.
        recent = [found, *self._proposals[-1:]]
        return len(self._proposals) < 2 or any(p.solution.meets_limits for p in recent)

    def _gain(self, cost: float) -> float:
        if self._best is None:
            return np.inf
        return (self._best.score.cost - cost) / max(abs(self._best.score.cost), 1e-9)

    def _linearise_at(self, evaluation: Evaluation) -> None:
        """Choose the steps that matter for a simulated design, and linearise there."""
        statistics = evaluation.statistics
        sizes_kw = self._sizes_of(evaluation)
        hours = self._typical_hours
        critical = critical_steps(
            statistics, self._bare.statistics, self._constraints, self._allowed
        )
        critical = [
            *(self._source_margins.critical_steps() if self._source_margins else ()),
            *critical,
        ]
        distinct = list(dict.fromkeys([*critical, *self._kept_steps]))
        self._kept_steps = distinct[:_MOST_REMEMBERED_STEPS]
        chosen = spanning_steps(statistics, self._bands) | {*self._kept_steps, *hours}
        if len(chosen) > (most := most_steps(statistics.feeder)):
            chosen = {*covering_steps(statistics, self._allowed, self._bands, most), *hours}
            chosen |= {*(self._source_margins.critical_steps() if self._source_margins else ())}
        steps = np.array(sorted({*chosen, *(self._held.steps if self._held else ())}))
        models = self._lineariser.at(sizes_kw, steps, statistics.state, self._held)
        solved = [model for model in models if model is not None]
        if not any(hours.get(model.step, not hours) for model in solved):
            raise EngineError(NOT_ONE_BY_ONE)
        linearised = LinearisedConstraints.calibrated(
            self._constraints, sizes_kw, solved, statistics.envelope, self._bands
        )
        if self._source_margins:
            linearised = linearised.with_source(
                self._source_margins.rules(linearised.steps),
                statistics.source_kva[linearised.steps],
            )
        if self._held:
            ranges = self._lineariser.sensor_ranges(self._held, linearised.steps)
            linearised = replace(linearised, sensor_ranges=ranges)
        self._linearised_at, self._linearised, self._unmodelled = evaluation, linearised, 0.0
        if hours:  # the typical steps miss a part of the cost, which is taken to stay as it is
            self._unmodelled = evaluation.score.cost - self._cost_of(linearised).value

    def _relinearise(self, sizes_kw: Floats) -> LinearisedConstraints | None:
        if np.array_equal(sizes_kw, self._linearised.sizes_kw):
            return self._linearised
        models = self._lineariser.at(
            sizes_kw, self._linearised.steps, self._linearised_at.statistics.state, self._held
        )
        solved = [model for model in models if model is not None]
        return self._linearised.moved(sizes_kw, solved) if len(solved) == len(models) else None

    def _successive_linearisation(self) -> SuccessiveLinearisation:
        last = self._budget.deadline(self._has_design) if self._proposals else np.inf
        deadline = Deadline(min(time.monotonic() + self._problem.time_limit_s, last), last)
        best_kw = None if self._best is None else self._sizes_of(self._best)
        anchor = None if best_kw is None else self._relinearise(best_kw)
        floor = anchor.values(anchor.sizes_kw) if anchor else None
        if floor is not None:
            floor = self._tightening.trusted(floor, self._allowed, self._bare.statistics)
        ceilings, tolerance = self._tightening.ceilings(self._linearised, self._allowed, floor)
        region = SearchRegion(
            lower_kw=np.zeros(len(self._problem.sites)),
            upper_kw=self._problem.max_kw,
            centre_kw=best_kw,
            radius_kw=self._tightening.radius_kw,
            move_cost=self._tightening.move_cost,
            start=self._proposals[-1].solution.vertex if self._proposals else None,
        )
        return SuccessiveLinearisation(
            self._problem,
            self._relinearise,
            self._cost_of,
            ceilings,
            tolerance,
            region,
            deadline,
            self._tightening.may_trim,
        )

    def _cost_of(self, linearised: LinearisedConstraints) -> QuadraticCost:
        typical = [
            TypicalStep(model, self._typical_hours[model.step], self._output[model.step])
            for model in linearised.models
            if model.step in self._typical_hours
        ]
        assert self._problem.objective.expansion is not None
        cost = self._problem.objective.expansion(linearised.sizes_kw, typical)
        return replace(cost, value=cost.value + self._unmodelled)
