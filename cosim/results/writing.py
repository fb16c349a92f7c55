"""Write the files of a results folder."""

import json
import platform
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.inputs.designs import COLUMNS
from cosim.inputs.schedules import schedules_beside
from cosim.inputs.spreadsheet import guard
from cosim.model.design import Design
from cosim.model.horizon import Horizon
from cosim.results.folder import FORMAT_VERSION, SUMMARY
from cosim.simulate.tally import Tally

_PACKAGES = (
    "opendssdirect.py",
    "dss_python_backend",
    "pyomo",
    "highspy",
    "pvlib",
    "numpy",
    "distributed",
)


def write_table(table: pd.DataFrame, path: Path, digits: int | None = 7) -> None:
    safe = table.rename(columns=guard)
    for column in safe.columns:
        if not pd.api.types.is_numeric_dtype(safe[column]) and column != "time":
            safe[column] = safe[column].map(
                lambda cell: guard(cell) if isinstance(cell, str) else cell
            )
    safe.to_csv(
        path,
        index=False,
        lineterminator="\n",
        float_format=digits and f"%.{digits}g",
        date_format="%Y-%m-%d %H:%M:%S",
    )


def write_design(design: Design, horizon: Horizon, folder: Path) -> None:
    """With every default spelt out and every digit kept, so that it reads back the same."""
    rows = [
        (
            *(unit.name, unit.kind, unit.bus, unit.kw, unit.kva, unit.kwh, unit.control.mode),
            unit.control.curve.name if unit.control.follows_voltage else None,
            unit.control.priority if unit.control.has_volt_var else None,
            unit.control.power_factor if unit.control.mode == "fixed_pf" else None,
        )
        for unit in design.units
    ]
    path = folder / "design.csv"
    write_table(pd.DataFrame(rows, columns=COLUMNS), path, digits=None)
    schedules = {
        f"{unit.name}.{part}": values
        for unit in design.units
        for part, values in (("kw", unit.schedule_kw), ("kvar", unit.schedule_kvar))
        if values is not None
    }
    if schedules:
        write_table(
            pd.DataFrame({"time": horizon.times, **schedules}), schedules_beside(path), digits=None
        )


def unit_table(tally: Tally) -> pd.DataFrame:
    units = tally.design.units
    return pd.DataFrame(
        {
            "name": [unit.name for unit in units],
            "connection": [unit.connection.description for unit in units],
            "energy_kwh": tally.delivered_kwh,
            "curtailed_kwh": tally.curtailed_kwh,
            "clipped_kwh": tally.clipped_kwh,
        }
    )


def write_summary(summary: Mapping[str, Any], folder: Path) -> None:
    """Comes last, since it lists the other files."""
    versions = {"cosim": version("dss-cosim"), "python": platform.python_version()}
    whole = {
        "format_version": FORMAT_VERSION,
        **summary,
        "versions": versions | {package: version(package) for package in _PACKAGES},
        "files": sorted([SUMMARY, *(path.name for path in folder.iterdir())]),
    }
    text = json.dumps(whole, indent=2, ensure_ascii=False, allow_nan=False, default=np.generic.item)
    (folder / SUMMARY).write_text(text + "\n", encoding="utf-8")
