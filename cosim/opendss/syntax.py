"""OpenDSS script syntax: just enough to follow files and recognise commands."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

_VALUE = r"""(?:"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))+)"""
_TOKEN = re.compile(
    rf"(?P<comment>!|//)|(?P<first>{_VALUE})(?P<equals>\s*=\s*(?P<value>{_VALUE})?)?"
)
_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Token:
    """`name=value`, or a bare value with an empty name."""

    name: str  # in lower case
    value: str  # without its quotes or brackets
    start: int
    end: int


def tokens(line: str) -> list[Token]:
    """The tokens of a line, up to its comment."""
    found = []
    for match in _TOKEN.finditer(line):
        if match["comment"]:
            break
        name, value = (
            (match["first"], match["value"] or "") if match["equals"] else ("", match["first"])
        )
        found.append(Token(name.lower(), _unquoted(value), *match.span()))
    return found


def _unquoted(value: str) -> str:
    closer = _CLOSERS.get(value[:1])
    return value[1:].removesuffix(closer) if closer else value


def code_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines outside /* block comments */, which take whole lines."""
    in_block = False
    for number, line in enumerate(text.split("\n"), start=1):
        line = line.replace("\xa0", " ").strip()
        in_block = in_block or line.startswith("/*")
        if line and not in_block:
            yield number, line
        in_block = in_block and "*/" not in line


def expand(word: str, known: Sequence[str]) -> str:
    """The keyword that OpenDSS takes an abbreviation for: the first that begins with it."""
    word = word.lower()
    if word in known or not word:
        return word
    return next((keyword for keyword in known if keyword.startswith(word)), word)


def quoted(name: str, always: bool = False) -> str:
    """An element or bus name from the feeder, safe to use as one value."""
    if re.fullmatch(r"[\w.\-]+", name) and not always:
        return name
    opener = next(opener for opener in "[\"'({" if _CLOSERS[opener] not in name)
    return f"{opener}{name}{_CLOSERS[opener]}"


def number(value: float) -> str:
    return f"{value:.12g}"


def array(values: Sequence[float]) -> str:
    return f"[{' '.join(map(number, values))}]"
