"""The tasks that run on workers: stretches of time, and the mending of their joins."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from cosim.model.arrays import Floats
from cosim.opendss.model import Circuit, Overlay
from cosim.opendss.stepping import Stepper, stepper
from cosim.simulate.record import Record

_WARM_UP_STEPS = 16
_AGREE_FOR_STEPS = 4
_JOIN_TOLERANCE_PU = 2e-5
_SHORTEST_STEPS = 96
_USUAL_CHUNKS = 16
_MOST_VALUES = 6_000_000  # 24 MB of float32

_resident = threading.local()


@dataclass(frozen=True)
class Chunk:
    """A record, and where the chunk took the step before its first to have ended."""

    record: Record
    entry_state: Floats | None = None
    entry_voltage_pu: Floats | None = None

    def follows(self, before: Record) -> bool:
        if self.entry_state is None or self.entry_voltage_pu is None:
            return True
        apart_pu = np.abs(self.entry_voltage_pu - before.voltage_pu[-1]).max()
        same_state = np.array_equal(self.entry_state, before.state[-1])
        return same_state and not apart_pu > _JOIN_TOLERANCE_PU  # NaN after an unsolved step


def plan_chunks(circuit: Circuit) -> list[range]:
    """Equal stretches that depend on the study alone, so that the workers cannot matter."""
    steps, feeder = circuit.profiles.horizon.steps, circuit.feeder
    values = steps * (len(feeder.meters.names) + len(feeder.branches.names))
    count = max(min(steps // _SHORTEST_STEPS, _USUAL_CHUNKS), -(-values // _MOST_VALUES), 1)
    count = count if count < 4 else count - count % 2
    size = -(-steps // count)
    return [range(start, min(start + size, steps)) for start in range(0, steps, size)]


def run_chunk(circuit: Circuit, overlay: Overlay, steps: range, give_up: bool) -> Chunk | None:
    """Run a stretch from a guessed state. With `give_up`, an unsolved step returns None."""
    with stepper(circuit, overlay) as run:
        entry: tuple[Floats, Floats] | tuple[()] = ()
        if steps.start:
            _start_as_a_serial_run_does(run)
            has_controls = len(run.state) > 0
            for step in range(
                max(steps.start - (_WARM_UP_STEPS if has_controls else 2), 1), steps.start
            ):
                run.solve(step)
            if has_controls:
                entry = (run.state, run.feeder.meters.read_pu(run.volts()))
        record = _record(run, circuit, overlay, steps, give_up)
    return None if record is None else Chunk(record, *entry)


def run_whole(circuit: Circuit, overlay: Overlay, give_up: bool) -> Iterator[Record | None]:
    """Every stretch in turn on one engine, for work that is parallel by design and not by time."""
    with stepper(circuit, overlay) as run:
        for steps in plan_chunks(circuit):
            yield _record(run, circuit, overlay, steps, give_up)


def redo_head(
    circuit: Circuit, overlay: Overlay, steps: range, true_states: Floats, guessed_states: Floats
) -> Record:
    """Run a chunk from the true state until its controls agree with the guessed run.

    `true_states` are those after each of the last steps before the chunk.
    """
    with stepper(circuit, overlay) as run:
        _start_as_a_serial_run_does(run)
        # Retracing the true steps also brings the inverters to where they were.
        for step, state in enumerate(true_states[:-1], start=steps.start - len(true_states) + 1):
            run.restore(state)
            run.solve(step)
        run.restore(true_states[-1])
        record, agreed = Record.blank(run, steps), 0
        for row, step in enumerate(steps):
            record.solve(run, step)
            agreed = agreed + 1 if np.array_equal(record.state[row], guessed_states[row]) else 0
            if agreed == _AGREE_FOR_STEPS:
                record = record.first(row + 1)
                break
    record.reject_off_curve(overlay.design, circuit.profiles)
    return record


def continue_chunk(
    circuit: Circuit, overlay: Overlay, steps: range, give_up: bool, token: str
) -> Chunk | None:
    """Run the next stretch on an engine that has been through all earlier ones.

    The engine is left loaded for the next call. A worker that does not have it catches up.
    """
    left = getattr(_resident, "engine", None)
    if left is not None and left[:2] == (token, steps.start) and left[2].is_loaded:
        run, closer = left[2:]
    else:
        if left is not None:
            left[3].close()
        closer = ExitStack()
        run = closer.enter_context(stepper(circuit, overlay))
        for step in range(steps.start):
            run.solve(step)
    _resident.engine = (token, None, run, closer)
    record = _record(run, circuit, overlay, steps, give_up)
    _resident.engine = (token, steps.stop, run, closer)
    if record is None or steps.stop == circuit.profiles.horizon.steps:
        closer.close()
        _resident.engine = None
    return None if record is None else Chunk(record)


def _start_as_a_serial_run_does(run: Stepper) -> None:
    # The engine builds its load admittances at the first step that it solves, and keeps them.
    run.solve(0)


def _record(
    run: Stepper, circuit: Circuit, overlay: Overlay, steps: range, give_up: bool
) -> Record | None:
    record = Record.blank(run, steps)
    for step in steps:
        if not record.solve(run, step) and give_up:
            return None
    record.reject_off_curve(overlay.design, circuit.profiles)
    return None if give_up and not record.solved.all() else record
