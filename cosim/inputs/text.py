"""The one place where a user's bytes become text."""

import codecs
import hashlib
import stat
from pathlib import Path

from cosim.model.errors import InputError, suggest

MOST_MB = 500
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, place: str, most_mb: int = MOST_MB) -> bytes:
    """A file's content. `place` is where the file was asked for."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):  # a pipe or a device may never end
            raise InputError(place, f'"{path}" is not a plain file. Name a file.')
        if status.st_size > most_mb * 1e6:
            raise InputError(
                place,
                f'"{path.name}" has {status.st_size / 1e6:,.0f} MB, and the most is {most_mb}. '
                "Keep only what the study needs.",
            )
        return path.read_bytes()
    except FileNotFoundError:
        nearby = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
        remedy = suggest(path.name, nearby, "Correct the path, or add the file.")
        raise InputError(place, f'the file "{path}" does not exist. {remedy}') from None
    except ValueError:
        raise InputError(place, f"{str(path)!r} cannot be a path. Correct it.") from None
    except OSError as error:
        raise InputError(
            place, f'"{path}" cannot be read ({error.strerror}). Name a file that you can open.'
        ) from None


def decode(data: bytes, name: str, legacy: str | None = None) -> str:
    """Decode as Unicode, or else as `legacy`, by default Windows-1252. Lines end in a line feed."""
    encoding = _encoding(data)
    if legacy and not is_unicode(data):
        try:
            text = data.decode(legacy)
        except UnicodeDecodeError:
            raise InputError(name, f'it is not in "{legacy}". Correct its encoding.') from None
    else:
        text = data.decode(encoding, errors="cosim_cp1252" if "8" in encoding else "replace")
    # Some published models carry a stray NUL; binary files have runs of them.
    if "\0\0" in text.rstrip("\0") or text[:1] == "\0":
        raise InputError(name, "this is not a text file. Save it as plain text or CSV, in UTF-8.")
    # Old Windows tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def is_unicode(data: bytes) -> bool:
    try:
        data.decode(_encoding(data))
    except UnicodeDecodeError:
        return False
    return True


def _encoding(data: bytes) -> str:
    head = data[:2000]
    unmarked = "utf-8"
    if head.count(0) > len(head) // 4:
        unmarked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), unmarked)


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("cosim_cp1252", _as_cp1252)


def read_text(path: Path, place: str, most_mb: int = MOST_MB) -> str:
    return decode(read_bytes(path, place, most_mb), path.name)


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
