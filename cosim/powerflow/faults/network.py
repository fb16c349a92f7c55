"""The feeder as a fault sees it, and every bolted fault that can strike one of its buses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from cosim.model.arrays import Complexes, Floats, Ints, Sparse
from cosim.model.feeder import Bus, Feeder

MOST_LEGS = 3


@dataclass(frozen=True)
class FaultNetwork:
    """Without loads, DER or shunt capacitors, and with each regulator at its neutral tap.

    Arrays go by node index, ground first.
    """

    admittance: Sparse  # without ground
    volts: Complexes  # before the fault
    conductor_admittance: Sparse  # amps from node volts, at the conductors of protective devices


@dataclass(frozen=True)
class Faults:
    """Each has up to three *legs*, which short two nodes. An unused leg lies on ground alone."""

    bus: np.ndarray
    kind: np.ndarray
    plus: Ints  # (fault, leg)
    minus: Ints
    base_v: Floats
    at_bus: Mapping[str, Ints]

    @classmethod
    def of(cls, feeder: Feeder) -> "Faults":
        names, kinds, legs, at_bus = list[str](), [], [], {}
        for bus in (bus for bus in feeder.buses.values() if bus.phases):
            first = len(names)
            for kind, pairs in _faults_at(bus):
                names.append(bus.name)
                kinds.append(kind)
                legs.append([*pairs, *[(0, 0)] * (MOST_LEGS - len(pairs))])
            at_bus[bus.name] = np.arange(first, len(names))
        plus, minus = np.array(legs).transpose(2, 0, 1)
        base_v = np.array([feeder.buses[name].base_v for name in names])
        return cls(np.array(names, dtype=object), np.array(kinds), plus, minus, base_v, at_bus)

    def at(self, buses: Sequence[str]) -> Ints:
        return np.concatenate([np.zeros(0, int), *(self.at_bus[bus] for bus in buses)])


def _faults_at(bus: Bus) -> list[tuple[str, list[tuple[int, int]]]]:
    phases, neutral = [bus.index[phase] for phase in bus.phases], bus.index.get(bus.neutral, 0)
    return [
        *(("three_phase", [(node, 0) for node in three]) for three in combinations(phases, 3)),
        *(("line_line", [pair]) for pair in combinations(phases, 2)),
        *(("line_ground", [(node, 0)]) for node in phases),
        *(("line_neutral", [(node, neutral)]) for node in phases if neutral),
    ]


@dataclass(frozen=True)
class FaultProbe:
    """Some currents, each during one fault: a sum of that fault's legs and of conductors."""

    fault: Ints
    legs: Floats  # (current, leg)
    conductors: Sparse  # (current, conductor)

    @classmethod
    def of_legs(cls, faults: Faults, chosen: Ints, conductor_count: int) -> "FaultProbe":
        """The current in each leg of these faults."""
        row, leg = np.nonzero(faults.plus[chosen])
        no_conductors = sparse.csr_array((len(row), conductor_count))
        return cls(chosen[row], np.eye(MOST_LEGS)[leg], no_conductors)

    @classmethod
    def joined(cls, parts: Sequence["FaultProbe"]) -> "FaultProbe":
        return cls(
            np.concatenate([part.fault for part in parts]),
            np.concatenate([part.legs for part in parts]),
            sparse.vstack([part.conductors for part in parts], "csr"),
        )

    def __len__(self) -> int:
        return len(self.fault)

    def __getitem__(self, rows: np.ndarray) -> "FaultProbe":
        rows = np.arange(len(self))[rows]
        return FaultProbe(self.fault[rows], self.legs[rows], self.conductors[rows])

    def plus(self, other: "FaultProbe", factor: float = 1.0) -> "FaultProbe":
        """`other` has the same faults."""
        conductors = self.conductors + factor * other.conductors
        return FaultProbe(self.fault, self.legs + factor * other.legs, conductors)
