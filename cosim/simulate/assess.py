"""Judge a simulation against the limits and the baseline."""

from typing import Any

import numpy as np
import pandas as pd

from cosim.model.arrays import Floats
from cosim.model.limits import TOLERANCE
from cosim.simulate.tally import Tally


def verdict(tally: Tally) -> str:
    if not tally.solved.all():
        return "unsolved"
    return "pass" if tally.passes else "fail"


def element_table(tally: Tally, baseline: Tally) -> pd.DataFrame:
    """A row for each limit on each element, with voltages back in their own sign."""
    checks, horizon = tally.checks, tally.profiles.horizon
    worst, before = tally.envelope.overall, baseline.envelope.overall
    sign = np.where(np.array(checks.limit_name) == "voltage_min", -1.0, 1.0)
    critical = worst > checks.limit + TOLERANCE
    levels = {
        "critical": critical,
        "allowance": tally.peak > checks.limit + TOLERANCE,
        "marginal": tally.peak > checks.marginal,
    }
    table = pd.DataFrame(
        {
            "element": checks.element,
            "limit": checks.limit_name,
            "worst_value": sign * tally.peak,
            "time": horizon.times[np.where(critical, tally.envelope.overall_step, tally.peak_step)],
            "hours": tally.critical_steps * horizon.step_h,
            "preexisting": critical & (worst <= checks.tolerated(before) + TOLERANCE),
            "fails": worst > tally.allowed + TOLERANCE,
            "level": np.select(list(levels.values()), list(levels), "ok"),
            "marginal_hours": tally.marginal_steps * horizon.step_h,
            "limit_value": sign * checks.limit,
            "allowed_value": sign * tally.allowed,
            "baseline_value": sign * np.where(np.isfinite(before), baseline.peak, np.nan),
            "judged_value": sign * worst,
        }
    )
    gravity = (worst - np.where(table["fails"], tally.allowed, checks.limit)) / checks.scale
    order = np.lexsort((-gravity, ~table["fails"]))
    return table.iloc[order[np.isfinite(worst[order])]].reset_index(drop=True)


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


def figures(tally: Tally) -> dict[str, Any]:
    """Extremes and totals over the solved steps."""
    step_h, feeder = tally.profiles.horizon.step_h, tally.feeder
    reverse_kw = np.maximum(-tally.source_kw, 0.0)
    # Below a watt, a flow is rounding on a phase that carries nothing.
    reverse_flow = {
        phase: {
            "hours": float((kw > 1e-3).sum() * step_h),
            "kwh": float(kw.sum() * step_h),
            "peak_kw": float(kw.max()),
        }
        for phase, kw in zip("abc", reverse_kw.T, strict=True)
    }
    moves = np.abs(np.diff(tally.state, axis=0))
    taps = {
        regulator.name: round(moves[:, i].sum() / regulator.tap_step)
        for i, regulator in enumerate(feeder.regulators)
    }
    return {
        **extremes(tally.checks.limit_name, tally.peak),
        "losses_kwh": tally.losses_kwh,
        "source_kwh": float(tally.source_kw.sum() * step_h),
        "violation_hours": float(tally.any_critical.sum() * step_h),
        "reverse_flow": reverse_flow,
        "tap_operations": sum(taps.values()),
        "tap_operations_by_regulator": taps,
        "capacitor_operations": int(np.count_nonzero(moves[:, len(taps) :])),
    }
