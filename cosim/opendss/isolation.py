"""Keep the engine where it cannot take the caller down: on one thread, or in a child process."""

import atexit
import os
import pickle
import subprocess
import sys
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from cosim.model.errors import CosimError, EngineError

T = TypeVar("T")

# The child takes its parent's module path, and never the folder that it happens to be in.
_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import _serve; _serve()"
)
_engine_thread = ThreadPoolExecutor(1, "opendss")


class CrashError(EngineError):
    """The engine killed its process."""


class Child:
    """A Python process that runs tasks until it is closed, or its parent ends."""

    def __init__(self) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self._send([str(Path(entry).absolute()) for entry in sys.path])

    def call(self, task: Callable[..., T], *arguments: Any) -> T:
        try:
            self._send((task, arguments))
            answer = pickle.load(self._process.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            raise CrashError("OpenDSS crashed on this model.") from None
        if isinstance(answer, CosimError):
            raise answer
        return answer

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._process.stdout.close()
        with suppress(BrokenPipeError):
            self._process.stdin.close()

    def _send(self, value: object) -> None:
        pickle.dump(value, self._process.stdin)
        self._process.stdin.flush()


def in_turn(task: Callable[..., T], *arguments: Any) -> T:
    """Run a task on this process's one engine, however many threads the worker has."""

    def run() -> T:
        try:
            return _caller()(task, *arguments)
        except CrashError:
            _caller.cache_clear()
            raise

    return _engine_thread.submit(run).result()


@cache
def _caller() -> Callable[..., Any]:
    if "dss_python_backend" not in sys.modules:
        return lambda task, *arguments: task(*arguments)
    # Someone else loaded the library. It keeps a pointer to the environment of that moment and
    # reads it when a new thread first enters, which crashes once a variable has been set.
    child = Child()
    atexit.register(child.close)
    return child.call


def _serve() -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # the engine prints, at times
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        try:
            task, arguments = pickle.load(sys.stdin.buffer)
            answer = task(*arguments)
        except CosimError as error:
            answer = error
        except Exception:
            answer = EngineError(f"The engine's process failed.\n{traceback.format_exc()}")
        pickle.dump(answer, answers)
        answers.flush()
