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
from cosim.model.errors import InputError, Note, suggest
from cosim.opendss.confinement import Confinement, with_variables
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
_MOST_NESTED = 40
_MOST = {"lines": 5_000_000, "files read": 50_000, "MB": 2000, "snapshot solves": 500}
_ROOM_TO_SOLVE = "Set maxiterations=100 maxcontroliter=500"


@dataclass(frozen=True)
class PrivateCopy:
    lines: tuple[str, ...]
    origins: tuple[str, ...]  # "Lines.dss, line 12" for each line
    data: Mapping[str, bytes]
    hashes: Mapping[str, str]  # of the user's files, by path from the master's folder
    shapes: ShapeDeclarations
    notes: tuple[Note, ...]


def copy_model(master: Path, place: str, dss: Engine, encoding: str | None) -> PrivateCopy:
    """Follow a master file's redirects. `dss` only supplies keywords and properties."""
    executive = dss.Executive
    copier = _Copier(
        root=master.parent,
        folder=master.parent,
        commands=[executive.Command(i + 1).lower() for i in range(executive.NumCommands())],
        options=[executive.Option(i + 1).lower() for i in range(executive.NumOptions())],
        confinement=Confinement(dss),
        encoding=encoding,
    )
    copier.follow(master, place)
    return copier.finish()


@dataclass
class _Copier:
    root: Path
    folder: Path
    commands: list[str]
    options: list[str]
    confinement: Confinement
    encoding: str | None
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
    counts: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_MOST, 0.0))
    listings: dict[Path, dict[str, str]] = field(default_factory=dict)

    def follow(self, path: Path, place: str) -> None:
        if path.resolve() in self.open_files:
            raise InputError(
                place, f'"{path.name}" redirects to itself, directly or not. Remove this line.'
            )
        if len(self.open_files) == _MOST_NESTED:
            raise InputError(place, f"redirects nest over {_MOST_NESTED} deep. Flatten them.")
        text = decode(self._read(path, place), self._label(path), self.encoding)
        self._count("lines", text.count("\n"), place)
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
        command, arguments = "", words
        if words[0].name in ("", "command"):
            first = with_variables(words[0].value, self.variables)
            command, arguments = expand(first, self.commands), words[1:]
            if command not in self.commands:
                remedy = suggest(command, self.commands, "Correct it, or start a comment with !.")
                raise InputError(place, f'"{first[:40]}" is not an OpenDSS command. {remedy}')
        self.confinement.check(command, arguments, self.variables, place)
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
        elif command in _BUILDING or not command:
            if command == "var":
                for word in arguments:
                    self.variables[word.name] = with_variables(word.value, self.variables)
            self.shapes.read(command, arguments, place)
            self.lines.append((self._with_copied_data(line, words, place), place))
        else:
            self.skipped[command] += 1

    def _take_options(self, command: str, line: str, arguments: list[Token], place: str) -> None:
        kept = []
        position = -1
        for word in arguments:
            # An option without a name is the one after the last.
            option = (
                expand(word.name, self.options) or self.options[(position + 1) % len(self.options)]
            )
            position = self.options.index(option) if option in self.options else -1
            if option == "mode":
                self.in_snapshot = word.value.lower()[:1] == "s"
            elif option == "datapath" and self._locate(word.value).is_dir():
                self.folder = self._locate(word.value)
            if option not in _DROPPED_OPTIONS:
                kept.append(f"{option}=" * (not word.name) + line[word.start : word.end])
        if kept:
            self.lines.append((f"Set {' '.join(kept)}", place))
        if command == "solve" and self.in_snapshot:
            self._count("snapshot solves", 1, place)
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
                if path not in self.listings:
                    self.listings[path] = {
                        p.name.lower(): p.name for p in sorted(path.iterdir(), reverse=True)
                    }
                listing = self.listings[path]
                if match := listing.get(part.lower()) or listing.get(part.lower() + suffix):
                    self.recased[match], part = None, match
            path = path / part
        return path

    def _read(self, path: Path, place: str) -> bytes:
        content = read_bytes(path, place)
        self._count("files read", 1, place)
        self._count("MB", len(content) / 1e6, place)
        self.hashes[self._label(path)] = sha256(content)
        return content

    def _count(self, what: str, more: float, place: str) -> None:
        self.counts[what] += more
        if self.counts[what] > _MOST[what]:
            raise InputError(
                place,
                f"the model has over {_MOST[what]:,} {what}, which is the most. Look for files "
                "that are redirected to again and again.",
            )

    def _label(self, path: Path) -> str:
        same_drive = path.drive == self.root.drive
        return Path(os.path.relpath(path, self.root)).as_posix() if same_drive else path.name

    @staticmethod
    def _argument(arguments: list[Token], place: str) -> str:
        if not arguments:
            raise InputError(place, "this command needs a file name. Add one, or remove the line.")
        return arguments[0].value
