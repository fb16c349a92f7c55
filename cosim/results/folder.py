"""Build a results folder out of sight, and put it in place only when it is whole."""

import atexit
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cosim.model.errors import InputError

SUMMARY = "summary.json"
ISLAND, OPTIMUM, CASES = "island", "optimum", "cases"
FORMAT_VERSION = 1


def output_folder(output: str | os.PathLike[str] | None) -> Path:
    """Without one, a temporary folder that lasts until Python exits."""
    if output is None:
        scratch = tempfile.mkdtemp(prefix="cosim-results-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        output = Path(scratch) / "results"
    return Path(output).absolute()


def check_output(output: Path, inputs: Sequence[Path]) -> None:
    """Refuse a folder in which writing would lose anything but earlier results."""
    remedy = "Choose another folder with -o."
    if output.exists() and not output.is_dir():
        raise InputError(str(output), f"this is a file, and results need a folder. {remedy}")
    if not output.exists() or not any(output.iterdir()):
        return
    written = _written_before(output)
    if written is None:
        raise InputError(
            str(output), f"this folder holds files that are not cosim results. {remedy}"
        )
    for path in inputs:
        if any(path.resolve().is_relative_to((output / name).resolve()) for name in written):
            raise InputError(
                str(output), f'new results here would replace the input "{path.name}". {remedy}'
            )


@contextmanager
def staging(output: Path) -> Iterator[Path]:
    """A scratch folder on the same disk as `output`, which goes when the block ends."""
    try:
        output.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=output))
    except OSError as error:
        raise InputError(
            str(output),
            f"results cannot be written here ({error.strerror}). Choose another folder with -o.",
        ) from None
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        if not any(output.iterdir()):
            output.rmdir()


def publish(finished: Path, output: Path) -> None:
    """Replace cosim's own earlier files, and leave whatever the user has added.

    The summary goes first and comes last, so a folder that has one is complete.
    """
    replaced = finished.with_name("replaced")
    replaced.mkdir()
    new = sorted((path.name for path in finished.iterdir()), key=SUMMARY.__eq__)
    for name in dict.fromkeys([SUMMARY, *(_written_before(output) or ()), *new]):
        if (output / name).exists():
            (output / name).rename(replaced / name)
    for name in new:
        (finished / name).rename(output / name)


def _written_before(output: Path) -> list[str] | None:
    """The names that cosim wrote into a folder; None if the folder is someone else's."""
    present = [path.name for path in output.iterdir() if not path.name.startswith(".unfinished-")]
    try:
        summary = json.loads((output / SUMMARY).read_text(encoding="utf-8"))
        return (
            [name for name in present if name in summary["files"]]
            if "cosim" in summary["versions"]
            else None
        )
    except (OSError, ValueError, KeyError, TypeError):
        return None if present else []
