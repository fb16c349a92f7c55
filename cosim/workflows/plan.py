"""The loop for `min_cost`: size, schedule, simulate, and feed back."""

import numpy as np

from cosim.inputs.study import source_of
from cosim.model.candidates import Problem
from cosim.model.errors import InputError
from cosim.optimize.planner import Planner
from cosim.optimize.setting import Setting
from cosim.results.opening import Results
from cosim.results.timeseries import read_kva
from cosim.workflows.bench import Bench
from cosim.workflows.case import Case
from cosim.workflows.charge import energies
from cosim.workflows.island import Island, require_former
from cosim.workflows.plan_network import BenchNetwork
from cosim.workflows.plan_rounds import PlanLog

_MOST_SITE_STEPS = 1_000_000


def plan(bench: Bench, setting: Setting) -> Results:
    log, baseline = PlanLog(bench, setting), bench.baseline
    if baseline.accounts is None or not baseline.tally.solved.all():
        return log.without_rounds("unsolved")
    if reason := _out_of_reach(bench, setting, baseline.accounts.figures["demand_kwh"]):
        return log.without_rounds("infeasible", reason)
    island = (
        None if setting.former is None else Island(bench, setting.problem.sites[setting.former])
    )
    if island and not island.bench.baseline.tally.solved.any():
        return log.without_rounds(
            "unsolved",
            "The critical load cannot be served from the grid former's bus at any step of the "
            "outage. Form the grid from a stronger bus, or shed more load.",
        )
    supplied, islanded = BenchNetwork(bench), BenchNetwork(island.bench) if island else None
    demand_kva = read_kva(baseline.store, "demand")
    planner = Planner(
        setting, bench.allowed, baseline.tally.envelope, demand_kva, supplied, islanded
    )

    while not planner.stop_reason:
        label, outage = f"Round {log.count + 1}", None
        with bench.reporter.bar(f"{label}: sizing"):
            proposal = planner.size()
        with bench.reporter.bar(f"{label}: scheduling"):
            proposal = planner.schedule(proposal)
        simulation = bench.simulate(proposal.design, f"{label}: simulating")
        supplied.latest = simulation.tally
        if island and islanded and proposal.islanded and simulation.tally.solved.all():
            outage = island.simulate(proposal.islanded, simulation)
            islanded.latest = outage.simulation.tally
        this = log.add(proposal, simulation, outage, planner.days)
        bench.reporter.say(this.line())
        planner.learn(this.finding())
    return log.conclude(planner.stop_reason)


def check_plan(case: Case, problem: Problem) -> Setting:
    """Refuse what a cost study lacks, before any long work."""
    community, place = case.community, source_of(case.study).place
    assert community is not None and community.battery is not None
    setting = Setting(problem, community, community.battery, case.circuit.feeder, case.checks)
    if not community.tariffs:
        raise InputError(
            place("optimize", "objective"),
            "min_cost needs a tariff. Add [tariffs.NAME] with energy_per_kwh or a urdb file.",
        )
    for meter in (meter for meter in setting.meters if meter.tariff is None):
        raise InputError(
            place("customers", "tariff"),
            f'units at bus "{meter.bus}" have no tariff. Name one here.',
        )
    for kind in sorted({site.kind for site in problem.sites} - set(community.economy.prices)):
        key = "per_kwh" if kind == "storage" else "per_kw"
        raise InputError(place("costs"), f"{kind} has no price. Add [costs.{kind}] with {key}.")
    if problem.replaceable and not setting.upgrades:
        raise InputError(
            place("optimize", "upgrades"),
            "no larger size is on offer. Add [costs.transformer] with sizes = [[kVA, cost]].",
        )
    for name in {meter.tariff or "" for meter in setting.meters}:
        tariff = community.tariffs[name]
        if (
            tariff.energy_per_kwh < np.maximum(tariff.export_per_kwh, tariff.wholesale_per_kwh)
        ).any():
            raise InputError(
                place("tariffs", name),
                "at some hours an export earns more than an import costs, which min_cost cannot "
                "plan for. Lower the export price, or judge a given design with `cosim validate`.",
            )
    if community.outage:
        require_former(case, problem.sites)
    horizon = case.circuit.profiles.horizon
    steps = min(horizon.steps, round(12 * problem.days_per_month * 24 / horizon.step_h))
    if len(problem.sites) * steps > _MOST_SITE_STEPS:
        raise InputError(
            place("optimize", "candidates"),
            f"{len(problem.sites):,} sites over {steps:,} steps are more than the "
            f"{_MOST_SITE_STEPS:,} that min_cost takes on. List fewer buses, lower days_per_month, "
            "or lengthen the step.",
        )
    return setting


def _out_of_reach(bench: Bench, setting: Setting, demand_kwh: float) -> str | None:
    """Why zero net energy cannot be had even with everything built and nothing lost."""
    problem, profiles = setting.problem, bench.case.circuit.profiles
    if (within := setting.community.net_zero_within) is None:
        return None
    most_kw = problem.max_kw
    for sites, roof_kw in problem.roofs:
        most_kw[list(sites)] *= min(roof_kw / most_kw[list(sites)].sum(), 1.0)
    most_kwh = 0.0
    for group in problem.groups:
        site = problem.sites[group.sites[0]]
        own_kw = (problem.max_kw if group.max_sites else most_kw)[group.sites]
        total_kw = min(np.sort(own_kw)[::-1][: group.max_sites].sum(), group.max_total_kw or np.inf)
        output = np.minimum(profiles.per_kw(site.kind), (site.kva_range or [site.kva_per_kw])[-1])
        most_kwh += total_kw * output.sum() * profiles.horizon.step_h
    if most_kwh >= demand_kwh * (1 - within):
        return None
    is_rooftop = {site.kind for site in problem.sites} <= {"pv", "storage"}
    given, needed = energies(most_kwh, demand_kwh)
    return (
        f"Even in full, the {'roofs' if is_rooftop else 'candidates'} give {given}; zero net "
        f"energy needs {needed}. Allow more or larger sites, or drop the goal."
    )
