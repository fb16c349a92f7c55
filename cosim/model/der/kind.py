"""What the rest of cosim may ask about a kind of DER."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class DERKind:
    """`name` is its word in a design, under `[costs]` and, if it has one, under `[profiles]`."""

    name: str
    label: str  # as in "100 kW of ..."
    output: Literal["profile", "dispatched", "stored"]
    is_solar: bool = False  # rated in DC, takes up a roof, and is a PVSystem in OpenDSS
    has_inverter: bool = False  # always; a unit of another kind may be a machine

    @property
    def follows_profile(self) -> bool:
        return self.output == "profile"

    @property
    def is_dispatched(self) -> bool:
        """Without a schedule, it runs flat out."""
        return self.output == "dispatched"

    @property
    def stores_energy(self) -> bool:
        return self.output == "stored"

    @property
    def is_firm(self) -> bool:
        """Whether it gives power on demand, so that it can form a grid."""
        return not self.follows_profile
