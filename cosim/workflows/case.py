"""A study with all its input read and checked, before any long work starts."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from cosim.inputs.catalogue import Catalogue
from cosim.inputs.community import CommunityFiles, former_connection
from cosim.inputs.designs import DesignSource
from cosim.inputs.given_design import GivenDesign, Schedules, existing_units
from cosim.inputs.hashes import study_hashes
from cosim.inputs.limits import read_limits
from cosim.inputs.load_columns import assign_columns, check_sites
from cosim.inputs.profiles import read_profiles
from cosim.inputs.study import Study, source_of
from cosim.inputs.study_file import load_study
from cosim.inputs.synthetic import synthetic_loads
from cosim.model.community import Community, Customer
from cosim.model.connection import Connection
from cosim.model.design import Design
from cosim.model.errors import InputError, Note
from cosim.model.limits import Checks
from cosim.model.profiles import Profiles
from cosim.opendss.describe import LoadedFeeder
from cosim.opendss.loading import load_feeder
from cosim.opendss.model import Circuit, build_circuit, build_overlay, with_design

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
    catalogue: Catalogue
    existing: Design


def as_study(study: StudyLike) -> Study:
    return study if isinstance(study, Study) else load_study(study)


def prepare(study: Study) -> Case:
    source = source_of(study)
    master, place = source.path(study.feeder.master), source.place("feeder", "master")
    with ThreadPoolExecutor(1) as aside:  # the feeder loads in a process of its own meanwhile
        loading = aside.submit(load_feeder, master, place, study.feeder.voltage_bases_kv)
        read, files = read_profiles(study), CommunityFiles.read(study)
    loaded = loading.result()
    feeder, horizon = loaded.feeder, read.profiles.horizon
    check_sites(read.sites, feeder)
    community, notes = files.fit(feeder, horizon, read.catalogue)
    by_load = assign_columns(read.load_columns, community.customers, feeder)
    by_load, drawn = synthetic_loads(study, horizon, community.customers, feeder, by_load)
    profiles = replace(read.profiles, by_load=by_load)
    existing, former = existing_units(study, feeder, profiles, read.catalogue), None
    if (bus := study.source.grid_former) is not None:
        former = former_connection(feeder, bus, source.place("source", "grid_former"))
    customers = community.customers if files.is_asked_for else ()
    circuit = circuit_of(study, loaded, profiles, customers, existing, former)

    hashes = study_hashes(study) | {f"feeder/{name}": own for name, own in loaded.hashes.items()}
    return Case(
        *(study, master, loaded, circuit, Checks.of(circuit.feeder, read_limits(study, horizon))),
        community if files.is_asked_for else None,
        (*circuit.notes, *read.notes, *drawn, *(notes if files.is_asked_for else ())),
        *(hashes, read.catalogue, existing),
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
    built, notes = given.fit(
        study, case.circuit.feeder, case.circuit.profiles, case.community, case.catalogue
    )
    case = replace(case, notes=(*notes, *case.notes), hashes=case.hashes | given.hashes())
    return case, built, given


def circuit_of(
    study: Study,
    loaded: LoadedFeeder,
    profiles: Profiles,
    customers: tuple[Customer, ...],
    existing: Design,
    grid_former: Connection | None = None,
) -> Circuit:
    options = (study.feeder.constant_power_loads, study.limits.transformer_per_phase)
    circuit = build_circuit(
        loaded, profiles, *options, customers, grid_former, study.source.voltage_pu
    )
    if not existing.units:
        return circuit
    overlay, metered = build_overlay(circuit, existing), list(customers)
    for unit, element in zip(existing.units, overlay.elements, strict=True):
        for i in [i for i, own in enumerate(metered) if own.bus == unit.connection.bus.name][:1]:
            metered[i] = replace(metered[i], existing_der=(*metered[i].existing_der, element))
    message = f"{existing.installed_kw:,.1f} kW of existing units count as part of the feeder"
    note = Note("assumption", message, tuple(unit.name for unit in existing.units))
    return replace(
        with_design(circuit, overlay), customers=tuple(metered), notes=(*circuit.notes, note)
    )
