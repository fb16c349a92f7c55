"""The loop: the optimiser proposes, OpenDSS judges, and the judgement goes back."""

import numpy as np
from distributed import Client

from cosim.inputs.candidates import optimize_section, read_problem
from cosim.inputs.study import Study
from cosim.model.arrays import Floats, Ints
from cosim.model.candidates import Problem
from cosim.model.envelope import output_bands
from cosim.optimize.evidence import Evidence, mean_output
from cosim.optimize.headroom import Headroom
from cosim.optimize.optimiser import Optimiser
from cosim.results.opening import Results
from cosim.workflows.bench import Bench, Simulation, open_bench
from cosim.workflows.case import Case, StudyLike, as_study, prepare
from cosim.workflows.conclusion import conclude
from cosim.workflows.job import Folder, Job
from cosim.workflows.linear_models import require_fitting_model
from cosim.workflows.plan import plan
from cosim.workflows.plan_checks import check_plan, check_prices, short_of_supply
from cosim.workflows.rounds import RoundLog


def run(
    study: StudyLike,
    *,
    output: Folder | None = None,
    client: Client | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Results:
    """Find the best design that holds at every step in OpenDSS.

    `study` is a `Study` or the path of a study file. Results go to `output`, or without one to a
    temporary folder that lasts until Python exits. The work runs on a Dask `client`, on the
    cluster at `scheduler`, or on `workers` local processes (by default, one for each core).

    Bad input raises `InputError`. A design that fails is a result: see `Results.verdict`.
    """
    job = Job.of(output, client, workers, scheduler, progress)
    return run_job(as_study(study), job)


def run_job(study: Study, job: Job) -> Results:
    optimize_section(study)
    case = prepare(study)
    feeder, profiles = case.circuit.feeder, case.circuit.profiles
    problem = read_problem(study, feeder, profiles, case.community, case.catalogue)
    require_fitting_model(case, problem)
    if problem.genetic is not None:
        from cosim.workflows.evolve import evolve  # pymoo is slow to import

        if problem.objective == "min_cost":
            check_prices(case, problem)
        with open_bench(case, job, "run") as bench:
            return evolve(bench, problem, problem.genetic)
    if problem.is_planned:
        setting = check_plan(case, problem)
        with open_bench(case, job, "run") as bench:
            return plan(bench, setting)
    with open_bench(case, job, "run", bands=bands_for(case, problem)) as bench:
        return optimise(bench, problem)


def bands_for(case: Case, problem: Problem) -> Ints:
    return output_bands(mean_output(problem, case.circuit.profiles))


def optimise(bench: Bench, problem: Problem) -> Results:
    """For capacity or losses."""
    case, reporter = bench.case, bench.reporter
    feeder, profiles = case.circuit.feeder, case.circuit.profiles
    log = RoundLog(problem, bench)
    if not bench.baseline.tally.solved.all():
        return conclude(bench, log, "unsolved", bare_is_best=False)
    if reason := short_of_supply(bench, problem):
        return conclude(bench, log, "infeasible", bare_is_best=False, reason=reason)
    baseline = _evidence(np.zeros(len(problem.sites)), bench.baseline)
    optimiser = Optimiser(
        problem,
        feeder,
        profiles,
        case.checks,
        bench.allowed,
        baseline,
        bench.probe,
        bench.journal.remember,
    )
    searching = True

    def learn(evidence: Evidence, label: str) -> Headroom | None:
        with reporter.bar(f"{label}: feeding back"):
            optimiser.learn(evidence)
            return optimiser.headroom() if evidence.solved.all() else None

    while True:
        label = f"Round {log.count + 1}"
        with reporter.bar(f"{label}: optimising"):
            proposal = optimiser.propose()
        if proposal is not None:
            is_last = log.count + 1 == problem.max_rounds
            design = problem.design(proposal.sizes_kw)
            simulation = bench.simulate(design, f"{label}: simulating", searching and not is_last)
            evidence = _evidence(proposal.sizes_kw, simulation)
            headroom = learn(evidence, label)
            reporter.say(log.add(proposal, simulation, headroom, optimiser.best is evidence))
        elif (kept := log.kept) is None or not kept.simulation.is_provisional:
            return conclude(bench, log, optimiser.stop_reason, optimiser.best is baseline)
        else:
            label = f"Round {kept.number} with InvControl"
            simulation = bench.simulate(kept.tally.design, label)
            reporter.say(log.confirm(simulation))
            if kept.tally.passes and not simulation.passes:
                searching = False  # the two disagree here, so only the judge is asked from now on
                optimiser.retract()
                learn(_evidence(kept.proposal.sizes_kw, simulation), label)


def _evidence(sizes_kw: Floats, simulation: Simulation) -> Evidence:
    tally = simulation.tally
    return Evidence(
        sizes_kw,
        tally.passes,
        tally.solved,
        tally.envelope,
        tally.source_kva,
        tally.state,
        tally.losses_kwh,
    )
