"""Run designs over the whole horizon on Dask, in order and in bounded memory."""

import hashlib
import pickle
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from distributed import Client, Future, KilledWorker

from cosim.model.arrays import Floats
from cosim.model.design import Design
from cosim.model.errors import EngineError
from cosim.opendss.backend.damping import damping_for
from cosim.opendss.export.circuit import Circuit, DesignScript, script_for
from cosim.powerflow.batched.network import Network
from cosim.powerflow.solution import OperatingPoint, Record
from cosim.simulate.chunks import (
    Chunk,
    continue_chunk,
    operating_points,
    plan_chunks,
    recorded_values,
    redo_head,
    run_chunk,
)
from cosim.simulate.power_flows import import_kernel, network_of, search_script_for
from cosim.simulate.versions import with_versions, worker_versions

_RETRACED_STEPS = 8
_PROBES_PER_TASK = 10
_MOST_KEPT_VALUES = 60_000_000  # of a baseline, 240 MB over all workers


@dataclass(frozen=True)
class Progress:
    """How far a simulation has come, which is enough to go on from there."""

    chunks: int = 0
    tail: Record | None = None


class Simulator:
    """Workers get everything they need from here, and read or write none of the user's files."""

    def __init__(self, client: Client, circuit: Circuit) -> None:
        self.circuit = circuit
        self.chunks = plan_chunks(circuit)
        self.client = client
        packed = pickle.dumps(circuit)
        self._digest, self._shared_circuit = hashlib.sha256(packed).digest(), self._send(packed)
        self._reading: Future | None = None
        self.uncovered: tuple[str, ...] = ()  # by the batched power flow

    def start_reading_network(self) -> None:
        self._reading = self._reading or self.submit(network_of, priority=1)

    def read_network(self) -> None:
        """From then on, `search_script_for` chooses the batched power flow if it can."""
        if self.circuit.network is not None or self.uncovered:
            return
        self.start_reading_network()
        self._importing = self.client.submit(import_kernel, pure=False)  # on another worker
        if isinstance(network := result_of(self._reading), tuple):
            self.uncovered = network
        else:
            self.circuit = _with_network(self.circuit, network)
            self._shared_circuit = self.client.submit(
                _with_network, self._shared_circuit, self._reading, pure=False
            )

    def exported(self, design: Design) -> DesignScript:
        """The model for plain OpenDSS, with an InvControl that settles."""
        if not design.has_curves:
            return script_for(self.circuit, design)
        return script_for(self.circuit, design, result_of(self.call(damping_for, design)))

    def simulate(
        self, design_script: DesignScript, done: Progress
    ) -> Iterator[tuple[Record, Progress]]:
        """Each record that is not `done`, in order."""
        run = self._in_series if self.circuit.feeder.stateful else self._in_parallel
        for count, record in enumerate(run(design_script, done), start=done.chunks + 1):
            yield record, Progress(count, record.last(_RETRACED_STEPS))

    def probe(
        self, design: Design, steps: Sequence[int], states: Floats, held: tuple[str, ...] = ()
    ) -> list[OperatingPoint | None]:
        """Solve single steps, each from its row of `states`."""
        if (script := search_script_for(self.circuit, design, held)).is_batched:
            return operating_points(self.circuit, script, steps, states)  # quicker than asking
        design_script = self.share(script)
        rows = np.arange(len(steps))
        parts = np.array_split(rows, 2 * -(-len(rows) // (2 * _PROBES_PER_TASK)) or 1)
        tasks = [
            self.submit(
                operating_points, design_script, [int(steps[i]) for i in part], states[part]
            )
            for part in parts
            if part.size
        ]
        return [point for task in tasks for point in result_of(task)]

    def call(self, task: Callable[..., Any], *arguments: Any) -> Future:
        """Like `submit`, with arguments that Dask is not to look into."""
        return self.submit(_unpacked, task, self.share(arguments))

    def _in_parallel(self, design_script: DesignScript, done: Progress) -> Iterator[Record]:
        window = 2 * max(sum(self.client.nthreads().values()), 1) + 1
        shared, kept = self.share(design_script), self._kept_chunks(design_script)
        waiting: deque[Future] = deque()
        before = done.tail
        for position, steps in enumerate(self.chunks[done.chunks :], start=done.chunks):
            for later in self.chunks[position + len(waiting) : position + window]:
                task = (kept or {}).get(later)
                if task is None or task.status not in ("pending", "finished"):
                    task = self.submit(run_chunk, shared, later)
                if kept is not None:
                    kept[later] = task
                waiting.append(task)
            chunk: Chunk = result_of(waiting.popleft())
            record = chunk.record
            if before is not None and not chunk.follows(before):
                states = (before.state[-_RETRACED_STEPS:], record.state)
                head = self.submit(redo_head, shared, steps, *states, priority=1)
                record = record.with_head(result_of(head))
            yield (before := record)

    def _kept_chunks(self, design_script: DesignScript) -> dict[range, Future] | None:
        """The last baseline stays on the workers, for a sweep or the caller's own loop."""
        is_bare = (
            not design_script.elements
            and design_script.files == script_for(self.circuit, Design()).files
        )
        if not is_bare or recorded_values(self.circuit) > _MOST_KEPT_VALUES:
            return None
        # On the client, so that it ends with that.
        kept = getattr(self.client, "_cosim_baseline", None)
        if kept is None or kept[0] != self._digest:
            kept = self.client._cosim_baseline = (self._digest, {})
        return kept[1]

    def _in_series(self, design_script: DesignScript, done: Progress) -> Iterator[Record]:
        shared, token = self.share(design_script), uuid.uuid4().hex
        where: dict[str, Any] = {}
        for steps in self.chunks[done.chunks :]:
            task = self.submit(continue_chunk, shared, steps, token, **where)
            chunk: Chunk = result_of(task)
            holders = self.client.who_has([task]).get(task.key) or None
            where = {"workers": holders, "allow_other_workers": bool(holders)}
            yield chunk.record

    def submit(self, task: Callable[..., Any], *arguments: Any, **options: Any) -> Future:
        """Run `task(circuit, *arguments)` on a worker's engine."""
        whole = (worker_versions(), task, self._shared_circuit, *arguments)
        return self.client.submit(with_versions, *whole, pure=False, **options)

    def share(self, value: object) -> Future:
        """A task and not scattered data, so that it outlives the worker that held it."""
        return self._send(pickle.dumps(value))

    def _send(self, packed: bytes) -> Future:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(pickle.loads, packed, pure=False)


def _with_network(circuit: Circuit, network: Network) -> Circuit:
    return replace(circuit, network=network)


def _unpacked(circuit: Circuit, task: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return task(circuit, *arguments)


def result_of(task: Future) -> Any:
    try:
        return task.result()
    except KilledWorker:
        raise EngineError(
            "OpenDSS crashed, or ran out of memory, on every worker that tried this model. "
            "`cosim inspect` may show what is wrong with it."
        ) from None
