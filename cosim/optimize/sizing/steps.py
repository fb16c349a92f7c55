"""Choose the few steps that are worth a linear model."""

import numpy as np

from cosim.criteria.constraints import ConstraintSet
from cosim.model.arrays import Floats, Ints
from cosim.model.feeder import Feeder
from cosim.model.inverter import FULL_VARS_FROM_PU, NO_VARS_BELOW_PU
from cosim.model.profiles import Profiles
from cosim.objectives.problem import Problem, mean_output
from cosim.simulate.envelope import output_bands
from cosim.simulate.statistics import SimulationStatistics

_MOST_CRITICAL_STEPS = 16
_MOST_NODE_STEPS, _FEWEST_MODELS = 12_000, 3
_NEAR = 1.0  # in `ConstraintSet.scale`
_DEMAND_LEVELS = 3
_FEW_STEPS = 24  # so few all stand for themselves


def sizing_bands(problem: Problem, profiles: Profiles) -> Ints:
    """Each step's band of the candidates' output, by which a simulation keeps its worst values."""
    return output_bands(mean_output(problem, profiles))


def most_steps(feeder: Feeder) -> int:
    """That may have a linear model for their limits."""
    return max(_MOST_NODE_STEPS // len(feeder.node_names), _FEWEST_MODELS)


def covering_steps(
    statistics: SimulationStatistics, allowed: Floats, bands: Ints, count: int
) -> list[int]:
    """A few that stand for all: first that of most export, and then those where most is at stake.

    A step stands for its whole band of output, so a band's second step counts for less.
    """
    envelope, lit = (
        statistics.envelope,
        np.flatnonzero((bands == bands[statistics.solved].max()) & statistics.solved),
    )
    nearness = (envelope.worst - allowed) / statistics.constraints.scale
    band, each = nearness.argmax(axis=0), np.arange(len(allowed))
    stake = np.clip(1 + nearness[band, each] / _NEAR, 0, 1) ** 4 + 10 * (nearness[band, each] > 0)
    by_step = np.bincount(envelope.step[band, each], stake, len(bands)) * (bands > 0)
    found = [int(lit[statistics.source_kw[lit].sum(axis=1).argmin()])]
    while len(found) < count:
        by_step[bands == bands[found[-1]]] /= 4
        by_step[found[-1]] = 0
        if by_step.max() < 0.01:
            break
        found.append(int(by_step.argmax()))
    return found


def steps_at_outputs(output: Floats) -> list[int]:
    """Where an inverter's vars begin, where they are full for the least power, and at the peak."""
    levels = (NO_VARS_BELOW_PU, FULL_VARS_FROM_PU, output.max())
    below = np.where(output < levels[0], output, -1).argmax()
    found = [below, *(np.abs(output - level).argmin() for level in levels[1:])]
    return [int(step) for step in dict.fromkeys(found) if output[step]]


def spanning_steps(statistics: SimulationStatistics, bands: Ints) -> set[int]:
    """The steps of most export and most import in each band of output."""
    found = set()
    for band in np.unique(bands):
        steps = np.flatnonzero((bands == band) & statistics.solved)
        if steps.size:
            source_kw = statistics.source_kw[steps].sum(axis=1)
            found |= {int(steps[source_kw.argmin()]), int(steps[source_kw.argmax()])}
    return found


def critical_steps(
    statistics: SimulationStatistics,
    baseline: SimulationStatistics,
    constraints: ConstraintSet,
    allowed: Floats,
) -> list[int]:
    """Where the constraints that the design bears on came closest to failing, worst first."""
    envelope = statistics.envelope
    nearness = (envelope.worst - allowed) / constraints.scale
    if statistics is not baseline:
        untouched = envelope.worst < baseline.envelope.worst + 1e-3 * constraints.scale
        nearness = np.where(untouched & (nearness <= 0), -np.inf, nearness)
    if statistics.passes:
        nearness[0] = -np.inf  # without output, sizes change nothing
    band = nearness.argmax(axis=0)
    each = np.arange(len(allowed))
    nearness, steps = nearness[band, each], envelope.step[band, each]
    order = np.argsort(-nearness, kind="stable")
    return list(dict.fromkeys(steps[order[nearness[order] > -_NEAR]].tolist()))[
        :_MOST_CRITICAL_STEPS
    ]


def typical_steps(
    baseline: SimulationStatistics, output: Floats, bands: Ints, hours: Floats
) -> dict[int, float]:
    """Steps that stand for all those with output, and how many hours each stands for.

    Steps are sorted into cells by output and demand. Each cell's is the one nearest its mean,
    weighted so that the cell's total output is kept.
    """
    weights: dict[int, float] = {}
    counted = output * hours > 0
    if counted.sum() <= _FEW_STEPS:
        return {int(step): float(hours[step]) for step in np.flatnonzero(counted)}
    demand_kw = baseline.source_kw.sum(axis=1)
    scaled = np.c_[output, demand_kw]
    scaled = scaled / np.maximum(scaled.std(axis=0), 1e-12)
    for band in np.unique(bands[counted]):
        steps = np.flatnonzero((bands == band) & counted)
        by_demand = steps[np.argsort(demand_kw[steps], kind="stable")]
        for cell in np.array_split(by_demand, min(_DEMAND_LEVELS, len(steps))):
            middle = np.average(scaled[cell], axis=0, weights=(output * hours)[cell])
            typical = int(cell[np.linalg.norm(scaled[cell] - middle, axis=1).argmin()])
            weights[typical] = float(hours[cell] @ output[cell] / output[typical])
    return weights
