"""Wait for another thread, and still heed Ctrl-C."""

from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")
_HEEDS_EVERY_S = 0.2  # on Windows, Ctrl-C does not end a wait


def waited_for(work: Future[T]) -> T:
    while not wait([work], _HEEDS_EVERY_S).done:
        pass
    return work.result()
