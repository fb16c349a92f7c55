"""The record of a run's rounds, and the choice of the one to write up."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cosim.model.candidates import Problem
from cosim.model.errors import Note, some
from cosim.optimize.headroom import Headroom
from cosim.optimize.search import Proposal
from cosim.results.opening import Results
from cosim.simulate.assess import element_table, extremes, verdict
from cosim.workflows.bench import Bench, Simulation

_HEADROOM_COLUMNS = ("round", "site", "bus", "kw", "max_kw", "headroom_kw", "limit", "element", "time")


@dataclass(frozen=True)
class _Round:
    number: int
    proposal: Proposal
    simulation: Simulation
    headroom: pd.DataFrame
    excess: float  # how far it is from passing


class RoundLog:
    """Keeps the best design that passed or, while none has, the one that came closest."""

    def __init__(self, problem: Problem, bench: Bench) -> None:
        self._problem, self._bench = problem, bench
        self._rows: list[dict[str, Any]] = []
        self._headrooms: list[pd.DataFrame] = []
        self._kept: _Round | None = None
        self._timed_out = False

    @property
    def rounds(self) -> int:
        return len(self._rows)

    def add(self, proposal: Proposal, simulation: Simulation, headroom: Headroom | None, is_best: bool) -> str:
        """Record a round, and return a line about it."""
        tally, checks = simulation.tally, self._bench.case.checks
        number, worst = self.rounds + 1, tally.envelope.overall
        table = self._headroom_table(number, proposal, headroom)
        over = (worst - tally.allowed) / checks.scale
        binding = _binding(table) if tally.passes else []
        limit, element = binding[0] if binding else (None, None)
        if tally.solved.all() and not tally.passes:
            limit, element = checks.limit_name[over.argmax()], checks.element[over.argmax()]
        predicted = extremes(checks.limit_name, proposal.worst)
        self._rows.append(
            {
                "round": number,
                "verdict": verdict(tally),
                "objective": self._objective(simulation),
                "predicted_objective": abs(proposal.cost),
                "installed_kw": tally.design.installed_kw,
                "sites": len(tally.design.units),
                "mip_gap": proposal.mip_gap,
                **{f"predicted_{name}": value for name, value in predicted.items()},
                **extremes(checks.limit_name, worst),
                "failing_hours": tally.any_failing.sum() * tally.profiles.horizon.step_h,
                "unsolved_steps": int((~tally.solved).sum()),
                "headroom_kw": table["headroom_kw"].max(),
                "binding_limit": limit,
                "binding_element": element,
            }
        )
        self._headrooms.append(table)
        self._timed_out |= proposal.timed_out
        excess = float(np.maximum(over, 0).sum()) if tally.solved.all() else np.inf
        self._keep(_Round(number, proposal, simulation, table, excess), is_best)
        outcome = {"pass": "holds", "fail": f"fails {limit} at {element}", "unsolved": "does not solve"}
        losses = f", {tally.losses_kwh:,.1f} kWh lost" * (self._problem.objective == "min_losses")
        return (
            f"Round {number}: {tally.design.installed_kw:,.1f} kW at {len(tally.design.units)} "
            f"site(s){losses}: {outcome[verdict(tally)]}"
        )

    def finish(self, stop_reason: str) -> Results:
        kept, bench = self._kept, self._bench
        # Building nothing is an answer only where the optimiser has found nothing better to try.
        nothing_is_best = stop_reason == "converged" and (kept is None or not kept.simulation.tally.passes)
        if nothing_is_best or (kept and kept.excess == 0 and not self._beats_nothing(kept)):
            kept = None
        simulation = kept.simulation if kept else bench.baseline
        headline: dict[str, Any] = {
            "objective": self._objective(simulation),
            "objective_name": self._problem.objective,
            "mip_gap": kept.proposal.mip_gap if kept else None,
            "rounds": self.rounds,
            "best_round": kept.number if kept else None,
            "stop_reason": stop_reason,
            "time_limit_reached": self._timed_out,
            "limited_by": self._limited_by(kept),
        }
        tally = simulation.tally
        if not tally.passes and tally.solved.all():
            failing = element_table(tally, bench.baseline.tally).query("fails")
            conflicts = [f"{limit} at {some(list(rows['element']))}" for limit, rows in failing.groupby("limit", sort=False)]
            opening = f"No design held in {self.rounds} round(s)"
            if stop_reason == "infeasible":
                headline["verdict"] = "infeasible"
                opening = "No design within the candidates' bounds meets the limits"
            headline["limited_by"] = conflicts
            headline["reason"] = f"{opening}. The closest still breaks {'; '.join(conflicts)}. {self._remedy(stop_reason, failing)}"
        elif stop_reason == "unsolved" and kept is None and tally.solved.all():
            headline["verdict"] = "unsolved"
            headline["reason"] = "OpenDSS could not solve any design that the bounds allow. Lower min_kw, min_sites or min_total_kw."
        tables = {
            "rounds.csv": pd.DataFrame(self._rows, columns=None if self._rows else ["round", "verdict", "objective"]),
            "headroom.csv": pd.concat([t for t in self._headrooms if len(t)] or [pd.DataFrame(columns=_HEADROOM_COLUMNS)]),
        }
        return bench.finish(simulation, headline, tables, self._notes(stop_reason, simulation))

    def _objective(self, simulation: Simulation) -> float:
        tally = simulation.tally
        return tally.losses_kwh if self._problem.objective == "min_losses" else tally.design.installed_kw

    def _beats_nothing(self, kept: _Round) -> bool:
        baseline = self._bench.baseline
        if self._problem.objective == "max_capacity" or not (baseline.tally.passes and self._problem.may_build_nothing):
            return True
        return self._objective(kept.simulation) <= self._objective(baseline)

    def _keep(self, new: _Round, is_best: bool) -> None:
        old = self._kept
        if is_best or old is None or (not old.simulation.tally.passes and new.excess <= old.excess):
            self._kept, new = new, old or new
            if old is None:
                return
        self._bench.discard(new.simulation)

    def _headroom_table(self, number: int, proposal: Proposal, headroom: Headroom | None) -> pd.DataFrame:
        if headroom is None:
            return pd.DataFrame(columns=_HEADROOM_COLUMNS)
        checks, horizon = self._bench.case.checks, self._bench.case.circuit.profiles.horizon
        rows = [
            (number, site.name, site.bus, kw, site.max_kw, more_kw)
            + ((checks.limit_name[check], checks.element[check], horizon.time_of(step)) if check >= 0 else (None,) * 3)
            for site, kw, more_kw, check, step in zip(
                self._problem.sites, proposal.sizes_kw, headroom.kw, headroom.check, headroom.step, strict=True
            )
        ]
        return pd.DataFrame(rows, columns=_HEADROOM_COLUMNS)

    def _limited_by(self, kept: _Round | None) -> list[str]:
        if kept is None:
            return []
        sizes_kw, problem = kept.proposal.sizes_kw, self._problem
        by_limit: dict[str, list[str]] = {}
        is_losses = problem.objective == "min_losses"
        for limit, element in _binding(kept.headroom, only_tight=is_losses):
            by_limit.setdefault(limit, []).append(element)
        found = [f"{limit} at {some(elements)}" for limit, elements in by_limit.items()]
        if full := int((sizes_kw >= problem.max_kw * (1 - 1e-6)).sum()):
            found.append(f"max_kw at {full} site(s)")
        for group in problem.groups:
            built_kw = sizes_kw[group.sites]
            if np.count_nonzero(built_kw) == group.max_sites and group.max_sites != len(built_kw):
                found.append(f"max_sites = {group.max_sites}")
            if group.max_total_kw and built_kw.sum() >= group.max_total_kw * (1 - 1e-4):
                found = [f"max_total_kw = {group.max_total_kw:g}", *(found if len(problem.groups) > 1 else [])]
        if is_losses and not by_limit and full < np.count_nonzero(sizes_kw):
            found.append("losses, which larger units would raise")
        return found

    def _remedy(self, stop_reason: str, failing: pd.DataFrame) -> str:
        if stop_reason != "infeasible":
            return "Raise optimize.max_rounds."
        if not self._bench.baseline.tally.passes:
            return 'The feeder breaks limits without any design: widen the candidates or the limits, or set preexisting = "no_worse".'
        return "Lower min_kw, min_sites or min_total_kw, or widen the limits."

    def _notes(self, stop_reason: str, simulation: Simulation) -> list[Note]:
        findings = {
            "The optimiser ran into its time limit, so a better design may exist": self._timed_out,
            "The loop stopped at max_rounds, so a better design may exist": stop_reason == "max_rounds" and simulation.tally.passes,
            "Nothing is built: no design that improves on the bare feeder was found to hold": simulation.tally.passes and not simulation.tally.design.units,
        }
        return [Note("suspicion", message) for message, applies in findings.items() if applies]


def _binding(headroom: pd.DataFrame, only_tight: bool = False) -> list[tuple[str, str]]:
    """The limits that stop built sites short of their max_kw, most common first."""
    stopped = headroom[(headroom["kw"] + headroom["headroom_kw"] < headroom["max_kw"] * (1 - 1e-6))]
    built = stopped[stopped["kw"] > 0]
    stopped = built if len(built) or only_tight else stopped
    if only_tight:
        stopped = stopped[stopped["headroom_kw"] < 0.01 * stopped["kw"]]
    return [pair for pair, _ in Counter(zip(stopped["limit"], stopped["element"], strict=True)).most_common()]
