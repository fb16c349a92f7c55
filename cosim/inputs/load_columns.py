"""Wide tables of profiles, and which load follows which column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.inputs.series import Series, read_timed_table, series_in_frame, series_in_table
from cosim.inputs.study import Study, source_of
from cosim.inputs.tables import column_name
from cosim.model.arrays import Floats
from cosim.model.community import Customer
from cosim.model.errors import InputError, suggest
from cosim.model.feeder import Feeder
from cosim.model.profiles import LoadProfile

WIDE_KEYS = {"loads": "load", "loads_kw": "load_kw", "pv_sites": "pv", "wind_sites": "wind"}


@dataclass(frozen=True)
class LoadColumn:
    table: str
    values: Floats
    in_kw: bool


def read_wide_tables(study: Study) -> dict[str, Series]:
    """Each column, named as a table of scenarios would: "load.NAME", "load_kw.NAME", "pv.BUS"."""
    source, found = source_of(study), dict[str, Series]()
    for key, stem in WIDE_KEYS.items():
        given, place = getattr(study.profiles, key), source.place("profiles", key)
        each = "load, customer or class" if key.startswith("load") else "bus"
        if given is None:
            continue
        if isinstance(given, Path):
            wanted = f"a time column, and one for each {each}"
            table = read_timed_table(source.path(given), place, wanted)
            columns = series_in_table(table, study.profiles.date_order)
        elif isinstance(given, pd.DataFrame | pd.Series):
            columns = series_in_frame(pd.DataFrame(given), place)
        else:
            raise InputError(
                place, f"give a CSV file or a DataFrame with a column for each {each}."
            )
        for name, series in columns.items():
            if f"{stem}.{column_name(name)}" in found:
                raise InputError(place, f'column "{name}" is given twice. Keep one.')
            found[f"{stem}.{column_name(name)}"] = series
    return found


def assign_columns(
    columns: Mapping[str, LoadColumn], customers: Sequence[Customer], feeder: Feeder
) -> dict[str, LoadProfile]:
    """A load takes the column of its own name, else its customer's, else its class's.

    A column in kW that a customer's loads share is split by their nominal power.
    """
    nominal_kw = {load.name: load.kw for load in feeder.loads}
    # OpenDSS puts every load in class 1 unless told otherwise.
    has_classes = len({load.group for load in feeder.loads}) > 1
    own_class = {load.name: load.group * has_classes for load in feeder.loads}
    known, classes, profiles = set(), set(), {}
    for customer in customers:
        chosen = {}
        for load in customer.loads:
            names = [column_name(n) for n in (load, load.partition(".")[2], customer.name)]
            known.update(names)
            if (group := column_name(customer.group or own_class[load])) and group not in names:
                classes.add(group)
                names.append(group)
            chosen[load] = next((name for name in names if name in columns), "")
        pf = customer.power_factor
        kvar_per_kw = None if pf is None else float(np.sign(pf) * np.tan(np.arccos(abs(pf))))
        for load, name in chosen.items():
            if name:
                column = columns[name]
                sharing = [abs(nominal_kw[other]) for other in chosen if chosen[other] == name]
                share = abs(nominal_kw[load]) / sum(sharing) if sum(sharing) else 1 / len(sharing)
                values = column.values * share if column.in_kw else column.values
                profiles[load] = LoadProfile(values, column.in_kw, kvar_per_kw)
            elif kvar_per_kw is not None:
                profiles[load] = LoadProfile(kvar_per_kw=kvar_per_kw)
    for name in (name for name in columns if name in known and name in classes):
        raise InputError(
            columns[name].table,
            f'column "{name}" names both a class and a load or customer. Give the customer another '
            "name, or the loads another class, in the customer table.",
        )
    for name in (name for name in columns if name not in known | classes):
        remedy = suggest(name, sorted(known | classes), "Rename it, or remove it.")
        raise InputError(
            columns[name].table, f'column "{name}" names no load, customer or class. {remedy}'
        )
    return profiles


def check_sites(sites: Mapping[str, str], feeder: Feeder) -> None:
    """A misspelt bus would silently take the profile that all share."""
    for bus in (bus for bus in sites if bus not in feeder.buses):
        remedy = suggest(bus, feeder.buses, "Rename it, or remove it.")
        raise InputError(sites[bus], f'column "{bus}" names no bus of the feeder. {remedy}')
