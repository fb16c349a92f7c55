"""Keep the linear model of a large feeder sparse, by cutting it into *zones* at a few buses.

The voltages at those buses, and the taps, are *states*. Given the states, whatever happens in a
zone depends on its own sites alone. So a limit's row holds a few dozen sites and states, where it
would hold every site, and is still exact. This is the substructuring of structural analysis.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu

from cosim.model.arrays import Floats, Ints, Sparse
from cosim.model.connection import Legs
from cosim.model.feeder import Feeder

_ZONE_COLUMNS = 24
_BUSES_PER_COLUMN = 20  # so that a zone without sites has an end too
_STATE_PU = 0.01  # the unit of a state


class Zones:
    """Unknowns are those of `Sensitivities`."""

    def __init__(self, feeder: Feeder, legs: Legs) -> None:
        number = {name: k for k, name in enumerate(feeder.buses)}
        bus = np.array([number[name.rpartition(".")[0]] for name in feeder.node_names])
        pairs = [
            (number[link.buses[0]], number[b]) for link in feeder.links for b in link.buses[1:]
        ]
        a, b = np.array(pairs, int).reshape(-1, 2).T
        site_bus = bus[legs.plus[np.searchsorted(legs.owner, np.arange(legs.owners))] - 1]
        columns = np.bincount(site_bus, minlength=len(number)) + 1 / _BUSES_PER_COLUMN
        # A regulator's terminals are so stiffly tied that states there would be badly scaled.
        regulated = {regulator.transformer for regulator in feeder.regulators}
        is_stiff = np.zeros(len(number), bool)
        is_stiff[
            [number[b] for link in feeder.links if link.name in regulated for b in link.buses]
        ] = True
        sources = [number[name] for name in feeder.source_buses]
        is_cut = _cut_buses(a, b, sources, columns, 2 * np.bincount(bus), is_stiff)
        self.is_state = np.r_[is_cut[bus], is_cut[bus], np.ones(len(feeder.regulators), bool)]
        base_v = np.array([own.base_v or 1.0 for own in feeder.buses.values()])[bus]
        self.unit = (
            _STATE_PU * np.r_[base_v, base_v, np.ones(len(feeder.regulators))][self.is_state]
        )


def _cut_buses(
    a: Ints, b: Ints, sources: list[int], columns: Floats, states: Ints, is_stiff: np.ndarray
) -> np.ndarray:
    """From the ends of the feeder inwards, cut wherever enough columns have gathered."""
    count = len(columns)
    at = (np.r_[a, np.full(len(sources), count)], np.r_[b, sources])
    graph = sparse.coo_array((np.ones(len(at[0])), at), (count + 1, count + 1))
    order, parent = breadth_first_order(graph, count, directed=False)
    gathered, is_cut = [*columns.tolist(), 0.0], np.zeros(count, bool)
    for bus in order[:0:-1].tolist():
        is_cut[bus] = gathered[bus] >= _ZONE_COLUMNS and not is_stiff[bus]
        gathered[parent[bus]] += states[bus] if is_cut[bus] else gathered[bus]
    # A branch that closes a loop would join two zones.
    is_open = ~is_cut[a] & ~is_cut[b]
    in_tree = is_open & ((parent[a] == b) | (parent[b] == a))
    tree = sparse.coo_array((np.ones(in_tree.sum()), (a[in_tree], b[in_tree])), (count, count))
    zone = connected_components(tree, directed=False)[1]
    is_cut[a[is_open & (zone[a] != zone[b])]] = True
    return is_cut


class Condensed:
    """The solutions x of `matrix` x = `by_site` d, where d is the kW added at each site.

    With z = (d, states), they are x = `basis` z, subject to `balance` z = 0.
    """

    def __init__(self, zones: Zones, matrix: Sparse, by_site: Sparse) -> None:
        inner, states = np.flatnonzero(~zones.is_state), np.flatnonzero(zones.is_state)
        self.sites, matrix, by_site = (
            by_site.shape[1],
            sparse.csr_array(matrix),
            sparse.csr_array(by_site),
        )
        own = sparse.csr_array(
            (zones.unit, (states, np.arange(len(states)))), (matrix.shape[0], len(states))
        )
        causes = sparse.hstack([by_site, -matrix @ own], "csr")
        within = matrix[inner][:, inner]
        zone = connected_components(within, directed=False)[1]
        # No zone affects another, so the k-th column of every zone can share one solve.
        entries = causes[inner].tocoo()
        pairs, pair = np.unique(
            zone[entries.row].astype(np.int64) * causes.shape[1] + entries.col, return_inverse=True
        )
        pair_zone, pair_column = np.divmod(pairs, causes.shape[1])
        first = np.searchsorted(pair_zone, np.arange(zone.max() + 2))
        shared = np.zeros((len(inner), np.diff(first).max()), order="F")
        shared[entries.row, pair - first[pair_zone[pair]]] = entries.data
        solved = splu(sparse.csc_array(within), relax=1, panel_size=1).solve(shared)
        rows, k = np.nonzero(np.arange(shared.shape[1]) < np.diff(first)[zone, None])
        at = (inner[rows], pair_column[first[zone[rows]] + k])
        inside = sparse.csr_array((solved[rows, k], at), causes.shape)
        self.basis = inside + sparse.hstack([sparse.csr_array(by_site.shape), own], "csr")
        balance = sparse.csr_array(matrix[states] @ inside - causes[states])
        largest = abs(balance[:, self.sites :]).max(axis=1).toarray()
        self.balance = sparse.csr_array(sparse.diags_array(1 / largest) @ balance)
        self._by_site = sparse.csc_array(self.balance[:, : self.sites])
        self._factors = splu(sparse.csc_array(self.balance[:, self.sites :]))
        self.site_zone = np.full(self.sites, -1)
        self.site_zone[pair_column[pair_column < self.sites]] = pair_zone[pair_column < self.sites]

    def states_after(self, added_kw: Floats) -> Floats:
        return self._factors.solve(-(self._by_site @ added_kw))

    def through_states(self, rows: Sparse) -> Floats:
        """(row, site): what a kW adds to these rows by way of the states."""
        return -(self._by_site.T @ self._factors.solve(rows[:, self.sites :].T.toarray(), "T")).T

    def states_per_kw(self, sites: Ints) -> Floats:
        return self._factors.solve(-self._by_site[:, sites].toarray())
