"""How far each bus lies from the source."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from cosim.model.feeder import Feeder

_CLOSED_SWITCH_OHMS = 1e-6


def line_ohms_from_source(feeder: Feeder) -> dict[str, float]:
    """In ohms of line, since many models leave the unit of length out."""
    number = {name: i for i, name in enumerate(feeder.buses)}
    lengths: dict[tuple[int, int], float] = {}
    for link in feeder.links:
        for bus in link.buses[1:]:
            pair = (number[link.buses[0]], number[bus])
            lengths[pair] = min(lengths.get(pair, np.inf), max(link.line_ohms, _CLOSED_SWITCH_OHMS))
    ends = np.array(list(lengths), dtype=np.int32).reshape(-1, 2).T
    graph = sparse.csr_array((list(lengths.values()), tuple(ends)), shape=(len(number),) * 2)
    sources = [number[bus] for bus in feeder.source_buses]
    found = dijkstra(graph, directed=False, indices=sources, min_only=True)
    return dict(zip(number, found.tolist(), strict=True))
