"""Amend what the model says of its protection by the study's `[protection]`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from cosim.inputs.files import Files
from cosim.inputs.resolve.fault_columns import FAULT_COLUMNS, read_fault_response
from cosim.inputs.resolve.limits import find_link
from cosim.inputs.schema.study import Study, source_of
from cosim.inputs.tables.table import Table, given_table
from cosim.model.der.fault_response import FAULT_RANGES
from cosim.model.design import Design
from cosim.model.errors import InputError, suggest
from cosim.model.feeder import Feeder
from cosim.model.protection import (
    DEVICE_KINDS,
    LEAST_PICKUP_A,
    GeneratingUnit,
    ProtectionScheme,
    ProtectiveDevice,
    SourceStrength,
)

_SETTINGS = ("phase_pickup_a", "ground_pickup_a", "interrupting_a")
_DEVICE_COLUMNS = ("name", "kind", "element", "terminal", *_SETTINGS, "scada")
_LEAST_INTERRUPTING_A = 200.0  # less is surely in kA
_YES_OR_NO = dict.fromkeys(("yes", "true", "1"), True) | dict.fromkeys(("no", "false", "0"), False)
_TRACKING_HOURS = (8, 18)


def read_scheme(
    study: Study, files: Files, feeder: Feeder, of_model: ProtectionScheme, existing: Design
) -> ProtectionScheme:
    """`existing` holds the units of `feeder.existing`."""
    asked, place = study.protection, partial(source_of(study).place, "protection")
    devices, units = of_model.devices, of_model.existing
    if asked.devices is not None:
        table = _table(files, asked.devices, place("devices"), _DEVICE_COLUMNS)
        devices = _devices(table, devices, feeder)
    if asked.existing is not None:
        table = _table(files, asked.existing, place("existing"), ("name", "kva", *FAULT_COLUMNS))
        units = _existing(table, units)
    if rating_a := asked.fuse_interrupting_a:
        _check_rating(rating_a, place("fuse_interrupting_a"))
        devices = tuple(
            replace(d, interrupting_a=d.interrupting_a or rating_a) if d.kind == "fuse" else d
            for d in devices
        )

    strengths = [SourceStrength(**given.model_dump()) for given in asked.source_strengths]
    source_phases = [len(feeder.buses[bus].phases) for bus in feeder.source_buses]
    if strengths and (source_phases != [3] or study.source.grid_former):
        raise InputError(
            place("source_strengths"),
            "this is for a feeder with one three-phase source. Give each source its impedance in "
            "the model instead.",
        )
    return replace(
        of_model,
        devices=devices,
        existing=(*units, *map(GeneratingUnit.of, existing.units)),
        source_strengths=tuple(sorted(strengths, key=lambda own: -own.three_phase_a)),
        reach_faults=asked.reach_faults,
        primary_wires=asked.primary_wires,
        solar_hours=of_model.solar_hours
        if study.profiles.tracking in (None, "fixed")
        else _TRACKING_HOURS,
    )


def _table(files: Files, given: Any, place: str, columns: Sequence[str]) -> Table:
    wanted = f"the columns {','.join(columns)}"
    table = given_table(files, given, place, {"name"}, wanted).without_remarks()
    for column in (column for column in table.columns if column not in columns):
        raise InputError(table.name, f'column "{column}" is not known. {suggest(column, columns)}')
    table.require("name")
    return table


def _rows(
    table: Table, numeric: Sequence[str], model_names: Sequence[str]
) -> Iterator[tuple[str, str, dict[str, str], dict[str, float]]]:
    """Each one's place and name, before its cells. The name is the model's, if that has it."""
    seen = set()
    for place, text, numbers in table.records(numeric):
        name = _named(text["name"], model_names, place) or text["name"]
        if not name or name.lower() in seen:
            raise InputError(place, "the name is empty, or used twice. Give each row its own.")
        seen.add(name.lower())
        yield place, name, text, numbers


def _named(name: str, names: Sequence[str], place: str) -> str | None:
    """The model's element that has this name, with or without its class."""
    found = [
        full for full in names if name.lower() in (full.lower(), full.lower().partition(".")[2])
    ]
    if len(found) > 1:
        raise InputError(place, f'"{name}" is both {" and ".join(found)}. Write one in full.')
    return found[0] if found else None


def _check_rating(rating_a: float, place: str) -> None:
    if rating_a < _LEAST_INTERRUPTING_A:
        raise InputError(
            place, f"an interrupting rating of {rating_a:g} looks like kA. Write amps."
        )


def _devices(
    table: Table, of_model: Sequence[ProtectiveDevice], feeder: Feeder
) -> tuple[ProtectiveDevice, ...]:
    found, model_names = {d.name: d for d in of_model}, [d.name for d in of_model]
    terminals = {link.name: len(link.buses) for link in feeder.links}
    for place, name, text, numbers in _rows(table, ("terminal", *_SETTINGS), model_names):
        fields = _device_fields(text, numbers, feeder, place)
        if name in found:
            device = replace(found[name], **fields)
        elif {"kind", "element"} <= set(fields):
            defaults = {"terminal": 0, "has_scada": fields["kind"] != "fuse"}
            device = ProtectiveDevice(name, **defaults | fields)
        else:
            remedy = suggest(name, map(str.lower, model_names), "Fill in kind and element.")
            raise InputError(
                place, f'the model has no device "{name}", and this row places none. {remedy}'
            )
        count = terminals.get(device.element, 2)
        if device.terminal not in range(count):
            raise InputError(place, f"{device.element} has terminals 1 to {count}. Name one.")
        least_a = {
            "phase_pickup_a": LEAST_PICKUP_A if device.has_relay else 1,
            "ground_pickup_a": 1,
        }
        for key in (key for key, amps in least_a.items() if fields.get(key, amps) < amps):
            raise InputError(
                place, f"{key} of {fields[key]:g} is too low. Write it in primary amps."
            )
        if device.ground_pickup_a and not device.has_relay:
            raise InputError(place, f"a {device.kind} has no ground pickup. Leave that empty.")
        found[name] = device
    return tuple(found.values())


def _device_fields(
    text: dict[str, str], numbers: dict[str, float], feeder: Feeder, place: str
) -> dict[str, Any]:
    fields: dict[str, Any] = {key: numbers[key] for key in _SETTINGS if key in numbers}
    for key in (key for key, amps in fields.items() if amps <= 0):
        raise InputError(place, f"{key} must be above 0. Leave it empty if it is not known.")
    _check_rating(fields.get("interrupting_a", _LEAST_INTERRUPTING_A), place)
    if "terminal" in numbers:
        fields["terminal"] = -1 if numbers["terminal"] % 1 else int(numbers["terminal"]) - 1
    if text.get("element"):
        fields["element"] = find_link(feeder, text["element"], place)
    kinds = {kind: kind for kind in DEVICE_KINDS} | {"relay": "breaker"}
    words: Any = (("kind", "kind", kinds), ("scada", "has_scada", _YES_OR_NO))
    for column, field, choices in words:
        if word := text.get(column, "").lower():
            if word not in choices:
                raise InputError(place, f'{column} "{word}" is not known. {suggest(word, choices)}')
            fields[field] = choices[word]
    return fields


def _existing(table: Table, of_model: Sequence[GeneratingUnit]) -> tuple[GeneratingUnit, ...]:
    found = {unit.name: unit for unit in of_model}
    for place, name, text, numbers in _rows(table, ("kva", *FAULT_RANGES), list(found)):
        if name not in found:
            remedy = suggest(text["name"], map(str.lower, found)) if found else "It has none."
            raise InputError(place, f'the model has no generator "{text["name"]}". {remedy}')
        unit = found[name]
        if (kva := numbers.get("kva", unit.kva)) <= 0:
            raise InputError(place, f"{name} needs a rating. Fill in kva.")
        response = read_fault_response(text, numbers, None, place, unit.response)
        found[name] = replace(unit, kw=unit.kw or kva, kva=kva, response=response)
    return tuple(found.values())
