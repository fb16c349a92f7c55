"""Hosting capacity, on the feeder as it is or on top of a design."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from distributed import Client

from cosim.inputs.resolve.designs import DesignSource
from cosim.inputs.resolve.given_design import Schedules
from cosim.inputs.resolve.hosting import in_limits, read_hosting
from cosim.inputs.schema.study import Study
from cosim.inputs.schema.variation import varied
from cosim.model.errors import Note
from cosim.results.opening import Results
from cosim.workflows.controllers import refuse_shared_meters
from cosim.workflows.hosting.base_case import COLUMNS, HostingRun, check_size
from cosim.workflows.hosting.conditions import HostingRuns
from cosim.workflows.hosting.ica import hours_of, ica
from cosim.workflows.hosting.nodal import nodal
from cosim.workflows.hosting.stochastic import stochastic
from cosim.workflows.job import Folder, Job
from cosim.workflows.outputs.finish import finish
from cosim.workflows.prepare import StudyLike, as_study, prepare_with
from cosim.workflows.start import open_evaluator


def hosting_capacity(
    study: StudyLike,
    design: DesignSource | None = None,
    *,
    schedules: Schedules | None = None,
    controls: Sequence[str] | None = None,
    exhaustive: bool | None = None,
    output: Folder | None = None,
    client: Client | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    report: bool = True,
) -> Results:
    """Find how much more the feeder can take, what stops it, and when.

    Parameters
    ----------
    study : Study or path
        A study, a study file, or a folder that holds `study.toml`.
    design : path or DataFrame, optional
        A row for each unit, with at least `name`, `kind`, `bus` and `kw` (DC for PV).
        The capacity is then that on top of it.
    schedules : path or DataFrame, optional
        Those of the design, as for `validate`.
    controls : list of str, optional
        Inverter controls to compare, in place of the study's `hosting.control`.
    exhaustive : bool, optional
        Whether to solve every step, in place of the study's `hosting.exhaustive`.
    output, client, workers, scheduler, progress, report
        Where the results go and where the work runs, as for `run`.

    Returns
    -------
    Results
        `Results.hosting` has each capacity in kW, DC for PV. The verdict is that of the feeder
        before anything more connects.

    Examples
    --------
    >>> import cosim
    >>> folder = cosim.init("baran-wu-33").parent
    >>> study = cosim.Study(
    ...     feeder=dict(master=folder / "feeder/Master.dss"),
    ...     time=dict(end="2021-01-01 01:00"),
    ...     hosting=dict(kind="generator", buses=["18"]),
    ... )
    >>> table = cosim.hosting_capacity(study, report=False).hosting
    >>> round(table["hosting_kw"].item(), -2), table["limit"].item()
    (2100, 'voltage_max')
    """
    job = Job.of(output, client, workers, scheduler, progress, report)
    overrides = {"hosting.control": controls, "hosting.exhaustive": exhaustive}
    study = varied(as_study(study), {k: v for k, v in overrides.items() if v is not None})
    return hosting_job(study, job, design, schedules)


def hosting_job(
    study: Study, job: Job, design: DesignSource | None, schedules: Schedules | None = None
) -> Results:
    with job.reading():
        case, built, given = prepare_with(study, design, schedules, for_hosting=True)
    feeder = case.upgraded(built.upgrades).circuit.feeder
    request = read_hosting(study, feeder, case.circuit.profiles, case.limits)
    problem, method = request.problem, request.settings.method
    new = [
        der.unit(place, 1.0)
        for der in problem.ders
        if der.kind != "load"
        for place in problem.places
    ]
    case = case.ready_for([*built.units, *new])
    for own in (case, *case.conditions) if method != "ica" else ():
        check_size(own, problem)

    refuse_shared_meters(case, built, problem.places)
    with open_evaluator(case, job, "hosting", *(given.values if given else ())) as bare:
        evaluator = bare.on(built.upgrades)
        simulation = evaluator.simulate_unless_bare(built)
        if not simulation.is_solved:
            return finish(evaluator, simulation, {}, {"hosting.csv": pd.DataFrame(columns=COLUMNS)})
        evaluator.read_network()
        runs = [
            HostingRun(
                own,
                found,
                in_limits(request, study, own.case.circuit.feeder, own.case.limits),
                bare.reporter,
                np.unique(hours_of(found.statistics)) if method == "ica" else None,
            )
            for own, found in zip(evaluator.each, simulation.each, strict=True)
        ]
        hosting, search = runs[0], {"nodal": nodal, "stochastic": stochastic, "ica": ica}[method]
        figures, tables, notes = search(HostingRuns(runs))
        if evaluator.conditions:
            figures["binding_conditions"] = (
                tables["hosting.csv"]["condition"].value_counts().to_dict()
            )
        if case.community and case.community.outage:
            notes.append(
                Note("assumption", "The islanding goal is not judged here; `validate` does that")
            )
        headline = {"hosting": request.figures | figures}
        return finish(evaluator, simulation, headline, tables, [*hosting.notes, *notes])
