"""Errors meant for the user, and the notes that stop short of an error."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Literal

# By verdict. "error" is a batch's word for a case with bad input.
EXIT_STATUS = {"pass": 0, "fail": 1, "infeasible": 1, "not_assessed": 1, "error": 2, "unsolved": 3}
NOT_ONE_BY_ONE = "OpenDSS solves the time series, but not its steps one by one."


class CosimError(Exception):
    """Base of every error that cosim raises on purpose."""

    exit_status = 3


class InputError(CosimError):
    """Bad input. `place` names the file and the row, line or key; `problem` gives the remedy."""

    exit_status = 2

    def __init__(self, place: str, problem: str) -> None:
        super().__init__(place, problem)
        self.place = place
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.place}: {self.problem}"


class EngineError(CosimError):
    """OpenDSS, the solver or a worker failed on input that looked right."""


NoteKind = Literal["repair", "assumption", "suspicion"]


@dataclass(frozen=True)
class Note:
    """Something to know before signing a result."""

    kind: NoteKind
    message: str
    elements: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.message} ({some(self.elements)})" if self.elements else self.message


def some(names: Sequence[str], shown: int = 3) -> str:
    """The first few names, and how many follow."""
    rest = f" and {len(names) - shown:,} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + rest


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """A remedy for a misspelt word: the nearest known one, else `otherwise` or the choices."""
    choices = list(known)
    if close := get_close_matches(word.lower(), choices, n=1):
        return f'Did you mean "{close[0]}"?'
    return otherwise or f"Choose from: {some(choices, 20)}."
