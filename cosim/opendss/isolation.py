"""Keep the engine where it cannot take the caller down: on one thread, or in a child process."""

import atexit
import os
import pickle
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from cosim.model.errors import CosimError, EngineError

T = TypeVar("T")

# The child takes its parent's module path, and never the folder that it happens to be in.
_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import _serve; _serve(len(sys.argv) > 1)"
)
_CRASHED = "OpenDSS crashed on this model."
_engine_thread = ThreadPoolExecutor(1, _THREAD := "cosim-opendss")
_idle: list["Child"] = []  # for `apart`
_stand_in: list["Child"] = []  # for `in_turn`, where the engine cannot run in this process


class CrashError(EngineError):
    """The engine killed its process."""


class Child:
    """A Python process that runs tasks until it is closed, or its parent ends."""

    def __init__(self, imports_engine: bool = False) -> None:
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, *["warm"] * imports_engine],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        self._send([str(Path(entry).absolute()) for entry in sys.path])

    def call(self, task: Callable[..., T], *arguments: Any) -> T:
        try:
            self._send((task, arguments))
            answer = pickle.load(self._process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):  # on Windows, a dead pipe is EINVAL
            raise CrashError(_CRASHED) from None
        if isinstance(answer, CosimError):
            raise answer
        return answer

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._process.stdout.close()
        with suppress(OSError):
            self._process.stdin.close()

    def _send(self, value: object) -> None:
        pickle.dump(value, self._process.stdin)
        self._process.stdin.flush()


def apart(task: Callable[..., T], *arguments: Any) -> T:
    """Run a task in a process that ends with it.

    On Linux that is a fork of a child which stays, and has paid for its imports once.
    """
    try:
        child = _idle.pop()
    except IndexError:
        child = Child()
    if not child.is_alive:  # Ctrl-C in a notebook reaches it too
        child.close()
        child = Child()
    can_stay = False
    try:
        if sys.platform != "linux":
            return child.call(task, *arguments)
        answer = pickle.loads(child.call(_forked, task, arguments))
        can_stay = True
    finally:
        _idle.append(child) if can_stay else child.close()
    if isinstance(answer, CosimError):
        raise answer
    return answer


def warm_up() -> None:
    """Start the child that `apart` will want, without waiting for it."""
    _idle.append(Child(imports_engine=True))


def _import_engine() -> None:
    import_module("cosim.opendss.reader.describe")
    import_module("cosim.opendss.scripts.vocabulary").vocabulary()


def _close(children: list[Child]) -> None:
    while children:
        children.pop().close()


atexit.register(_close, _idle)
atexit.register(_close, _stand_in)


def _forked(task: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
    _import_engine()
    reading, writing = os.pipe()
    if not (process := os.fork()):
        try:
            with os.fdopen(writing, "wb") as pipe:
                pickle.dump(_answer(task, arguments), pipe)
            os._exit(0)
        finally:
            os._exit(1)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        answer = pipe.read()
    return pickle.dumps(CrashError(_CRASHED)) if os.waitpid(process, 0)[1] else answer


def in_turn(task: Callable[..., T], *arguments: Any) -> T:
    """Run a task on this process's one engine, however many threads the worker has."""
    if threading.current_thread().name.startswith(_THREAD):
        return task(*arguments)
    return _engine_thread.submit(_on_engine_thread, task, arguments).result()


def _on_engine_thread(task: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    if _may_load_here():
        return task(*arguments)
    if not _stand_in or not _stand_in[0].is_alive:
        _close(_stand_in)
        _stand_in.append(Child())
    return _stand_in[0].call(task, *arguments)


@cache
def _may_load_here() -> bool:
    # If someone else loaded the library, it keeps a pointer to the environment of that moment and
    # reads it when a new thread first enters, which crashes once a variable has been set.
    return "dss_python_backend" not in sys.modules


def _serve(imports_engine: bool) -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # the engine prints, at times
    if imports_engine:
        _import_engine()
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        pickle.dump(_answer(*pickle.load(sys.stdin.buffer)), answers)
        answers.flush()


def _answer(task: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    try:
        return task(*arguments)
    except CosimError as error:
        return error
    except Exception:
        return EngineError(f"The engine's process failed.\n{traceback.format_exc()}")
