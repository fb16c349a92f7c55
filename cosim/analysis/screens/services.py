"""The secondaries of a feeder, and how their transformers meet the primary."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cosim.model.feeder import Feeder, Link
from cosim.opendss.reader.wiring import groups
from cosim.powerflow.sections import LineSections

_CONDUCTS, _GROUNDS = 1e-3, 0.05  # of a winding's own admittance


@dataclass(frozen=True)
class Secondary:
    """The buses under 1 kV that hang together."""

    buses: frozenset[str]
    transformers: tuple[Link, ...]  # from the primary
    has_load: bool
    is_one_phase: bool
    is_a_network: bool  # fed from several places
    primary_is_grounded: bool  # its transformers' windings there lie from line to neutral
    is_wye: bool  # and so do those on this side
    is_a_ground_source: bool  # by themselves, as a grounded wye with a closed delta is


@dataclass(frozen=True)
class Services:
    of_bus: Mapping[str, Secondary]
    four_wire_v: frozenset[int]  # the primary's bases that serve something from line to neutral
    ungrounded_step_downs: Mapping[str, str]  # from such a primary, by the bus on their low side

    @classmethod
    def of(cls, feeder: Feeder, sections: LineSections) -> "Services":
        links = [link for own in sections.links for link in own]
        secondaries = _secondaries(feeder, links)
        to_neutral = [
            bus for load in feeder.loads if (bus := feeder.buses[load.bus]).neutral in load.nodes
        ]
        # A three-phase wye of a transformer may be grounded on a system without a neutral.
        for own in (own for own in secondaries if own.primary_is_grounded and own.is_one_phase):
            to_neutral += [feeder.buses[name] for name in own.transformers[0].buses]
        four_wire_v = frozenset(round(at.base_v) for at in to_neutral if at.is_primary)

        ungrounded = {}
        for link in links:
            low, *_, high = sorted(
                map(feeder.buses.__getitem__, link.buses), key=lambda at: at.base_v
            )
            if low.is_primary and low.base_v < high.base_v and round(high.base_v) in four_wire_v:
                terminal = link.buses.index(high.name)
                if not _reaches_neutral(feeder, link, terminal, high.name):
                    ungrounded[low.name] = link.name
        return cls(
            {name: own for own in secondaries for name in own.buses}, four_wire_v, ungrounded
        )


def _secondaries(feeder: Feeder, links: list[Link]) -> list[Secondary]:
    low = [name for name, bus in feeder.buses.items() if bus.phases and not bus.is_primary]
    number = {name: k for k, name in enumerate(low)}
    ends = [[number[bus] for bus in link.buses if bus in number] for link in links]
    within = (own for own, link in zip(ends, links, strict=True) if len(own) == len(link.buses))
    group = groups(len(low), [pair for own in within for pair in pairwise(own)]).tolist()
    buses, transformers = defaultdict(set), defaultdict(list)
    for name, label in zip(low, group, strict=True):
        buses[label].add(name)
    for own, link in zip(ends, links, strict=True):
        for label in {group[k] for k in own} if len(own) < len(link.buses) else ():
            transformers[label].append(link)
    return [_secondary(feeder, frozenset(own), transformers[label]) for label, own in buses.items()]


def _secondary(feeder: Feeder, buses: frozenset[str], transformers: list[Link]) -> Secondary:
    ends = [(link, k, bus) for link in transformers for k, bus in enumerate(link.buses)]
    primary = [(link, k, bus) for link, k, bus in ends if feeder.buses[bus].is_primary]
    is_grounded = bool(primary) and all(_reaches_neutral(feeder, *end) for end in primary)
    is_one_phase = len(transformers) == 1 and all(len(feeder.buses[b].phases) < 3 for b in buses)
    return Secondary(
        buses=buses,
        transformers=tuple(transformers),
        has_load=any(feeder.buses[bus].has_load for bus in buses),
        is_one_phase=is_one_phase,
        is_a_network=len({bus for *_, bus in primary}) > 1,
        primary_is_grounded=is_grounded,
        is_wye=all(_reaches_neutral(feeder, *end) for end in ends if end[2] in buses),
        is_a_ground_source=is_grounded
        and not is_one_phase
        and _is_a_ground_source(feeder, transformers),
    )


def _is_a_ground_source(feeder: Feeder, transformers: list[Link]) -> bool:
    """Whether they draw current when all phases of the primary rise together, with no load."""
    conductors = np.concatenate([link.conductors.ravel() for link in transformers])
    nodes, at = np.unique(feeder.branches.conductor_node[conductors], return_inverse=True)
    admittance = np.zeros((len(nodes),) * 2, complex)
    np.add.at(admittance, at, feeder.branches.admittance[conductors][:, nodes].toarray())
    buses = [feeder.buses[name] for link in transformers for name in link.buses]
    is_raised = np.isin(
        nodes, [bus.index[p] for bus in buses if bus.is_primary for p in bus.phases]
    )
    is_free = ~is_raised & ~np.isin(nodes, [0, *(bus.index.get(bus.neutral, 0) for bus in buses)])
    volts = is_raised.astype(complex)
    free = admittance[np.ix_(is_free, is_free)]
    volts[is_free] = np.linalg.lstsq(free, -(admittance @ volts)[is_free])[0]
    own = admittance[np.ix_(is_raised, is_raised)]
    return bool(np.abs(admittance @ volts)[is_raised].max() > _GROUNDS * np.abs(own).max())


def _reaches_neutral(feeder: Feeder, link: Link, terminal: int, name: str) -> bool:
    """Whether a winding draws current when all else at its bus rises against the neutral."""
    bus, branches = feeder.buses[name], feeder.branches
    raised = [index for node, index in bus.index.items() if node != bus.neutral]
    own = branches.admittance[link.conductors[terminal]][:, raised].toarray()
    return bool(np.abs(own.sum(axis=1)).max() > _CONDUCTS * np.abs(own).max())
