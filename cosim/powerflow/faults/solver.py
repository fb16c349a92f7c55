"""The currents of all faults at once, by superposition on the impedance matrix Z.

A fault whose legs have the incidence matrix A draws I = (Aᵀ Z A)⁻¹ Aᵀ V from the voltages V before
it, and leaves V - Z A I. Every current during it is therefore linear in V. An inverter's current J
adds Z J to V. A machine is part of Z, since it stands behind its reactance at the voltage V.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from cosim.model.arrays import Complexes, Floats, Ints, Sparse
from cosim.model.connection import Legs
from cosim.model.protection import GeneratingUnit
from cosim.powerflow.faults.network import MOST_LEGS, FaultNetwork, FaultProbe, Faults
from cosim.powerflow.faults.selected_inverse import inverse_entries
from cosim.powerflow.sensitivity import factorised

_VALUES_AT_ONCE = 2_000_000


class FaultSolver:
    """One network, with these machines on it. An inverter's grounding counts as one too."""

    def __init__(
        self, network: FaultNetwork, faults: Faults, machines: Sequence[GeneratingUnit] = ()
    ) -> None:
        self.network, self.faults, self._machines = network, faults, tuple(machines)
        self._last: FaultSolver | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_factors"}

    def with_machines(self, units: Sequence[GeneratingUnit]) -> "FaultSolver":
        """With those among `units`. The last one is kept, since each criterion asks in turn."""
        if not (machines := [unit for unit in units if unit.has_admittance]):
            return self
        if self._last is None or [*map(_key, self._last._machines)] != [*map(_key, machines)]:
            self._last = FaultSolver(self.network, self.faults, machines)
        return self._last

    def currents(self, probe: FaultProbe) -> "FaultCurrents":
        plus, minus = self.faults.plus[probe.fault], self.faults.minus[probe.fault]
        by_leg = probe.legs - self._amps_per_leg_amp(probe.conductors, plus, minus)
        by_volt = np.einsum("rk,rkl->rl", by_leg, self._leg_admittance[probe.fault])
        rows = _across(plus, minus, by_volt, len(self.network.volts))
        if probe.conductors.nnz:
            rows = rows + probe.conductors @ self.network.conductor_admittance
        return FaultCurrents(self, probe, rows)

    def volts_from(self, amps: Complexes, transposed: bool = False) -> Complexes:
        """Z times each column. Nodes run along the first axis, ground first."""
        volts = np.zeros(amps.shape, complex)
        volts[1:] = self._factors.solve(amps[1:].astype(complex), "T" if transposed else "N")
        return volts

    def voltage_drops(self, chosen: Ints) -> Complexes:
        """(node, fault)"""
        plus, minus, volts = self.faults.plus[chosen], self.faults.minus[chosen], self.network.volts
        amps = np.einsum("fkl,fl->fk", self._leg_admittance[chosen], volts[plus] - volts[minus])
        return self.volts_from(_across(plus, minus, amps, len(volts)).T.toarray())

    @cached_property
    def _factors(self) -> SuperLU:
        admittance = self.network.admittance
        if self._machines:
            legs, across = _machine_legs(self._machines, len(self.network.volts))
            admittance = admittance + (across.T @ legs @ across)[1:, 1:]
        return factorised(admittance)

    @cached_property
    def _leg_admittance(self) -> Complexes:
        """(Aᵀ Z A)⁻¹ for each fault."""
        size, ends = len(self.network.volts), np.array([self.faults.plus, self.faults.minus])
        # (end, other end, fault, leg, other leg)
        pairs = size * ends[:, None, :, :, None] + ends[None, :, :, None, :]
        distinct, where = np.unique(pairs, return_inverse=True)
        rows, columns = np.divmod(distinct, size)
        ohms, is_live = np.zeros(len(distinct), complex), (rows > 0) & (columns > 0)
        ohms[is_live] = inverse_entries(self._factors, rows[is_live] - 1, columns[is_live] - 1)
        z = ohms[where].reshape(pairs.shape)
        unused = np.eye(MOST_LEGS) * (self.faults.plus == 0)[:, None]
        return np.linalg.inv(z[0, 0] - z[0, 1] - z[1, 0] + z[1, 1] + unused)

    def _amps_per_leg_amp(self, conductors: Sparse, plus: Ints, minus: Ints) -> Complexes:
        """How each row's conductors answer one amp that is injected across each of its legs."""
        found, entries = np.zeros(plus.shape, complex), conductors.tocoo()
        distinct, number = np.unique(entries.col, return_inverse=True)
        for block in _blocks(len(distinct), len(self.network.volts)):
            sensed = self.network.conductor_admittance[distinct[block]]
            per_amp = self.volts_from(sensed.T.toarray(), transposed=True)
            own = (block.start <= number) & (number < block.stop)
            row, column = entries.row[own], number[own, None] - block.start
            change = per_amp[plus[row], column] - per_amp[minus[row], column]
            np.add.at(found, row, entries.data[own, None] * change)
        return found


@dataclass(frozen=True)
class FaultCurrents:
    """A probe's currents. Each inverter can move each of them by its *swing*, in any direction."""

    solver: FaultSolver
    probe: FaultProbe
    rows: Sparse  # the currents, from the voltages before the fault

    @cached_property
    def phasors(self) -> Complexes:
        """Without the inverters."""
        return self.rows @ self.solver.network.volts

    def swing_a(self, units: Sequence[GeneratingUnit]) -> Floats:
        """Of all the inverters among `units`, each at its own worst angle."""
        total = np.zeros(len(self.probe))
        if not (inverters := [unit for unit in units if unit.fault_pu and not unit.is_machine]):
            return total
        amps = _inverter_amps(inverters, self.solver.network.volts)
        kva = np.array([unit.kva for unit in inverters])
        for block in _blocks(len(inverters), max(self.rows.shape)):
            volts = self.solver.volts_from(amps[:, block].toarray())
            total += np.abs(self.rows @ volts) @ kva[block]
        return total

    def per_kva(self, chosen: Ints, units: Sequence[GeneratingUnit]) -> tuple[Floats, Floats]:
        """(chosen current, unit): the swing for each kVA of inverter, and the rise for a machine's.

        More admittance dY at a machine draws dY times the fault's voltage drop there.
        """
        solver, shape = self.solver, (len(chosen), len(units))
        per_amp = solver.volts_from(self.rows[chosen].T.toarray(), transposed=True)
        is_machine = np.array([unit.is_machine for unit in units])
        swing = np.abs(_inverter_amps(units, solver.network.volts).T @ per_amp).T * ~is_machine
        rise = np.zeros(shape)
        if machines := [unit.scaled(1 / unit.kva) for unit in units if unit.has_admittance]:
            legs, across = _machine_legs(machines, len(per_amp))
            drops = solver.voltage_drops(self.probe.fault[chosen])
            by_leg = (across @ per_amp) * (legs @ (across @ drops))
            firsts = np.cumsum([0, *(len(unit.connection.legs) for unit in machines)])[:-1]
            change, now = np.add.reduceat(by_leg, firsts).T, self.phasors[chosen, None]
            along = (change * np.exp(-1j * np.angle(now))).real
            rise[:, [unit.has_admittance for unit in units]] = np.where(
                np.abs(now) > 1e-3, along, np.abs(change)
            )
        return swing, rise


def _key(machine: GeneratingUnit) -> object:
    return machine.connection.bus.name, machine.connection.legs, machine.kva, machine.response


def _blocks(count: int, length: int) -> Iterator[slice]:
    size = max(_VALUES_AT_ONCE // length, 1)
    return (slice(first, first + size) for first in range(0, count, size))


def _across(plus: Ints, minus: Ints, factors: Any, nodes: int) -> Sparse:
    """Rows that sum factor x (plus - minus) along the second axis."""
    row = np.tile(np.repeat(np.arange(len(plus)), plus.shape[1]), 2)
    values = np.broadcast_to(factors, plus.shape).ravel()
    at = (row, np.r_[plus.ravel(), minus.ravel()])
    return sparse.csr_array((np.r_[values, -values], at), (len(plus), nodes))


def _inverter_amps(units: Sequence[GeneratingUnit], volts: Complexes) -> Sparse:
    """(node, unit) for each kVA. The legs keep the angles of their voltages to one another."""
    legs = Legs.of([unit.connection for unit in units])
    fault_pu = np.array([unit.fault_pu or 0.0 for unit in units])[legs.owner]
    along = np.exp(1j * np.angle(volts[legs.plus] - volts[legs.minus]))
    amps = 1000 * fault_pu * legs.share / legs.nominal_v * along
    by_leg = sparse.csr_array((amps, (np.arange(len(amps)), legs.owner)))
    across = _across(legs.plus[:, None], legs.minus[:, None], 1.0, len(volts))
    return sparse.csc_array(across.T @ by_leg)


def _machine_legs(machines: Sequence[GeneratingUnit], nodes: int) -> tuple[Sparse, Sparse]:
    """The admittance among the machines' legs, and those legs' volts from the nodes'.

    The negative sequence has the reactance of the positive.
    """
    blocks, plus, minus = [], list[int](), list[int]()
    for machine in machines:
        connection, response = machine.connection, machine.response
        bus, legs, leg_v = connection.bus, connection.legs, connection.leg_v
        positive = zero = 1 / response.xdpp_pu if response.xdpp_pu else 0.0
        if len(legs) == 3:
            zero = 1 / response.x0_pu if response.x0_pu else 0.0
        if connection.is_delta:  # as the wye that is equal to it, which can have a ground
            legs, leg_v = tuple((node, 0) for node, _ in legs), leg_v / np.sqrt(3)
        siemens = 1000 * machine.kva / len(legs) / leg_v**2
        blocks.append(
            -1j * siemens * (positive * np.eye(len(legs)) + (zero - positive) / len(legs))
        )
        plus += [bus.index[node] for node, _ in legs]
        minus += [bus.index.get(node, 0) for _, node in legs]
    across = _across(np.c_[plus], np.c_[minus], 1.0, nodes)
    return sparse.csr_array(sparse.block_diag(blocks)), across
