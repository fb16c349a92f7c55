"""How a solved power flow changes with the currents that are injected into it.

The unknowns are the changes in the real and imaginary part of every node voltage, and in every
tap. The equations are the current balance at every node, and one for each regulator. Since they
come from the admittance matrix, meshes, delta and split-phase need no case of their own.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from cosim.model.arrays import Complexes, Floats, Sparse
from cosim.model.connection import Legs
from cosim.model.feeder import Feeder
from cosim.powerflow.monitors import Monitors
from cosim.powerflow.regulators import regulator_rows, tap_effects
from cosim.powerflow.solution import OperatingPoint

_MOST_TABULATED = 1500  # units; past that a sparse solve is quicker than the table


class Topology:
    """The selection matrices that every step of a feeder shares."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.nodes, self.taps = len(feeder.node_names), len(feeder.regulators)
        # Complex node voltage changes, ground first, from the real unknowns.
        eye = sparse.eye_array(self.nodes + 1, self.nodes, k=-1)
        no_taps = sparse.csr_array((self.nodes + 1, self.taps))
        self.node_change = sparse.hstack([eye, 1j * eye, no_taps], format="csr")
        self.tap_change = sparse.eye_array(
            self.taps, 2 * self.nodes + self.taps, k=2 * self.nodes, format="csr"
        )
        pick, points = sparse.eye_array(self.nodes + 1, format="csr"), feeder.voltage_points
        self.voltage_change = (pick[points.plus] - pick[points.minus]) @ self.node_change
        self.conductor_nodes = pick[feeder.branches.conductor_node]
        self.conductor_change = self.conductor_nodes @ self.node_change
        self.product_change = self.node_change[feeder.branches.product_node]
        # What leaves a source's bus on each phase is what that source gives.
        buses = [feeder.buses[name] for name in feeder.supply_points]
        on_phase = np.zeros((3 * len(buses), self.nodes + 1))
        for k, bus in enumerate(buses):
            for phase in bus.phases:
                on_phase[3 * k + (phase - 1) % 3, bus.index[phase]] = 1
        self.source_nodes = sparse.csr_array(on_phase[:, 1:])
        self.source_conductors = sparse.csr_array(on_phase[:, feeder.branches.conductor_node])
        # Dead nodes may be tied to nothing, which would make the equations singular.
        dead = np.isin(feeder.node_names, feeder.dead_nodes)
        self.dead_ties = (sparse.diags_array(np.r_[0, dead].astype(float)) @ self.node_change)[1:]


class Sensitivities:
    """The full Jacobian at one operating point, factorised.

    With V = e + jf and taps t, the unknowns x = (Δe, Δf, Δt) solve, at each node,
    (∂I/∂e) Δe + (∂I/∂f) Δf + (∂I/∂t) Δt - feedback x = ΔI.

    While `regulating`, a regulator that is within its band holds its voltage, unless it is
    `held`; other taps stand still. `feedback` gives the amps that inverter curves add, from the
    unknowns. Each `..._change` gives that quantity from the unknowns.
    """

    def __init__(
        self,
        topology: Topology,
        point: OperatingPoint,
        regulating: bool,
        feedback: Sparse | None = None,
        held: Collection[str] = (),
    ) -> None:
        self.topology, self.point = topology, point
        feeder, branches, volts = topology.feeder, topology.feeder.branches, point.volts
        self.admittance, by_tap = tap_effects(feeder, point)
        self.amps = amps = self.admittance @ volts
        self.amp_change = self.admittance @ topology.node_change + by_tap @ topology.tap_change
        conjugate = self.amp_change.conj()
        self.power_change = scaled_rows(np.conj(amps), topology.conductor_change) + scaled_rows(
            volts[branches.conductor_node], conjugate
        )
        at, turns = branches.product_conductor, np.ones(len(branches.product_node))
        for ratio in branches.turns_ratios:
            turns[ratio.products] *= ratio.at(point.taps)
        self.product_change = scaled_rows(
            turns * np.conj(amps[at]), topology.product_change
        ) + scaled_rows(turns * volts[branches.product_node], conjugate[at])
        self.source_change = topology.source_conductors @ self.power_change

        by_taps = (topology.conductor_nodes.T @ by_tap)[1:]
        balance = sparse.hstack([point.di_dv_real, point.di_dv_imag, by_taps]) + topology.dead_ties
        balance = balance if feedback is None else balance - feedback
        holding = topology.tap_change
        self.off_middle: Floats = np.zeros(topology.taps)
        self.half_band: Floats = np.zeros(topology.taps)
        if regulating:
            holding, self.off_middle, self.half_band = regulator_rows(
                feeder,
                volts,
                amps,
                topology.node_change,
                self.amp_change,
                topology.tap_change,
                held,
            )
        self.matrix = sparse.vstack([balance.real, balance.imag, holding], format="csc")
        # A feeder's factors have no dense parts, for which the defaults would set room aside.
        self.factors = splu(self.matrix, relax=1, panel_size=1)

    @cached_property
    def per_set_point(self) -> Floats:
        """The unknowns, for 1 pu more on the set point of each regulator."""
        return self.factors.solve(self.topology.tap_change.T.toarray())

    @cached_property
    def by_tap(self) -> Floats:
        """The unknowns for a move of each tap, with the others still."""
        return self.per_set_point @ np.linalg.pinv(self.topology.tap_change @ self.per_set_point)

    def unknowns_for(self, amps: Complexes) -> Floats:
        """For amps into each node, without ground."""
        no_taps = np.zeros((self.topology.taps, *amps.shape[1:]))
        return self.factors.solve(np.concatenate([amps.real, amps.imag, no_taps]))

    def solve(self, amps: Complexes) -> Complexes:
        """The change in node volts, likewise."""
        return (self.topology.node_change @ self.unknowns_for(amps))[1:]

    @cached_property
    def source_relief(self) -> Sparse:
        """The volt-amps that a source is spared, from conjugate amps injected at its bus."""
        return self.topology.source_nodes @ sparse.diags_array(self.point.volts[1:])

    def of_monitors(self, monitors: Monitors) -> tuple[Complexes, Sparse, Sparse]:
        """Their phasors; and their change from the unknowns, and from the conjugate amps."""
        point, sources = self.point, len(self.point.source_kva)
        signals = monitors.signals(point.volts, self.amps, point.taps, point.source_kva)
        rows = sparse.csr_array(monitors.derivative(signals))
        changes = [
            self.topology.node_change,
            self.amp_change,
            self.power_change,
            self.product_change,
            self.source_change,
        ]
        by_unknowns = rows @ sparse.vstack(changes, format="csr")
        return monitors.read(signals), by_unknowns, -rows[:, -sources:] @ self.source_relief


def factorised(admittance: Sparse) -> SuperLU | None:
    """The admittance matrix alone, which leaves out how loads answer. None if it has a NaN."""
    if not np.isfinite(admittance.data).all():
        return None
    # Only a trace of leakage keeps a dead island from being singular.
    leakage = sparse.diags_array(1e-12 + 1e-14 * np.abs(admittance.diagonal()))
    return splu(sparse.csc_array(admittance + leakage))


def terminal_matrices(legs: Legs, volts: Complexes) -> tuple[Sparse, Sparse]:
    """Node amps from each unit's conjugate kVA; and its rise in pu, as Re(rows @ node volts).

    On each leg, ΔI = conj(share ΔS / V), and Δ|V| = Re(conj(V) ΔV) / |V|.
    """
    across = volts[legs.plus] - volts[legs.minus]
    at = (np.r_[legs.plus, legs.minus], np.tile(legs.owner, 2))

    def by_node(weights: np.ndarray) -> Sparse:
        return sparse.csr_array((np.r_[weights, -weights], at), (len(volts), legs.owners))[1:]

    along = np.exp(-1j * np.angle(across)) / legs.nominal_v
    return by_node(1000 * legs.share / np.conj(across)), by_node(legs.share * along).T


class TerminalSensitivity:
    """How the voltage that each unit sees follows the power of all, which steers their curves.

    `network` is the full Jacobian, or a `factorised` admittance matrix.
    """

    def __init__(self, legs: Legs, volts: Complexes, network: Sensitivities | SuperLU) -> None:
        self._amps, self._seen = terminal_matrices(legs, volts)
        self._network, self._solves = network, 0
        self._table: Floats | None = None

    def rise(self, kva: Complexes) -> Floats:
        if self._table is not None:
            return self._table @ kva.view(float).astype(np.float32)
        self._solves += 1
        # A table costs solves for each unit, so a few single steps do without.
        if 4 * self._solves > len(kva) and len(kva) <= _MOST_TABULATED:
            blocks = (self._amps[:, k : k + 32].toarray() for k in range(0, len(kva), 32))
            slopes = np.hstack([self._slopes(amps) for amps in blocks])
            self._table = np.ascontiguousarray(slopes, np.complex64).view(np.float32)
        return (self._seen @ self._network.solve(self._amps @ np.conj(kva))).real

    def _slopes(self, amps: Complexes) -> Complexes:
        """pu for each kW, plus j times that for each kvar."""
        by_kw = self._seen @ self._network.solve(amps)
        if isinstance(self._network, Sensitivities):  # loads answer a turned current differently
            return by_kw.real + 1j * (self._seen @ self._network.solve(-1j * amps)).real
        return by_kw

    def loop_gain(self, kva_per_pu: Complexes) -> float:
        """The most by which curves of these slopes answer their own effect, by power iteration."""
        mode: Floats = np.ones(len(kva_per_pu))
        for _ in range(12):
            answer = self.rise(kva_per_pu * mode)
            gain = float(np.abs(answer).max())
            mode = answer / (gain or 1.0)
        return gain


def scaled_rows(by_row: np.ndarray, matrix: Sparse) -> Sparse:
    scaled = sparse.csr_array(matrix)
    data = scaled.data * np.repeat(by_row, np.diff(scaled.indptr))
    return sparse.csr_array((data, scaled.indices, scaled.indptr), shape=scaled.shape)
