"""Sort a circuit's nodes into phases, neutrals and dead ones, and settle each bus's base."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import median_low

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosim.model.arrays import Bools, Complexes, Floats, Ints
from cosim.model.connection import phase_pairs
from cosim.model.feeder import Bus, Meters
from cosim.opendss.no_load import NoLoad
from cosim.opendss.wiring import Delivery, Element

# Wide enough for a 433 V winding on a 400 V base; 208 V, 240 V and 277 V are 13 % apart.
_BASE_FITS_WITHIN = 0.11
_ENERGISED_PU = 0.5


@dataclass(frozen=True)
class SortedNodes:
    buses: dict[str, Bus]
    neutral: Bools  # by node index
    dead: Bools
    meshed: bool


def sort_nodes(
    node_names: Sequence[str],
    declared_base_v: Mapping[str, float],
    deliveries: Sequence[Delivery],
    sources: Sequence[Element],
    loads: Sequence[Element],
    no_load: NoLoad,
) -> SortedNodes:
    index: dict[str, dict[int, int]] = defaultdict(dict)
    for i, name in enumerate(node_names, start=1):
        bus, _, node = name.rpartition(".")
        index[bus][int(node)] = i
    volts = no_load.volts
    wires = [
        (int(a), int(b))
        for e in deliveries
        if not e.has_windings and e.kind != "Capacitor" and len(e.nodes) == 2
        for a, b in e.nodes.T
    ]
    same_bus = [(min(nodes.values()), i) for nodes in index.values() for i in nodes.values()]
    # A zone is one voltage level: everything joined by wire, without passing a winding.
    zone = _groups(len(volts), [w for w in wires if all(w)] + same_bus)
    ratings = _zone_ratings(zone, [*sources, *(e for e in deliveries if e.has_windings)], volts)

    base_v = np.ones(len(volts))
    for bus, nodes in index.items():
        at = list(nodes.values())
        base_v[at] = _base_v(declared_base_v[bus], ratings[zone[at[0]]])
    live = _live_nodes(index, volts, base_v)
    neutral = _neutral_nodes(index, live, wires, deliveries)
    ungrounded = _ungrounded_zones(index, zone, live, neutral, loads, no_load)
    loaded = {int(i) for load in loads for i in load.nodes.flat if i}
    returns = {int(load.nodes[0, -1]) for load in loads}

    buses = {}
    for bus, nodes in index.items():
        neutrals = sorted((i not in returns, n) for n, i in nodes.items() if neutral[i])
        phases = tuple(sorted(n for n, i in nodes.items() if live[i]))
        first = min(nodes.values())
        buses[bus] = Bus(
            name=bus,
            index=nodes,
            no_load_v={n: complex(volts[i]) for n, i in nodes.items()},
            phases=phases,
            neutral=neutrals[0][1] if neutrals else 0,
            base_v=float(base_v[first]),
            grounded=zone[first] not in ungrounded or len(phases) < 2,
            has_load=not loaded.isdisjoint(nodes.values()),
        )
    dead = ~live & ~neutral
    dead[0] = False
    return SortedNodes(buses, neutral, dead, _has_loop(same_bus, deliveries, live))


def customer_meters(buses: Iterable[Bus]) -> Meters:
    rows = []
    for bus in buses:
        pairs = [(p, bus.neutral) for p in bus.phases] if bus.grounded else phase_pairs(bus.phases)
        for a, b in pairs:
            name = f"{bus.name}.{a}" if bus.grounded else f"{bus.name}.{a}.{b}"
            rows.append((name, bus.index[a], bus.index.get(b, 0), bus.nominal_v(a, b)))
    names, plus, minus, nominal_v = zip(*rows, strict=True)
    return Meters(names, np.array(plus), np.array(minus), np.array(nominal_v))


def _groups(size: int, links: Sequence[tuple[int, int]]) -> Ints:
    a, b = np.array(links, dtype=int).reshape(-1, 2).T
    graph = sparse.coo_array((np.ones(len(a)), (a, b)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def _zone_ratings(zone: Ints, rated: Sequence[Element], volts: Complexes) -> dict[int, list[float]]:
    """The line-to-neutral volts that each source and winding implies for its zone."""
    to_neutral: dict[int, list[float]] = defaultdict(list)
    others: dict[int, list[float]] = defaultdict(list)
    for element in rated:
        for nodes, kv in zip(element.nodes, element.rated_kv, strict=False):
            level = zone[nodes.max()]
            if element.phases > 1:
                others[level].append(1000 * kv / np.sqrt(3))
                continue
            ends = volts[nodes] if element.has_windings else np.array([volts[nodes[0]], 0])
            if np.abs(ends).min() <= 0.3 * np.abs(ends).max():
                to_neutral[level].append(1000 * kv)
            else:
                opposite = abs(ends.sum()) < 0.2 * abs(ends[0])
                others[level].append(1000 * kv / (2 if opposite else np.sqrt(3)))
    ratings: dict[int, list[float]] = defaultdict(list)
    for level in {*to_neutral, *others}:
        # On a high-leg delta only the centre-tapped winding tells the true base.
        centre_tap = to_neutral[level] and others[level] and max(to_neutral[level]) < 300
        ratings[level] = to_neutral[level] + ([] if centre_tap else others[level])
    return ratings


def _base_v(declared_v: float, rated_v: Sequence[float]) -> float:
    if not rated_v or any(abs(declared_v / v - 1) < _BASE_FITS_WITHIN for v in set(rated_v)):
        return declared_v or np.inf  # nothing feeds a zone without a source or winding
    return median_low(rated_v)


def _live_nodes(index: Mapping[str, Mapping[int, int]], volts: Complexes, base_v: Floats) -> Bools:
    live = np.abs(volts) > _ENERGISED_PU * base_v
    for nodes in index.values():
        phases = [i for n, i in nodes.items() if n <= 3]
        if len(phases) == 3 and live[phases].sum() == 2:
            # One corner of a delta may sit at ground potential and still be a phase.
            across = np.abs(volts[phases] - np.roll(volts[phases], 1))
            live[phases] |= bool(across.min() > 1.4 * base_v[phases[0]])
    return live


def _neutral_nodes(
    index: Mapping[str, Mapping[int, int]],
    live: Bools,
    wires: Sequence[tuple[int, int]],
    deliveries: Sequence[Delivery],
) -> Bools:
    """A node without voltage is a neutral if it is wired to ground, node 4 up, or a star point."""
    conductor = _groups(len(live), [(a, b) for a, b in wires if not live[a] and not live[b]])
    marks = [0, *(i for nodes in index.values() for n, i in nodes.items() if n > 3)]
    for element in deliveries:
        if element.has_windings:
            for nodes in element.nodes:
                star = nodes if element.phases == 1 else nodes[-1:]
                marks += star.tolist() if live[nodes].any() else []
    neutral = np.isin(conductor, conductor[marks]) & ~live
    for nodes in index.values():
        at = list(nodes.values())
        neutral[at] &= live[at].any()
    neutral[0] = False
    return neutral


def _ungrounded_zones(
    index: Mapping[str, Mapping[int, int]],
    zone: Ints,
    live: Bools,
    neutral: Bools,
    loads: Sequence[Element],
    no_load: NoLoad,
) -> set[int]:
    """Zones with no neutral, no load to ground, and no easy way to ground."""
    grounded = set(zone[neutral]) | {zone[e.nodes.max()] for e in loads if 0 in e.nodes}
    pairs: dict[int, tuple[int, int]] = {}
    for nodes in index.values():
        phases = [i for i in nodes.values() if live[i]]
        if len(phases) > 1 and zone[phases[0]] not in grounded:
            pairs.setdefault(int(zone[phases[0]]), (phases[0], phases[1]))
    floats = no_load.floats(list(pairs.values()))
    return {level for level, is_floating in zip(pairs, floats, strict=True) if is_floating}


def _has_loop(
    same_bus: Sequence[tuple[int, int]], deliveries: Sequence[Delivery], live: Bools
) -> bool:
    """Whether closed branches form a loop on any one phase."""
    bus = _groups(len(live), same_bus)
    links = {
        (int(min(a, b)), int(max(a, b)))
        for e in deliveries
        if len(e.nodes) > 1 and not e.is_open
        for a, b in e.nodes[:2, : e.phases].T
        if live[a] and live[b] and bus[a] != bus[b]
    }
    return len(links) > len(live) - len(set(_groups(len(live), list(links))))
