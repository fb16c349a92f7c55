"""Find a design: check the study, choose the search that it calls for, and run the loop."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
from distributed import Client

from cosim.criteria.protection.cuts import ConditionCuts, ProtectionCuts
from cosim.inputs.resolve.candidates import optimize_section, read_problem
from cosim.inputs.schema.study import Study
from cosim.model.design import Design
from cosim.model.protection import GeneratingUnit
from cosim.model.upgrades.kind import Upgrade
from cosim.objectives.problem import Problem
from cosim.optimize.budget import USUAL_BUDGET_S, Budget
from cosim.optimize.control.strategy import ControlledSearch
from cosim.optimize.planning.condition import PlanningCondition
from cosim.optimize.planning.strategy import PlanningSearch
from cosim.optimize.sizing.steps import sizing_bands
from cosim.optimize.sizing.strategy import SizingSearch
from cosim.optimize.strategies.enumeration import Enumeration
from cosim.optimize.strategies.protocol import SearchStrategy
from cosim.results.opening import Results
from cosim.results.timeseries import read_kva
from cosim.workflows.conditions.outputs import first_stranding
from cosim.workflows.controllers import refuse_foresight
from cosim.workflows.evaluator import DesignEvaluator
from cosim.workflows.feasibility import (
    check_problem,
    obstacle,
    planning_problem,
)
from cosim.workflows.island import Outages, require_former
from cosim.workflows.job import Folder, Job
from cosim.workflows.judge import EvaluatorService, Judge
from cosim.workflows.loop import search
from cosim.workflows.outputs.conclusion import conclude, conclude_without_rounds
from cosim.workflows.prepare import StudyLike, as_study, prepare
from cosim.workflows.simulation import Simulation
from cosim.workflows.start import open_evaluator
from cosim.workflows.upgrade.plans import plan_with_upgrades, with_offers

_NO_ISLAND = (
    "The critical load cannot be served from the grid former's bus at any step of the outage. "
    "Form the grid from a stronger bus, or shed more load."
)


def run(
    study: StudyLike,
    *,
    output: Folder | None = None,
    client: Client | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    report: bool = True,
    margins: bool = True,
) -> Results:
    """Find the best design that holds at every step in OpenDSS.

    Parameters
    ----------
    study : Study or path
        A study, a study file, or a folder that holds `study.toml`.
        It needs an `[optimize]` section.
    output : path, optional
        The results folder. Without one, a temporary folder lasts until Python exits.
    client : distributed.Client, optional
        A Dask client to run on, which stays open.
    workers : int, optional
        Or the number of local processes to start. The default is one for each core.
    scheduler : str, optional
        Or the address of a Dask scheduler.
    progress : bool
        Whether to show each round.
    report : bool
        Whether to draw the 5 MB of `report.html`, which `write_report` can do later.
    margins : bool
        Whether to find how far load, sun and source voltage can move before a pass fails.

    Returns
    -------
    Results
        `Results.design` has sizes in kW, kVA and kWh. A design that fails is a result too.

    Raises
    ------
    InputError
        For bad input. Its message names the file, the place and a remedy.

    Examples
    --------
    One unit at the best bus of the 33-bus feeder, for the least losses:

    >>> import cosim
    >>> folder = cosim.init("baran-wu-33").parent
    >>> candidates = [dict(kind="generator", buses="all", max_kw=5000, max_sites=1)]
    >>> study = cosim.Study(
    ...     feeder=dict(master=folder / "feeder/Master.dss"),
    ...     time=dict(end="2021-01-01 01:00"),
    ...     limits=dict(voltage_min=0.9),
    ...     optimize=dict(objective="min_losses", candidates=candidates),
    ... )
    >>> results = cosim.run(study, report=False)
    >>> results.design["bus"].item(), round(results.summary["losses_kwh"], 1)
    ('6', 104.0)
    """
    job = Job.of(output, client, workers, scheduler, progress, report, margins)
    return run_job(as_study(study), job)


def run_job(study: Study, job: Job) -> Results:
    started = time.monotonic()
    asked = optimize_section(study)  # a study without one is refused before its feeder loads
    with job.reading():
        case = prepare(study)
    feeder, profiles = case.circuit.feeder, case.circuit.profiles
    problem = read_problem(study, feeder, profiles, case.community, case.catalogue)
    is_listed = "upgrades" in asked.model_fields_set
    case, problem = with_offers(case, problem, asked.upgrades if is_listed else None)
    if problem.has_controllers:
        refuse_foresight(case, problem)
    check_problem(case, problem)
    case = case.ready_for(problem.units_of_one_kw)
    bands_of = partial(sizing_bands, problem) if problem.is_sizing else None
    with open_evaluator(case, job, "run", bands_of=bands_of) as evaluator:
        return optimise(evaluator, problem, started)


def optimise(evaluator: DesignEvaluator, problem: Problem, started: float) -> Results:
    """`started` is when the time budget began, by `time.monotonic`."""
    case = evaluator.case
    problem = _with_protection(problem, evaluator)
    has_outage = case.community is not None and case.community.outage is not None
    outages = Outages(evaluator, require_former(case, problem.sites)) if has_outage else None
    judge = Judge(evaluator, problem, outages)
    if reason := first_stranding(evaluator):
        return conclude_without_rounds(judge, "infeasible", reason)
    if not evaluator.baseline.is_solved:
        return conclude_without_rounds(judge, "unsolved", None)
    if reason := obstacle(evaluator, problem):
        return conclude_without_rounds(judge, "infeasible", reason)
    evaluator.read_network()
    if outages:
        island = outages.hardest_for(planning_problem(case, problem).largest_design())
        if not island.evaluator.baseline.statistics.solved.any():
            return conclude_without_rounds(judge, "unsolved", _NO_ISLAND)
    if problem.offers:
        budget = Budget.of(started, problem.time_budget_s)
        return plan_with_upgrades(judge, partial(_planner, evaluator, outages, budget), budget)
    return conclude(judge, search(_strategy(judge, outages, started), judge))


def _strategy(judge: Judge, outages: Outages | None, started: float) -> SearchStrategy:
    evaluator, problem = judge.evaluator, judge.problem
    budget = Budget.of(started, problem.time_budget_s)
    if problem.genetic is not None:
        from cosim.optimize.strategies.genetic import GeneticSearch  # pymoo is slow to import

        return GeneticSearch(problem, problem.genetic, budget)
    if problem.is_discrete:
        return Enumeration(problem, budget)
    if problem.is_sizing:
        budget = Budget.of(started, problem.time_budget_s, USUAL_BUDGET_S)
        networks = list(map(EvaluatorService, evaluator.each))
        return SizingSearch(problem, judge.bare.evaluation, networks, budget)
    if problem.has_controllers:
        conditions = _planning_conditions(evaluator, evaluator.baseline, problem)
        return ControlledSearch(conditions, [own.meters for own in evaluator.each], budget)
    return _planner(evaluator, outages, budget, problem, ())


def _planner(
    bare: DesignEvaluator,
    outages: Outages | None,
    budget: Budget,
    problem: Problem,
    upgrades: tuple[Upgrade, ...],
) -> PlanningSearch:
    """On the feeder with these built."""
    evaluator, without_units = bare.on(upgrades), bare.baseline
    if upgrades:
        without_units = evaluator.simulate(Design(), "Upgrades alone", searching=True)
        evaluator.discard(without_units)
        problem = _with_protection(problem.on(evaluator.case.circuit.feeder), evaluator)

    def island_for(design: Design) -> EvaluatorService:
        assert outages is not None
        island = outages.on(evaluator).hardest_for(design)
        return EvaluatorService(island.evaluator, island.steps)

    conditions = _planning_conditions(evaluator, without_units, problem)
    return PlanningSearch(conditions, island_for if outages else None, budget)


def _planning_conditions(
    evaluator: DesignEvaluator, without_units: Simulation, problem: Problem
) -> list[PlanningCondition]:
    return [
        PlanningCondition(
            planning_problem(own.case, problem),
            read_kva(found.series_path, "demand"),
            EvaluatorService(own, without_units=found.statistics),
        )
        for own, found in zip(evaluator.each, without_units.each, strict=True)
    ]


def _with_protection(problem: Problem, evaluator: DesignEvaluator) -> Problem:
    cuts = []
    for case in (own.case for own in evaluator.each):
        if case.protection:
            there = problem.within(case.circuit.feeder, case.circuit.profiles)
            units = enumerate(there.units_of_one_kw)
            sites = {i: GeneratingUnit.of(unit) for i, unit in units if i not in there.dead}
            cuts.append(ConditionCuts(case.protection, sites, case.condition.name))
    kva_per_kw = np.array([unit.kva for unit in problem.units_of_one_kw])
    return replace(problem, protection=ProtectionCuts(kva_per_kw, cuts)) if cuts else problem
