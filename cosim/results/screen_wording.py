"""A screening as text, for the terminal, the report and a notebook."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from cosim.criteria.wording import shown
from cosim.model.screening import DOES_NOT_APPLY

RESULT_WORDS = {"pass": "Pass", "fail": "FAIL", "not_assessed": "NOT ASSESSED"}


def screen_facts(summary: Mapping[str, Any]) -> dict[str, str]:
    asked = summary["screen"]
    order = "in order, each on top of those that did not fail" if asked["queue"] else "all together"
    strengths = (
        "{three_phase_a:,.0f} A three-phase and {line_ground_a:,.0f} A to ground".format_map(own)
        for own in asked["source_strengths"]
    )
    return {
        "Rules": asked["title"][0].upper() + asked["title"][1:],
        "Not covered": f"Voltage and loading, which validate judges; {asked['left_out']}",
        "Proposed": f"{summary['installed_kw']:,.1f} kW"
        + f", judged {order}" * (len(asked["units"]) > 1),
        "Existing": f"{asked['existing_kw']:,.1f} kW of generation and storage",
        "Load": f"Over {asked['load_span']}",
        "Source": "; ".join(strengths) or "As in the model",
    }


def worded_screens(screens: pd.DataFrame) -> pd.DataFrame:
    """With each figure in its screen's unit."""

    def figures(column: str) -> list[str]:
        return [
            ""
            if pd.isna(row.value) and row.screen == "grounding"
            else _shown(row.screen, getattr(row, column))
            for row in screens.itertuples()
        ]

    is_moot = screens["reason"].fillna("").str.startswith(DOES_NOT_APPLY)
    return screens.assign(
        screen=[name.replace("_", " ").capitalize() for name in screens["screen"]],
        value=figures("value"),
        threshold=figures("threshold"),
        result=screens["result"].map(RESULT_WORDS).mask(is_moot, DOES_NOT_APPLY),
    )


def _shown(screen: str, value: float) -> str:
    if pd.isna(value):
        return ""
    text = shown(screen, value)
    return "no load" if text.endswith("%") and value > 500 else text
