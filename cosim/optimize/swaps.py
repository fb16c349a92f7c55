"""Sitings one swap away from a design, ranked by what the quadratic cost promises."""

import numpy as np

from cosim.model.candidates import Problem
from cosim.optimize.blocks.objectives import Cost


def ranked_swaps(
    problem: Problem, cost: Cost, siting: frozenset[int]
) -> list[tuple[float, frozenset[int]]]:
    """(promised cost, siting), best first. Limits are left to whoever tries them."""
    assert cost.curvature is not None
    free = [int(i) for i in np.flatnonzero(cost.sizes_kw) if i not in siting]
    slopes_at_zero = cost.slopes - cost.curvature @ cost.sizes_kw
    at_zero, max_kw = cost.at(0 * cost.sizes_kw), problem.max_kw
    found = []
    for group in problem.groups:
        for leaving in siting.intersection(group.sites):
            for joining in set(group.sites) - siting:
                other = siting - {leaving} | {joining}
                built = [*other, *free]
                curvature, slopes = cost.curvature[np.ix_(built, built)], slopes_at_zero[built]
                kw = np.clip(np.linalg.lstsq(curvature, -slopes)[0], 0, max_kw[built])
                found.append((float(at_zero + slopes @ kw + kw @ curvature @ kw / 2), other))
    return sorted(found, key=lambda pair: pair[0])
