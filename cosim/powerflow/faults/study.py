"""One feeder at one source strength, ready to be asked about faults and its protective devices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from cosim.model.arrays import Floats, Ints
from cosim.model.errors import some
from cosim.model.feeder import Feeder
from cosim.model.protection import GeneratingUnit, Lack, ProtectionScheme
from cosim.powerflow.faults.network import FaultProbe, Faults
from cosim.powerflow.faults.solver import FaultSolver
from cosim.powerflow.sections import DevicePlace, LineSections, SectionLoads

# No switchgear is built for more, on a primary and on a secondary.
_MOST_PRIMARY_A, _MOST_SECONDARY_A = 80e3, 200e3
_SOURCE_REMEDY = "(give it in the model, or as protection.source_strengths)"


@dataclass(frozen=True)
class ProtectionStudy:
    feeder: Feeder
    scheme: ProtectionScheme
    sections: LineSections
    loads: SectionLoads
    solver: FaultSolver  # without any DER

    @property
    def faults(self) -> Faults:
        return self.solver.faults

    def legs_of(self, chosen: Ints) -> FaultProbe:
        return FaultProbe.of_legs(self.faults, chosen, len(self.feeder.branches.conductor_node))

    def fault_a(self, units: Sequence[GeneratingUnit]) -> Floats:
        """The largest current in any leg of each fault."""
        probe = self.legs_of(np.arange(len(self.faults.bus)))
        currents = self.solver.with_machines(units).currents(probe)
        found = np.zeros(len(self.faults.bus))
        np.maximum.at(found, probe.fault, np.abs(currents.phasors) + currents.swing_a(units))
        return found

    @cached_property
    def bare_fault_a(self) -> Floats:
        return self.fault_a(())

    def largest_bare_a(self, bus: str) -> float:
        return float(self.bare_fault_a[self.faults.at_bus[bus]].max())

    @cached_property
    def primary_buses(self) -> list[str]:
        """On a model that has no primary, all buses stand for it."""
        live = list(self.faults.at_bus)
        return [bus for bus in live if self.feeder.buses[bus].is_primary] or live

    def nearest_primary(self, bus: str) -> str:
        way = self.sections.way_to_source(bus)
        return next((other for other in way if self.feeder.buses[other].is_primary), bus)

    @cached_property
    def source_lacks(self) -> tuple[Lack, ...]:
        """A source that is too stiff hides the units' share of a fault."""
        feeder = self.feeder
        if self.scheme.has_default_source and not self.scheme.source_strengths:
            what = "the source's impedance, which is OpenDSS's default in one sequence or both"
            return (Lack(f"{what} {_SOURCE_REMEDY}", voids=True),)
        # Some models put the impedance in a reactor, after an ideal source.
        beyond_reactors = {
            bus
            for bus in feeder.source_buses
            if {link.name.partition(".")[0] for link in feeder.links if bus in link.buses}
            == {"Reactor"}
        }
        for bus in (bus for bus in self.faults.at_bus if bus not in beyond_reactors):
            is_primary = feeder.buses[bus].is_primary
            most_a = _MOST_PRIMARY_A if is_primary else _MOST_SECONDARY_A
            is_judged = is_primary or bus in feeder.source_buses
            if is_judged and (amps := self.largest_bare_a(bus)) > most_a:
                what = f"a real source impedance: a fault at bus {bus} draws {amps / 1000:,.0f} kA"
                return (Lack(f"{what} {_SOURCE_REMEDY}", voids=True),)
        return ()

    @cached_property
    def rating_lacks(self) -> tuple[Lack, ...]:
        unrated = [unit.name for unit in self.scheme.existing if not unit.kva]
        return (Lack(f"kva for {some(unrated)} (give it in protection.existing)"),) * bool(unrated)

    def through(
        self, place: DevicePlace, chosen: Ints, is_in_its_link: bool = False
    ) -> dict[int, FaultProbe]:
        """By node index, the current away from the source in each phase of a device.

        With `is_in_its_link`, these faults at its bus have struck just on the link's side of it.
        """
        bus, found = self.feeder.buses[place.bus], {}
        nodes, rows = self.feeder.branches.conductor_node, np.arange(len(chosen))
        plus, minus = self.faults.plus[chosen], self.faults.minus[chosen]
        way = 1.0 if place.feeds_its_link else -1.0
        for conductor in place.link.conductors[place.device.terminal].tolist():
            if (node := int(nodes[conductor])) in (bus.index[phase] for phase in bus.phases):
                legs = way * is_in_its_link * (1.0 * (plus == node) - (minus == node))
                at = (rows, np.full(len(chosen), conductor))
                own = sparse.csr_array((np.full(len(chosen), way), at), (len(chosen), len(nodes)))
                found[node] = FaultProbe(chosen, legs, own)
        return found

    def beside(self, place: DevicePlace, is_past: bool) -> dict[int, FaultProbe]:
        """The same, for the faults just past a device, or just ahead of it."""
        chosen, bus = self.faults.at_bus[place.bus], self.feeder.buses[place.bus]
        if is_past != place.feeds_its_link:
            return self.through(place, chosen)
        own = self.feeder.branches.conductor_node[place.link.conductors[place.device.terminal]]
        ends = np.c_[self.faults.plus[chosen], self.faults.minus[chosen]]
        can_strike = np.isin(ends, [0, bus.index.get(bus.neutral, 0), *own]).all(axis=1)
        return self.through(place, chosen[can_strike], is_in_its_link=True)


def residual(phases: dict[int, FaultProbe]) -> FaultProbe:
    """The sum of the phases, which a ground relay measures."""
    return reduce(FaultProbe.plus, phases.values())
