"""The compiled entry points, which are kept on disk after their first use."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from cosim.model import inverter
from cosim.powerflow.batched import iteration, measuring, stepping

_OPTIONS = {"_nrt": False, "error_model": "numpy", "nogil": True}


def _entry(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # there is no folder to keep it in
        return numba.njit(**_OPTIONS)(function)


def _entries(digest: int) -> tuple[Callable[..., Any], ...]:
    """Numba notices a change to this file only, so each closes over a digest of the others."""

    def solve(layout: Any, work: Any, progress: Any, rows: Any, stretches: Any) -> int:
        stepping.solve(layout, work, progress, rows, stretches)
        return digest

    def measure(layout: Any, work: Any, meters: Any, rows: Any, found: Any) -> int:
        return 0 * digest + measuring.measure(layout, work, meters, rows, found)

    def inject(layout: Any, work: Any) -> int:
        iteration.inject(layout, work)
        return digest

    return _entry(solve), _entry(measure), _entry(inject)


def _digest() -> int:
    files = [*sorted(Path(__file__).parent.glob("*.py")), Path(inverter.__file__)]
    return int(hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:12], 16)


solve, measure, inject = _entries(_digest())
