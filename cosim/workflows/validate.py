"""Judge a given design, or the feeder as it is."""

import os
from dataclasses import replace

import pandas as pd
from distributed import Client

from cosim.inputs.designs import DesignSource
from cosim.inputs.given_design import GivenDesign
from cosim.model.errors import InputError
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
    compute, reporter = Compute(client, workers, scheduler), Reporter(progress)
    study = as_study(study)
    if design is None and schedules is not None:
        raise InputError("schedules", "there is no design to schedule. Give one.")
    given = None if design is None else GivenDesign.read(design, schedules)
    case = prepare(study)
    units = None
    if given is not None:
        units, notes = given.fit(study, case.circuit.feeder, case.circuit.profiles)
        case = replace(case, notes=(*notes, *case.notes), hashes=case.hashes | given.hashes())
    with open_bench(case, output, compute, reporter) as bench:
        simulation = bench.simulate(units, "Design") if units and units.units else bench.baseline
        return bench.finish(simulation, {}, {})
