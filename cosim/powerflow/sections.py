"""Line sections: the parts into which protective devices divide a feeder, and their load."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from cosim.model.arrays import Floats, Sparse
from cosim.model.feeder import SOURCE, Feeder, Link
from cosim.model.protection import GeneratingUnit, Lack, ProtectiveDevice

NO_LOAD_KW = 1e-3  # stands for none, as a divisor
_OPEN_SIEMENS = 1e-9


@dataclass(frozen=True)
class DevicePlace:
    """Where a device stands among the sections. *Past* is away from the source."""

    device: ProtectiveDevice
    link: Link
    ahead: int  # the section
    section: int  # past it
    feeds_its_link: bool  # otherwise its bus is past it
    is_in_a_loop: bool  # so that another way leads past it too

    @property
    def bus(self) -> str:
        return self.link.buses[self.device.terminal]


@dataclass(frozen=True)
class LineSections:
    """A section takes the name of the device that feeds it."""

    names: tuple[str, ...]
    of_bus: Mapping[str, int]
    links: tuple[tuple[Link, ...], ...]  # of each
    places: tuple[DevicePlace, ...]  # of the devices that are closed and energised
    upstream: tuple[tuple[int, ...], ...]  # all that each cannot do without; itself first
    fed_from: Mapping[str, str | None]  # by bus

    @classmethod
    def of(cls, feeder: Feeder, devices: Sequence[ProtectiveDevice]) -> "LineSections":
        buses = [name for name, bus in feeder.buses.items() if bus.phases]
        links = {link.name: link for link in feeder.links if _is_energised(feeder, link)}
        # Buses and links are both vertices, and a device stands on the edge between two.
        vertices = [*buses, *links]
        number = {name: k for k, name in enumerate(vertices)}
        edges = {(number[bus], number[name]) for name in links for bus in links[name].buses}
        edge_of = {
            device: (number[links[device.element].buses[device.terminal]], number[device.element])
            for device in devices
            if device.element in links and device.terminal < len(links[device.element].buses)
        }
        section = connected_components(_graph(edges - {*edge_of.values()}, number), False)[1]
        sources = [number[bus] for bus in feeder.source_buses if bus in number]
        hops, before, _ = dijkstra(_graph(edges, number), False, sources, True, min_only=True)

        neighbours = defaultdict(set)
        for a, b in (section[list(edge)].tolist() for edge in edge_of.values()):
            neighbours[a].add(b)
            neighbours[b].add(a)
        roots = set(section[sources].tolist())
        upstream = _upstream(
            list(dict.fromkeys(section[np.argsort(hops)].tolist())), neighbours, roots
        )

        # Of each device's two vertices, the one nearer to the source comes first.
        ends = {device: sorted(edge, key=hops.__getitem__) for device, edge in edge_of.items()}
        feeding: dict[tuple[int, int], set[object]] = defaultdict(set)  # by section and phase
        for device, (near, far) in ends.items():
            for phase in _phases(feeder, links[device.element], device.terminal):
                if section[near] != section[far]:
                    feeding[section[far], phase].add(edge_of[device])
        places = []
        for device, (near, far) in sorted(ends.items(), key=lambda pair: hops[pair[1][1]]):
            link, ahead, past = links[device.element], int(section[near]), int(section[far])
            phases = _phases(feeder, link, device.terminal)
            is_shared = any(len(feeding[past, phase]) > 1 for phase in phases)
            is_in_a_loop = is_shared or ahead not in upstream[past][1:]
            places.append(DevicePlace(device, link, ahead, past, far >= len(buses), is_in_a_loop))

        names = {place.section: place.device.name for place in reversed(places)}
        names |= {
            section[number[bus]]: name
            for bus, name in feeder.supply_points.items()
            if bus in number
        }
        feeding_bus = {
            bus: before[before[k]] if before[k] >= 0 else -1 for k, bus in enumerate(buses)
        }
        links_of = [list[Link]() for _ in upstream]
        for name, link in links.items():
            links_of[section[number[name]]].append(link)
        return cls(
            names=tuple(names.get(k, SOURCE) for k in range(len(upstream))),
            of_bus={bus: int(section[number[bus]]) for bus in buses},
            links=tuple(map(tuple, links_of)),
            places=tuple(places),
            upstream=upstream,
            fed_from={bus: vertices[k] if k >= 0 else None for bus, k in feeding_bus.items()},
        )

    @cached_property
    def behind(self) -> Sparse:
        """(section, section): 1 for itself, and for each that loses its supply with it."""
        pairs = [(ahead, own) for own, all_ahead in enumerate(self.upstream) for ahead in all_ahead]
        return _graph(pairs, self.names)

    @cached_property
    def cleared_as(self) -> tuple[int, ...]:
        """For each section, the one whose device clears its faults. A switch clears none."""
        clearing = {(p.link.name, p.bus) for p in self.places if p.device.clears_faults}
        switches = (p for p in self.places if (p.link.name, p.bus) not in clearing)
        switched = {p.section for p in switches if p.section != p.ahead}
        return tuple(
            next((k for k in upstream if k not in switched), upstream[-1])
            for upstream in self.upstream
        )

    def zone(self, section: int) -> tuple[list[Link], list[str]]:
        """The links and buses whose faults are cleared as this section's, and those links' ends."""
        links = [
            link
            for k, own in zip(self.cleared_as, self.links, strict=True)
            if k == section
            for link in own
        ]
        buses = (bus for bus, number in self.of_bus.items() if self.cleared_as[number] == section)
        return links, list(dict.fromkeys([*buses, *(bus for link in links for bus in link.buses)]))

    def way_to_source(self, bus: str | None) -> Iterable[str]:
        while bus is not None:
            yield bus
            bus = self.fed_from[bus]

    def generation_kw(self, units: Iterable[GeneratingUnit]) -> Floats:
        """(PV, and all other kinds; section)"""
        found = np.zeros((2, len(self.names)))
        for unit in units:
            found[int(not unit.is_solar), self.of_bus[unit.connection.bus.name]] += unit.kw
        return found


@dataclass(frozen=True)
class SectionLoads:
    """Of the loads alone, in kW at their rated voltage. All but the first count what is behind."""

    own_peak_kw: Floats
    peak_kw: Floats
    least_kw: Floats
    least_solar_kw: Floats  # in the hours that count for PV alone
    span: str  # as in "over ..."
    solar_hours: tuple[int, int] | None  # None where the study has no such hours, and all count
    is_a_year: bool
    is_constant: bool
    lacks: tuple[Lack, ...] = ()

    @property
    def lacks_for_minimum(self) -> tuple[Lack, ...]:
        profile = Lack("a load that varies, since a snapshot has no minimum (set profiles.load)")
        return self.lacks or (profile,) * self.is_constant


def _graph(edges: Iterable[tuple[int, int]], vertices: Sequence[str] | Mapping[str, int]) -> Sparse:
    ends = np.array(list(edges), np.int32).reshape(-1, 2).T
    return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(vertices),) * 2)


def _is_energised(feeder: Feeder, link: Link) -> bool:
    """A fuse that has blown on one phase leaves the others closed."""
    if not all(feeder.buses[bus].phases for bus in link.buses):
        return False
    if np.isfinite(link.line_ohms):
        return True
    far_nodes = feeder.branches.conductor_node[link.conductors[1]]
    return bool(
        abs(feeder.branches.admittance[link.conductors[0]][:, far_nodes]).max() > _OPEN_SIEMENS
    )


def _phases(feeder: Feeder, link: Link, terminal: int) -> list[int]:
    bus, nodes = feeder.buses[link.buses[terminal]], feeder.branches.conductor_node
    return [phase for phase in bus.phases if bus.index[phase] in nodes[link.conductors[terminal]]]


def _upstream(
    order: Sequence[int], neighbours: Mapping[int, set[int]], roots: set[int]
) -> tuple[tuple[int, ...], ...]:
    """The sections on every way from each to a source. `order` starts from the sources."""
    found, has_changed = {root: {root} for root in roots}, True
    while has_changed:
        has_changed = False
        for section in (section for section in order if section not in roots):
            ways = [found[other] for other in neighbours[section] if other in found]
            new = {section} | (set.intersection(*ways) if ways else set())
            has_changed |= found.get(section) != new
            found[section] = new
    return tuple(
        tuple(sorted(found[section], key=lambda ahead: -len(found[ahead])))
        for section in range(len(order))
    )
