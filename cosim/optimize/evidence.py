"""What OpenDSS has shown the optimiser, and how the optimiser asks for more."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.model.arrays import Bools, Floats, Ints
from cosim.model.candidates import Problem
from cosim.model.connection import Legs
from cosim.model.design import Design
from cosim.model.envelope import Envelope
from cosim.model.feeder import Feeder
from cosim.model.inverter import Control, settled_power
from cosim.model.operating_point import OperatingPoint
from cosim.model.profiles import Profiles
from cosim.network.linear import Response, StepModel, Topology

Probe = Callable[[Design, Sequence[int], Floats], list[OperatingPoint | None]]

_SLOPE_OVER_PU = 1e-3  # wide enough to round the corners of a curve


@dataclass(frozen=True, eq=False)
class Evidence:
    """One design, simulated over the whole horizon."""

    sizes_kw: Floats
    passes: bool
    solved: Bools
    envelope: Envelope
    source_kw: Floats
    state: Floats  # of the feeder's controls, after each step
    losses_kwh: float


def mean_output(problem: Problem, profiles: Profiles) -> Floats:
    """The candidates' output for each kW, averaged over their kinds."""
    return np.mean(
        [profiles.per_kw(kind) for kind in sorted({s.kind for s in problem.sites})], axis=0
    )


class Lineariser:
    """Linear models of the feeder with given sizes built, inverter curves included."""

    def __init__(self, problem: Problem, feeder: Feeder, profiles: Profiles, probe: Probe) -> None:
        self._problem, self._profiles, self._probe = problem, profiles, probe
        self._topology = Topology(feeder, Legs.of([site.connection for site in problem.sites]))
        self._alike: dict[tuple[str, Control, float], list[int]] = defaultdict(list)
        for i, site in enumerate(problem.sites):
            self._alike[site.kind, site.control, site.kva_per_kw].append(i)

    def at(self, sizes_kw: Floats, steps: Ints, state: Floats) -> list[StepModel | None]:
        points = self._probe(self._problem.design(sizes_kw), steps.tolist(), state[steps])
        return [
            None
            if point is None
            else StepModel(self._topology, point, self._response(sizes_kw, point))
            for point in points
        ]

    def _response(self, sizes_kw: Floats, point: OperatingPoint) -> Response:
        voltage_pu = self._topology.legs.voltage_pu(point.volts)
        power = np.zeros((3, len(sizes_kw)), dtype=complex)
        for (kind, control, kva_per_kw), sites in self._alike.items():
            offered_pu = np.array(self._profiles.per_kw(kind)[point.step] / kva_per_kw)
            around_pu = voltage_pu[sites] + _SLOPE_OVER_PU * np.array([[-1], [0], [1]])
            power[:, sites] = kva_per_kw * settled_power(control, offered_pu, around_pu)
        return Response(power[1], sizes_kw * (power[2] - power[0]) / (2 * _SLOPE_OVER_PU))
