"""A design: the units to add to a feeder, and the elements to replace."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from cosim.model.arrays import Floats
from cosim.model.connection import Connection
from cosim.model.der import KINDS
from cosim.model.der.fault_response import FaultResponse
from cosim.model.der.kind import DERKind
from cosim.model.feeder import Feeder
from cosim.model.inverter import Control
from cosim.model.upgrades import UPGRADE_KINDS


def item_name(kind: str, model: str = "") -> str:
    """What prices and output profiles are looked up by."""
    return f"{kind}:{model.lower()}" if model else kind


@dataclass(frozen=True)
class CatalogueItem:
    """A turbine, or a string of PV modules, from a catalogue."""

    kind: str
    name: str
    kw: float
    cost: float | None = None  # of one, in place of the price for each kW


@dataclass(frozen=True)
class Unit:
    name: str
    kind: str
    bus: str  # as the user wrote it
    connection: Connection
    kw: float  # the DC rating for PV
    kva: float
    kwh: float = 0.0
    control: Control = field(default_factory=Control)
    schedule_kw: Floats | None = None
    schedule_kvar: Floats | None = None
    customer: str = ""  # whose meter it stands behind
    initial_kwh: float | None = None
    model: str = ""  # from a catalogue
    units: int | None = None  # the turbines, strings or homes that it stands for
    area_m2: float | None = None
    fault_response: FaultResponse = field(default_factory=FaultResponse)

    @property
    def item(self) -> str:
        return item_name(self.kind, self.model)

    @property
    def traits(self) -> DERKind:
        return KINDS[self.kind]


@dataclass(frozen=True)
class Upgrade:
    kind: str
    element: str
    old_kva: float
    kva: float

    @property
    def growth(self) -> float:
        return self.kva / self.old_kva


@dataclass(frozen=True)
class Design:
    units: tuple[Unit, ...] = ()
    upgrades: tuple[Upgrade, ...] = ()

    @property
    def installed_kw(self) -> float:
        return float(sum(unit.kw for unit in self.units))

    @property
    def has_curves(self) -> bool:
        return any(unit.control.follows_voltage for unit in self.units)

    @property
    def pv_kw(self) -> float:
        return float(sum(unit.kw for unit in self.units if unit.traits.is_solar))

    @property
    def storage_kw(self) -> float:
        return float(sum(unit.kw for unit in self.units if unit.traits.stores_energy))

    @property
    def storage_kwh(self) -> float:
        return float(sum(unit.kwh for unit in self.units if unit.traits.stores_energy))


def upgraded(feeder: Feeder, upgrades: Sequence[Upgrade]) -> Feeder:
    for name, kind in UPGRADE_KINDS.items():
        if growths := {new.element: new.growth for new in upgrades if new.kind == name}:
            feeder = replace(
                feeder,
                branches=kind.applied(feeder.branches, growths),
                branches_by_phase=kind.applied(feeder.branches_by_phase, growths),
            )
    return feeder
