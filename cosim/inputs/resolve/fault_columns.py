"""The columns that say how a unit feeds a fault, in a design or in `protection.existing`."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from cosim.model.der.fault_response import FAULT_RANGES, GROUNDINGS, FaultResponse
from cosim.model.der.kind import DERKind
from cosim.model.errors import InputError, suggest

FAULT_COLUMNS = tuple(field.name for field in fields(FaultResponse))


def read_fault_response(
    text: Mapping[str, str],
    numbers: Mapping[str, float],
    kind: DERKind | None,
    place: str,
    known: FaultResponse | None = None,
) -> FaultResponse:
    """From one row, whose filled cells take the place of what is `known`."""
    given: dict[str, Any] = {key: numbers[key] for key in FAULT_RANGES if key in numbers}
    for key, value in given.items():
        least, most = FAULT_RANGES[key]
        if not least <= value <= most:
            raise InputError(
                place,
                f"{key} cannot be {value:g}. Write it in pu of the unit's own kVA, from {least:g} "
                f"to {most:g}.",
            )
    if word := text.get("grounding", "").lower():
        if word not in GROUNDINGS:
            raise InputError(place, f'grounding "{word}" is not known. {suggest(word, GROUNDINGS)}')
        given["grounding"] = word
    response = replace(known if known and "fault_pu" not in given else FaultResponse(), **given)
    if problem := response.contradiction(kind):
        raise InputError(place, f"{problem}.")
    return response
