"""A balanced feeder from tables, for users who have no OpenDSS model."""

from dataclasses import dataclass

from cosim.model.errors import Note


@dataclass(frozen=True)
class Branch:
    """Ohms are at the second bus. With a `ratio`, it is a transformer tapped at the first."""

    place: str
    buses: tuple[str, str]
    ohms: complex
    zero_sequence_ohms: complex
    charging_siemens: float = 0.0
    rating_kva: float = 0.0  # 0 is none
    is_closed: bool = True
    ratio: float | None = None


@dataclass(frozen=True)
class Attachment:
    """At nominal voltage; a generator's kVA is given, and the others' is drawn."""

    place: str
    kind: str  # "load", "generator" or "shunt"
    bus: str
    kva: complex
    phase: int | None = None


@dataclass(frozen=True)
class Balanced:
    name: str
    kv: dict[str, float]  # by bus, line to line
    sources: dict[str, complex]  # by bus, in pu
    branches: tuple[Branch, ...]
    attachments: tuple[Attachment, ...]
    notes: tuple[Note, ...] = ()
