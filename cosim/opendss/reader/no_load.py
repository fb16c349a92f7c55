"""The circuit with its loads and DER taken off, which shows what is energised and grounded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.model.arrays import Bools, Complexes, Ints, Sparse
from cosim.opendss.engine import Engine, each, node_vector, system_admittance
from cosim.opendss.reader.wiring import CONVERTERS
from cosim.opendss.syntax import quoted
from cosim.powerflow.sensitivity import factorised

# Effectively grounded systems have a ratio near 1; ungrounded ones, hundreds or more.
_UNGROUNDED_RATIO = 10.0


@dataclass(frozen=True)
class NoLoad:
    volts: Complexes  # by node index
    admittance: Sparse
    factors: Sparse  # of that matrix
    row: Ints  # node index -> row of that matrix, or -1

    def by_node_index(self) -> Sparse:
        """The admittance matrix in the feeder's order of nodes, without ground."""
        kept = np.flatnonzero(self.row[1:] >= 0)
        shape = (len(self.row) - 1, self.admittance.shape[0])
        order = sparse.csr_array((np.ones(len(kept)), (kept, self.row[1:][kept])), shape)
        return order @ self.admittance @ order.T

    def floats(self, pairs: Sequence[tuple[int, int]]) -> Bools:
        """For each pair of phase nodes: is the way to ground much harder than between them?"""
        if not pairs:
            return np.zeros(0, dtype=bool)
        size = self.factors.shape[0]
        found = []
        for block in np.array_split(self.row[np.array(pairs)], -(-len(pairs) // 100)):
            a, b, columns = block[:, 0], block[:, 1], np.arange(len(block))
            injected = np.zeros((size, 2 * len(block)), dtype=complex)
            injected[a, 2 * columns] = injected[b, 2 * columns + 1] = 1
            z = self.factors.solve(injected)
            z_aa, z_ab, z_bb = z[a, 2 * columns], z[b, 2 * columns], z[b, 2 * columns + 1]
            found.append(abs(z_aa) > _UNGROUNDED_RATIO * abs(z_aa + z_bb - 2 * z_ab))
        return np.concatenate(found)


def solve_no_load(dss: Engine, node_names: Sequence[str]) -> NoLoad:
    """Strips the circuit for good, and so comes last. Stripping may reorder the nodes."""
    dss.Text.Command("Set controlmode=off")
    disable(dss, [name for kind in CONVERTERS for name in each(dss, kind)])
    # Capacitors and raised taps can lift an unloaded feeder by a third, and hide its nominal.
    disable(dss, [name for name in each(dss, "Capacitor") if not any(_far_end(dss))])
    for name in list(each(dss, "Transformer")):
        dss.Transformers.Name(name.partition(".")[2])
        for winding in range(dss.Transformers.NumWindings()):
            dss.Transformers.Wdg(winding + 1)
            dss.Transformers.Tap(1.0)
    return solve_stripped(dss, node_names)


def disable(dss: Engine, names: Sequence[str]) -> None:
    for name in names:
        dss.Text.Command(f"Disable {quoted(name)}")


def solve_stripped(dss: Engine, node_names: Sequence[str]) -> NoLoad:
    """A circuit that has only sources and impedances left."""
    dss.Text.Command("MakeBusList")
    dss.Solution.SolveDirect()  # assembles the matrix
    rows = {name.lower(): i for i, name in enumerate(dss.Circuit.YNodeOrder())}
    row = np.array([-1, *(rows.get(name, -1) for name in node_names)])
    factors = factorised(admittance := system_admittance(dss))
    dss.YMatrix.ZeroInjCurr()
    dss.YMatrix.GetSourceInjCurrents()
    amps = node_vector(dss, dss.YMatrix.IVector())[1:]
    if factors is None:
        return NoLoad(np.full(len(row), np.nan), admittance, None, row)
    return NoLoad(np.append(factors.solve(amps), 0)[row], admittance, factors, row)


def _far_end(dss: Engine) -> Ints:
    """The nodes of the active element's second terminal, which are ground for a shunt."""
    return dss.CktElement.NodeRef()[dss.CktElement.NumConductors() :]
