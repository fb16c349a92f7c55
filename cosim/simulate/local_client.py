"""Stand in for a Dask client inside a worker, which then does a whole case by itself."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any


class Deferred:
    """A task that runs when its result is first asked for."""

    key, status = "", "pending"

    def __init__(self, task: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self._work: Callable[[], Any] | None = partial(_run, task, arguments)

    def result(self) -> Any:
        if self._work is not None:
            self._result, self._work = self._work(), None
        return self._result


def _run(task: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    return task(*map(_resolved, arguments))


def _resolved(argument: Any) -> Any:
    if isinstance(argument, list):
        return list(map(_resolved, argument))
    return argument.result() if isinstance(argument, Deferred) else argument


class LocalClient:
    """As much of `distributed.Client` as a `Simulator` uses."""

    def submit(self, task: Callable[..., Any], *arguments: Any, **_: Any) -> Deferred:
        return Deferred(task, arguments)

    def nthreads(self) -> dict[str, int]:
        return {"here": 1}

    def who_has(self, _: object) -> dict[str, Any]:
        return {}


@cache
def local_client() -> LocalClient:
    """One for each process, so that cases in a row share their baseline."""
    return LocalClient()
