"""Judge a given design, or the feeder as it is."""

import os
from dataclasses import replace
from pathlib import Path

import pandas as pd
from distributed import Client

from cosim.inputs.designs import DesignSource, design_table, read_design
from cosim.inputs.schedules import schedules_beside, with_schedules
from cosim.inputs.text import sha256
from cosim.model.design import Design
from cosim.model.errors import InputError, Note
from cosim.results.opening import Results
from cosim.workflows.bench import Compute, Folder, open_bench
from cosim.workflows.case import StudyLike, as_study, prepare
from cosim.workflows.progress import Reporter


def validate(
    study: StudyLike,
    design: DesignSource | None = None,
    *,
    schedules: str | os.PathLike[str] | pd.DataFrame | None = None,
    output: Folder | None = None,
    client: Client | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Results:
    """Simulate a design at every step, and judge it against the study's limits.

    `design` is a CSV file or a DataFrame with the same columns; without one, the feeder is judged
    as it is. `schedules` defaults to `NAME_schedules.csv` beside `NAME.csv`. The other arguments
    are those of `run`.
    """
    compute = Compute(client, workers, scheduler)
    study = as_study(study)
    if design is None and schedules is not None:
        raise InputError("schedules", "there is no design to schedule. Give one.")
    table = None if design is None else design_table(design)
    case = prepare(study)
    units = Design()
    if table is not None:
        file = None if design is None or isinstance(design, pd.DataFrame) else Path(design)
        given = Path(schedules) if isinstance(schedules, str | os.PathLike) else schedules
        if given is None and file is not None and schedules_beside(file).is_file():
            given = schedules_beside(file)
        profiles = case.circuit.profiles
        units = read_design(table, study, case.circuit.feeder, profiles)
        is_empty = isinstance(given, pd.DataFrame) and given.columns.empty
        units = with_schedules(
            units, None if is_empty else given, profiles, study.profiles.date_order
        )
        files = [path for path in (file, given) if isinstance(path, Path)]
        case = replace(case, hashes=case.hashes | {p.name: sha256(p.read_bytes()) for p in files})

    idle = tuple(u.name for u in units.units if u.kind == "storage" and u.schedule_kw is None)
    notes = (
        [Note("suspicion", "Storage has no schedule, and is judged standing idle", idle)]
        if idle
        else []
    )
    with open_bench(case, output, compute, Reporter(progress)) as bench:
        simulation = bench.simulate(units, "Design") if units.units else bench.baseline
        return bench.finish(simulation, {}, {}, notes)
