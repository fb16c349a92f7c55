"""Find the cheapest upgrades with which a design, or the bare feeder, holds."""

import time

from distributed import Client

from cosim.inputs.resolve.designs import DesignSource
from cosim.inputs.resolve.given_design import Schedules
from cosim.inputs.resolve.hosting import read_growth
from cosim.inputs.schema.study import Study, source_of
from cosim.inputs.schema.variation import varied
from cosim.model.errors import InputError, Note
from cosim.model.upgrades import UPGRADE_KINDS
from cosim.model.upgrades.offers import Offers
from cosim.optimize.budget import Budget
from cosim.results.opening import Results
from cosim.workflows.case import Case
from cosim.workflows.conditions.outputs import first_stranding
from cosim.workflows.job import Folder, Job
from cosim.workflows.prepare import StudyLike, as_study, prepare_with
from cosim.workflows.start import open_evaluator
from cosim.workflows.upgrade.cost_curve import CostCurve
from cosim.workflows.upgrade.least_cost import least_cost
from cosim.workflows.validate import conclude_given, former_of

_STRICT = "Without a design, every violation of the feeder is to be cured, as under strict"


def upgrade(
    study: StudyLike,
    design: DesignSource | None = None,
    *,
    schedules: Schedules | None = None,
    island_schedules: Schedules | None = None,
    curve: str | None = None,
    output: Folder | None = None,
    client: Client | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    report: bool = True,
    margins: bool = True,
) -> Results:
    """Find the least-cost upgrades with which a design holds at every step in OpenDSS.

    Parameters
    ----------
    study : Study or path
        A study, a study file, or a folder that holds `study.toml`. Only the upgrades that it
        prices under `[costs]` are on offer.
    design : path or DataFrame, optional
        As for `validate`. Upgrades that it has already stay. Without one, the feeder's own
        violations are cured.
    schedules, island_schedules : path or DataFrame, optional
        Those of the design, as for `validate`.
    curve : str, optional
        A bus, or "feeder". `Results.cost_curve` then gives the cost of more hosting capacity
        there, on top of the design, for the kind of unit under `[hosting]`.
    output, client, workers, scheduler, progress, report, margins
        Where the work runs, where the results go and what they hold, as for `run`.

    Returns
    -------
    Results
        `Results.upgrades` has each upgrade with its cost, and `Results.design` has them beside
        the units. If no set is enough, the verdict is "infeasible", and its reason names the limit.

    Examples
    --------
    >>> import cosim
    >>> folder = cosim.init("upgrades").parent
    >>> results = cosim.upgrade(folder, folder / "design.csv", report=False)
    >>> results.upgrades["element"].tolist(), results.summary["upgrade_capital"]
    (['Line.l2', 'Transformer.t'], 3268900.0)
    """
    job = Job.of(output, client, workers, scheduler, progress, report, margins)
    return upgrade_job(as_study(study), job, design, schedules, island_schedules, curve)


def upgrade_job(
    study: Study,
    job: Job,
    design: DesignSource | None,
    schedules: Schedules | None = None,
    island_schedules: Schedules | None = None,
    curve: str | None = None,
) -> Results:
    started, notes = time.monotonic(), []
    if design is None and study.limits.preexisting != "strict":
        study, notes = (
            varied(study, {"limits.preexisting": "strict"}),
            [Note("assumption", _STRICT)],
        )
    with job.reading():
        case, built, given = prepare_with(study, design, schedules, island_schedules)
    feeder, profiles = case.circuit.feeder, case.circuit.profiles
    growth = None if curve is None else read_growth(study, feeder, profiles, str(curve))
    case = case.ready_for([*built.units, *(growth.one_kw.units if growth else ())])
    case, offers = on_offer(case, study)
    former = former_of(case, built, given)
    budget = Budget.of(started, study.upgrade.time_budget_s)
    with open_evaluator(case, job, "upgrade", curve, *(given.values if given else ())) as evaluator:
        if reason := first_stranding(evaluator):
            headline = {"verdict": "infeasible", "reason": reason}
            simulation = evaluator.simulate_unless_bare(built)
            return conclude_given(evaluator, simulation, given, former, headline, {}, notes)
        settings = (offers, study.upgrade.max_rounds, budget)
        found = least_cost(evaluator, built, *settings)
        headline, tables, statistics = found.headline, found.tables, found.simulation.statistics
        if growth and found.simulation.holds:
            steps = CostCurve(evaluator, built, growth, *settings)
            figures, more = steps.from_set(statistics.design.upgrades)
            headline, tables = headline | figures, tables | more
        elif growth:
            notes.append(
                Note("suspicion", "There is no cost curve, since nothing holds to start from")
            )
        written = (headline, tables, [*notes, *found.notes])
        return conclude_given(evaluator, found.simulation, given, former, *written)


def on_offer(case: Case, study: Study) -> tuple[Case, Offers]:
    if not case.upgrade_prices:
        raise InputError(
            source_of(study).place("costs"),
            "no upgrade has a price, so none is on offer. Add [costs.line] with conductors, "
            f"[costs.transformer] with sizes, or another of: {', '.join(UPGRADE_KINDS)}.",
        )
    case = case.with_assets()
    return case, case.offered.offers()
