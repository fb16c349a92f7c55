"""A design: the units to add to a feeder, and the transformers to replace."""

from dataclasses import dataclass, field
from typing import Literal, get_args

from cosim.model.arrays import Floats
from cosim.model.connection import Connection
from cosim.model.feeder import Upgrade
from cosim.model.inverter import Control

Kind = Literal["pv", "storage", "wind", "generator"]
KINDS: tuple[str, ...] = get_args(Kind)


def item_name(kind: str, model: str = "") -> str:
    """What prices and output profiles are looked up by."""
    return f"{kind}:{model.lower()}" if model else kind


@dataclass(frozen=True)
class Model:
    """A turbine, or a string of PV modules, from a catalogue."""

    kind: str
    name: str
    kw: float
    cost: float | None = None  # of one, in place of the price for each kW


@dataclass(frozen=True)
class Unit:
    name: str
    kind: Kind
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

    @property
    def item(self) -> str:
        return item_name(self.kind, self.model)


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
