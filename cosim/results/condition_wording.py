"""Conditions, margins and controllers, in words and in short tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from cosim.criteria.wording import in_condition, shown
from cosim.model.errors import some

_QUANTITIES = {"load": "Load", "sun": "Sun", "source_voltage": "Source voltage"}


def worded_conditions(conditions: pd.DataFrame) -> pd.DataFrame:
    """The one that binds comes first, and then any others that fail."""
    rows = conditions.assign(passes=conditions["verdict"] == "pass")
    rows = rows.sort_values(["binds", "passes"], ascending=[False, True], kind="stable")
    values = {
        key: [
            shown(limit, value) if pd.notna(value) else ""
            for limit, value in zip(rows["limit"], rows[key], strict=True)
        ]
        for key in ("judged_value", "allowed_value")
    }
    columns = ["condition", "verdict", "limit", "element", *values, "time"]
    return rows.assign(**values)[columns + ["unserved_kw"] * bool(rows["unserved_loads"].any())]


def margin_lines(margins: Sequence[Mapping[str, Any]]) -> dict[str, list[str]]:
    """By quantity: how far it can fall and rise, and what then fails."""
    found = {}
    for key, label in _QUANTITIES.items():
        moves = [margin for margin in margins if margin["quantity"] == key]
        if moves:
            found[label] = list(map(_move, sorted(moves, key=lambda own: own["direction"])))
    return found


def margin_span(margins: Sequence[Mapping[str, Any]], quantity: str) -> str:
    """Such as "-12.0% to +3.4%"."""
    moves = sorted((m for m in margins if m["quantity"] == quantity), key=lambda m: m["direction"])
    ends = [_size(move).removesuffix(" pu") for move in moves]
    return " to ".join(ends) + " pu" * (quantity == "source_voltage")


def _size(margin: Mapping[str, Any]) -> str:
    if margin["quantity"] == "source_voltage":
        return f"{margin['holds_to']:.4f} pu"
    return f"{'+' if margin['direction'] == 'up' else '-'}{margin['margin']:.1%}"


def _move(margin: Mapping[str, Any]) -> str:
    way = "to" if margin["quantity"] == "source_voltage" else "by"
    reach = f"{margin['direction']} {way} {_size(margin).lstrip('+-')}"
    if margin["limit"] is None and reach == "down by 100.0%":
        return "down to nothing"
    if margin["limit"] is None:
        return f"{reach}, as far as was tried"
    what = " at ".join(filter(None, (margin["limit"], margin["element"])))
    return f"{reach}, then {what}{in_condition(margin.get('condition'))}"


def condition_facts(summary: Mapping[str, Any]) -> dict[str, str]:
    found = {}
    if conditions := summary.get("conditions"):
        failing, count = conditions["failing"], conditions["count"]
        found["Conditions"] = f"{count:,} beside the study as written" + (
            f"; it fails in {some(failing)}" if failing else "; it holds in all"
        )
        if "last_year" in conditions:
            found["Load growth"] = _growth(conditions)
    if dispatch := summary.get("dispatch"):
        found["Controllers"] = _dispatch(dispatch["controller"], dispatch["foresight"])
        found["Controllers"] += ". Both are for the study as written" * bool(conditions)
    return found


def _growth(figures: Mapping[str, Any]) -> str:
    if figures["first_failing_year"] is not None:
        return (
            "Year {first_failing_year} is the first to fail, on {first_failing_limit}".format_map(
                figures
            )
        )
    text = f"It holds to year {figures['last_year']}"
    if figures["first_year_past_a_limit"] is None:
        return text
    return text + (
        ", but from year {first_year_past_a_limit} the feeder breaks {first_limit_passed} even "
        "without the design".format_map(figures)
    )


def _dispatch(controller: Mapping[str, Any], foresight: Mapping[str, Any]) -> str:
    def outcome(own: Mapping[str, Any]) -> str:
        saving = (
            "" if own["saving"] is None else f"saves {own['saving']:z,.0f} over the study, and "
        )
        if own["verdict"] == "unsolved":
            return "has steps that do not solve"
        if own["failing_hours"]:
            return f"{saving}fails for {own['failing_hours']:,g} h"
        if own["verdict"] == "pass":
            return f"{saving}breaks no limit"
        why = own.get("shortfall") or ""
        return f"{saving}fails" + f" ({why[:1].lower()}{why[1:].removesuffix('.')})" * bool(why)

    return (
        f"Under {controller['schedule']} the design {outcome(controller)}. With foresight it "
        f"{outcome(foresight)}"
    )
