"""The one place where a user's bytes become text."""

import codecs
import hashlib
from pathlib import Path

from cosim.model.errors import InputError, suggest

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, place: str) -> bytes:
    """A file's content. `place` is where the file was asked for."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        nearby = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
        remedy = suggest(path.name, nearby, "Correct the path, or add the file.")
        raise InputError(place, f'the file "{path}" does not exist. {remedy}') from None
    except OSError as error:
        raise InputError(
            place, f'"{path}" cannot be read ({error.strerror}). Name a file that you can open.'
        ) from None


def decode(data: bytes, name: str) -> str:
    """Decode by byte-order mark, else as UTF-16, UTF-8 or Windows-1252. Lines end in \\n."""
    encoding = next((e for mark, e in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0\0" if encoding else data.decode("cp1252", errors="replace")
    # Some published models carry a stray NUL; binary files have runs of them.
    if "\0\0" in text.rstrip("\0") or text[:1] == "\0":
        raise InputError(name, "this is not a text file. Save it as plain text or CSV, in UTF-8.")
    # Old Windows tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, place: str) -> str:
    return decode(read_bytes(path, place), path.name)


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
