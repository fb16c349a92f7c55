"""Let a command's other processes do their imports while it does its own."""

import atexit
import gc
import os
import sys

_FOR_WORKERS = ["distributed", "cosim.simulate.simulator"]
_OBJECTS_BETWEEN_COLLECTIONS = 10_000
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def preload(has_local_workers: bool) -> None:
    """For the command line only, since it sets how this process starts others."""
    from cosim.opendss.isolation import warm_up
    from cosim.opendss.memory import keep_freed_memory

    # More threads only spin against the workers.
    os.environ.update({name: os.environ.get(name, "1") for name in _ONE_THREAD})
    keep_freed_memory()
    # Python's collector would scan the libraries' objects for a second, and again on leaving.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    warm_up()
    if has_local_workers and sys.platform == "linux":
        from multiprocessing import forkserver

        os.environ["DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"] = "forkserver"
        forkserver.set_forkserver_preload(_FOR_WORKERS)
        forkserver.ensure_running()
