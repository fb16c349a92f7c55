"""What a result depends on beside its input: cosim's own code, the engine and the solver."""

import platform
from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

from cosim.inputs.text import sha256
from cosim.model.errors import InputError
from cosim.opendss.isolation import in_turn

T = TypeVar("T")
_ON_WORKERS = ("opendssdirect.py", "dss_python_backend", "pyomo", "highspy", "numba")
_OTHERS = ("pvlib", "numpy", "distributed")
_CODE = "cosim's code"


@cache
def recorded_versions() -> Mapping[str, str]:
    versions = {"cosim": version("dss-cosim"), "python": platform.python_version()}
    return versions | {package: version(package) for package in (*_ON_WORKERS, *_OTHERS)}


@cache
def worker_versions() -> Mapping[str, str]:
    """Those that a worker must share with the process that gives it work."""
    package = Path(__file__).parents[1]
    names = sorted(
        path.relative_to(package).as_posix()
        for pattern in ("*.py", "*.toml")
        for path in package.rglob(pattern)
    )
    sources = [(package / name).read_bytes() for name in names if not name.startswith("_bundled")]
    # A checkout on Windows may have other line ends.
    code = sha256(b"".join(sources).replace(b"\r", b""))[:12]
    return {_CODE: code} | {name: version(name) for name in _ON_WORKERS}


def with_versions(expected: Mapping[str, str], task: Callable[..., T], *arguments: Any) -> T:
    """Run a task on this worker's engine. Each task checks, since workers may join at any time."""
    found = worker_versions()
    if others := [name for name in expected if found.get(name) != expected[name]]:
        differences = "; ".join(
            f"{n} is {found.get(n)} there and {expected[n]} here" for n in others
        )
        raise InputError(
            "scheduler",
            f"a worker on {platform.node()} differs from this machine: {differences}. Install the "
            "same versions on both, and start the workers again.",
        )
    return in_turn(task, *arguments)
