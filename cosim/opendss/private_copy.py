"""A private, self-contained copy of the user's model: one script and its data files.

The engine only ever sees the copy, so it cannot write beside the user's files, and the copy can
travel to a worker or into a results folder.
"""

import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from cosim.inputs.text import decode, read_bytes, sha256
from cosim.model.errors import InputError, Note
from cosim.opendss.engine import Engine
from cosim.opendss.shape_checks import ShapeDeclarations, refuse_decimal_commas
from cosim.opendss.syntax import Token, code_lines, expand, tokens

# Commands that build or change a circuit. The engine's others report, draw, write or run programs.
_BUILDING = frozenset(
    [
        "new",
        "edit",
        "more",
        "m",
        "~",
        "select",
        "enable",
        "disable",
        "open",
        "close",
        "clear",
        "clearall",
        "reset",
        "init",
        "sample",
        "buildy",
        "calcvoltagebases",
        "setkvbase",
        "makebuslist",
        "reprocessbuses",
        "allocateloads",
        "makeposseq",
        "reduce",
        "remove",
        "reconductor",
        "rephase",
        "setloadandgenkv",
        "batchedit",
        "interpolate",
        "setbusxy",
        "var",
    ]
)
# Options that the study decides, or that make the engine write files.
_DROPPED_OPTIONS = frozenset(
    [
        "mode",
        "number",
        "stepsize",
        "h",
        "hour",
        "sec",
        "time",
        "datapath",
        "editor",
        "demandinterval",
        "diverbose",
        "casename",
        "log",
        "recorder",
        "querylog",
        "tracecontrol",
        "overloadreport",
        "voltexceptionreport",
        "showexport",
        "showreports",
        "registryupdate",
        "eventlogdefault",
        "dssvisualizationtool",
        "parallel",
        "activeactor",
        "cpu",
    ]
)
_FILE_PROPERTY = re.compile(r"(?:.*\.)?(?:(?:pq)?csv|sng|dbl)(?:f|fi|fil|file)?")
_FILE_ARRAY = re.compile(r"\s*(?:sng|dbl)?file\s*=", re.IGNORECASE)
_ROOM_TO_SOLVE = "Set maxiterations=100 maxcontroliter=500"


@dataclass(frozen=True)
class PrivateCopy:
    lines: tuple[str, ...]
    origins: tuple[str, ...]  # "Lines.dss, line 12" for each line
    data: Mapping[str, bytes]
    hashes: Mapping[str, str]  # of the user's files, by path from the master's folder
    shapes: ShapeDeclarations
    notes: tuple[Note, ...]


def copy_model(master: Path, place: str, dss: Engine) -> PrivateCopy:
    """Follow a master file's redirects. `dss` only supplies the list of keywords."""
    executive = dss.Executive
    copier = _Copier(
        root=master.parent,
        folder=master.parent,
        commands=[executive.Command(i + 1).lower() for i in range(executive.NumCommands())],
        options=[executive.Option(i + 1).lower() for i in range(executive.NumOptions())],
    )
    copier.follow(master, place)
    return copier.finish()


@dataclass
class _Copier:
    root: Path
    folder: Path
    commands: list[str]
    options: list[str]
    lines: list[tuple[str, str]] = field(default_factory=list)
    data: dict[str, bytes] = field(default_factory=dict)
    data_names: dict[Path, str] = field(default_factory=dict)
    hashes: dict[str, str] = field(default_factory=dict)
    variables: dict[str, str] = field(default_factory=dict)
    open_files: list[Path] = field(default_factory=list)
    shapes: ShapeDeclarations = field(default_factory=ShapeDeclarations)
    skipped: Counter[str] = field(default_factory=Counter)
    recased: dict[str, None] = field(default_factory=dict)
    lost_coordinates: list[str] = field(default_factory=list)
    in_snapshot: bool = True

    def follow(self, path: Path, place: str) -> None:
        if path.resolve() in self.open_files:
            raise InputError(
                place, f'"{path.name}" redirects to itself, directly or not. Remove this line.'
            )
        text = decode(self._read(path, place), self._label(path))
        self.open_files.append(path.resolve())
        self.folder = path.parent
        label = self._label(path)
        for line_number, line in code_lines(text):
            if words := tokens(line):
                self._take(line, words, f"{label}, line {line_number}")
        self.open_files.pop()

    def finish(self) -> PrivateCopy:
        skipped = [f"{name} x{count}" for name, count in self.skipped.items()]
        findings = [
            ("File names were matched regardless of letter case", list(self.recased)),
            ("Commands that report, write or run a time series were left out", skipped),
            ("Missing coordinate files were left out", self.lost_coordinates),
        ]
        return PrivateCopy(
            lines=tuple(line for line, _ in self.lines),
            origins=tuple(origin for _, origin in self.lines),
            data=self.data,
            hashes=self.hashes,
            shapes=self.shapes,
            notes=tuple(Note("repair", text, tuple(names)) for text, names in findings if names),
        )

    def _take(self, line: str, words: list[Token], place: str) -> None:
        command = "" if words[0].name else expand(words[0].value, self.commands)
        arguments = words[1:] if command else words
        if command in ("redirect", "compile"):
            before = self.folder
            self.follow(self._locate(self._argument(arguments, place), ".dss"), place)
            self.folder = before if command == "redirect" else self.folder
        elif command == "cd":
            self.folder = self._locate(self._argument(arguments, place))
        elif command in ("set", "solve"):
            self._take_options(command, line, arguments, place)
        elif command in ("buscoords", "latlongcoords"):
            name = self._argument(arguments, place)
            if self._locate(name).is_file():
                self.lines.append((f"{command} {self._copy_data(name, place)}", place))
            else:
                self.lost_coordinates.append(name)
        elif command in _BUILDING or command not in self.commands:
            if command == "var":
                self.variables.update({word.name: word.value for word in arguments})
            self.shapes.read(command, arguments, place)
            self.lines.append((self._with_copied_data(line, words, place), place))
        else:
            self.skipped[command] += 1

    def _take_options(self, command: str, line: str, arguments: list[Token], place: str) -> None:
        kept = []
        for word in arguments:
            option = expand(word.name, self.options)
            if option == "mode":
                self.in_snapshot = word.value.lower()[:1] == "s"
            elif option == "datapath" and self._locate(word.value).is_dir():
                self.folder = self._locate(word.value)
            if option not in _DROPPED_OPTIONS:
                kept.append(line[word.start : word.end])
        if kept:
            self.lines.append((f"Set {' '.join(kept)}", place))
        if command == "solve" and self.in_snapshot:
            # Kept because it may place the taps that the master then freezes.
            self.lines += [(_ROOM_TO_SOLVE, place), ("Solve", place)]
        elif command == "solve":
            self.skipped[command] += 1

    def _with_copied_data(self, line: str, words: list[Token], place: str) -> str:
        """The line without its comment, pointing at copies of the files that it reads."""
        line = line[: words[-1].end]
        for word in reversed(words):
            if _FILE_PROPERTY.fullmatch(word.name):
                binary = not re.search(r"csv[a-z]*$", word.name)
                new = f"{word.name}={self._copy_data(word.value, place, binary)}"
            elif _FILE_ARRAY.match(word.value):
                file, *rest = tokens(word.value)
                copy = self._copy_data(file.value, place, file.name != "file", bool(rest))
                new = f"{word.name}=" * bool(word.name)
                new += f"({file.name}={copy}{word.value[file.end :]})"
            elif word.name.startswith("memorym"):
                new = ""  # A mapped shape cannot be resampled.
            else:
                continue
            line = line[: word.start] + new + line[word.end :]
        return line

    def _copy_data(self, name: str, place: str, binary: bool = False, columns: bool = False) -> str:
        path = self._locate(name)
        if path not in self.data_names:
            content = self._read(path, place)
            if not binary:
                text = decode(content, self._label(path)).rstrip() + "\n"
                if not columns:
                    refuse_decimal_commas(text, self._label(path))
                content = text.encode()
            plain = re.sub(r"[^A-Za-z0-9_.]", "_", path.name)[-60:]
            self.data_names[path] = f"data/{len(self.data) + 1}_{plain}"
            self.data[self.data_names[path]] = content
        return self.data_names[path]

    def _locate(self, name: str, suffix: str = "") -> Path:
        """Find a path as Windows would, in any letter case and with either slash."""
        for variable in sorted(self.variables, key=len, reverse=True):
            value = self.variables[variable].replace("\\", "/")
            name = re.sub(re.escape(variable), value, name, flags=re.IGNORECASE)
        path = self.folder
        for part in Path(name.strip().replace("\\", "/")).parts:
            if not (path / part).exists() and path.is_dir():
                wanted = (part.lower(), part.lower() + suffix)
                matches = sorted(p.name for p in path.iterdir() if p.name.lower() in wanted)
                if matches:
                    self.recased[matches[0]] = None
                    part = matches[0]
            path = path / part
        return path

    def _read(self, path: Path, place: str) -> bytes:
        content = read_bytes(path, place)
        self.hashes[self._label(path)] = sha256(content)
        return content

    def _label(self, path: Path) -> str:
        same_drive = path.drive == self.root.drive
        return Path(os.path.relpath(path, self.root)).as_posix() if same_drive else path.name

    @staticmethod
    def _argument(arguments: list[Token], place: str) -> str:
        if not arguments:
            raise InputError(place, "this command needs a file name. Add one, or remove the line.")
        return arguments[0].value
