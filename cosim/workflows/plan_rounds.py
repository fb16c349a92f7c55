"""The record of a cost study's rounds, and its write-up."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cosim.model.errors import Note
from cosim.optimize.days import Days
from cosim.optimize.planner import Finding, Plan
from cosim.optimize.setting import Setting
from cosim.results.opening import Results
from cosim.simulate.assess import extremes, verdict
from cosim.simulate.tally import Tally
from cosim.workflows.bench import Bench, Simulation
from cosim.workflows.conclusion import by_limit, no_design
from cosim.workflows.island import IslandRun
from cosim.workflows.linear_models import model_errors


@dataclass(frozen=True)
class PlanRound:
    number: int
    plan: Plan
    simulation: Simulation
    outage: IslandRun | None
    days: pd.DataFrame
    before: Tally  # what the optimiser had last seen
    by_losses: bool

    @property
    def passes(self) -> bool:
        return self.simulation.passes and (self.outage is None or self.outage.passes)

    @property
    def figures(self) -> dict[str, Any]:
        return self.simulation.accounts.figures if self.simulation.accounts else {}

    @property
    def objective(self) -> float | None:
        if self.by_losses and self.figures:
            return self.simulation.tally.losses_kwh
        return self.figures.get("annual_cost")

    @property
    def _years(self) -> float:
        """That the objective covers."""
        return self.simulation.tally.profiles.horizon.years if self.by_losses else 1.0

    @property
    def cost(self) -> float:
        return np.inf if self.objective is None else self.objective / self._years

    @property
    def failure(self) -> tuple[str | None, str | None]:
        """The limit or the goal that fails it worst, and where."""
        tally, accounts = self.simulation.tally, self.simulation.accounts
        if not tally.solved.all():
            return "convergence", None
        if not tally.passes:
            return tally.worst_failure
        if self.figures.get("zero_net_energy") is False:
            return "zero_net_energy", None
        if accounts and accounts.shortfalls:
            return "state_of_charge", None
        return None if self.passes else "islanding", None

    def finding(self) -> Finding:
        tally, accounts, outage = self.simulation.tally, self.simulation.accounts, self.outage
        outside: Any = accounts.charge.first_steps_outside() if accounts and accounts.charge else []
        return Finding(
            self.passes,
            not (accounts and accounts.shortfalls)
            and not (outage and outage.shortfalls)
            and not any(own.failing.any() for own in tally.source_findings),
            tally.envelope,
            np.r_[np.flatnonzero(~tally.solved), outside].astype(int),
            self.cost,
            self.figures.get("net_import_kwh", np.nan) / tally.profiles.horizon.years,
            tally.source_kva,
            *(
                (
                    outage.simulation.tally.envelope.overall,
                    outage.former_loading,
                    float(outage.charge.outside.max(initial=0)),
                )
                if outage
                else ()
            ),
        )

    def row(self) -> dict[str, Any]:
        plan, tally = self.plan, self.simulation.tally
        checks, units = tally.checks, plan.design.units
        limit, element = self.failure
        for check in plan.sized.courses[0].binding[: self.passes]:
            limit, element = checks.limit_name[check], checks.element[check]
        return {
            "round": self.number,
            "verdict": "fail" if tally.passes and not self.passes else verdict(tally),
            "objective": self.objective,
            "predicted_objective": plan.sized.cost * self._years,
            "installed_kw": plan.design.installed_kw,
            "pv_kw": sum(unit.kw for unit in units if unit.kind == "pv"),
            "storage_kwh": sum(unit.kwh for unit in units),
            "upgrades": len(plan.design.upgrades),
            "sites": len(units),
            "inverters": self.simulation.inverters,
            "mip_gap": plan.sized.gap,
            **{f"predicted_{k}": v for k, v in extremes(checks.limit_name, plan.worst).items()},
            **extremes(checks.limit_name, tally.peak),
            "net_import_kwh": self.figures.get("net_import_kwh"),
            "failing_hours": tally.total(tally.any_failing),
            "unsolved_steps": int((~tally.solved).sum()),
            "binding_limit": limit,
            "binding_element": element,
            "sizing_steps": plan.steps,
            "build_s": round(plan.build_s, 1),
            "solve_s": round(plan.solve_s, 1),
        }

    def line(self, label: str) -> str:
        row, (limit, element) = self.row(), self.failure
        generating_kw = sum(unit.kw for unit in self.plan.design.units if unit.kind != "storage")
        parts = [f"{generating_kw:,.1f} kW"]
        parts += [f"{row['storage_kwh']:,.1f} kWh"] * bool(row["storage_kwh"])
        parts += [f"{row['upgrades']} upgrade(s)"] * bool(row["upgrades"])
        shown = "{:,.2f} kWh lost" if self.by_losses else "{:,.0f} a year"
        parts += [] if self.objective is None else [shown.format(self.objective)]
        outcome = "holds" if self.passes else f"fails {limit}" + f" at {element}" * bool(element)
        return f"{label}: {', '.join(parts)}: {outcome}"


class PlanLog:
    """Keeps the cheapest round that passed or, while none has, the last."""

    def __init__(self, bench: Bench, setting: Setting) -> None:
        self._bench, self._setting = bench, setting
        self._rows: list[dict[str, Any]] = []
        self.kept: PlanRound | None = None
        self._latest = bench.baseline.tally
        self._timed_out = False

    @property
    def count(self) -> int:
        return len(self._rows)

    def add(
        self, plan: Plan, simulation: Simulation, outage: IslandRun | None, days: Days
    ) -> PlanRound:
        horizon = self._bench.case.circuit.profiles.horizon
        chosen = [
            (horizon.time_of(run.start), weight, run in [days.runs[d] for d in days.singled_out])
            for run, weight in days.weights().items()
        ]
        table = pd.DataFrame(chosen, columns=["time", "days", "extreme"])
        by_losses = self._setting.problem.objective == "min_losses"
        new = PlanRound(self.count + 1, plan, simulation, outage, table, self._latest, by_losses)
        old, self._latest = self.kept, simulation.tally
        self._rows.append(new.row())
        self._timed_out |= plan.sized.timed_out
        if old is None or not old.passes or (new.passes and new.cost < old.cost):
            self.kept = new
        if old is not None:
            self._bench.discard(old.simulation if self.kept is new else simulation)
        return new

    def confirm(self, simulation: Simulation, outage: IslandRun | None) -> PlanRound:
        """Put the verdict's own simulation in the place of the kept round's."""
        assert self.kept is not None
        self._bench.discard(self.kept.simulation)
        self.kept = replace(self.kept, simulation=simulation, outage=outage)
        self._rows[self.kept.number - 1] = self.kept.row()
        return self.kept

    def without_rounds(self, stop_reason: str, reason: str | None = None) -> Results:
        """The baseline, where no round can start."""
        headline = self._headline(None, stop_reason)
        headline |= {"verdict": stop_reason, "reason": reason} if reason else {}
        rounds = pd.DataFrame(columns=["round", "verdict", "objective"])
        return self._bench.finish(self._bench.baseline, headline, {"rounds.csv": rounds})

    def conclude(self, stop_reason: str) -> Results:
        kept, bench, problem = self.kept, self._bench, self._setting.problem
        assert kept is not None
        simulation, headline = kept.simulation, self._headline(kept, stop_reason)
        tally, units = simulation.tally, kept.plan.design.units
        if kept.passes:
            headline["limited_by"] = self._limited_by(kept)
        elif tally.solved.all() and not tally.passes:
            headline |= no_design(tally, bench.baseline.tally, stop_reason, self.count, problem)
            shortfalls = simulation.accounts.shortfalls if simulation.accounts else []
            headline["reason"] = " ".join([headline["reason"], *shortfalls])
        elif tally.solved.all() and stop_reason == "infeasible":
            headline["verdict"] = "infeasible"

        curtailed = tuple(
            unit.name
            for unit in units
            if unit.kind in ("pv", "wind")
            and unit.schedule_kw is not None
            and (
                unit.schedule_kw < np.minimum(tally.profiles.available_kw(unit), unit.kva) - 1e-3
            ).any()
        )
        findings = {
            "Schedules know the whole study in advance; a real controller must do as well": any(
                unit.schedule_kw is not None for unit in units
            ),
            "Sizes take volt-watt's curtailment as given, so a smaller design may be cheaper": any(
                unit.control.has_volt_watt and kwh > 0
                for unit, kwh in zip(units, tally.curtailed_kwh, strict=True)
            ),
            "Nothing is built: no unit pays for itself": kept.passes and not units,
            "The optimiser ran into its time limit, so a better design may exist": self._timed_out,
            "The loop stopped at max_rounds, so a better design may exist": kept.passes
            and stop_reason == "max_rounds",
        }
        notes = [Note("assumption", text) for text, applies in findings.items() if applies]
        notes += [Note("assumption", "The design relies on curtailing", curtailed)] * bool(
            curtailed
        )
        tables = {"rounds.csv": pd.DataFrame(self._rows)}
        tables |= {} if tally.profiles.horizon.has_scenarios else {"days.csv": kept.days}
        tables |= model_errors(bench, simulation, kept.before)

        if kept.outage is not None:
            return kept.outage.finish(headline, tables, notes)
        return bench.finish(simulation, headline, tables, notes)

    def _headline(self, kept: PlanRound | None, stop_reason: str) -> dict[str, Any]:
        return {
            "objective": kept.objective if kept else None,
            "objective_name": self._setting.problem.objective,
            "mip_gap": kept.plan.sized.gap if kept else None,
            "rounds": self.count,
            "best_round": kept.number if kept else None,
            "stop_reason": stop_reason,
            "time_limit_reached": self._timed_out,
            "limited_by": [],
        }

    def _limited_by(self, kept: PlanRound) -> list[str]:
        checks, sized = self._setting.checks, kept.plan.sized
        found = ["zero net energy"] * (sized.worth_per_kwh > 1e-4) + ["islanding"] * bool(
            kept.outage
        )
        binding = dict.fromkeys(check for course in sized.courses for check in course.binding)
        found += by_limit((checks.limit_name[check], checks.element[check]) for check in binding)
        if checks.source is not None:
            found += by_limit(
                (n, checks.source.element) for n in sized.courses[0].binding_at_source
            )
        if full := int((sized.sizes.kw >= self._setting.problem.max_kw * (1 - 1e-5)).sum()):
            found.append(f"the roof or the largest size at {full} site(s)")
        return found
