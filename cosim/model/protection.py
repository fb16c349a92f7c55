"""What a protection study knows: the devices, the source's strength, and the generating units."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from cosim.model.connection import Connection
from cosim.model.der.fault_response import INVERTER_FAULT_PU, FaultResponse
from cosim.model.design import Unit
from cosim.model.errors import some

DeviceKind = Literal["breaker", "recloser", "fuse", "switch"]
DEVICE_KINDS: tuple[DeviceKind, ...] = get_args(DeviceKind)
FaultKind = Literal["three_phase", "line_line", "line_ground", "line_neutral"]
FAULT_KINDS: tuple[FaultKind, ...] = get_args(FaultKind)
LEAST_PICKUP_A = 10.0  # of a relay's phases; less is in kA, or past its current transformer


@dataclass(frozen=True)
class ProtectiveDevice:
    """It opens one terminal of a link. Amps are primary, and None where they are not known."""

    name: str
    kind: DeviceKind
    element: str
    terminal: int  # from 0
    phase_pickup_a: float | None = None
    ground_pickup_a: float | None = None
    interrupting_a: float | None = None
    has_scada: bool = False

    @property
    def clears_faults(self) -> bool:
        return self.kind != "switch"

    @property
    def has_relay(self) -> bool:
        return self.kind in ("breaker", "recloser")


@dataclass(frozen=True)
class SourceStrength:
    """The currents of faults at the source's own bus, at its nominal voltage."""

    three_phase_a: float
    line_ground_a: float
    x_over_r: float

    def ohms(self, line_to_neutral_v: float) -> tuple[complex, complex]:
        """Z₁ = E / I₃, and Z₀ = 3 E / I₁ - 2 Z₁, both at the same angle."""
        along = complex(1, self.x_over_r) / np.hypot(1, self.x_over_r)
        positive = line_to_neutral_v / self.three_phase_a
        return along * positive, along * (3 * line_to_neutral_v / self.line_ground_a - 2 * positive)


@dataclass(frozen=True)
class Lack:
    """An input that is missing. Unless it `voids` a figure, a failure without it still stands."""

    what: str  # with the remedy
    voids: bool = False


@dataclass(frozen=True)
class GeneratingUnit:
    """An existing or a proposed unit, by its nameplate."""

    name: str
    connection: Connection
    kw: float  # AC
    kva: float
    is_solar: bool
    has_inverter: bool
    response: FaultResponse

    @classmethod
    def of(cls, unit: Unit) -> "GeneratingUnit":
        traits = unit.traits
        return cls(
            *(unit.name, unit.connection, min(unit.kw, unit.kva), unit.kva),
            *(traits.is_solar, traits.has_inverter, unit.fault_response),
        )

    def scaled(self, factor: float) -> "GeneratingUnit":
        """With a negative factor, it takes that share of the unit away again."""
        return replace(self, kw=factor * self.kw, kva=factor * self.kva)

    @property
    def is_machine(self) -> bool:
        return self.response.xdpp_pu is not None

    @property
    def has_admittance(self) -> bool:
        """Whether it changes the network: as a machine, or by an inverter's grounding."""
        return self.is_machine or self.response.x0_pu is not None

    @property
    def fault_pu(self) -> float | None:
        """Its current into a fault at its own terminals, over its rated current."""
        if self.response.xdpp_pu is not None:
            return 1 / self.response.xdpp_pu
        return self.response.fault_pu or (INVERTER_FAULT_PU if self.has_inverter else None)

    @property
    def lacks_grounding(self) -> bool:
        """Whether it may feed a ground fault by an unknown amount."""
        response, is_three_phase = self.response, len(self.connection.legs) == 3
        is_open = response.is_grounded is not False and response.x0_pu is None
        is_asked = response.is_grounded or not self.connection.is_delta
        return self.is_machine and is_three_phase and is_open and bool(is_asked)


def unit_lacks(units: Iterable[GeneratingUnit]) -> list[Lack]:
    """A unit without its reactance is left out, and one without its grounding is ungrounded."""
    unknown, ungrounded = [], []
    for unit in units:
        unknown += [unit.name] * (unit.fault_pu is None)
        ungrounded += [unit.name] * unit.lacks_grounding
    wanted = {
        "xdpp_pu for {} (or fault_pu, behind an inverter)": unknown,
        'the grounding of {} (give x0_pu, or grounding = "ungrounded")': ungrounded,
    }
    return [Lack(text.format(some(names))) for text, names in wanted.items() if names]


@dataclass(frozen=True)
class ProtectionScheme:
    """As the model has it, or as the study has amended that."""

    devices: tuple[ProtectiveDevice, ...]
    existing: tuple[GeneratingUnit, ...]
    has_default_source: bool
    source_strengths: tuple[SourceStrength, ...] = ()  # in place of the model's; strongest first
    reach_faults: tuple[FaultKind, ...] = FAULT_KINDS
    primary_wires: int | None = None
    solar_hours: tuple[int, int] = (10, 16)  # in which the minimum load counts for PV alone
