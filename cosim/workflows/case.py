"""A study with all its input read and checked, before any long work starts."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from cosim.inputs.community import CommunityFiles
from cosim.inputs.designs import DesignSource
from cosim.inputs.given_design import GivenDesign, Schedules
from cosim.inputs.limits import read_limits
from cosim.inputs.load_columns import assign_columns
from cosim.inputs.profiles import read_profiles
from cosim.inputs.study import Study, source_of
from cosim.inputs.study_file import load_study
from cosim.inputs.text import sha256
from cosim.model.community import Community, Customer
from cosim.model.connection import Connection
from cosim.model.design import Design
from cosim.model.errors import InputError, Note
from cosim.model.limits import Checks
from cosim.model.profiles import Profiles
from cosim.opendss.describe import LoadedFeeder
from cosim.opendss.loading import load_feeder
from cosim.opendss.model import Circuit, build_circuit

StudyLike = Study | str | os.PathLike[str]


@dataclass(frozen=True)
class Case:
    study: Study
    master: Path
    loaded: LoadedFeeder
    circuit: Circuit
    checks: Checks
    community: Community | None
    notes: tuple[Note, ...]
    hashes: dict[str, str]


def as_study(study: StudyLike) -> Study:
    return study if isinstance(study, Study) else load_study(study)


def prepare(study: Study) -> Case:
    source = source_of(study)
    master, place = source.path(study.feeder.master), source.place("feeder", "master")
    with ThreadPoolExecutor(1) as aside:  # the feeder loads in a process of its own meanwhile
        loading = aside.submit(load_feeder, master, place, study.feeder.voltage_bases_kv)
        read, files = read_profiles(study), CommunityFiles.read(study)
    loaded = loading.result()
    community, notes = files.fit(loaded.feeder, read.profiles.horizon)
    by_load = assign_columns(read.load_columns, community.customers, loaded.feeder)
    customers = community.customers if files.is_asked_for else ()
    circuit = circuit_of(study, loaded, replace(read.profiles, by_load=by_load), customers)
    hashes = {s.name: sha256(s.text.encode()) for s in source.lineage() if s.text}
    hashes |= read.hashes | files.hashes()
    hashes |= {f"feeder/{name}": digest for name, digest in loaded.hashes.items()}
    checks = Checks.of(circuit.feeder, read_limits(study, read.profiles.horizon))
    return Case(
        *(study, master, loaded, circuit, checks),
        community if files.is_asked_for else None,
        (*circuit.notes, *read.notes, *(notes if files.is_asked_for else ())),
        hashes,
    )


def prepare_with(
    study: Study,
    design: DesignSource | None,
    schedules: Schedules | None,
    island_schedules: Schedules | None = None,
) -> tuple[Case, Design, GivenDesign | None]:
    """The case, and a given design fitted to it."""
    if design is None and schedules is not None:
        raise InputError("schedules", "there is no design to schedule. Give one.")
    given = None if design is None else GivenDesign.read(design, schedules, island_schedules)
    case = prepare(study)
    if given is None:
        return case, Design(), None
    built, notes = given.fit(study, case.circuit.feeder, case.circuit.profiles, case.community)
    case = replace(case, notes=(*notes, *case.notes), hashes=case.hashes | given.hashes())
    return case, built, given


def circuit_of(
    study: Study,
    loaded: LoadedFeeder,
    profiles: Profiles,
    customers: tuple[Customer, ...],
    grid_former: Connection | None = None,
) -> Circuit:
    options = (study.feeder.constant_power_loads, study.limits.transformer_per_phase)
    return build_circuit(loaded, profiles, *options, customers, grid_former)
