"""Fingerprints of the files that a study names."""

from pathlib import Path

from cosim.inputs.profiles import weather_path
from cosim.inputs.study import Study, source_of
from cosim.inputs.text import sha256


def study_hashes(study: Study) -> dict[str, str]:
    """Of the study and its tables. The feeder's files are hashed as they are copied."""
    source, weather = source_of(study), study.profiles.weather
    sections = [study.profiles, study.scenarios, study.synthetic_loads, study.catalogue]
    sections += [study.customers, *study.tariffs.values()]  # type: ignore[list-item]
    named = [study.feeder.existing, *(value for own in sections if own for _, value in own)]
    files = {name: source.path(name) for name in named if isinstance(name, Path)}
    files |= {weather: weather_path(study)} if weather else {}
    return {s.name: sha256(s.text.encode()) for s in source.lineage() if s.text} | {
        name.as_posix(): sha256(path.read_bytes()) for name, path in files.items()
    }
