"""The feeder's own time shapes, and how its loads and generators follow them."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from cosim.model.errors import InputError, Note
from cosim.model.feeder import Shape
from cosim.opendss.engine import Engine, each, numbers
from cosim.opendss.shape_checks import ShapeDeclarations

# The properties through which each class reads a shape in yearly mode, by precedence.
_FOLLOWS = {
    "Load": ("Yearly", "Daily"),
    "PVSystem": ("Yearly", "Daily"),
    "Storage": ("Yearly", "Daily"),
    "StorageController": ("Yearly", "Daily"),
    "Vsource": ("Yearly", "Daily"),
    "Isource": ("Yearly", "Daily"),
    "IndMach012": ("Yearly", "Daily"),
    "Generator": ("Yearly",),
    "CapControl": ("ControlSignal",),
}


@dataclass(frozen=True)
class OwnShapes:
    shapes: tuple[Shape, ...]
    shapeless_pv: tuple[str, ...]
    shapeless_loads: tuple[str, ...]
    fixed_loads: tuple[str, ...]
    negative_loads: tuple[str, ...]  # generation in disguise
    other_loads: tuple[str, ...]
    actual_loads: tuple[str, ...]  # their shapes hold kW, not multipliers
    notes: tuple[Note, ...]


def read_own_shapes(dss: Engine, declared: ShapeDeclarations) -> OwnShapes:
    users: dict[str, list[str]] = defaultdict(list)
    shapeless: dict[str, list[str]] = defaultdict(list)
    fixed = []
    for kind, properties in _FOLLOWS.items():
        for name in each(dss, kind):
            if shape := _first_set(dss, *properties):
                users[f"LoadShape.{shape}"].append(name)
            else:
                shapeless[kind].append(name)
            if kind == "PVSystem" and (shape := _first_set(dss, "TYearly", "TDaily")):
                users[f"TShape.{shape}"].append(name)
            if kind == "Load" and (shape := _first_set(dss, "CVRCurve")):
                users[f"LoadShape.{shape}"].append(f"CVR of {name}")
            if kind == "Load" and dss.Properties.Value("Status").lower() == "fixed":
                fixed.append(name)

    is_negative = {name: float(dss.Properties.Value("kW")) < 0 for name in each(dss, "Load")}
    shapes, notes, actual, varless = [], [], [], []
    for name, followers in users.items():
        loads = [follower for follower in followers if follower.startswith("Load.")]
        only_for_loads = loads == followers and not any(is_negative[load] for load in loads)
        shapes.append(_read_shape(dss, name, only_for_loads))
        if name.startswith("LoadShape."):
            notes += declared.check(name, dss.LoadShape.Npts())
            if dss.LoadShape.UseActual():
                actual += loads
                varless += [] if "qmult" in shapes[-1].columns else loads
        if not all(np.isfinite(values).all() for values in shapes[-1].columns.values()):
            raise InputError(
                declared.places.get(name.lower(), name),
                f"{name} holds a value that is not a number. Replace it.",
            )
    if generators := tuple(shapeless["Generator"]):
        message = (
            "Generators without a yearly shape run flat out: OpenDSS ignores their daily shape"
        )
        notes.append(Note("assumption", message, generators))
    if varless:
        message = "Loads with a shape in kW and none in kvar draw no vars unless defined by pf"
        notes.append(Note("suspicion", message, tuple(varless)))
    return OwnShapes(
        tuple(shapes),
        tuple(shapeless["PVSystem"]),
        tuple(shapeless["Load"]),
        tuple(fixed),
        tuple(name for name, negative in is_negative.items() if negative),
        tuple(name for name, negative in is_negative.items() if not negative),
        tuple(actual),
        tuple(notes),
    )


def _first_set(dss: Engine, *properties: str) -> str:
    return next(filter(None, (dss.Properties.Value(key).lower() for key in properties)), "")


def _read_shape(dss: Engine, name: str, only_for_loads: bool) -> Shape:
    kind, _, short = name.partition(".")
    dss.Circuit.SetActiveClass(kind)
    dss.ActiveClass.Name(short)
    interval_s = round(float(dss.Properties.Value("SInterval")), 6)
    hours = np.array(numbers(dss.Properties.Value("Hour")) if interval_s == 0 else [])
    if kind == "TShape":
        columns = {"temp": np.array(numbers(dss.Properties.Value("Temp")))}
    else:
        has_q = bool(dss.Properties.Value("QMult"))
        dss.LoadShape.Name(short)
        columns = {"mult": np.array(dss.LoadShape.PMult())}
        if has_q:
            columns["qmult"] = np.array(dss.LoadShape.QMult())
    return Shape(name, columns, interval_s, hours, only_for_loads)
