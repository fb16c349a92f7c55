"""Find or start the Dask cluster that runs the engine."""

import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Status

from cosim.model.errors import InputError

_LOOPBACK = "127.0.0.1"
_PATIENCE_S = 10
_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
# Ctrl-C reaches the whole process group. The parent takes it, and closes the workers.
_IGNORE_INTERRUPTS = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"


def check_choice(client: Client | None, workers: int | None, scheduler: str | None) -> None:
    if sum(choice is not None for choice in (client, workers, scheduler)) > 1:
        raise InputError(
            "workers", "give only one of a number of workers, a scheduler and a client."
        )
    if workers is not None and workers < 1:
        raise InputError("workers", f"{workers} workers cannot run anything. Give 1 or more.")


@contextmanager
def connected(
    client: Client | None, workers: int | None, scheduler: str | None
) -> Iterator[Client]:
    """The caller's client, which stays open, or one that lasts for the block."""
    if client is not None:
        yield client
        return
    with ExitStack() as stack:
        if scheduler is None:
            cluster = stack.enter_context(local_cluster(workers or CPU_COUNT))
            yield stack.enter_context(Client(cluster, set_as_default=False))
        else:
            yield stack.enter_context(_join(scheduler))


@contextmanager
def local_cluster(workers: int) -> Iterator[LocalCluster]:
    """Single-threaded processes, with every port on loopback and chosen by the system."""
    quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.limit": "1h"}
    with (
        _workers_skip_main(),
        _environment_kept(),
        dask.config.set(quiet),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            memory_limit=0,
            preload=[_IGNORE_INTERRUPTS],
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        try:
            yield cluster
        except KeyboardInterrupt:
            # A worker would finish its task first. It holds nothing that is not safe to lose.
            for nanny in cluster.workers.values():
                nanny.status = Status.closing_gracefully  # or it would start another
                with suppress(AttributeError, TypeError, OSError):  # it has none at the moment
                    os.kill(nanny.pid, signal.SIGTERM)
            raise


def _join(scheduler: str) -> Client:
    try:
        client = Client(scheduler, timeout=_PATIENCE_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            "scheduler",
            f'no Dask scheduler answers at "{scheduler}" ({error}). Start one with '
            "`dask scheduler`, or leave the option out to run on this machine.",
        ) from None
    return client


@contextmanager
def _workers_skip_main() -> Iterator[None]:
    """Keep new processes from running the user's script again, `__main__` guard or none."""
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Dask sets thread counts for its workers in this process's environment, and leaves them."""
    before = {key: os.environ.get(key) for key in dask.config.get(_ENVIRONMENT)}
    try:
        yield
    finally:
        for key, value in before.items():
            if value is None:
                os.environ.pop(key, None)
            else:
                os.environ[key] = value
