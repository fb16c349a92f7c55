"""What the model says of its protection: devices, existing generation and the source's impedance.

A setting counts only if the script gave it, since OpenDSS has a default for each.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cosim.model.connection import Connection, phase_pairs
from cosim.model.der.fault_response import FAULT_RANGES, FaultResponse
from cosim.model.feeder import Device, Feeder
from cosim.model.protection import (
    LEAST_PICKUP_A,
    DeviceKind,
    GeneratingUnit,
    ProtectionScheme,
    ProtectiveDevice,
)
from cosim.opendss.engine import Engine, activate, each, given_properties

_KINDS: dict[str, DeviceKind] = {"Relay": "breaker", "Recloser": "recloser", "Fuse": "fuse"}
_MELTS_AT = 2.0  # times a fuse link's rated current
_DEFAULT_MVA = {"MVASC3": 2000.0, "MVASC1": 2100.0}
_POSITIVE_SEQUENCE = {"Isc3", "Z1", "puZ1", "R1", "X1"}
_ZERO_SEQUENCE = {"Isc1", "Z0", "puZ0", "R0", "X0"}
_LEAST_POWER_FACTOR = 0.75  # at which a generator is rated
_INVERTER_MODEL = "7"  # of a Generator


@dataclass(frozen=True)
class _Nameplate:
    phases: int
    is_delta: bool
    kw: float
    kva: float
    has_inverter: bool
    response: FaultResponse


def read_protective_devices(dss: Engine) -> list[ProtectiveDevice]:
    """Before they are disabled."""
    value, found = dss.Properties.Value, []
    for class_name, kind in _KINDS.items():
        for name in each(dss, class_name):
            element, terminal = value("SwitchedObj"), int(value("SwitchedTerm")) - 1
            given = given_properties(dss)
            # Other settings are no overcurrent pickups, or are those of another place.
            is_overcurrent = class_name != "Relay" or value("Type").lower() == "current"
            if not is_overcurrent or value("MonitoredObj").lower() != element.lower():
                given = {}
            if given.get("PhaseTrip", LEAST_PICKUP_A) < LEAST_PICKUP_A:
                given = {}
            phase_a = given.get("PhaseTrip") or _MELTS_AT * given.get("RatedCurrent", 0)
            pickups_a = (phase_a or None, given.get("GroundTrip") or None)
            found.append(
                ProtectiveDevice(name, kind, element, terminal, *pickups_a, None, kind != "fuse")
            )
    return found


def read_nameplates(
    dss: Engine, existing_der: Sequence[Device], loads: Sequence[Device]
) -> dict[Device, _Nameplate]:
    """Some models write a generator as a negative load."""
    found = {}
    for device in (*existing_der, *(load for load in loads if load.kw < 0)):
        activate(dss, device.name)
        found[device] = _nameplate(dss, device.name.partition(".")[0])
    return found


def _nameplate(dss: Engine, class_name: str) -> _Nameplate:
    value, phases = dss.Properties.Value, dss.CktElement.NumPhases()
    if class_name in ("Isource", "VCCS"):  # the study must give their rating
        return _Nameplate(phases, False, 0.0, 0.0, False, FaultResponse())
    given, kva = given_properties(dss), float(value("kVA"))
    kw, has_inverter, xdpp_pu = 0.0, class_name in ("PVSystem", "Storage"), None
    if has_inverter:
        rating = "Pmpp" if class_name == "PVSystem" else "kWRated"
        kw = min(float(value(rating)), kva) if rating in given else kva
    elif (kw := abs(float(value("kW")))) < _LEAST_POWER_FACTOR * kva:
        kw = kva  # its kW is what it gives at present
    if class_name == "Generator":
        has_inverter, (least, most) = value("Model") == _INVERTER_MODEL, FAULT_RANGES["xdpp_pu"]
        if not has_inverter and least <= given.get("Xdpp", 0.0) <= most:
            xdpp_pu = given["Xdpp"]
    is_delta = value("Conn").lower() == "delta"
    return _Nameplate(phases, is_delta, kw, max(kva, kw), has_inverter, FaultResponse(xdpp_pu))


def has_default_source(dss: Engine) -> bool:
    def is_default(given: Mapping[str, Any], mva: str, others: set[str]) -> bool:
        return others.isdisjoint(given) and given.get(mva, _DEFAULT_MVA[mva]) == _DEFAULT_MVA[mva]

    sources = [given_properties(dss) for _ in each(dss, "Vsource")]
    return any(
        is_default(given, "MVASC3", _POSITIVE_SEQUENCE)
        or is_default(given, "MVASC1", _ZERO_SEQUENCE)
        for given in sources
    )


def model_scheme(
    feeder: Feeder,
    devices: Sequence[ProtectiveDevice],
    nameplates: Mapping[Device, _Nameplate],
    is_source_default: bool,
) -> ProtectionScheme:
    """A device on a source moves to the one link there. Any other off a link is never placed."""
    links = {link.name.lower(): link.name for link in feeder.links}
    placed = [replace(d, element=links.get(d.element.lower(), d.element)) for d in devices]
    for source, bus in zip(feeder.sources, feeder.source_buses, strict=True):
        there = [link for link in feeder.links if bus in link.buses]
        for k, device in enumerate(placed if len(there) == 1 else ()):
            if device.element.lower() == source.lower():
                placed[k] = replace(
                    device, element=there[0].name, terminal=there[0].buses.index(bus)
                )
    units = []
    for der, plate in nameplates.items():
        is_solar = der.name.startswith("PVSystem.")
        if connection := _connection(feeder, der, plate):
            ratings = (plate.kw, plate.kva, is_solar, plate.has_inverter, plate.response)
            units.append(GeneratingUnit(der.name, connection, *ratings))
    return ProtectionScheme(tuple(placed), tuple(units), is_source_default)


def _connection(feeder: Feeder, der: Device, plate: _Nameplate) -> Connection | None:
    """None without a supply."""
    bus, nodes = feeder.buses[der.bus], der.nodes
    if plate.is_delta and plate.phases > 1:
        legs = phase_pairs(nodes[: plate.phases])
    else:
        legs = tuple(
            (node, nodes[-1] if len(nodes) > plate.phases else 0) for node in nodes[: plate.phases]
        )
    legs = tuple(leg if leg[0] in bus.phases else (leg[1], leg[0]) for leg in legs)
    live = tuple(leg for leg in legs if leg[0] in bus.phases)
    return Connection(bus, live) if live else None
