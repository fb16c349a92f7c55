"""Catch the load shapes that OpenDSS misreads without a word."""

import re
from dataclasses import dataclass, field

from cosim.model.errors import InputError, Note
from cosim.opendss.syntax import Token


@dataclass
class ShapeDeclarations:
    """What the script says of each load shape, to set against what the engine read."""

    points: dict[str, int] = field(default_factory=dict)
    inline_values: dict[str, int] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)
    _active: str = ""

    def read(self, command: str, arguments: list[Token], place: str) -> None:
        if command in ("new", "edit", "select") and arguments:
            target = arguments[0].value.lower()
            self._active = target if target.startswith("loadshape.") else ""
        elif command not in ("~", "more", "m"):
            self._active = ""
        if not self._active:
            return
        self.places.setdefault(self._active, place)
        for word in arguments:
            if word.name == "npts" and word.value.isdigit():
                self.points[self._active] = int(word.value)
            elif word.name in ("mult", "pmult") and "=" not in word.value:
                self.inline_values[self._active] = len(word.value.replace(",", " ").split())

    def check(self, name: str, points_read: int) -> list[Note]:
        key = name.lower()
        if points_read == 0:
            raise InputError(
                self.places.get(key, name),
                f"{name} has no points, so OpenDSS would take it as a constant 1. "
                "Write npts= before its values.",
            )
        declared = self.points.get(key, points_read)
        given = self.inline_values.get(key, points_read)
        if given == declared:
            return []
        if given > declared:
            effect = "the rest are ignored"
        else:
            effect = "the rest are zero" if key in self.inline_values else "it repeats early"
        return [
            Note("suspicion", f"A shape has {given} values but npts={declared}: {effect}", (name,))
        ]


def refuse_decimal_commas(text: str, name: str) -> None:
    """OpenDSS reads "0,5" as two columns and keeps the 0."""
    lines = text.split()
    if any("," in line for line in lines) and all(
        re.fullmatch(r"-?[01](,\d+)?", line) for line in lines
    ):
        raise InputError(
            name,
            "the values have decimal commas, which OpenDSS reads as 0 or 1. Use decimal points, "
            "or add col=1 where the file is named if these are two columns.",
        )
