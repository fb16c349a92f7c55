"""How a unit feeds a fault: as a machine behind its reactance, or as a limited current source."""

from dataclasses import dataclass
from typing import Literal, get_args

from cosim.model.der.kind import DERKind

Grounding = Literal["grounded", "ungrounded"]
GROUNDINGS: tuple[Grounding, ...] = get_args(Grounding)
INVERTER_FAULT_PU = 1.2


@dataclass(frozen=True)
class FaultResponse:
    """On the unit's own kVA. The fields are columns of a design, and None where it is silent."""

    xdpp_pu: float | None = None
    fault_pu: float | None = None
    grounding: Grounding | None = None
    x0_pu: float | None = None

    def contradiction(self, kind: DERKind | None) -> str | None:
        """What is wrong with it, and the remedy."""
        if self.xdpp_pu is not None and kind and kind.has_inverter:
            return f"{kind.label} has an inverter, and no xdpp_pu. Give fault_pu, or neither"
        if self.xdpp_pu is not None and self.fault_pu is not None:
            return "xdpp_pu is for a machine, and fault_pu for an inverter. Keep one"
        if self.x0_pu is not None and self.grounding == "ungrounded":
            return "x0_pu is for a grounded unit. Leave it out, or change the grounding"
        return None

    @property
    def is_grounded(self) -> bool | None:
        if self.x0_pu is not None:
            return True
        return None if self.grounding is None else self.grounding == "grounded"


# The least and the most that is plausible. A figure in per cent lies past these.
FAULT_RANGES = {"xdpp_pu": (0.02, 2.0), "fault_pu": (0.5, 10.0), "x0_pu": (0.005, 1000.0)}
