"""Run designs over the whole horizon on Dask, in order and in bounded memory."""

import pickle
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from distributed import Client, Future, KilledWorker

from cosim.model.arrays import Floats
from cosim.model.design import Design
from cosim.model.errors import EngineError
from cosim.model.operating_point import OperatingPoint
from cosim.opendss.isolation import in_turn
from cosim.opendss.model import DAMPINGS, Circuit, Overlay, build_overlay
from cosim.opendss.probing import probe
from cosim.simulate.chunks import Chunk, continue_chunk, plan_chunks, redo_head, run_chunk
from cosim.simulate.record import Record

_RETRACED_STEPS = 8
_PROBES_PER_TASK = 10


@dataclass(frozen=True)
class Progress:
    """How far a simulation has come, which is enough to go on from there."""

    level: int  # of damping
    chunks: int = 0
    tail: Record | None = None
    all_solved: bool = True


class Listener(Protocol):
    def add(self, record: Record, progress: Progress) -> None: ...


T = TypeVar("T")
L = TypeVar("L", bound=Listener)


class Simulator:
    """Workers get everything they need from here, and read or write none of the user's files."""

    def __init__(self, client: Client, circuit: Circuit) -> None:
        self.circuit = circuit
        self.chunks = plan_chunks(circuit)
        self.client = client
        self._shared_circuit = self.share(circuit)
        self._damping = 0

    def simulate(
        self, design: Design, listen: Callable[[bool], L], start: Progress | None = None
    ) -> tuple[Overlay, L]:
        """Pass each record, in order, to a listener from `listen`, which is told if it goes on.

        If InvControl does not settle somewhere, the whole horizon starts again with gentler
        steps and a new listener, so that one exported model reproduces every step.
        """
        has_curves = any(unit.control.follows_voltage for unit in design.units)
        for level in range(start.level if start else self._damping, len(DAMPINGS)):
            done = start if start and start.level == level else Progress(level)
            overlay = build_overlay(self.circuit, design, DAMPINGS[level])
            listener, give_up = listen(done is start), has_curves and level < len(DAMPINGS) - 1
            run = self._in_series if self.circuit.feeder.remembers else self._in_parallel
            for record in run(self.share(overlay), give_up, done):
                if record is None:
                    break
                all_solved = done.all_solved and bool(record.solved.all())
                done = Progress(level, done.chunks + 1, record.last(_RETRACED_STEPS), all_solved)
                listener.add(record, done)
            else:
                # Damping that did not help is not worth its time on the next design.
                self._damping = level if done.all_solved else self._damping
                return overlay, listener
        raise AssertionError("the last damping never gives up")

    def probe(
        self, design: Design, steps: Sequence[int], states: Floats
    ) -> list[OperatingPoint | None]:
        """Solve single steps, each from its row of `states`."""
        points: list[OperatingPoint | None] = [None] * len(steps)
        has_curves = any(unit.control.follows_voltage for unit in design.units)
        for damping in DAMPINGS[self._damping :] if has_curves else DAMPINGS[:1]:
            rows = np.flatnonzero([point is None for point in points])
            if not rows.size:
                break
            overlay = self.share(build_overlay(self.circuit, design, damping))
            parts = np.array_split(rows, 2 * -(-len(rows) // (2 * _PROBES_PER_TASK)))
            tasks = [
                (part, self.submit(probe, overlay, [int(steps[i]) for i in part], states[part]))
                for part in parts
                if part.size
            ]
            for part, task in tasks:
                for row, point in zip(part, result_of(task), strict=True):
                    points[row] = point
        return points

    def call(self, task: Callable[..., Any], *arguments: Any) -> Future:
        """Run `task(circuit, damping, *arguments)` on a worker's engine."""
        return self.submit(_unpacked, task, DAMPINGS[self._damping], self.share(arguments))

    def _in_parallel(
        self, overlay: Future, give_up: bool, done: Progress
    ) -> Iterator[Record | None]:
        window = 2 * max(sum(self.client.nthreads().values()), 1) + 1
        waiting: deque[Future] = deque()
        before = done.tail
        for position, steps in enumerate(self.chunks[done.chunks :], start=done.chunks):
            for later in self.chunks[position + len(waiting) : position + window]:
                waiting.append(self.submit(run_chunk, overlay, later, give_up))
            chunk: Chunk | None = result_of(waiting.popleft())
            if chunk is None:
                yield None
                return
            record = chunk.record
            if before is not None and not chunk.follows(before):
                states = (before.state[-_RETRACED_STEPS:], record.state)
                record = record.with_head(
                    result_of(self.submit(redo_head, overlay, steps, *states, priority=1))
                )
            yield None if give_up and not record.solved.all() else record
            before = record

    def _in_series(self, overlay: Future, give_up: bool, done: Progress) -> Iterator[Record | None]:
        token = uuid.uuid4().hex
        where: dict[str, Any] = {}
        for steps in self.chunks[done.chunks :]:
            task = self.submit(continue_chunk, overlay, steps, give_up, token, **where)
            chunk: Chunk | None = result_of(task)
            where = {
                "workers": self.client.who_has([task]).get(task.key) or None,
            }
            where |= {"allow_other_workers": bool(where["workers"])}
            yield None if chunk is None else chunk.record

    def submit(self, task: Callable[..., Any], *arguments: Any, **options: Any) -> Future:
        """Run `task(circuit, *arguments)` on a worker's engine."""
        return self.client.submit(
            in_turn, task, self._shared_circuit, *arguments, pure=False, **options
        )

    def share(self, value: object) -> Future:
        """A task and not scattered data, so that it outlives the worker that held it."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(pickle.loads, pickle.dumps(value), pure=False)


def _unpacked(circuit: Circuit, task: Callable[..., T], damping: float, own: tuple[Any, ...]) -> T:
    return task(circuit, damping, *own)


def result_of(task: Future) -> Any:
    try:
        return task.result()
    except KilledWorker:
        raise EngineError(
            "OpenDSS crashed, or ran out of memory, on every worker that tried this model. "
            "`cosim inspect` may show what is wrong with it."
        ) from None
