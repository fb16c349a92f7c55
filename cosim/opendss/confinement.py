"""Keep a model from loading a library, or writing outside the scratch folder.

Properties may be abbreviated or given by position, and names may be variables, so this follows the
engine's own way of reading a line. Where the class is in doubt, the line must be safe in each.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from cosim.model.errors import InputError
from cosim.opendss.engine import Engine
from cosim.opendss.syntax import Token, expand

_LIBRARIES = ("usermodel", "shaftmodel", "dynadll")
_WITH_LIBRARIES = ("Generator", "PVSystem", "Storage", "CapControl")
_NAMES_ITS_OBJECT = ("new", "edit", "batchedit", "select", "open", "close", "enable", "disable")
_SETS_PROPERTIES = ("new", "edit", "batchedit", "more", "m", "~", "")
_LEAVES_THE_FOLDER = re.compile(r"\.\.[/\\]|[/\\]\.\.")
_MOST_POINTS = 20_000_000


class Confinement:
    def __init__(self, dss: Engine) -> None:
        dss.Text.Command("Clear")
        dss.Text.Command("New Circuit.probe")
        dss.Text.Command("New Capacitor.probe")
        self._properties = {}
        for kind in _WITH_LIBRARIES:
            watching = " capacitor=probe element=Capacitor.probe" * (kind == "CapControl")
            dss.Text.Command(f"New {kind}.probe{watching}")
            self._properties[kind.lower()] = [key.lower() for key in dss.Element.AllPropertyNames()]
        self._harmless = {name.lower() for name in dss.Basic.Classes()} - set(self._properties)
        dss.Text.Command("Clear")
        self._kind: str | None = None  # of the active object

    def check(
        self, command: str, arguments: Sequence[Token], variables: Mapping[str, str], place: str
    ) -> None:
        """`command` is empty for a line such as `Load.a.kw=5`."""
        names = [word.name.rpartition(".")[2] for word in arguments]
        values = [with_variables(word.value, variables) for word in arguments]
        if command in _NAMES_ITS_OBJECT and arguments:
            if command == "new" and (_LEAVES_THE_FOLDER.search(values[0]) or "@" in values[0][:1]):
                raise InputError(
                    place, f'OpenDSS names files after elements, so "{values[0]}" could write '
                    "outside its folder. Rename it.",
                )  # fmt: skip
            self._kind = self._class_of(values[0], 1)
            names, values = names[1:], values[1:]
        elif not command and "." in arguments[0].name:
            self._kind = self._class_of(arguments[0].name, 2)
        elif command not in _SETS_PROPERTIES:
            self._kind = None
        if command not in _SETS_PROPERTIES:
            return
        for name, value in zip(names, values, strict=True):
            if name == "npts" and re.fullmatch(r"[\d.e+]{8,}|\d+e\d+", value.lower()):
                _refuse_many_points(value, place)
        for kind, properties in self._properties.items():
            if self._kind in (None, kind):
                _refuse_libraries(properties, names, values, place)

    def _class_of(self, name: str, dots: int) -> str | None:
        kind = name.lower().partition(".")[0]
        is_known = kind in self._harmless or kind in self._properties or kind == "circuit"
        return kind if is_known and name.count(".") >= dots else None


def with_variables(value: str, variables: Mapping[str, str]) -> str:
    """As the engine has it: a word that starts with @ is replaced up to its first . or ^."""
    if not value.startswith("@"):
        return value
    name = re.split(r"[.^]", value)[0]
    return variables.get(name.lower(), name) + value[len(name) :]


def _refuse_many_points(value: str, place: str) -> None:
    with suppress(ValueError):
        if float(value) > _MOST_POINTS:
            raise InputError(place, f"npts is over {_MOST_POINTS:,}. Correct it.")


def _refuse_libraries(
    properties: Sequence[str], names: Sequence[str], values: Sequence[str], place: str
) -> None:
    position = -1
    for name, value in zip(names, values, strict=True):
        if name:
            full = expand(name, properties)
            position = properties.index(full) if full in properties else -1
        else:
            position += 1
        meant = properties[position] if 0 <= position < len(properties) else ""
        if meant in _LIBRARIES and value.strip().lower() not in ("", "none"):
            raise InputError(
                place,
                f"{meant} would load a library, which could do anything. Remove it, and use one of "
                "OpenDSS's own models.",
            )
