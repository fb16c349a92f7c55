"""Turn a study's `[optimize]` section into sites on the feeder."""

import math
from dataclasses import replace

from cosim.inputs.controls import resolve_control
from cosim.inputs.designs import require_profile
from cosim.inputs.study import Candidates, OptimizeSection, Study, source_of
from cosim.model.candidates import Group, Problem, Site
from cosim.model.connection import connect
from cosim.model.errors import InputError
from cosim.model.feeder import Feeder
from cosim.model.profiles import Profiles


def optimize_section(study: Study) -> OptimizeSection:
    if study.optimize is None:
        raise InputError(
            source_of(study).name,
            "there is nothing to optimise. Add [optimize] with an [[optimize.candidates]] table, "
            "or use `cosim validate` to judge the feeder or a given design.",
        )
    return study.optimize


def read_problem(study: Study, feeder: Feeder, profiles: Profiles) -> Problem:
    asked = optimize_section(study)
    sites: dict[str, Site] = {}
    groups = []
    for number, table in enumerate(asked.candidates):
        first = len(sites)
        for site in _sites(study, number, table, feeder, profiles):
            name = site.name if site.name not in sites else f"{site.name}_group{number + 1}"
            sites[name] = replace(site, name=name)
        bounds = (table.min_sites, table.max_sites, table.min_total_kw, table.max_total_kw)
        groups.append(Group(range(first, len(sites)), *bounds))
    return Problem(
        asked.objective,
        tuple(sites.values()),
        tuple(groups),
        asked.mip_gap,
        asked.time_limit_s,
        asked.max_rounds,
    )


def _sites(
    study: Study, number: int, table: Candidates, feeder: Feeder, profiles: Profiles
) -> list[Site]:
    def place(*keys: str) -> str:
        return source_of(study).place("optimize", "candidates", number, *keys)

    if table.kind == "storage" or table.control == "optimal_pq":
        raise InputError(
            place("kind" if table.kind == "storage" else "control"),
            "the optimiser does not choose schedules, which storage and optimal_pq need. "
            "Put such units in a design, and judge it with `cosim validate`.",
        )
    require_profile(table.kind, profiles, place("kind"))
    if not profiles.per_kw(table.kind).any():
        raise InputError(
            place("kind"),
            f"the {table.kind} profile is zero at every step, so no size would be put to any test. "
            "Choose a time with output.",
        )
    control = resolve_control(
        study, place(), table.control, table.curve, table.priority, table.power_factor
    )
    sites: dict[object, Site] = {}
    for bus in _bus_names(table, feeder):
        connection = connect(feeder, bus, place("buses"))
        key = (connection.bus.name, connection.legs)
        if key in sites:
            raise InputError(place("buses"), f'bus "{bus}" is listed twice. Keep one.')
        name = f"{table.kind}_{bus.strip().lower()}"
        sizes = (table.kva_per_kw, table.min_kw, table.max_kw)
        sites[key] = Site(name, table.kind, bus.strip(), connection, control, *sizes)
    _check_bounds(table, len(sites), place())
    return list(sites.values())


def _bus_names(table: Candidates, feeder: Feeder) -> tuple[str, ...]:
    if not isinstance(table.buses, str):
        return table.buses
    live = [bus for bus in feeder.buses.values() if bus.phases]
    if table.buses == "loads":
        return tuple(bus.name for bus in live if bus.has_load)
    return tuple(bus.name for bus in live if bus.name not in feeder.source_buses)


def _check_bounds(table: Candidates, sites: int, place: str) -> None:
    if not sites:
        raise InputError(place, f'the feeder has no buses that fit "{table.buses}". List some.')
    needed = max(table.min_sites, math.ceil(table.min_total_kw / table.max_kw - 1e-9))
    if needed > min(sites, table.max_sites or sites):
        raise InputError(
            place,
            f"min_sites and min_total_kw need {needed} sites, more than buses and max_sites "
            "allow. Lower them, or allow more or larger sites.",
        )
    if table.max_total_kw is not None and max(needed, 1) * table.min_kw > table.max_total_kw:
        raise InputError(place, "sites of min_kw do not fit under max_total_kw. Change either.")
