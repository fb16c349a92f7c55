"""Write a simulation up as a results folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cosim.model.errors import Note
from cosim.opendss.engine import write_files
from cosim.results.geojson import FeederMap
from cosim.results.timeseries import add_stored_energy, complete
from cosim.results.topology import topology_tables
from cosim.results.upgrades import EXACT_TABLES
from cosim.results.writing import unit_table, write_design, write_summary, write_table
from cosim.simulate.assess import element_table
from cosim.workflows.evaluator import DesignEvaluator
from cosim.workflows.outputs.summary import summarise
from cosim.workflows.simulation import Simulation

_DIGITS, _EXACT_DIGITS = 7, 12


def write_up(
    evaluator: DesignEvaluator,
    simulation: Simulation,
    folder: Path,
    headline: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    notes: Sequence[Note] = (),
    shortfalls: Sequence[str] = (),
    remarks: Sequence[str] = (),
) -> dict[str, Any]:
    """Write a simulation up. `headline` adds to the summary, or overrides it.

    `shortfalls` are sentences on what fails it, beside its limits and its accounts. `remarks` end
    its reason in any case.
    """
    case, statistics, accounts = evaluator.case, simulation.statistics, simulation.accounts
    assert not simulation.is_provisional
    headline = {**headline, "inverters": simulation.inverters}
    headline["engine"] = "batched" if simulation.check else "opendss"
    headline |= simulation.check.figures if simulation.check else {}
    write_files({**case.circuit.files, **simulation.design_script.files}, folder / "dss")
    simulation.series_path.rename(folder / "timeseries.zarr")
    for name, table in topology_tables(case.circuit.feeder).items():
        write_table(table, folder / name, digits=10)
    write_design(simulation.design, case.circuit.profiles.horizon, folder)
    elements = element_table(statistics, evaluator.baseline.statistics)
    violations = elements[elements["level"] == "critical"].drop(columns=["level", "marginal_hours"])
    units = unit_table(statistics)
    if accounts is not None:
        headline, notes = accounts.figures | dict(headline), [*notes, *accounts.notes]
        shortfalls = [*accounts.shortfalls, *shortfalls]
        # Or rounding leaves figures such as 8.9e-16 kWh.
        write_table(accounts.customers.round(9), folder / "customers.csv", digits=_EXACT_DIGITS)
        if accounts.charge is not None:
            add_stored_energy(folder / "timeseries.zarr", accounts.charge.stored_kwh)
            units = units.assign(**accounts.charge.extremes())
    complete(folder / "timeseries.zarr", case.circuit, statistics, evaluator.baseline.statistics)
    fixed_tables = {"elements.csv": elements, "violations.csv": violations, "units.csv": units}
    for name, table in {**fixed_tables, **tables}.items():
        write_table(table, folder / name, _EXACT_DIGITS if name in EXACT_TABLES else _DIGITS)
    if case.positions is not None:
        feeder_map = FeederMap(case.circuit.feeder, case.protected.sections, case.positions)
        feeder_map.write(folder, violations, tables.get("hosting.csv"))
    summary = summarise(
        case, statistics, evaluator.baseline.statistics, elements, headline, notes, shortfalls
    )
    summary["reason"] = " ".join([summary["reason"], *remarks])
    write_summary(summary, folder)
    return summary
