"""What a hosting study asks."""

from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np

from cosim.model.arrays import Floats
from cosim.model.connection import Connection
from cosim.model.der.fault_response import FaultResponse
from cosim.model.der.generator import GENERATOR
from cosim.model.design import Unit
from cosim.model.inverter import Control
from cosim.model.profiles import Profiles

Placement = Literal["anywhere", "near", "far"]
PLACEMENTS: tuple[Placement, ...] = get_args(Placement)


@dataclass(frozen=True)
class ProposedDER:
    """The kind of unit that asks to connect. Its sizes are in kW, DC for PV."""

    kind: str
    control: Control
    kva_per_kw: float
    fault_response: FaultResponse = field(default_factory=FaultResponse)

    def output(self, profiles: Profiles) -> Floats:
        """What one kW offers at each step; a load's is negative."""
        if self.kind == "load":
            return np.full(profiles.horizon.steps, -1.0)
        return np.array(profiles.per_kw(self.kind))

    def at(self, connection: Connection) -> "ProposedDER":
        return replace(self, control=self.control.at(connection))

    def unit(
        self, place: "PointOfInterconnection", kw: float, offered_kw: Floats | None = None
    ) -> Unit:
        """As a design would have it. A load is a generator that is scheduled to draw."""
        kind = GENERATOR.name if self.kind == "load" else self.kind
        return Unit(
            f"new_{self.kind}_{place.bus}",
            *(kind, place.bus, place.connection, kw, kw * self.kva_per_kw),
            control=self.control.at(place.connection),
            schedule_kw=offered_kw,
            fault_response=self.fault_response,
        )


@dataclass(frozen=True)
class PointOfInterconnection:
    bus: str  # as the user wrote it
    connection: Connection


@dataclass(frozen=True)
class HostingProblem:
    """What the nodal and the stochastic search share."""

    ders: tuple[ProposedDER, ...]  # which differ in their control
    places: tuple[PointOfInterconnection, ...]
    max_kw: float
    criteria: tuple[str, ...]
    frozen_controls: bool
    exhaustive: bool
