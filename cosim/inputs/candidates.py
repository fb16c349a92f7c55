"""Turn a study's `[optimize]` section into sites on the feeder."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate

from cosim.inputs.controls import resolve_control
from cosim.inputs.designs import find_transformer, require_profile
from cosim.inputs.study import Study, source_of
from cosim.inputs.study_optimize import Candidates, OptimizeSection
from cosim.model.candidates import Group, Problem, Site
from cosim.model.community import Community, Customer
from cosim.model.connection import Connection, connect
from cosim.model.errors import InputError
from cosim.model.feeder import Feeder
from cosim.model.profiles import Profiles

_ONLY_FOR_COSTS = ("upgrades", "voltage_penalty")
_PRIMARY_FROM_V = 1000 / math.sqrt(3)


def optimize_section(study: Study) -> OptimizeSection:
    if study.optimize is None:
        raise InputError(
            source_of(study).name,
            "there is nothing to optimise. Add [optimize] with an [[optimize.candidates]] table, "
            "or use `cosim validate` to judge the feeder or a given design.",
        )
    return study.optimize


def read_problem(
    study: Study, feeder: Feeder, profiles: Profiles, community: Community | None
) -> Problem:
    asked, place = optimize_section(study), source_of(study).place
    by_cost = asked.objective == "min_cost"
    for key in () if by_cost else _ONLY_FOR_COSTS:
        if getattr(asked, key):
            raise InputError(place("optimize", key), 'this needs objective = "min_cost".')
    if not by_cost and (study.goals.zero_net_energy or study.goals.islanding):
        raise InputError(place("goals"), 'only objective = "min_cost" pursues goals. Set that.')
    sites: dict[str, Site] = {}
    groups = []
    for number, table in enumerate(asked.candidates):
        first = len(sites)
        for site in _sites(study, number, table, feeder, profiles, community):
            name = site.name if site.name not in sites else f"{site.name}_group{number + 1}"
            sites[name] = replace(site, name=name)
        bounds = (table.min_sites, table.max_sites, table.min_total_kw, table.max_total_kw)
        groups.append(Group(range(first, len(sites)), *bounds))
    replaceable = tuple(feeder.winding_kvas) if asked.upgrades == "all" else asked.upgrades
    where = place("optimize", "upgrades")
    return Problem(
        asked.objective,
        tuple(sites.values()),
        tuple(groups),
        (0.002 if by_cost else 1e-4) if asked.mip_gap is None else asked.mip_gap,
        asked.time_limit_s,
        1 if asked.network == "none" and not by_cost else asked.max_rounds,
        asked.network,
        asked.polygon_sides,
        asked.days_per_month,
        asked.voltage_penalty,
        tuple(dict.fromkeys(find_transformer(feeder, name, where) for name in replaceable)),
        _roofs(tuple(sites.values()), community),
    )


def _sites(
    study: Study,
    number: int,
    table: Candidates,
    feeder: Feeder,
    profiles: Profiles,
    community: Community | None,
) -> list[Site]:
    def place(*keys: str) -> str:
        return source_of(study).place("optimize", "candidates", number, *keys)

    by_cost = optimize_section(study).objective == "min_cost"
    scheduled = {
        "kind": table.kind == "storage",
        "control": table.control == "optimal_pq",
        "curtailable": table.curtailable,
        "size_inverter": table.size_inverter,
    }
    if not by_cost and any(scheduled.values()):
        raise InputError(
            place(max(scheduled, key=scheduled.__getitem__)),
            "only costs can decide schedules and inverter sizes. Set objective = "
            '"min_cost", or put such units in a design and judge it with `cosim validate`.',
        )
    if table.kind == "storage" and table.control not in ("unity", "optimal_pq"):
        raise InputError(place("control"), 'storage is planned under "unity" or "optimal_pq".')
    require_profile(table.kind, profiles, place("kind"))
    if table.kind != "storage" and not profiles.per_kw(table.kind).any():
        raise InputError(
            place("kind"),
            f"the {table.kind} profile is zero at every step, so no size would be put to any test. "
            "Choose a time with output.",
        )
    control = resolve_control(
        study, place(), table.control, table.curve, table.priority, table.power_factor
    )
    hours = community.battery.hours if community and community.battery else 1.0
    least_kw = max(table.min_kw, table.min_kwh / hours)
    most_kw = min(table.max_kw or math.inf, (table.max_kwh or math.inf) / hours)
    label = "pv_storage" if table.charging == "pv" else table.kind
    sites: dict[object, Site] = {}
    for bus in bus_names(table.buses, feeder):
        whole = connect(feeder, bus, place("buses"))
        for name, text, owners in _meters(bus.strip(), whole, community, by_cost):
            connection = connect(feeder, text, place("buses"))
            if (key := (name.partition(".")[0], connection.legs)) in sites:
                raise InputError(place("buses"), f'bus "{bus}" is listed twice. Keep one.')
            max_kw = min(most_kw, _roof_kw(owners) if table.kind == "pv" else math.inf)
            if max_kw == math.inf:
                other = {"pv": f', or a roof_kw for "{name}"', "storage": " or max_kwh"}
                raise InputError(
                    place("max_kw"), f"this is required. Add max_kw{other.get(table.kind, '')}."
                )
            sites[key] = Site(
                *(f"{label}_{name}", table.kind, text, connection, control, table.kva_per_kw),
                *(least_kw, max_kw),
                customer=owners[0].name if owners else "",
                kva_range=(table.min_kva_per_kw, table.max_kva_per_kw)
                if table.size_inverter
                else None,
                curtailable=table.curtailable
                or (by_cost and (table.control == "optimal_pq" or table.kind == "generator")),
                pv_charged=table.charging == "pv",
            )
    roomy = [site for site in sites.values() if site.max_kw > 0 and site.max_kw >= site.min_kw]
    if sites and not roomy:
        raise InputError(place(), "no site has room for the smallest size. Lower it.")
    _check_bounds(table, roomy, place())
    return roomy


def _meters(
    bus: str, connection: Connection, community: Community | None, by_cost: bool
) -> Iterator[tuple[str, str, list[Customer]]]:
    """A name, a bus and its customers for each site here. Each meter gets a site of its own."""
    here = [c for c in (community.customers if community else ()) if c.bus == connection.bus.name]
    suffix = bus[bus.index(".") :] if "." in bus else ""
    named = {node for leg in connection.legs for node in leg} & set(connection.bus.phases)
    if suffix:
        here = [c for c in here if named & set(c.nodes)] or here[:1]
    if community is None or (not by_cost and len(here) < 2):
        yield bus.lower(), bus, here
    elif not here:
        yield bus.lower(), bus, [community.own_meter(connection.bus.name)]
    else:
        for customer in here:
            phases = [str(node) for node in connection.bus.phases if node in customer.nodes]
            is_whole = suffix or len(phases) == len(connection.bus.phases)
            text = bus if is_whole else ".".join([bus, *phases])
            yield customer.name.lower().replace(".", "_") + suffix, text, [customer]


def _roof_kw(customers: list[Customer]) -> float:
    roofs = [math.inf if c.roof_kw is None else c.roof_kw for c in customers]
    return sum(roofs) if roofs else math.inf


def _roofs(
    sites: tuple[Site, ...], community: Community | None
) -> tuple[tuple[tuple[int, ...], float], ...]:
    """The PV sites that share a roof, and its size."""
    sharing: dict[str, list[int]] = {}
    for i, site in enumerate(sites):
        if site.kind == "pv":
            sharing.setdefault(site.customer, []).append(i)
    customers = community.customers if community else ()
    roofs = [
        (tuple(own), _roof_kw([c for c in customers if key == c.name]))
        for key, own in sharing.items()
        if len(own) > 1
    ]
    return tuple(roof for roof in roofs if roof[1] < math.inf)


def bus_names(buses: str | tuple[str, ...], feeder: Feeder) -> tuple[str, ...]:
    if not isinstance(buses, str):
        return buses
    live = [bus for bus in feeder.buses.values() if bus.phases]
    if buses == "loads":
        return tuple(bus.name for bus in live if bus.has_load)
    least_v = _PRIMARY_FROM_V if buses == "primary" else 0
    return tuple(b.name for b in live if b.name not in feeder.source_buses and b.base_v >= least_v)


def _check_bounds(table: Candidates, sites: list[Site], place: str) -> None:
    if not sites:
        raise InputError(place, f'the feeder has no buses that fit "{table.buses}". List some.')
    room_kw = list(accumulate(sorted((site.max_kw for site in sites), reverse=True), initial=0.0))
    needed = max(table.min_sites, bisect_left(room_kw, table.min_total_kw * (1 - 1e-9)))
    if needed > min(len(sites), table.max_sites or len(sites)):
        raise InputError(
            place,
            f"min_sites and min_total_kw need {needed} sites, more than buses and max_sites "
            "allow. Lower them, or allow more or larger sites.",
        )
    if table.max_total_kw is not None and max(needed, 1) * sites[0].min_kw > table.max_total_kw:
        raise InputError(place, "sites of min_kw do not fit under max_total_kw. Change either.")
