"""Lay a network out for the kernel: factorised once, with the switched elements' nodes last.

All lanes then share the sparse factors, and each has its own small dense block for its taps and
capacitors. The kernel keeps every phasor of a step in one vector of *slots*.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.model.arrays import Complexes, Floats, Ints, Sparse
from cosim.model.feeder import Feeder
from cosim.powerflow.batched.network import Network

_DEAD_TIE_S = 1e3
_NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Sums(NamedTuple):
    """Sparse rows that are worked out in order, each from any slots into one."""

    target: Ints
    first: Ints
    source: Ints
    factor: Complexes

    @classmethod
    def of(cls, rows: Sparse, targets: Ints, sources: Ints) -> "Sums":
        """`sources` has the slot of each column."""
        rows = sparse.csr_array(rows, dtype=complex, copy=True)
        rows.eliminate_zeros()
        target, first, source = (
            np.asarray(indices, np.uint32)
            for indices in (targets, rows.indptr, sources[rows.indices])
        )
        return cls(target, first, source, rows.data)


@dataclass(frozen=True)
class Equations:
    """Slot 0 is ground, the nodes follow in the order of their elimination, and then conductors."""

    feeder: Feeder
    network: Network

    @property
    def nodes(self) -> int:
        return len(self.feeder.node_names) + 1

    @cached_property
    def fixed_admittance(self) -> Sparse:
        """Conductor amps from node volts, without the switched elements."""
        is_fixed = sparse.diags_array(1.0 * ~self.network.controls.is_switched)
        return sparse.csr_array(is_fixed @ self.feeder.branches.admittance)

    def weights(self, states: Floats) -> Floats:
        """(weight, step), from (step, control)."""
        controls = self.network.controls
        found = np.zeros((controls.weights, len(states)))
        for k, first in enumerate(controls.regulators["weight"]):
            found[first : first + 3] = states[:, k] ** -np.arange(3.0)[:, None]
        for state, first, steps in controls.capacitors[["state", "weight", "steps"]].tolist():
            found[first : first + steps] = states[:, state].astype(int) >> np.c_[:steps] & 1
        return found

    def amps(self, volts: Complexes, states: Floats) -> Complexes:
        """(conductor, step), from (node, step)."""
        terms, found = self.network.controls.terms, self.fixed_admittance @ volts
        by_term = self.weights(states)[terms["weight"]] * volts[terms["node"]]
        np.add.at(found, terms["conductor"], _values(terms)[:, None] * by_term)
        return found

    def switched_admittance(self, state: Floats) -> Sparse:
        terms = self.network.controls.terms
        values = _values(terms) * self.weights(state[None])[terms["weight"], 0]
        at = (terms["conductor"], terms["node"])
        return sparse.csr_array((values, at), self.fixed_admittance.shape)

    def primitive(self, conductors: Ints, state: Floats) -> Complexes:
        """That of one switched element, whose conductors these are."""
        terms, found = self.network.controls.terms, np.zeros((len(conductors),) * 2, complex)
        terms = terms[
            (terms["conductor"] >= conductors[0]) & (terms["conductor"] <= conductors[-1])
        ]
        at = (terms["conductor"] - conductors[0], terms["by_conductor"] - conductors[0])
        np.add.at(found, at, _values(terms) * self.weights(state[None])[terms["weight"], 0])
        return found

    def system(self, state: Floats) -> Sparse:
        """The admittance matrix of the branches and the sources, with ground."""
        conductor_node, sources = self.feeder.branches.conductor_node, self.network.sources
        switched = incidence(conductor_node, self.nodes) @ self.switched_admittance(state)
        at_sources = incidence(sources["node"], self.nodes) @ self.network.source_admittance
        return sparse.csr_array(self._of_fixed + switched + at_sources)

    @cached_property
    def _of_fixed(self) -> Sparse:
        return incidence(self.feeder.branches.conductor_node, self.nodes) @ self.fixed_admittance

    @cached_property
    def switched_nodes(self) -> Ints:
        is_switched = self.network.controls.is_switched
        return np.setdiff1d(self.feeder.branches.conductor_node[is_switched], [0])

    @cached_property
    def _factors(self) -> tuple[Ints, Sparse, Sparse]:
        """The nodes in the order of their elimination, and L and U in that order."""
        last, is_dead = (
            self.switched_nodes - 1,
            np.isin(self.feeder.node_names, self.feeder.dead_nodes),
        )
        matrix = self.system(self.network.controls.first_state)[1:, 1:]
        # A dead node may be tied to nothing.
        matrix += sparse.diags_array(is_dead * (_DEAD_TIE_S + np.abs(matrix.diagonal())))
        # Minimum degree leaves a clique for the end, so the fill on the way there stays small.
        is_last = sparse.csr_array(np.isin(np.arange(len(is_dead)), last)[None].astype(float))
        graph = sparse.csc_array(matrix.astype(bool) + is_last.T @ is_last, dtype=float)
        graph += sparse.diags_array(graph.sum(axis=0) + 1)
        order = np.argsort(splu(sparse.csc_array(graph), "MMD_AT_PLUS_A", **_NO_PIVOTING).perm_c)
        order = np.r_[order[~np.isin(order, last)], last]
        factors = splu(sparse.csc_array(matrix[order][:, order]), "NATURAL", **_NO_PIVOTING)
        if (np.diff(factors.perm_r) != 1).any() or (np.diff(factors.perm_c) != 1).any():
            raise ArithmeticError("The admittance matrix has no factors without pivoting.")
        return order + 1, sparse.csr_array(factors.L), sparse.csr_array(factors.U)

    @cached_property
    def slot(self) -> Ints:
        """Of each node."""
        return np.argsort(np.r_[0, self._factors[0]])

    def forward(self, injections: Sparse, first_slot: int) -> Sums:
        """L y = `injections` @ the currents that stand from `first_slot` on."""
        order, lower, _ = self._factors
        shared = len(order) - len(self.switched_nodes)
        rows = sparse.hstack([injections[order], -sparse.tril(lower, -1, "csr")[:, :shared]])
        slots = np.r_[first_slot + np.arange(injections.shape[1]), 1 : shared + 1]
        return Sums.of(rows, np.arange(1, self.nodes), slots)

    @cached_property
    def backward(self) -> Sums:
        """U x = y in place, once the dense block has been solved."""
        upper, slots = self._factors[2], np.arange(1, self.nodes)
        others = sparse.eye_array(len(slots)) - sparse.triu(upper, 1)
        rows = np.arange(len(slots) - len(self.switched_nodes))[::-1]
        scaled = sparse.csr_array(sparse.diags_array(1 / upper.diagonal()) @ others)
        return Sums.of(scaled[rows], slots[rows], slots)

    @cached_property
    def block(self) -> Complexes:
        """The Schur complement at the switched elements' nodes, without those elements."""
        (_, lower, upper), nodes = self._factors, self.switched_nodes
        last = slice(self.nodes - 1 - len(nodes), None)
        own = self.switched_admittance(self.network.controls.first_state)
        own = incidence(self.feeder.branches.conductor_node, self.nodes) @ own
        return (lower[last, last] @ upper[last, last] - own[nodes][:, nodes]).toarray(order="C")

    def currents(self, conductors: Ints) -> Sums:
        """Their amps, to which the terms of switched elements have yet to be added."""
        return Sums.of(self.fixed_admittance[conductors], self.nodes + conductors, self.slot)


def incidence(nodes: Ints, count: int) -> Sparse:
    """(node, k): 1 at the k-th of `nodes`."""
    return sparse.csr_array(
        (np.ones(len(nodes)), (nodes, np.arange(len(nodes)))), (count, len(nodes))
    )


def _values(terms: np.ndarray) -> Complexes:
    return terms["real"] + 1j * terms["imag"]
