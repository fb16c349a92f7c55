"""When little fits: why, and what to try."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from cosim.criteria.wording import in_condition, shown
from cosim.model.condition import AS_WRITTEN

if TYPE_CHECKING:
    from cosim.results.opening import Results

_LITTLE = 0.1  # of the bare feeder's peak demand
_NO_ROOM_PU, _LITTLE_ROOM_PU = 0.005, 0.015  # the second counts if the source has none
_BOUNDS = ("max_kw", "penetration_max")
_CUT_SHORT = ("max_rounds", "time_budget")
_REMEDIES = {
    "voltage": "`cosim upgrade` prices other taps, regulator settings and conductors",
    "loading": "Check its rating; `cosim upgrade` prices a larger one",
}


def advice(results: "Results") -> str | None:
    """For `max_capacity` and hosting, where very little fits or the voltage has no room."""
    summary = results.summary
    stops, kw, controls = _stops(results)
    stops = stops[stops["limit"].notna() & ~stops["limit"].isin(_BOUNDS)]
    if stops.empty:
        return None
    stops = stops[stops["limit"] == stops["limit"].mode()[0]]
    stop = stops[stops["element"].isin(stops["element"].mode()[:1])].head(1)
    stop = (stop if len(stop) else stops).iloc[0]
    limit, condition = stop["limit"], stop.get("condition", AS_WRITTEN)
    cause = _no_room(results, limit, stop["element"]) if condition == AS_WRITTEN else None
    # One bus seldom hosts a tenth of its feeder's demand, so that alone says nothing there.
    share = 0.0 if "hosting" in summary else _LITTLE
    if not cause and kw > share * max(summary["baseline"]["source_max_kw"] or 0.0, 0.0):
        return None
    where = f" at {stop['element']}" * isinstance(stop["element"], str)
    where += in_condition(condition)
    found = cause or [f"Little fits, because of {limit}{where}"]
    return ". ".join([*found, *_remedies(limit, controls)]) + "."


def _stops(results: "Results") -> tuple[pd.DataFrame, float, Sequence[str]]:
    """What stops each site, the size that it stops at, and the inverter controls that were used."""
    summary, nothing = results.summary, pd.DataFrame(columns=["limit", "element"])
    if "hosting" in summary and len(table := results.hosting):
        kw = table.groupby("control")["hosting_kw"].median()
        return table[table["control"] == kw.idxmax()], kw.max(), list(kw.index)
    if summary.get("objective_name") != "max_capacity" or not results.passed:
        return nothing, 0.0, []
    if (sites := results.headroom).empty:
        return nothing, 0.0, []
    sites = sites[sites["round"] == (summary["best_round"] or sites["round"].max())]
    # A search that was cut short has not shown that the linear model's headroom is there.
    room_kw = 0.0 if summary.get("stop_reason") in _CUT_SHORT else sites["headroom_kw"]
    stopped = sites[sites["kw"] + room_kw < 0.999 * sites["max_kw"]]
    is_bounded = any("max_total_kw" in own or "max_sites" in own for own in summary["limited_by"])
    is_bounded |= 2 * len(stopped) < len(sites)
    return nothing if is_bounded else stopped, summary["installed_kw"], [*results.design["control"]]


def _no_room(results: "Results", limit: str, element: str) -> list[str] | None:
    """Where the bare feeder's own voltage is the cause."""
    rows = results.elements.query("limit == @limit").set_index("element")
    if limit not in ("voltage_max", "voltage_min") or element not in rows.index:
        return None
    sign = 1 if limit == "voltage_max" else -1
    room_pu, buses = sign * (rows["limit_value"] - rows["baseline_value"]), results.buses
    sources = buses.loc[buses["is_source"], "bus"] if len(buses) else []
    is_source = rows.index.str.partition(".").get_level_values(0).isin(sources)
    at_source = rows.loc[is_source & (room_pu < _NO_ROOM_PU), "baseline_value"]
    if not room_pu[element] < (_LITTLE_ROOM_PU if len(at_source) else _NO_ROOM_PU):
        return None
    bare, allowed = (shown(limit, rows[key][element]) for key in ("baseline_value", "limit_value"))
    found = f"Voltage leaves little room, since the bare feeder already reaches {bare} at {element}"
    found += f", against a limit of {allowed}"
    if at_source.empty:
        return [found]
    source_pu = sign * (sign * at_source).max()
    return [found, f"Its source stands at {source_pu:.3f} pu, so check that against the real one"]


def _remedies(limit: str, controls: Sequence[str]) -> list[str]:
    found = [remedy for word, remedy in _REMEDIES.items() if word in limit.split("_")]
    if limit == "voltage_max" and not any("volt_var" in control for control in controls):
        found.insert(0, 'Try control = "volt_var", which holds the voltage down')
    return found or ["Check that this limit is set as your rules ask"]
