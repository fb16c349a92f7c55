"""Write time shapes on the study's steps, so that OpenDSS never has to look between samples."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.errors import Note
from cosim.model.feeder import Feeder, Shape
from cosim.model.horizon import Horizon, resample_cycle
from cosim.model.profiles import Profiles
from cosim.opendss.own_shapes import OwnShapes
from cosim.opendss.syntax import quoted

_MOST_READS_PER_STEP = 120


def clock_offset_steps(feeder: Feeder, horizon: Horizon) -> int:
    """The engine's clock starts at 0, unless some control needs the true time of day."""
    return round(horizon.start_in_year_s % 86400 / horizon.step_s) if feeder.reads_clock else 0


@dataclass
class Script:
    """Commands, and the shape files that they read."""

    step_s: int
    offset_steps: int
    lines: list[str] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)

    def shape(self, verb: str, name: str, columns: Mapping[str, Floats], more: str = "") -> None:
        """Define a shape whose first value belongs to the study's first step."""
        points = len(next(iter(columns.values())))
        line = f"{verb} {quoted(name)} npts={points} sinterval={self.step_s}"
        for column, values in columns.items():
            plain = re.sub(r"[^a-z0-9_]", "_", name.lower().partition(".")[2])[:60]
            path = f"shapes/{plain}_{column}.csv"
            path = f"shapes/{len(self.files)}_{plain}_{column}.csv" if path in self.files else path
            rolled = np.roll(values, self.offset_steps).tolist()
            self.files[path] = "".join([f"{value:.10g}\n" for value in rolled]).encode()
            line += f" {column}=(file={path})"
        self.lines.append(line + more)

    def text(self) -> bytes:
        return "\n".join([*self.lines, ""]).encode()


def write_time(script: Script, own: OwnShapes, profiles: Profiles, prefix: str) -> list[Note]:
    """Put the feeder's loads and existing DER on the study's profiles and steps."""
    horizon, has_load = profiles.horizon, profiles.load is not None
    used = [
        shape
        for shape in own.shapes
        if not (has_load and shape.only_for_loads) and len(next(iter(shape.columns.values()))) > 1
    ]
    for shape in used:
        columns = {key: _resampled(shape, values, horizon) for key, values in shape.columns.items()}
        script.shape("Edit", shape.name, columns)
    if profiles.load is not None:
        script.shape("New", f"LoadShape.{prefix}_load", {"mult": profiles.load})
        edits = [f"Edit {quoted(name)}" for name in own.other_loads]
        for edit in edits if own.negative_loads else ["BatchEdit Load..*"]:
            script.lines.append(f"{edit} yearly={prefix}_load status=variable")
    if own.shapeless_pv and "pv" in profiles.output:
        script.shape("New", f"LoadShape.{prefix}_sun", {"mult": profiles.output["pv"]})
        script.lines += [f"Edit {quoted(name)} yearly={prefix}_sun" for name in own.shapeless_pv]

    end_s = horizon.start_in_year_s + (horizon.end - horizon.start).total_seconds()
    sunlit = "follows the study's PV profile" if "pv" in profiles.output else "shines day and night"
    findings = {
        "Shapes that end before the study does repeat, counted from 1 January": [
            shape.name for shape in used if _period_s(shape) < end_s
        ],
        "Shapes finer than the step are averaged, which lowers their peaks": [
            shape.name for shape in used if _finest_s(shape) < horizon.step_s
        ],
        f"Existing PV without a shape {sunlit}": list(own.shapeless_pv),
    }
    if horizon.has_scenarios:
        message = "The feeder's own shapes are read at each scenario's place in the calendar"
        findings[message] = [shape.name for shape in used]
    profiled = {name for name, load in profiles.by_load.items() if load.values is not None}
    if has_load:
        findings["Loads with status=fixed follow the load profile too"] = [
            name for name in own.fixed_loads if name not in own.negative_loads
        ]
        message = "Negative loads are taken for generation, and do not follow the load profile"
        findings[message] = list(own.negative_loads)
        findings["Loads with a shape in kW take its peak as their nominal"] = list(own.actual_loads)
    else:
        steady = dict.fromkeys((*own.shapeless_loads, *own.fixed_loads))
        message = "Loads that are fixed or have no yearly or daily shape stay at nominal power"
        findings[message] = list(steady)
        findings["Loads with a shape in kW ignore loadmult and growth"] = list(own.actual_loads)
    left = {text: tuple(n for n in names if n not in profiled) for text, names in findings.items()}
    return [Note("assumption", text, names) for text, names in left.items() if names]


def _period_s(shape: Shape) -> float:
    points = len(next(iter(shape.columns.values())))
    return points * shape.interval_s if shape.interval_s else float(shape.hours[-1]) * 3600


def _resampled(shape: Shape, values: Floats, horizon: Horizon) -> Floats:
    if horizon.spans:
        return np.concatenate(
            [np.resize(_resampled(shape, values, p), p.steps) for p in horizon.parts]
        )
    if shape.interval_s:
        return resample_cycle(values, shape.interval_s, horizon)
    # OpenDSS interpolates a shape with its own times at the end of each step. One that is finer
    # than the step is read several times in each, so that nothing between two reads is lost.
    reads = min(int(np.ceil(horizon.step_s / _finest_s(shape) - 1e-9)), _MOST_READS_PER_STEP)
    starts_s, total = horizon.start_in_year_s + horizon.edges_s()[:-1], np.zeros(horizon.steps)
    for read in range(1, reads + 1):
        ends_s = starts_s + horizon.step_s * read / reads
        within_s = _period_s(shape) - (-ends_s) % _period_s(shape)
        total += np.interp(within_s / 3600, shape.hours, values)
    return total / reads


def _finest_s(shape: Shape) -> float:
    return shape.interval_s or max(float(np.diff(shape.hours).min()) * 3600, 1.0)
