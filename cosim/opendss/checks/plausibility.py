"""Ratings, units and magnitudes that cannot be meant, as converters and slips leave them."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.model.arrays import Complexes
from cosim.model.errors import InputError, Note
from cosim.model.feeder import Bus, Feeder
from cosim.opendss.engine import Engine, activate, each, numbers
from cosim.opendss.reader import wiring
from cosim.opendss.reader.feeder_shapes import FeederShapes
from cosim.opendss.reader.wiring import Delivery, Element
from cosim.opendss.scripts.places import Places, without_admittance

_KV_FITS_WITHIN = 0.06
# Line to line for line to neutral is a common slip, and gets a note. Twice that is another level.
_MOST_KV_FACTOR = 2.5
_MOST_WINDING_MISFIT = 0.25
_MOST_TARGET_MISFIT = 0.15
_MOST_ZIP_MISFIT = 0.2
_MOST_SUNS = 2.0
_MOST_MULTIPLIER = 5.0
_MOST_AMPS = 20_000.0
_MOST_DC_PER_AC = 3.0
_MOST_LINE_KM = 500.0
_SOURCE_PU = (0.5, 1.5)
_FAULT_FROM_AMPS = 0.5
_SHUNTS = ("Load", "PVSystem", "Generator", "Storage", "IndMach012", "Capacitor")
_SIZED_BY = {"Load": "kW", "Generator": "kW", "PVSystem": "kVA", "Storage": "kWRated"}
_CALLED = {"Load": "Loads", "Capacitor": "Capacitors"}


@dataclass(frozen=True)
class Diagnosis:
    defects: list[InputError]  # a study refuses the first
    notes: list[Note]


def refuse_missing_numbers(dss: Engine, places: Places) -> None:
    """A zero voltage, rating or power factor gives these."""
    broken = without_admittance(dss)
    for kind in ("Load", "Generator"):
        for name in each(dss, kind):
            if "--" in dss.Properties.Value("kW") + dss.Properties.Value("kvar"):
                broken.append(name)
    for kind in _SIZED_BY:
        broken += [name for name in each(dss, kind) if not float(dss.Properties.Value("kV")) > 0]
    if broken:
        raise places.error(
            list(dict.fromkeys(broken)),
            "has a power or an impedance that is not a number",
            "Look for a zero or a wrong value in its kV, kVA, power factor or impedance.",
        )


def check_magnitudes(
    dss: Engine, shapes: FeederShapes, deliveries: Sequence[Delivery], places: Places
) -> Diagnosis:
    """On the solved circuit."""
    peaks = {
        follower: float(np.abs(shape.columns["mult"]).max(initial=0))
        for shape in shapes.shapes
        if "mult" in shape.columns
        for follower in shape.followers
    }
    value, found = dss.Properties.Value, defaultdict[str, list[str]](list)
    for name in each(dss, "Vsource"):
        if not _SOURCE_PU[0] <= float(value("pu")) <= _SOURCE_PU[1]:
            found["source"].append(name)
    for name in each(dss, "Fault"):
        found["fault" if _is_a_short_circuit(dss) else "jumper"].append(name)
    for kind, size in _SIZED_BY.items():
        for name in each(dss, kind):
            kva, peak = abs(float(value(size))), peaks.get(name, 1.0)
            if kind == "PVSystem":
                pmpp = float(value("Pmpp"))
                found["irradiance"] += [name] * (float(value("Irradiance")) * peak > _MOST_SUNS)
                found["pmpp"] += [name] * (pmpp > _MOST_DC_PER_AC * kva)
            elif name not in shapes.actual_loads and kind != "Storage":
                found["shape"] += [name] * (peak > _MOST_MULTIPLIER and kva > 1)
            if kind == "Load":
                found["model"] += [name] * (not _has_a_sound_load_model(dss))
            amps = kva / float(value("kV")) / np.sqrt(dss.CktElement.NumPhases()) if kva else 0
            found["size"] += [name] * bool(amps > _MOST_AMPS)
    for name in each(dss, "Transformer"):
        pairs = zip(numbers(value("kVs")), numbers(value("kVAs")), strict=True)
        found["size"] += [name] * any(kv < 1 and kva > 5 * _MOST_AMPS * kv for kv, kva in pairs)
    found["regulator"] = [
        name for name in list(each(dss, "RegControl")) if _is_off_target(dss, name)
    ]
    found["length"] = [e.name for e in deliveries if not 0 <= (e.line_km or 0) <= _MOST_LINE_KM]

    defects = {
        "source": ("has a pu outside {:g} to {:g}".format(*_SOURCE_PU), "Write 1.03 for 103 %."),
        "fault": ("is a short circuit that is still enabled", "Remove it, or add enabled=no."),
        "model": (
            "has a vminpu above 2, or ZIPV shares that do not add up to 1",
            "Write them per unit, not in per cent.",
        ),
        "irradiance": (
            f"has an irradiance of over {_MOST_SUNS:g} kW/m², with its shape",
            "Write it in kW/m², not in W/m².",
        ),
    }
    notes = {
        "jumper": "Fault elements carry no fault current, and stay as the model has them",
        "shape": f"Shapes multiply these by over {_MOST_MULTIPLIER:g} times their kW; a shape "
        "that holds kW needs useactual=yes",
        "pmpp": f"PV has a Pmpp of over {_MOST_DC_PER_AC:g} times its kVA, which is in kW, not W",
        "size": "These are rated for a current that no such element carries; write kW and kVA, "
        "not W and VA",
        "regulator": "Regulators have a vreg and ptratio that do not fit their winding",
        "length": f"Lines are over {_MOST_LINE_KM:g} km long, or negative; check their units",
    }
    return Diagnosis(
        [places.error(found[key], *words) for key, words in defects.items() if found[key]],
        _notes({text: found[key] for key, text in notes.items()}, places),
    )


def rated_shunts(dss: Engine) -> list[Element]:
    """Those whose power goes by their kV."""
    found = []
    for kind in _SHUNTS:
        for name in each(dss, kind):
            element = wiring.element(dss, name, "kV")
            if kind == "Load" and not any(float(dss.Properties.Value(k)) for k in ("kW", "kvar")):
                continue
            if kind == "Capacitor":
                given = json.loads(dss.Element.ToJSON()).keys()
                if element.nodes[1:].any() or given & {"Cuf", "CMatrix"}:
                    continue
            found.append(element)
    return found


def check_voltage_ratings(
    feeder: Feeder,
    shunts: Sequence[Element],
    deliveries: Sequence[Delivery],
    no_load_v: Complexes,
    places: Places,
) -> Diagnosis:
    is_dead = np.r_[False, np.isin(feeder.node_names, feeder.dead_nodes)]
    found, misrated = defaultdict[str, list[str]](list), {}
    for element in shunts:
        if is_dead[element.nodes].any():
            is_der = element.kind not in _CALLED
            found["Existing DER has no supply"] += [element.name] * is_der
            continue
        at = np.r_[element.nodes[0], 0]
        across_v, rated_v = abs(no_load_v[at[0]] - no_load_v[at[1]]), 1000 * element.rated_kv[0]
        if not rated_v / _MOST_KV_FACTOR <= across_v <= rated_v * _MOST_KV_FACTOR:
            misrated[element.name] = f"has kV={rated_v / 1000:g} but is on {across_v / 1000:.4g} kV"
        elif element.phases == 3 and np.count_nonzero(element.nodes[0, :3]) < 2 + (
            element.nodes.shape[1] > 3
        ):
            found["Three-phase elements have a phase on ground"].append(element.name)
        elif not _fits(element, feeder.bus_at(element.nodes.max())):
            called = _CALLED.get(element.kind, "Existing units")
            found[f"{called} have a kV that does not fit their bus"].append(element.name)
    for element in (e for e in deliveries if e.has_windings and not is_dead[e.nodes].any()):
        across_kv = np.abs(no_load_v[element.nodes[:, 0]] - no_load_v[element.nodes[:, 1]]) / 1000
        if (
            not element.is_open
            and abs(across_kv[0] / element.rated_kv[0] - 1) > _MOST_WINDING_MISFIT
        ):
            found["Transformers have a kV that does not fit their supply"].append(element.name)
    remedy = (
        "Write kV in kilovolts: line to line, or across the element if it has one phase. If it is "
        "right, look upstream for an open phase, or a winding that is reversed or bypassed."
    )
    defects = [places.error(list(misrated), first, remedy) for first in [*misrated.values()][:1]]
    return Diagnosis(defects, _notes(found, places))


def _has_a_sound_load_model(dss: Engine) -> bool:
    value = dss.Properties.Value
    shares = numbers(value("ZIPV")) if value("Model") == "8" else [1.0]
    return float(value("VMinpu")) <= 2 and abs(sum(shares[:3]) - 1) <= _MOST_ZIP_MISFIT


def _is_off_target(dss: Engine, name: str) -> bool:
    activate(dss, name)
    value = dss.Properties.Value
    if value("Bus"):
        return False
    target_v, winding = float(value("VReg")) * float(value("PTRatio")), int(value("Winding"))
    if dss.Circuit.SetActiveElement(f"Transformer.{value('Transformer')}") < 0:  # an AutoTrans
        return False
    rated_v = 1000 * numbers(value("kVs"))[winding - 1]
    return all(
        abs(target_v * ratio / rated_v - 1) > _MOST_TARGET_MISFIT for ratio in (1, np.sqrt(3))
    )


def _is_a_short_circuit(dss: Engine) -> bool:
    """A Fault may also join two buses, earth a neutral, or wait for its time."""
    buses = {name.partition(".")[0].lower() for name in dss.CktElement.BusNames()}
    is_on_a_phase = any(1 <= node <= 3 for node in dss.CktElement.NodeOrder())
    amps = np.abs(dss.CktElement.Currents()).max()
    return len(buses) == 1 and is_on_a_phase and not amps <= _FAULT_FROM_AMPS


def _fits(element: Element, bus: Bus) -> bool:
    phases = [node for node in bus.phases if bus.index[node] in element.nodes]
    nominal_v = [bus.base_v * np.sqrt(3), bus.base_v * 2]
    if element.phases == 1 and phases:
        nominal_v = [bus.nominal_v(*[*phases, bus.neutral][:2])]
    return not phases or any(
        abs(1000 * element.rated_kv[0] / v - 1) <= _KV_FITS_WITHIN for v in nominal_v
    )


def _notes(found: Mapping[str, list[str]], places: Places) -> list[Note]:
    return [
        Note("suspicion", text, tuple(map(places.shown, names)))
        for text, names in found.items()
        if names
    ]
