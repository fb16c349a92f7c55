"""What both hosting searches start from: the limits in force, and a survey on the workers."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from cosim.hosting.gauges import Gauges
from cosim.hosting.ladder import Stop
from cosim.hosting.movers import not_imitated
from cosim.hosting.phasors import Phasors
from cosim.hosting.survey import BYTES_PER_VALUE, source_kw_of, survey_part, worst_part
from cosim.hosting.yard import Brief
from cosim.inputs.hosting import hosting_section
from cosim.inputs.study import source_of
from cosim.model.arrays import Floats, Ints
from cosim.model.errors import NOT_ONE_BY_ONE, EngineError, InputError, Note
from cosim.model.hosting import LIMITS, Question
from cosim.opendss.model import with_design
from cosim.opendss.trial import Starts, store_commands
from cosim.simulate.simulator import Simulator, result_of
from cosim.simulate.tally import Tally
from cosim.workflows.bench import Bench, Simulation
from cosim.workflows.case import Case

COLUMNS = ("bus", "hosting_kw", "limit", "element", "time")
_MOST_SURVEY_GB = 4
_VALUES_PER_PART, _USUAL_PARTS, _FEWEST_PART_STEPS = 4_000_000, 8, 200
_STRAYS_BY = 0.01  # of the largest power at the source


def check_size(case: Case, question: Question) -> None:
    feeder = case.circuit.feeder
    width = len(feeder.meters.names) + feeder.branches.line_flows.shape[0]
    if (gb := len(_live_steps(case, question)) * width * BYTES_PER_VALUE / 1e9) > _MOST_SURVEY_GB:
        raise InputError(
            source_of(case.study).place("time"),
            f"hosting over so many steps needs {gb:.0f} GB on each worker, and the most is "
            f"{_MOST_SURVEY_GB}. Take a longer step, or sweep the months with `cosim batch`.",
        )


class Ground:
    """`broken` holds, by criterion, what fails before anything connects."""

    def __init__(self, bench: Bench, simulation: Simulation, question: Question) -> None:
        self.bench, self.question, self.tally = bench, question, simulation.tally
        case, tally = bench.case, simulation.tally
        self.asked, self.horizon = hosting_section(case.study), case.circuit.profiles.horizon
        self.circuit = with_design(case.circuit, simulation.overlay)
        self.simulator = Simulator(bench.simulator.client, self.circuit)
        self.notes: list[Note] = []
        self.shortfalls: list[str] = []
        self.broken: dict[str, Stop] = {}

        feeder, criteria = self.circuit.feeder, question.criteria
        self._phasors = phasors = Phasors.of(feeder, criteria)
        starts = _starts(self.simulator, tally)
        self.checks = bench.checks_for(tally.allowed)
        gauges = Gauges.of(feeder, phasors, criteria, self.checks, tally.allowed)
        own = np.isin(case.checks.limit_name, criteria.names)
        worst, when = tally.envelope.overall[own], tally.envelope.overall_step[own]
        self._note_broken(gauges.only(LIMITS), worst, when)
        gauges = self._with_further_criteria(gauges, starts)
        self.notes += _caveats(case, question, gauges)

        output = question.newcomers[0].output(case.circuit.profiles)
        self.brief = Brief(
            *(starts, phasors, gauges, output, _live_steps(case, question)),
            *(question.frozen_controls, question.exhaustive),
        )
        self._shared_brief = self.simulator.share(self.brief)
        self._parts = self._survey()

    def each(self, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        """Run `task(circuit, brief, parts, *own)` on the workers, and yield the results."""
        submit = partial(self.simulator.submit, task, self._shared_brief, self._parts)
        return self.bench.remembered(arguments, lambda own: submit(*own))

    def cause(self, stop: Stop | None) -> dict[str, Any]:
        """The columns that say what stops a size; None stands for reaching `max_kw`."""
        if stop is None:
            return {"limit": "max_kw", "element": None, "time": None}
        scenarios = self.horizon.scenarios if self.horizon.has_scenarios else None
        return {
            "limit": stop.limit,
            "element": stop.element,
            "time": self.horizon.time_of(stop.step),
        } | ({} if scenarios is None else {"scenario": scenarios[stop.step]})

    def figures(self) -> dict[str, Any]:
        asked, criteria = self.asked, self.question.criteria
        shown = ["method", "kind", "max_kw", "kva_per_kw", "frozen_controls", "exhaustive"]
        shown += [key for key in vars(criteria) if key.startswith(criteria.names)]
        return {key: getattr(asked, key) for key in shown} | {
            "criteria": criteria.names,
            "buses": len(self.question.places),
        }

    def _with_further_criteria(self, gauges: Gauges, starts: Starts) -> Gauges:
        """Unbalance and reverse flow, which the feeder may have before anything connects."""
        bench, names = self.bench, ("voltage_unbalance", "reverse_flow")
        if not (at := np.isin(gauges.criterion, names)).any():
            return gauges
        further, bare = gauges.only(names), bench.baseline.tally
        worst, when = self._worst(self.simulator, starts, further)
        if bench.case.checks.no_worse:
            before = np.full(len(at), -np.inf)
            before[at] = (
                worst
                if self.tally is bare
                else self._worst(bench.simulator, _starts(bench.simulator, bare), further)[0]
            )
            gauges = gauges.excusing(before)
            old = at & (gauges.allowed > gauges.limit)
            named = [
                f"{c} at {e}"
                for c, e in zip(gauges.criterion[old], gauges.element[old], strict=True)
            ]
            message = "The feeder is past these criteria as it is, so they only must not worsen"
            self.notes += [Note("assumption", message, tuple(named))] if named else []
        self._note_broken(gauges.only(names), worst, when)
        self.shortfalls += [
            f"{name} is past its limit at {stop.element}."
            for name, stop in self.broken.items()
            if name in names
        ]
        return gauges

    def _worst(self, simulator: Simulator, starts: Starts, gauges: Gauges) -> tuple[Floats, Ints]:
        shared = [simulator.share(own) for own in (starts, self._phasors, gauges)]
        tasks = [simulator.submit(worst_part, *shared, np.array(part)) for part in simulator.chunks]
        worst, when = map(np.array, zip(*map(result_of, tasks), strict=True))
        return worst.max(axis=0), when[worst.argmax(axis=0), np.arange(worst.shape[1])]

    def _note_broken(self, gauges: Gauges, worst: Floats, when: Ints) -> None:
        over = worst - gauges.ceiling
        for check in np.argsort(-over, kind="stable")[: (over > 0).sum()]:
            name = str(gauges.criterion[check])
            self.broken.setdefault(name, Stop(0, name, gauges.element[check], int(when[check])))

    def _survey(self) -> list[Any]:
        brief, simulator = self.brief, self.simulator
        steps, bands = brief.steps, brief.bands
        count = max(
            -(-len(steps) * len(brief.phasors.is_power) // _VALUES_PER_PART),
            min(len(steps) // _FEWEST_PART_STEPS, _USUAL_PARTS),
        )
        shared = [simulator.share(own) for own in (brief.starts, brief.phasors)]
        parts = [
            simulator.submit(survey_part, *shared, steps[rows], bands[rows])
            for rows in np.array_split(np.arange(len(steps)), count)
        ]
        found: list[float] = []
        with self.bench.narrator.bar("Surveying", len(steps)) as advance:
            for task in [simulator.submit(source_kw_of, part, priority=1) for part in parts]:
                found += result_of(task).tolist()
                advance(len(found))
        if np.isnan(found).any():
            raise EngineError(NOT_ONE_BY_ONE)
        source_kw = self.tally.source_kw.sum(axis=1)
        strays = np.abs(found - source_kw[steps]) > _STRAYS_BY * np.abs(source_kw).max() + 1e-3
        if strays.any():
            times = tuple(self.horizon.when(s) for s in steps[strays])
            message = "Solved alone, steps differ from the time series: a control remembers more"
            self.notes.append(Note("suspicion", message, times))
        return parts


def _caveats(case: Case, question: Question, gauges: Gauges) -> list[Note]:
    feeder, is_free = case.circuit.feeder, not question.frozen_controls
    idle = [name for name in question.criteria.names if name not in gauges.criterion]
    is_asked = "criteria" in hosting_section(case.study).model_fields_set or not len(gauges.limit)
    movers = (*(regulator.name for regulator in feeder.regulators), *feeder.switched_capacitors)
    assumptions = {
        "The feeder has nothing to judge by these criteria": idle * is_asked,
        "Each step starts from the baseline's taps and capacitors. In a time series they can end "
        "up elsewhere, so validate the size that you approve": movers * is_free,
        "Storage keeps the power that it has in the baseline, so these take no part": [
            name for name in feeder.remembers if name.startswith("StorageController.")
        ],
    }
    message = (
        "These controls can act very differently in a time series, and the screening does not "
        "imitate them: use --exhaustive, and validate the size that you approve"
    )
    notes = [Note("assumption", text, tuple(names)) for text, names in assumptions.items()]
    notes.append(Note("suspicion", message, not_imitated(feeder) * is_free))
    return [note for note in notes if note.elements]


def _starts(simulator: Simulator, tally: Tally) -> Starts:
    has_stores = any(name.startswith("Storage.") for name in tally.feeder.remembers)
    return Starts(tally.state, result_of(simulator.submit(store_commands)) if has_stores else ())


def _live_steps(case: Case, question: Question) -> Ints:
    output = question.newcomers[0].output(case.circuit.profiles)
    always = case.checks.allowances or any(new.acts_without_output for new in question.newcomers)
    return np.arange(len(output)) if always else np.flatnonzero(output)
