"""Do one piece of work for each condition at once, so that short studies fill the workers too."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from distributed import Client

from cosim.simulate.waiting import waited_for
from cosim.workflows.progress import ProgressReporter

T = TypeVar("T")


def side_by_side(
    tasks: Sequence[Callable[[], T]], client: Client, reporter: ProgressReporter, label: str
) -> list[T]:
    """The first task is that of the study as written, which shows its own progress."""
    workers = sum(client.nthreads().values()) if tasks[1:] else 1
    # Each thread only feeds the workers, and gathers what they find.
    pool = ThreadPoolExecutor(max(workers, 1), "cosim-condition")
    try:
        others = [pool.submit(task) for task in tasks[1:]] if workers > 1 else []
        found = [tasks[0]()]
        if not tasks[1:]:
            return found
        with reporter.bar(f"{label}, in each condition", len(tasks)) as advance:
            for k, task in enumerate(tasks[1:]):
                advance(len(found))
                found.append(waited_for(others[k]) if others else task())
        return found
    except BaseException:
        reporter.stop()
        raise
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
