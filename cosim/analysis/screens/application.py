"""What a screen is given, and what it gives back."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from cosim.analysis.screens.services import Services
from cosim.criteria.protection.limits import ProtectionCheck
from cosim.model.arrays import Floats
from cosim.model.protection import GeneratingUnit, Lack
from cosim.model.screening import PublishedCapacity
from cosim.powerflow.faults.study import ProtectionStudy


@dataclass(frozen=True)
class Connected:
    """The feeder with its existing units, and some proposed ones."""

    study: ProtectionStudy  # at the strongest source
    weakest: ProtectionStudy
    services: Services
    ica: Mapping[str, PublishedCapacity]  # by bus
    checks: tuple[ProtectionCheck, ...]
    units: tuple[GeneratingUnit, ...]
    section_kw: Floats  # (PV, and all other kinds; section)
    proposed_kw: float = 0.0

    def plus(
        self, units: Sequence[GeneratingUnit], criteria: Collection[str] | None = None
    ) -> "Connected":
        """With `criteria`, only the checks of those are kept."""
        kept = (check for check in self.checks if criteria is None or check.name in criteria)
        return replace(
            self,
            checks=tuple(check.plus(units) for check in kept),
            units=(*self.units, *units),
            section_kw=self.section_kw + self.study.sections.generation_kw(units),
            proposed_kw=self.proposed_kw + sum(unit.kw for unit in units),
        )


@dataclass(frozen=True)
class Finding:
    """`text` says what the value is. Without a value or a lack, the screen does not apply."""

    text: str
    value: float | None = None
    lacks: Sequence[Lack] = ()
    excess: float | None = None  # above 0 where it fails, unless that goes by the value alone
