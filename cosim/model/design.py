"""A design: the units to add to a feeder, and the transformers to replace."""

from dataclasses import dataclass, field
from typing import Literal, get_args

from cosim.model.arrays import Floats
from cosim.model.connection import Connection
from cosim.model.feeder import Upgrade
from cosim.model.inverter import Control

Kind = Literal["pv", "storage", "wind", "generator"]
KINDS: tuple[str, ...] = get_args(Kind)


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


@dataclass(frozen=True)
class Design:
    units: tuple[Unit, ...] = ()
    upgrades: tuple[Upgrade, ...] = ()

    @property
    def installed_kw(self) -> float:
        return float(sum(unit.kw for unit in self.units))
