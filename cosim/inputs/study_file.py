"""Read a study file."""

import os
import re
import tomllib
from pathlib import Path

from cosim.inputs.study import Study
from cosim.inputs.study_source import StudySource
from cosim.inputs.text import read_text
from cosim.model.errors import InputError

STUDY_FILE = "study.toml"


def load_study(path: str | os.PathLike[str]) -> Study:
    """Read a study file, or the `study.toml` in a folder. Its paths start from its folder."""
    file = Path(path)
    if file.is_dir():
        file /= STUDY_FILE
    text = read_text(file, "study")
    try:
        sections = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        reason, _, where = str(error).partition(" (at ")
        remedy = "Text needs straight double quotes, and each key may stand once."
        if re.search(r"escape|hex", reason.lower()):
            remedy = "Write paths with / in place of \\, or in single quotes."
        raise InputError(
            f"{file.name}, {where.rstrip(')')}", f"this is not valid TOML ({reason}). {remedy}"
        ) from None
    return Study(StudySource(file.name, file.absolute().parent, text), **sections)
