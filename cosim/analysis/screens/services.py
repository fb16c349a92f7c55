"""The secondaries of a feeder, and how their transformers meet the primary."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cosim.model.feeder import Feeder, Link
from cosim.powerflow.sections import LineSections

_CONDUCTS = 1e-3  # of a winding's own admittance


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


@dataclass(frozen=True)
class Services:
    of_bus: Mapping[str, Secondary]
    has_primary_neutral: bool  # something is served from line to neutral there

    @classmethod
    def of(cls, feeder: Feeder, sections: LineSections) -> "Services":
        links = [link for own in sections.links for link in own]
        group = {bus: {bus} for bus in sections.of_bus if not feeder.buses[bus].is_primary}
        for link in (link for link in links if all(bus in group for bus in link.buses)):
            *smaller, joined = sorted((group[bus] for bus in link.buses), key=len)
            for bus in [bus for part in smaller if part is not joined for bus in part]:
                joined.add(bus)
                group[bus] = joined
        feeding = defaultdict(list)
        for link in links:
            low = {id(group[bus]) for bus in link.buses if bus in group}
            for key in low if any(bus not in group for bus in link.buses) else ():
                feeding[key].append(link)
        secondaries = {
            key: _secondary(feeder, frozenset(buses), feeding[key])
            for key, buses in {id(buses): buses for buses in group.values()}.items()
        }
        to_neutral = (
            load
            for load in feeder.loads
            if (at := feeder.buses[load.bus]).is_primary and at.neutral in load.nodes
        )
        # A three-phase wye of a transformer may be grounded on a system without a neutral.
        by_transformers = (
            own.primary_is_grounded and own.is_one_phase for own in secondaries.values()
        )
        return cls(
            {bus: secondaries[id(buses)] for bus, buses in group.items()},
            any(to_neutral) or any(by_transformers),
        )


def _secondary(feeder: Feeder, buses: frozenset[str], transformers: list[Link]) -> Secondary:
    ends = [(link, k, bus) for link in transformers for k, bus in enumerate(link.buses)]
    primary = [(link, k, bus) for link, k, bus in ends if feeder.buses[bus].is_primary]
    return Secondary(
        buses=buses,
        transformers=tuple(transformers),
        has_load=any(feeder.buses[bus].has_load for bus in buses),
        is_one_phase=len(transformers) == 1 and all(len(feeder.buses[b].phases) < 3 for b in buses),
        is_a_network=len({bus for *_, bus in primary}) > 1,
        primary_is_grounded=bool(primary)
        and all(_reaches_neutral(feeder, *end) for end in primary),
        is_wye=all(_reaches_neutral(feeder, *end) for end in ends if end[2] in buses),
    )


def _reaches_neutral(feeder: Feeder, link: Link, terminal: int, name: str) -> bool:
    """Whether a winding draws current when all else at its bus rises against the neutral."""
    bus, branches = feeder.buses[name], feeder.branches
    raised = [index for node, index in bus.index.items() if node != bus.neutral]
    own = branches.admittance[link.conductors[terminal]][:, raised].toarray()
    return bool(np.abs(own.sum(axis=1)).max() > _CONDUCTS * np.abs(own).max())
