"""Judge a simulation against the limits and the baseline."""

from typing import Any

import numpy as np
import pandas as pd

from cosim.criteria.constraints import TOLERANCE
from cosim.criteria.source import REVERSE_FROM_KW
from cosim.model.arrays import Floats
from cosim.simulate.statistics import SimulationStatistics


def verdict(statistics: SimulationStatistics) -> str:
    if not statistics.solved.all():
        return "unsolved"
    return "pass" if statistics.passes else "fail"


def element_table(statistics: SimulationStatistics, baseline: SimulationStatistics) -> pd.DataFrame:
    """A row for each limit on each element, with voltages back in their own sign."""
    constraints, horizon = statistics.constraints, statistics.profiles.horizon
    worst, before = statistics.judged_peak, baseline.judged_peak
    sign = constraints.display_factor
    critical = worst > constraints.limit + TOLERANCE
    over = statistics.envelope.overall - statistics.allowed
    fails = over > TOLERANCE
    is_old = (
        ~fails
        if constraints.rule == "no_worse"
        else worst <= constraints.tolerated(before) + TOLERANCE
    )
    levels = {
        "critical": critical,
        "allowance": statistics.peak > constraints.limit + TOLERANCE,
        "marginal": statistics.peak > constraints.marginal,
    }
    # A failure is shown where it is furthest past what that step allows.
    allowed = np.where(fails, statistics.allowed_at_worst, statistics.allowed)
    steps = [statistics.envelope.overall_step, statistics.judged_step]
    table = pd.DataFrame(
        {
            "element": constraints.element,
            "limit": constraints.limit_name,
            "worst_value": sign * statistics.peak,
            "time": horizon.times[np.select([fails, critical], steps, statistics.peak_step)],
            "hours": statistics.violation_hours,
            "preexisting": critical & is_old,
            "fails": fails,
            "level": np.select(list(levels.values()), list(levels), "ok"),
            "marginal_hours": statistics.marginal_hours,
            "limit_value": sign * constraints.limit,
            "allowed_value": sign * allowed,
            "baseline_value": sign * np.where(np.isfinite(before), baseline.peak, np.nan),
            "judged_value": sign * worst,
            "baseline_hours": baseline.violation_hours,
        }
    )
    table.loc[fails, "judged_value"] = sign[fails] * (allowed[fails] + over[fails])
    gravity = np.where(fails, over, worst - constraints.limit) / constraints.scale
    if constraints.source is not None:
        table = pd.concat([table, _source_rows(statistics, baseline)])
    if horizon.has_scenarios:
        table.insert(4, "scenario", horizon.scenarios[horizon.times.get_indexer(table["time"])])
    if statistics.protection:
        table = pd.concat([table, _protection_rows(statistics)])
    gravity = np.r_[gravity, statistics.over[len(worst) :]]
    order = np.lexsort((-gravity, ~table["fails"]))
    return table.iloc[order[np.isfinite(table["judged_value"].to_numpy()[order])]].reset_index(
        drop=True
    )


def _source_rows(statistics: SimulationStatistics, baseline: SimulationStatistics) -> pd.DataFrame:
    times = statistics.profiles.horizon.times
    return pd.DataFrame(
        {"element": result.element, "limit": result.limit_name, "time": times[result.step]}
        | dict.fromkeys(("worst_value", "judged_value"), result.value)
        | dict.fromkeys(("limit_value", "allowed_value"), result.limit)
        | {
            "hours": statistics.total(result.failing),
            "marginal_hours": 0.0,
            "baseline_value": bare.value,
        }
        | {"fails": result.failing.any(), "level": "critical" if result.failing.any() else "ok"}
        | {"preexisting": False, "baseline_hours": baseline.total(bare.failing)}
        for result, bare in zip(statistics.source_results, baseline.source_results, strict=True)
    )


def _protection_rows(statistics: SimulationStatistics) -> pd.DataFrame:
    """They have no time, and are broken either at every step or at none."""
    hours = float(statistics.hours.sum())
    return pd.DataFrame(
        {"element": result.element, "limit": result.limit_name}
        | dict.fromkeys(("worst_value", "judged_value"), result.value)
        | {"limit_value": result.limit, "allowed_value": result.allowed}
        | {"baseline_value": result.baseline, "marginal_hours": 0.0}
        | {"hours": hours * result.is_past(result.value)}
        | {"baseline_hours": hours * result.is_past(result.baseline)}
        | {"fails": result.fails, "level": "critical" if result.is_past(result.value) else "ok"}
        | {"preexisting": result.is_past(result.value) and not result.fails}
        for result in statistics.protection
    )


def extremes(limit_name: tuple[str, ...], worst: Floats) -> dict[str, float | None]:
    """The summary's four extremes from signed worst values; None where nothing was measured."""
    names = np.array(limit_name)

    def highest(name: str, sign: int = 1) -> float | None:
        value = worst[names == name].max(initial=-np.inf)
        return sign * float(value) if np.isfinite(value) else None

    return {
        "voltage_min_pu": highest("voltage_min", -1),
        "voltage_max_pu": highest("voltage_max"),
        "transformer_loading_max": highest("transformer_loading"),
        "line_loading_max": highest("line_loading"),
    }


def figures(statistics: SimulationStatistics) -> dict[str, Any]:
    """Extremes and totals over the solved steps."""
    feeder, source_kw = statistics.feeder, statistics.source_kw.sum(axis=1)
    by_source = statistics.kva_by_source.real
    reverse_kw, each_kw = np.maximum(-by_source, 0.0).sum(axis=1), by_source.sum(axis=2)

    reverse_flow = {
        phase: {
            "hours": statistics.total(kw > REVERSE_FROM_KW),
            "probability": statistics.total(kw > REVERSE_FROM_KW) / float(statistics.hours.sum()),
            "kwh": statistics.total(kw),
            "peak_kw": float(kw.max()),
        }
        for phase, kw in zip("abc", reverse_kw.T, strict=True)
    }
    moves = np.abs(np.diff(statistics.state, axis=0))
    before_fresh_starts = [run.start - 1 for run in statistics.profiles.horizon.cycles[1:]]
    moves[before_fresh_starts] = 0
    taps = {
        regulator.name: round(moves[:, i].sum() / regulator.tap_step)
        for i, regulator in enumerate(feeder.regulators)
    }
    return {
        **extremes(statistics.constraints.limit_name, statistics.peak),
        "losses_kwh": statistics.losses_kwh,
        "source_kwh": statistics.total(source_kw),
        "source_import_kwh": statistics.total(np.maximum(each_kw, 0.0).sum(axis=1)),
        "source_export_kwh": statistics.total(np.maximum(-each_kw, 0.0).sum(axis=1)),
        "source_max_kw": float(source_kw.max()),
        "source_min_kw": float(source_kw.min()),
        "violation_hours": statistics.total(statistics.any_violation),
        "reverse_flow": reverse_flow,
        "tap_operations": sum(taps.values()),
        "tap_operations_by_regulator": taps,
        "capacitor_operations": int(np.count_nonzero(moves[:, len(taps) :])),
    }
