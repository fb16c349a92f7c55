"""Screen an application to interconnect, as a utility does before any detailed study."""

import shutil
from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields, replace
from functools import partial
from itertools import groupby
from typing import Any

import pandas as pd
from distributed import Client

from cosim.analysis.screens.application import Connected
from cosim.analysis.screens.review import (
    FAIL,
    NOT_ASSESSED,
    PASS,
    ScreenResult,
    before_any_proposal,
    review_queue,
    review_units,
)
from cosim.analysis.screens.tables import device_table, fault_table, section_table
from cosim.inputs.resolve.designs import DesignSource
from cosim.inputs.resolve.screen import ScreenRequest
from cosim.model.design import Design, Unit
from cosim.model.errors import Note, some
from cosim.model.protection import GeneratingUnit, unit_lacks
from cosim.model.screening import RuleSet
from cosim.opendss.export.circuit import Circuit
from cosim.results.folder import FINISHED
from cosim.results.opening import Results
from cosim.results.topology import topology_tables
from cosim.results.upgrades import UPGRADES, upgrade_table
from cosim.results.writing import write_design, write_summary, write_table
from cosim.simulate.simulator import Simulator, result_of
from cosim.workflows.case import Case
from cosim.workflows.job import Folder, Job, fingerprint_of
from cosim.workflows.outputs.closing import close
from cosim.workflows.prepare import StudyLike, as_study, prepare_screening

_UNITS_PER_TASK = 50


def screen(
    study: StudyLike,
    design: DesignSource | None = None,
    *,
    output: Folder | None = None,
    client: Client | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    report: bool = True,
) -> Results:
    """Find the fault currents, and put each unit of a design through the study's screens.

    Screens go by nameplates and load, so no time series is solved. `validate` does that.

    Parameters
    ----------
    study : Study or path
        A study, a study file, or a folder that holds `study.toml`.
    design : path or DataFrame, optional
        A row for each unit, with at least `name`, `kind`, `bus` and `kw` (DC for PV). A machine
        needs `xdpp_pu`. Without a design, only the feeder's own fault currents are found.
    output, client, workers, scheduler, progress, report
        Where the results go and where the work runs, as for `run`.

    Returns
    -------
    Results
        `Results.screens` has each unit's results, and `Results.faults` each bus's currents in A.
        The verdict is "pass" only if every screen is, and else "fail" or "not_assessed".

    Examples
    --------
    >>> import cosim
    >>> folder = cosim.init("interconnection").parent
    >>> results = cosim.screen(folder, folder / "application.csv", report=False)
    >>> results.screens.query("result == 'fail'")["screen"].unique().tolist()
    ['penetration', 'fault_contribution', 'minimum_load']
    """
    job = Job.of(output, client, workers, scheduler, progress, report)
    with job.reading():
        case, request, built, values = prepare_screening(as_study(study), design)
    case = replace(case, fingerprint=fingerprint_of(case, "screen", *values), command="screen")
    proposed = [GeneratingUnit.of(unit) for unit in built.units]
    with job.open(case.fingerprint, [case.master]) as (stage, cluster):
        with job.reporter.bar("Fault currents"):
            before, after = (
                (case.protected.before or case.protected).studies,
                case.protected.studies,
            )
            tables = {
                "faults.csv": fault_table(before[0], after[0], proposed),
                "devices.csv": device_table(before[0], after, proposed),
                "sections.csv": section_table(after[0], proposed),
            }
        connected = before_any_proposal(after, request.rules, request.ica)
        results = _review(Simulator(cluster, case.circuit), job, connected, request, built.units)
        columns = [field.name for field in fields(ScreenResult)]
        tables["screens.csv"] = pd.DataFrame(map(asdict, results), columns=columns)

        shutil.rmtree(folder := stage / FINISHED, ignore_errors=True)
        folder.mkdir()
        write_design(built, case.circuit.profiles.horizon, folder)
        if built.upgrades:
            tables[UPGRADES] = upgrade_table(case.assets, built.upgrades)
        for name, table in topology_tables(case.circuit.feeder, case.protected.sections).items():
            write_table(table, folder / name, digits=10)
        for name, table in tables.items():
            write_table(table, folder / name)
        write_summary(_summary(case, request, connected, built, results), folder)
        return close(stage, job.has_report)


def _review(
    simulator: Simulator, job: Job, bare: Connected, request: ScreenRequest, units: Sequence[Unit]
) -> list[ScreenResult]:
    if request.is_queue:
        review, connected, blocks = review_queue, bare, [units]
    else:
        review, connected = review_units, bare.plus([*map(GeneratingUnit.of, units)])
        blocks = [units[k : k + _UNITS_PER_TASK] for k in range(0, len(units), _UNITS_PER_TASK)]
    shared, found = simulator.share(partial(review, connected, request.rules)), []
    tasks = [simulator.submit(_on_a_worker, shared, simulator.share(block)) for block in blocks]
    with job.reporter.bar("Screening", len(units)) as advance:
        for task in tasks:
            found += result_of(task)
            advance(len({row.unit for row in found}))
    return found


def _on_a_worker(_: Circuit, review: Any, units: Sequence[Unit]) -> list[ScreenResult]:
    return review(units)


def _summary(
    case: Case,
    request: ScreenRequest,
    bare: Connected,
    design: Design,
    rows: Sequence[ScreenResult],
) -> dict[str, Any]:
    proposed, study = [GeneratingUnit.of(unit) for unit in design.units], bare.study
    lacks = [*study.source_lacks, *unit_lacks([*study.scheme.existing, *proposed])]
    notes = [Note("suspicion", f"The fault currents lack {lack.what}") for lack in lacks]
    notes += [*case.protected.notes(proposed), *case.notes]
    by_unit = {name: _worst(own) for name, own in groupby(rows, lambda row: row.unit)}
    return {
        "verdict": _worst(rows),
        "reason": _reason(request.rules, rows, by_unit),
        "command": case.command,
        "study": case.study_source.title,
        "feeder": study.feeder.name,
        "installed_kw": design.installed_kw,
        "screen": {
            "rules": request.name,
            "title": request.rules.title,
            "left_out": request.rules.left_out,
            "thresholds": request.rules.thresholds,
            "queue": request.is_queue,
            "units": by_unit,
            "load_span": study.loads.span,
            "existing_kw": sum(unit.kw for unit in study.scheme.existing),
            "source_strengths": [*map(asdict, study.scheme.source_strengths)],
        },
        "notes": [*map(asdict, notes)],
        "input_hashes": case.hashes,
        "fingerprint": case.fingerprint,
    }


def _worst(rows: Iterable[ScreenResult]) -> str:
    results = {row.result for row in rows}
    return FAIL if FAIL in results else PASS if results == {PASS} else NOT_ASSESSED


def _reason(rules: RuleSet, rows: Sequence[ScreenResult], by_unit: dict[str, str]) -> str:
    if not rows:
        return "No unit was given, so nothing is screened. Only the fault currents are found."

    def screens(result: str) -> str:
        return ", ".join(dict.fromkeys(row.screen for row in rows if row.result == result)).replace(
            "_", " "
        )

    sentences = []
    if failing := [name for name, result in by_unit.items() if result == FAIL]:
        sentences.append(f"Under {rules.title}, further study is needed for {some(failing)}.")
        sentences.append(f"These screens fail: {screens(FAIL)}.")
    if screens(NOT_ASSESSED):
        sentences.append(f"For lack of input, these are not assessed: {screens(NOT_ASSESSED)}.")
    return " ".join(sentences) or f"Every unit passes every screen, under {rules.title}."
