"""Gather what a study says of customers, money, storage and goals."""

import math
from dataclasses import dataclass
from pathlib import Path

from cosim.inputs.customers import customer_table, read_customers, tariff_named
from cosim.inputs.study import Study, source_of
from cosim.inputs.tables import Table
from cosim.inputs.tariffs import read_tariffs
from cosim.inputs.text import sha256
from cosim.model.community import Community, Outage
from cosim.model.connection import connect
from cosim.model.design import KINDS
from cosim.model.errors import InputError, Note
from cosim.model.feeder import Feeder
from cosim.model.horizon import Horizon
from cosim.model.money import Economy, Price
from cosim.model.storage import Battery
from cosim.model.tariff import Tariff

_SECTIONS = {"customers", "tariffs", "costs", "storage", "goals"}


@dataclass(frozen=True)
class CommunityFiles:
    """Read before the feeder, so that a mistake in them shows at once."""

    study: Study
    table: Table | None
    tariffs: dict[str, Tariff]
    notes: list[Note]

    @classmethod
    def read(cls, study: Study) -> "CommunityFiles":
        return cls(study, customer_table(study), *read_tariffs(study))

    @property
    def is_asked_for(self) -> bool:
        return bool(self.study.model_fields_set & _SECTIONS) or _by_cost(self.study)

    def hashes(self) -> dict[str, str]:
        named = [self.study.customers.table, *(t.urdb for t in self.study.tariffs.values())]
        path = source_of(self.study).path
        return {p.as_posix(): sha256(path(p).read_bytes()) for p in named if isinstance(p, Path)}

    def fit(self, feeder: Feeder, horizon: Horizon) -> tuple[Community, list[Note]]:
        study, names = self.study, list(self.tariffs)
        place = source_of(study).place("customers", "tariff")
        default = tariff_named(study.customers.tariff, names, place)
        default = names[0] if len(names) == 1 else default
        customers, notes = read_customers(study, self.table, feeder, default)
        if names and (without := [c.name for c in customers if c.tariff is None]):
            raise InputError(
                place,
                f'customer "{without[0]}" has no tariff. Give it one in the customer table, or '
                "name one here for all that have none.",
            )
        goals = study.goals
        has_battery = "storage" in study.model_fields_set or goals.islanding or _by_cost(study)
        community = Community(
            customers,
            self.tariffs,
            default,
            _economy(study),
            Battery(**study.storage.model_dump()) if has_battery else None,
            goals.zero_net_energy_tolerance if goals.zero_net_energy else None,
            _outage(study, feeder, horizon),
        )
        return community, [*notes, *self.notes]


def _by_cost(study: Study) -> bool:
    return study.optimize is not None and study.optimize.objective == "min_cost"


def _economy(study: Study) -> Economy:
    costs = study.costs
    prices = {
        kind: Price(**(own.model_dump() | {"life_years": own.life_years or costs.years}))
        for kind in KINDS
        if (own := getattr(costs, kind)) is not None
    }
    life = costs.transformer.life_years or costs.years
    return Economy(costs.discount_rate, costs.years, prices, dict(costs.transformer.sizes), life)


def _outage(study: Study, feeder: Feeder, horizon: Horizon) -> Outage | None:
    if (asked := study.goals.islanding) is None:
        return None

    def place(key: str) -> str:
        return source_of(study).place("goals", "islanding", key)

    connection = connect(feeder, asked.grid_former, place("grid_former"))
    if len(connection.legs) != 3:
        raise InputError(
            place("grid_former"), "a unit on fewer than three phases cannot hold up the feeder. "
            "Name a three-phase bus.",
        )  # fmt: skip
    # Every step that the outage touches is part of it.
    first, lead = None, 0.0
    if asked.start is not None:
        whole, lead = divmod((asked.start - horizon.start).total_seconds() / horizon.step_s, 1)
        first = int(whole)
    steps = math.ceil(lead + asked.hours / horizon.step_h - 1e-9)
    if not 0 <= (first or 0) <= horizon.steps - steps:
        raise InputError(
            place("hours" if first is None else "start"),
            f"the outage must lie within the study, from {horizon.start:%Y-%m-%d %H:%M} to "
            f"{horizon.end:%Y-%m-%d %H:%M}. Move it or shorten it.",
        )
    return Outage(first, steps, connection.bus.name, asked.planned)
