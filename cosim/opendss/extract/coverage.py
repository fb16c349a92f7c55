"""What the batched power flow does not reproduce."""

from collections.abc import Sequence

from cosim.model.feeder import Feeder
from cosim.opendss.engine import Engine, activate

# Branches enter by their admittance, whatever their class. Meters and sensors change nothing.
_COVERED = {
    *("Line", "Transformer", "AutoTrans", "Capacitor", "Reactor", "Fault", "Vsource"),
    *("Load", "PVSystem", "Generator", "RegControl", "CapControl"),
    *("EnergyMeter", "Monitor", "Sensor"),
}


class NotCoveredError(Exception):
    """These elements do something that the batched power flow does not."""

    def __init__(self, elements: Sequence[str]) -> None:
        super().__init__(elements)
        self.elements = tuple(elements)


def refuse(elements: Sequence[str]) -> None:
    if elements:
        raise NotCoveredError(elements)


def refuse_other_classes(dss: Engine, feeder: Feeder) -> None:
    def is_enabled(name: str) -> bool:
        activate(dss, name)
        return bool(dss.CktElement.Enabled())

    others = (n for n in dss.Circuit.AllElementNames() if n.partition(".")[0] not in _COVERED)
    refuse(list(dict.fromkeys([*feeder.stateful, *filter(is_enabled, others)])))
