"""Where one command runs and writes, and what it makes of work that it left unfinished."""

import json
import os
import shutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from dask.base import tokenize
from distributed import Client

from cosim.results.folder import check_output, finished_summary, output_folder, staging
from cosim.simulate.chunks import recorded_values
from cosim.simulate.cluster import check_choice, connected
from cosim.simulate.versions import recorded_versions, worker_versions
from cosim.workflows.case import Case
from cosim.workflows.progress import ProgressReporter

Folder = str | os.PathLike[str]
_STORED_BYTES = 3.2  # for each value of four, after compression
_EARLIER_WORK = {
    "kept": "Going on from the work that an earlier run finished.",
    "dropped": "The input has changed since an earlier run broke off, so this one starts afresh.",
}


class AlreadyDoneError(Exception):
    """A batch's case has finished results from the same input."""


@dataclass(frozen=True)
class Job:
    output: Path
    client: Client | None
    workers: int | None
    scheduler: str | None
    reporter: ProgressReporter
    has_report: bool
    is_in_batch: bool = False
    has_margins: bool = False

    @classmethod
    def of(
        cls,
        output: Folder | None,
        client: Client | None,
        workers: int | None,
        scheduler: str | None,
        progress: bool,
        report: bool,
        margins: bool = False,
    ) -> "Job":
        check_choice(client, workers, scheduler)
        where = (output_folder(output), client, workers, scheduler)
        return cls(*where, ProgressReporter(progress), report, has_margins=margins)

    def reading(self) -> AbstractContextManager[object]:
        return self.reporter.bar("Reading the study and its feeder")

    @contextmanager
    def open(self, fingerprint: str, inputs: Sequence[Path]) -> Iterator[tuple[Path, Client]]:
        """Check the output folder, and give a working folder and workers."""
        check_output(self.output, inputs)
        done = finished_summary(self.output) if self.is_in_batch else None
        if done is not None and done.get("fingerprint") == fingerprint:
            raise AlreadyDoneError
        with staging(self.output, fingerprint) as (stage, earlier), ExitStack() as workers:
            with self.reporter.bar("Starting the workers"):
                client = workers.enter_context(connected(self.client, self.workers, self.scheduler))
            if earlier:
                self.reporter.say(_EARLIER_WORK[earlier])
            if not client.nthreads():
                self.reporter.say("Waiting for a worker to join the scheduler.")
            yield stage, client

    def warn_of_room(self, case: Case, simulations: int) -> None:
        """`simulations` is how many are on disk at once."""
        circuit = case.circuit
        others = circuit.profiles.horizon.steps * (4 * len(circuit.customers) + 20)
        needed = _STORED_BYTES * simulations * (recorded_values(circuit) + others)
        there = next(path for path in (self.output, *self.output.parents) if path.exists())
        if needed > (free := shutil.disk_usage(there).free):
            warnings.warn(
                f"This needs about {needed / 1e9:,.1f} GB in {self.output}, and "
                f"{free / 1e9:,.1f} GB are free. Make room, or choose another folder.",
                stacklevel=2,
            )


def fingerprint_of(case: Case, *more: object) -> str:
    """Of all that the results depend on: files, values given in Python, and the software."""
    software = {**recorded_versions(), **worker_versions()}
    # As text where it can be: Dask pickles, and equal strings do not always pickle alike.
    whole = [case.hashes, case.sections, more, software]
    return str(tokenize(json.dumps(whole, default=tokenize)))
