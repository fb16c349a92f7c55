"""A study with all its input read and checked, before any long work starts."""

import os
from dataclasses import dataclass
from pathlib import Path

from cosim.inputs.profiles import read_profiles
from cosim.inputs.study import Study, source_of
from cosim.inputs.study_file import load_study
from cosim.inputs.text import sha256
from cosim.model.errors import Note
from cosim.model.limits import Checks, Limits
from cosim.opendss.loading import load_feeder
from cosim.opendss.model import Circuit, build_circuit

StudyLike = Study | str | os.PathLike[str]


@dataclass(frozen=True)
class Case:
    study: Study
    master: Path
    circuit: Circuit
    checks: Checks
    notes: tuple[Note, ...]
    hashes: dict[str, str]


def as_study(study: StudyLike) -> Study:
    return study if isinstance(study, Study) else load_study(study)


def prepare(study: Study) -> Case:
    source = source_of(study)
    read = read_profiles(study)
    master = source.path(study.feeder.master)
    loaded = load_feeder(master, source.place("feeder", "master"), study.feeder.voltage_bases_kv)
    circuit = build_circuit(
        loaded, read.profiles, study.feeder.constant_power_loads, study.limits.transformer_per_phase
    )
    hashes = {source.name: sha256(source.text.encode())} if source.text else {}
    hashes |= read.hashes | {f"feeder/{name}": digest for name, digest in loaded.hashes.items()}
    checks = Checks.of(
        circuit.feeder, Limits(**study.limits.model_dump(exclude={"transformer_per_phase"}))
    )
    return Case(study, master, circuit, checks, (*circuit.notes, *read.notes), hashes)
