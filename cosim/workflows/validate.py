"""Judge a given design, or the feeder as it is."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from distributed import Client

from cosim.inputs.resolve.designs import DesignSource
from cosim.inputs.resolve.given_design import GivenDesign, Schedules
from cosim.inputs.schema.study import Study
from cosim.model.design import Design, Unit
from cosim.model.errors import Note
from cosim.objectives.problem import Site
from cosim.results.opening import Results
from cosim.workflows.case import Case
from cosim.workflows.evaluator import DesignEvaluator
from cosim.workflows.island import Outages, require_former
from cosim.workflows.job import Folder, Job
from cosim.workflows.outputs.finish import finish
from cosim.workflows.prepare import StudyLike, as_study, prepare_with
from cosim.workflows.simulation import Simulation
from cosim.workflows.start import open_evaluator


def validate(
    study: StudyLike,
    design: DesignSource | None = None,
    *,
    schedules: Schedules | None = None,
    island_schedules: Schedules | None = None,
    output: Folder | None = None,
    client: Client | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    report: bool = True,
    margins: bool = True,
) -> Results:
    """Simulate a design at every step, and judge it against the study's limits.

    Parameters
    ----------
    study : Study or path
        A study, a study file, or a folder that holds `study.toml`.
    design : path or DataFrame, optional
        A row for each unit, with at least `name`, `kind`, `bus` and `kw` (DC for PV).
        Without one, the feeder is judged as it is.
    schedules : path or DataFrame, optional
        Columns `UNIT.kw` and `UNIT.kvar` by time; injection is positive. The default is
        `NAME_schedules.csv` beside `NAME.csv`.
    island_schedules : path or DataFrame, optional
        The same through an outage. The default is `NAME_island_schedules.csv`.
    output, client, workers, scheduler, progress, report, margins
        Where the work runs, where the results go and what they hold, as for `run`.

    Returns
    -------
    Results
        `Results.verdict`, and in `Results.violations` each broken limit, with voltages in pu and
        loadings as shares of the rating.

    Examples
    --------
    >>> import pandas as pd
    >>> import cosim
    >>> folder = cosim.init("baran-wu-33").parent
    >>> design = pd.DataFrame(dict(name=["g"], kind="generator", bus="18", kw=3000))
    >>> results = cosim.validate(folder, design, report=False)
    >>> results.verdict, results.violations["limit"][0]
    ('fail', 'voltage_max')
    """
    job = Job.of(output, client, workers, scheduler, progress, report, margins)
    return validate_job(as_study(study), job, design, schedules, island_schedules)


def validate_job(
    study: Study,
    job: Job,
    design: DesignSource | None,
    schedules: Schedules | None = None,
    island_schedules: Schedules | None = None,
) -> Results:
    with job.reading():
        case, built, given = prepare_with(study, design, schedules, island_schedules)
    case = case.ready_for(built.units)
    former = former_of(case, built, given)
    with open_evaluator(case, job, "validate", *(given.values if given else ())) as evaluator:
        return conclude_given(
            evaluator, evaluator.simulate_unless_bare(built), given, former, {}, {}
        )


def former_of(case: Case, design: Design, given: GivenDesign | None) -> Unit | Site | None:
    """The unit that forms the island, where the study asks for one."""
    outage = case.community and case.community.outage
    return require_former(case, design.units) if outage and given else None


def conclude_given(
    evaluator: DesignEvaluator,
    simulation: Simulation,
    given: GivenDesign | None,
    former: Unit | Site | None,
    headline: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    notes: Sequence[Note] = (),
) -> Results:
    """Take a given design through its outage too, if it has one, and write it up."""
    design, community = simulation.statistics.design, evaluator.case.community
    evaluator = evaluator.on(design.upgrades)
    if given is None or former is None or not simulation.statistics.solved.all():
        lacks_a_former = bool(community and community.outage and not given)
        unmet = ["Nothing is built that could form an island."] * lacks_a_former
        return finish(evaluator, simulation, headline, tables, notes, unmet)
    island = Outages(evaluator, former).hardest_for(design)
    return island.simulate(island.scheduled(design, given), simulation).finish(
        headline, tables, notes
    )
