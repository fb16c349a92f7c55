"""The loop for costs and schedules: size, schedule, simulate, and feed back."""

from cosim.optimize.planner import Planner
from cosim.optimize.setting import Setting
from cosim.results.opening import Results
from cosim.results.timeseries import read_kva
from cosim.workflows.bench import Bench
from cosim.workflows.island import Island
from cosim.workflows.plan_checks import out_of_reach, short_of_supply
from cosim.workflows.plan_network import BenchNetwork
from cosim.workflows.plan_rounds import PlanLog


def plan(bench: Bench, setting: Setting) -> Results:
    log, baseline = PlanLog(bench, setting), bench.baseline
    if baseline.accounts is None or not baseline.tally.solved.all():
        return log.without_rounds("unsolved")
    demand_kwh = baseline.accounts.figures["demand_kwh"]
    if reason := short_of_supply(bench, setting.problem) or out_of_reach(
        bench, setting, demand_kwh
    ):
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
        setting,
        bench.allowed,
        baseline.tally.envelope,
        demand_kva,
        baseline.tally.source_kva,
        supplied,
        islanded,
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
