"""The tasks that run on workers: chunks of time, their joins, and single steps."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from cosim.model.arrays import Floats
from cosim.opendss.export.circuit import Circuit, DesignScript
from cosim.powerflow.protocol import PowerFlow
from cosim.powerflow.solution import OperatingPoint, Record
from cosim.simulate.power_flows import open_power_flow

_WARM_UP_STEPS = 16
_AGREE_FOR_STEPS = 4
_JOIN_TOLERANCE_PU = 2e-5
_SHORTEST_STEPS = 96
_USUAL_CHUNKS = 16
_MOST_VALUES = 6_000_000  # 24 MB of float32
_WORTH_TWO_VALUES = 500_000

_resident = threading.local()


@dataclass(frozen=True)
class Chunk:
    """A record, and the state and voltages that its warm-up left for the step before it."""

    record: Record
    entry_state: Floats | None = None
    entry_voltage_pu: Floats | None = None

    def follows(self, before: Record) -> bool:
        if self.entry_state is None or self.entry_voltage_pu is None:
            return True
        apart_pu = np.abs(self.entry_voltage_pu - before.voltage_pu[-1]).max()
        same_state = np.array_equal(self.entry_state, before.state[-1])
        return same_state and not apart_pu > _JOIN_TOLERANCE_PU  # NaN after an unsolved step


def recorded_values(circuit: Circuit) -> int:
    feeder = circuit.feeder
    return circuit.profiles.horizon.steps * (
        len(feeder.voltage_points.names) + len(feeder.branches.names)
    )


def plan_chunks(circuit: Circuit) -> list[range]:
    """Equal stretches that depend on the study alone, so that the workers cannot matter."""
    steps, values = circuit.profiles.horizon.steps, recorded_values(circuit)
    count = max(min(steps // _SHORTEST_STEPS, _USUAL_CHUNKS), -(-values // _MOST_VALUES), 1)
    count = max(count, 2) if steps >= _SHORTEST_STEPS and values > _WORTH_TWO_VALUES else count
    count = count if count < 4 else count - count % 2
    size = -(-steps // count)
    return [range(start, min(start + size, steps)) for start in range(0, steps, size)]


def run_chunk(circuit: Circuit, design_script: DesignScript, steps: range) -> Chunk:
    """Run a stretch from a guessed state."""
    with open_power_flow(circuit, design_script) as flow:
        entry: tuple[Floats, Floats] | tuple[()] = ()
        if steps.start:
            _start_as_a_serial_run_does(flow)
            warm_up = _WARM_UP_STEPS if len(flow.state) else 2
            for step in range(max(steps.start - warm_up, 1), steps.start):
                flow.advance(step)
            if len(flow.state):
                entry = (flow.state, flow.voltage_pu())
        return Chunk(flow.record(steps), *entry)


def run_whole(circuit: Circuit, design_script: DesignScript) -> Iterator[Record]:
    """Every stretch in turn on one engine, for work that is parallel by design and not by time."""
    with open_power_flow(circuit, design_script) as flow:
        yield from map(flow.record, plan_chunks(circuit))


def redo_head(
    circuit: Circuit,
    design_script: DesignScript,
    steps: range,
    true_states: Floats,
    guessed_states: Floats,
) -> Record:
    """Run a chunk from the true state until its controls agree with the guessed run.

    `true_states` are those after each of the last steps before the chunk.
    """
    with open_power_flow(circuit, design_script) as flow:
        _start_as_a_serial_run_does(flow)
        # Retracing the true steps also brings the inverters to where they were.
        for step, state in enumerate(true_states[:-1], start=steps.start - len(true_states) + 1):
            flow.restore(state)
            flow.advance(step)
        flow.restore(true_states[-1])
        agrees: list[bool] = []

        def until_they_agree() -> Iterator[int]:
            for step, guessed in zip(steps, guessed_states, strict=True):
                yield step
                agrees.append(np.array_equal(flow.state, guessed))
                if sum(agrees[-_AGREE_FOR_STEPS:]) == _AGREE_FOR_STEPS:
                    return

        return flow.record(steps, until_they_agree()).rows(0, len(agrees))


def continue_chunk(
    circuit: Circuit, design_script: DesignScript, steps: range, token: str
) -> Chunk:
    """Run the next stretch on an engine that has been through all earlier ones.

    The engine is left loaded for the next call. A worker that does not have it catches up.
    """
    left = getattr(_resident, "engine", None)
    if left is not None and left[:2] == (token, steps.start) and left[2].is_loaded:
        flow, closer = left[2:]
    else:
        if left is not None:
            left[3].close()
        closer = ExitStack()
        flow = closer.enter_context(open_power_flow(circuit, design_script))
        for step in range(steps.start):
            flow.advance(step)
    _resident.engine = (token, None, flow, closer)
    record = flow.record(steps)
    _resident.engine = (token, steps.stop, flow, closer)
    if steps.stop == circuit.profiles.horizon.steps:
        closer.close()
        _resident.engine = None
    return Chunk(record)


def operating_points(
    circuit: Circuit, design_script: DesignScript, steps: Sequence[int], states: Floats
) -> list[OperatingPoint | None]:
    """Each step starts from its row of `states`. None marks a step that did not solve."""
    points = []
    with open_power_flow(circuit, design_script) as flow:
        for step, state in zip(steps, states, strict=True):
            flow.restore(state)
            points.append(flow.operating_point(step))
    return points


def _start_as_a_serial_run_does(flow: PowerFlow) -> None:
    # The engine builds its load admittances at the first step that it solves, and keeps them.
    flow.advance(0)
