"""The power flows and the workers that the cost optimiser may call on."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from cosim.model.arrays import Floats, Ints
from cosim.model.design import Design
from cosim.model.errors import EngineError
from cosim.model.feeder import Upgrade
from cosim.model.operating_point import OperatingPoint
from cosim.model.readings import Readings
from cosim.opendss.model import Circuit, build_overlay
from cosim.opendss.probing import measure
from cosim.optimize.dispatch import Window
from cosim.optimize.program import Answer
from cosim.simulate.tally import Tally
from cosim.workflows.bench import Bench


class BenchNetwork:
    """Controls start from where the `latest` simulation had them."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self.profiles = bench, bench.case.circuit.profiles
        self.latest: Tally = bench.baseline.tally

    def measure(self, design: Design, steps: Ints) -> Readings:
        self._bench.reporter.redraw()
        arguments = (self._states(steps), design, steps)
        return next(self._bench.simulator.each(_measure, [arguments]))

    def typical_point(self, upgrades: Sequence[Upgrade]) -> OperatingPoint:
        """The feeder without units, at a lightly loaded step, midway between import and export."""
        baseline = self._bench.baseline.tally
        solved = np.flatnonzero(baseline.solved)
        steps = solved[np.argsort(np.abs(baseline.source_kw[solved].sum(axis=1)))[:2]]
        points = self._bench.probe(
            Design((), tuple(upgrades)), steps.tolist(), baseline.state[steps]
        )
        if (point := next(filter(None, points), None)) is None:
            raise EngineError("OpenDSS solves the time series, but not its steps one by one.")
        return point

    def solve_all(self, windows: Sequence[Window]) -> list[Answer]:
        arguments = [(self._states(window.scene.stretch.steps), window) for window in windows]
        answers = []
        for answer in self._bench.simulator.each(_schedule, arguments):
            self._bench.reporter.redraw()
            answers.append(answer)
        return answers

    def _states(self, steps: Ints) -> Floats:
        return self.latest.state[np.maximum(steps - 1, 0)]


def _measure(
    circuit: Circuit, damping: float, states: Floats, design: Design, steps: Ints
) -> Readings:
    return measure(circuit, build_overlay(circuit, design, damping), steps, states)


def _schedule(circuit: Circuit, damping: float, states: Floats, window: Window) -> Answer:
    return window.solve(partial(_measure, circuit, damping, states))
