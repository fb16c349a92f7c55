"""What limits a design of sizes alone, from the headroom that each site has left."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cosim.criteria.wording import by_limit
from cosim.model.arrays import Floats
from cosim.model.errors import Note
from cosim.objectives.problem import Problem
from cosim.optimize.sizing.headroom import Headroom
from cosim.optimize.strategies.protocol import Evaluation, SearchReport

HEADROOM_COLUMNS = (
    "round",
    "site",
    "bus",
    "kw",
    "max_kw",
    "headroom_kw",
    "limit",
    "element",
    "time",
)


class HeadroomTables:
    """One for each round that solved at every step."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._tables = problem, dict[int, pd.DataFrame]()
        # Where limits are not all that stops a site, only those that are very near count.
        self._within = np.inf if problem.objective.is_capacity else 0.01

    def add(self, evaluation: Evaluation, sizes_kw: Floats, headroom: Headroom) -> None:
        constraints = evaluation.statistics.constraints
        horizon = evaluation.statistics.profiles.horizon
        rows, protection = [], self._problem.protection
        protected_kw, cuts = protection.headroom_kw(sizes_kw) if protection else (headroom.kw, [])
        for i, site in enumerate(self._problem.sites):
            constraint, when = headroom.constraint[i], horizon.time_of(headroom.step[i])
            binds: tuple[Any, ...] = (None, None, None)
            if protected_kw[i] < headroom.kw[i]:
                binds = (cuts[i].limit_name, cuts[i].element, None)
            elif constraint >= 0:
                binds = (constraints.limit_name[constraint], constraints.element[constraint], when)
            elif constraint < -1 and constraints.source:
                binds = (*constraints.source.names[-2 - constraint], when)
            rows.append(
                (
                    evaluation.round,
                    site.name,
                    site.bus,
                    sizes_kw[i],
                    site.max_kw,
                    min(headroom.kw[i], protected_kw[i]),
                    *binds,
                )
            )
        self._tables[evaluation.round] = pd.DataFrame(rows, columns=HEADROOM_COLUMNS)

    def columns(self, evaluation: Evaluation) -> dict[str, Any]:
        limit, element = next(iter(self._binding(evaluation, self._within)), (None, None))
        headroom_kw = self._table(evaluation)["headroom_kw"].max()
        return {"headroom_kw": headroom_kw, "binding_limit": limit, "binding_element": element}

    def findings(
        self, answer: Evaluation, sizes_kw: Floats, evaluations: Sequence[Evaluation]
    ) -> SearchReport:
        units, remarks, headline = answer.proposal.design.units, [], {}
        if answer.passes and not units:
            remarks.append("Nothing is built: no design that improves on the bare feeder holds")
            headline["reason"] = f"{remarks[0]}."
        if specks := sum(0 < unit.kw < 1 for unit in units):
            remarks.append(f"{specks:,} unit(s) are under 1 kW; set min_kw to rule them out")
        return SearchReport(
            self._limited_by(answer, sizes_kw, evaluations[-1])
            if answer.passes and evaluations
            else [],
            [Note("suspicion", remark) for remark in remarks],
            {"headroom.csv": pd.concat(self._tables.values() or [self._table(answer)])},
            headline,
        )

    def _table(self, evaluation: Evaluation) -> pd.DataFrame:
        return self._tables.get(evaluation.round, pd.DataFrame(columns=HEADROOM_COLUMNS))

    def _binding(self, evaluation: Evaluation, within: float = np.inf) -> list[tuple[str, str]]:
        """(limit, element) pairs, most telling first: the worst failure, or what stops the sites.

        `within` leaves out sites whose headroom is more than that share of their size.
        """
        if not evaluation.passes:
            return (
                [evaluation.statistics.worst_failure] if evaluation.score.verdict == "fail" else []
            )
        sites = self._table(evaluation)
        stopped = sites[sites["kw"] + sites["headroom_kw"] < sites["max_kw"] * (1 - 1e-6)]
        built = stopped[stopped["kw"] > 0]
        if len(built) or np.isfinite(within):
            stopped = built[built["headroom_kw"] / built["kw"] < within]
        pairs = Counter(zip(stopped["limit"], stopped["element"], strict=True))
        return [pair for pair, _ in pairs.most_common()]

    def _limited_by(self, answer: Evaluation, sizes_kw: Floats, last: Evaluation) -> list[str]:
        problem, at_last = self._problem, self._binding(last)
        if not answer.round:
            return by_limit(at_last)

        full = int((sizes_kw >= problem.max_kw * (1 - 1e-6)).sum())
        bounds, is_capped = _bounds_reached(problem, sizes_kw)
        bounds = [f"max_kw at {full} site(s)"] * bool(full) + bounds
        if is_capped:
            return bounds
        found = by_limit(binding := self._binding(answer, self._within))
        if not last.passes and not set(at_last) <= set(binding):
            size = f"{last.proposal.design.installed_kw:,.1f} kW"
            found.append(f"{by_limit(at_last)[0]}, which {size} broke in round {last.round}")
        if not problem.objective.is_maximised and not binding and full < np.count_nonzero(sizes_kw):
            found.append(
                f"{problem.objective_name.removeprefix('min_')}, which larger units would raise"
            )
        return found + bounds


def _bounds_reached(problem: Problem, sizes_kw: Floats) -> tuple[list[str], bool]:
    """Those that groups of sites share, and whether no group could take more."""
    bounds, capped = [], 0
    for group in problem.groups:
        built_kw = sizes_kw[group.sites]
        if np.count_nonzero(built_kw) == group.max_sites and group.max_sites != len(built_kw):
            bounds.append(f"max_sites = {group.max_sites}")
        if group.max_total_kw and built_kw.sum() >= group.max_total_kw * (1 - 1e-4):
            bounds.append(f"max_total_kw = {group.max_total_kw:g}")
        most_kw = problem.sites[group.sites[0]].max_kw * min(
            group.max_sites or np.inf, len(built_kw)
        )
        capped += built_kw.sum() >= min(most_kw, group.max_total_kw or np.inf) * (1 - 1e-4)
    return bounds, capped == len(problem.groups)
