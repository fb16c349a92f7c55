"""Where and how much to build."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from cosim.model.arrays import Floats
from cosim.objectives.problem import Problem
from cosim.optimize.blocks.expressions import series


def choice_sites(problem: Problem) -> list[int]:
    """The sites that need a yes-or-no decision beside their size."""
    return [
        i
        for group in problem.groups
        for i in group.sites
        if problem.sites[i].min_kw or (group.max_sites or np.inf) < len(group.sites)
    ]


def add_sizes(model: Any, lower_kw: Floats, upper_kw: Floats) -> None:
    model.size_kw = pyo.Var(
        range(len(lower_kw)), bounds=lambda _, i: (float(lower_kw[i]), float(upper_kw[i]))
    )


def add_totals(model: Any, problem: Problem) -> None:
    model.group_total = pyo.ConstraintList()
    for group in problem.groups:
        if group.min_total_kw or group.max_total_kw is not None:
            total = pyo.quicksum(model.size_kw[i] for i in group.sites)
            model.group_total.add((group.min_total_kw, total, group.max_total_kw))
    model.within_shared_roof = pyo.ConstraintList()
    for sites, roof_kw in problem.roofs:
        model.within_shared_roof.add(pyo.quicksum(model.size_kw[i] for i in sites) <= roof_kw)


def add_siting(
    model: Any, problem: Problem, largest_kw: Floats, excluded: Iterable[frozenset[int]]
) -> None:
    """`largest_kw` is each site's big M. No set in `excluded` may be built in full."""
    sites = choice_sites(problem)
    model.built = pyo.Var(sites, domain=pyo.Binary)
    model.no_size_unless_built = pyo.Constraint(
        sites, rule=lambda m, i: m.size_kw[i] - float(largest_kw[i]) * m.built[i] <= 0
    )
    model.minimum_size_if_built = pyo.Constraint(
        [i for i in sites if problem.sites[i].min_kw],
        rule=lambda m, i: m.size_kw[i] >= problem.sites[i].min_kw * m.built[i],
    )
    model.site_count = pyo.ConstraintList()
    for group in problem.groups:
        if group.sites[0] in model.built and (group.min_sites or group.max_sites):
            count = pyo.quicksum(model.built[i] for i in group.sites)
            model.site_count.add((group.min_sites, count, group.max_sites))
    model.one_model = pyo.ConstraintList()
    for exclusive in problem.mutually_exclusive:
        model.one_model.add(pyo.quicksum(model.built[i] for i in exclusive) <= 1)
    model.siting_not_tried_before = pyo.ConstraintList()
    for siting in excluded:
        model.siting_not_tried_before.add(
            pyo.quicksum(model.built[i] for i in siting) <= len(siting) - 1
        )


def add_least_inverters(model: Any, problem: Problem) -> None:
    """For a model that does not price them."""
    ratios = [(site.kva_range or [site.kva_per_kw])[0] for site in problem.sites]
    model.kva = pyo.Var(range(len(ratios)), bounds=(0, None))
    model.least_inverter = pyo.Constraint(
        range(len(ratios)), rule=lambda m, i: m.kva[i] == ratios[i] * m.size_kw[i]
    )


def counted_sites(problem: Problem) -> list[int]:
    """The sites of several units, each with a least size."""
    return [
        i
        for i, site in enumerate(problem.sites)
        if site.unit_kw and site.min_kw and site.max_kw > site.unit_kw[1]
    ]


def add_counts(model: Any, problem: Problem) -> None:
    sizes = {i: problem.sites[i].unit_kw or (0.0, 0.0) for i in counted_sites(problem)}
    model.unit_count = pyo.Var(
        list(sizes),
        domain=pyo.Integers,
        bounds=lambda _, i: (0, np.ceil(problem.sites[i].max_kw / sizes[i][1] - 1e-9)),
    )
    model.size_of_whole_units = pyo.ConstraintList()
    for i, (least_kw, most_kw) in sizes.items():
        model.size_of_whole_units.add(model.size_kw[i] >= least_kw * model.unit_count[i])
        model.size_of_whole_units.add(model.size_kw[i] <= most_kw * model.unit_count[i])


def add_distance(model: Any, name: str, centre_kw: Floats) -> Any:
    """An expression for the kW added and removed, over all sites, relative to a design."""
    block, sites = pyo.Block(), range(len(centre_kw))
    model.add_component(name, block)
    # These bounds change nothing, but let the dual simplex method start from any basis.
    low_kw, high_kw = np.array([size.bounds for size in model.size_kw.values()]).T - centre_kw
    series(block, "added_kw", len(sites), upper=np.maximum(high_kw, 0.0))
    series(block, "removed_kw", len(sites), upper=np.maximum(-low_kw, 0.0))
    block.move_balance = pyo.Constraint(
        sites,
        rule=lambda b, i: model.size_kw[i] - b.added_kw[i] + b.removed_kw[i] == float(centre_kw[i]),
    )
    return pyo.quicksum(block.added_kw[i] + block.removed_kw[i] for i in sites)
