"""Run the kernel on one design: stretches of steps side by side, joined as one serial run."""

from functools import cached_property

import numpy as np
from scipy import sparse

from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.design import Design
from cosim.model.feeder import Branches
from cosim.model.profiles import Profiles
from cosim.powerflow.batched import kernel
from cosim.powerflow.batched.equations import Equations, incidence
from cosim.powerflow.batched.lanes import LANES
from cosim.powerflow.batched.layout import Layout, Workspace
from cosim.powerflow.batched.measuring import Measured, Meters
from cosim.powerflow.batched.stepping import Progress, Rows, Stretches
from cosim.powerflow.batched.units import Units

_USUAL_OVERLOADS = 50_000


class Solver:
    def __init__(self, equations: Equations, design: Design, profiles: Profiles) -> None:
        self.equations, self.network = equations, (network := equations.network)
        counts = (len(network.series.lengths), len(network.legs), len(network.dependences))
        self.units = Units.of(design, profiles, *counts)
        self.layout = Layout.of(equations, self.units)
        self._work, self._progress = self._workspace(), Progress.of(self.layout)
        self._meters: dict[int, Meters] = {}
        self.is_held = np.zeros(len(self.layout.first_state), bool)

    def rows(self, steps: Ints) -> Rows:
        """Not solved as yet."""
        network, count = self.network, len(steps)
        return Rows(
            series=np.hstack([network.series.at(steps), self.units.series.at(steps)]),
            hour_of_day=network.hour_of_day[steps],
            starts_afresh=network.starts_afresh[steps],
            solved=np.zeros(count, bool),
            volts=np.empty((count, self.equations.nodes), complex),
            state=np.zeros((count, len(self.layout.first_state))),
            hunting=np.zeros(count, np.int64),
            clearance=np.zeros(count),
        )

    def solve(
        self,
        rows: Rows,
        start: Ints,
        stop: Ints,
        entry_state: Floats,
        until_agreed: bool = False,
    ) -> None:
        start, stop = np.array([start, stop], np.int64)
        entry_state = np.array(entry_state, float, order="C")
        stretches = Stretches(start, stop, entry_state, self.is_held, until_agreed)
        kernel.solve(self.layout, self._work, self._progress, rows, stretches)

    def in_series(self, steps: Ints, state: Floats) -> Rows:
        """As if one lane had solved them all in turn, starting from `state`.

        Each stretch starts from a guess. One whose guess proves wrong runs again from a better one,
        until it agrees with itself. The first of those is right each time, so this comes to an end.
        """
        rows = self.rows(steps)
        edges = np.unique(np.linspace(0, len(steps), LANES + 1).astype(int))
        start, stop = edges[:-1], edges[1:]
        entry = np.tile(state, (len(start), 1))
        self.solve(rows, start, stop, entry)
        while True:
            better = entry.copy()
            for k in range(1, len(start)):
                # A control that has not moved in a stretch is likely to pass a new state on.
                is_still = (rows.state[start[k - 1] : stop[k - 1]] == entry[k - 1]).all(axis=0)
                better[k] = np.where(is_still, better[k - 1], rows.state[stop[k - 1] - 1])
            if not (again := (better != entry).any(axis=1)).any():
                return rows
            entry = better
            self.solve(rows, start[again], stop[again], entry[again], until_agreed=True)

    def measure(
        self, rows: Rows, branches: Branches, overload_from: float = np.inf
    ) -> tuple[Measured, int]:
        """And how many overloads it lists."""
        count, units = len(rows.solved), self.units.terminals.owners
        if id(branches) not in self._meters:
            self._meters[id(branches)] = self._meters_for(branches)
        meters, ratios = self._meters[id(branches)], branches.turns_ratios
        found = Measured(
            np.array([ratio.at(rows.state.T) for ratio in ratios]).reshape(-1, count).T.copy(),
            np.empty((count, len(meters.per_nominal_v)), np.float32),
            np.empty((count, len(branches.names)), np.float32),
            np.empty((count, len(meters.powers.target)), complex),
            np.empty((count, units), np.float32),
            np.empty(count),
            float(overload_from),
            np.empty((0, 2), np.int32),
            np.empty(0, np.complex64),
        )
        listed = _USUAL_OVERLOADS
        while listed > len(found.overloads):
            at, values = np.empty((listed, 2), np.int32), np.empty(listed, np.complex64)
            found = found._replace(overload_at=at, overloads=values)
            listed = kernel.measure(self.layout, self._measuring, meters, rows, found)
        return found, listed

    def leg_amps(self, series: Floats, across: Complexes) -> Complexes:
        """(case, leg): what the legs draw at a few sets of voltages, for these values of series."""
        work, legs = self._measuring, len(self.layout.legs)
        work.series[: len(series)] = series[:, None]
        work.across[:, 0, : len(across)], work.across[:, 1, : len(across)] = (
            across.real.T,
            across.imag.T,
        )
        kernel.inject(self.layout, work)
        first = self.layout.first_injection + len(self.layout.sources)
        amps = work.slots[first : first + legs, :, : len(across)]
        return (amps[:, 0] + 1j * amps[:, 1]).T

    @cached_property
    def _measuring(self) -> Workspace:
        feeder = self.equations.feeder
        return self._workspace(
            max(len(b.product_node) for b in (feeder.branches, feeder.branches_by_phase))
        )

    def _workspace(self, more_slots: int = 0) -> Workspace:
        series = len(self.network.series.lengths) + len(self.units.series.lengths)
        return Workspace.of(self.layout, series, self.network.controls.weights, more_slots)

    def _meters_for(self, branches: Branches) -> Meters:
        terminals, metered = self.units.terminals, self.network.metered
        own = -incidence(terminals.owner, terminals.owners)
        powers = sparse.block_array([[None, own], [metered, None]]) / 1000
        firsts = len(self.network.legs) + np.searchsorted(
            terminals.owner, np.arange(terminals.owners + 1)
        )
        return Meters.of(self.equations, self.layout, branches, powers, firsts)
