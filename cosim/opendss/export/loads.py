"""Read the feeder's loads one by one, and put each on what the study says of it."""

import numpy as np

from cosim.model.errors import InputError
from cosim.model.feeder import Device, Feeder
from cosim.model.profiles import Profiles
from cosim.opendss.engine import Engine, each
from cosim.opendss.export.shapes import Script
from cosim.opendss.reader.feeder_shapes import FeederShapes
from cosim.opendss.syntax import number, quoted


def read_devices(dss: Engine) -> tuple[tuple[Device, ...], tuple[Device, ...]]:
    """The loads, and the existing DER."""

    def where() -> tuple[str, tuple[int, ...]]:
        bus = dss.CktElement.BusNames()[0].lower().partition(".")[0]
        return bus, tuple(map(int, dss.CktElement.NodeOrder()))

    value = dss.Properties.Value
    loads = tuple(
        Device(name, *where(), float(value("kW")), float(value("kvar")), value("Class"))
        for name in each(dss, "Load")
    )
    kinds = ("PVSystem", "Generator", "Storage", "IndMach012", "Isource", "VCCS")
    return loads, tuple(Device(name, *where()) for kind in kinds for name in each(dss, kind))


def write_loads(
    script: Script, feeder: Feeder, feeder_shapes: FeederShapes, profiles: Profiles, prefix: str
) -> None:
    shapes: dict[bytes, str] = {}
    for position, load in enumerate(feeder.loads, start=1):
        if (asked := profiles.by_load.get(load.name)) is None:
            continue
        kvar_per_kw = asked.ratio(load)
        shape, words = f"{prefix}_load{position}", []
        values = np.zeros(profiles.horizon.steps) if not asked.served else asked.values
        if values is not None and asked.in_kw:
            # In actual kW, which the master's loadmult and growth leave alone.
            kw = values * asked.served
            columns = {"mult": kw, "qmult": kw * kvar_per_kw}
            script.shape("New", f"LoadShape.{shape}", columns, " useactual=yes")
            # Where a shape has no vars, a load that is defined by its pf would draw that.
            words += [f"kW={number(load.kw)} kvar=0"] * (not kvar_per_kw)
        elif asked.kvar_per_kw is not None or 0 < asked.served < 1:
            if values is None and profiles.load is None and load.name in feeder_shapes.actual_loads:
                raise InputError(
                    load.name,
                    "its own shape holds kW and kvar, so a customer's power_factor or critical "
                    "share cannot change them. Give it a column in profiles.loads_kw.",
                )
            kvar = load.kw * kvar_per_kw if load.kw else load.kvar
            words.append(f"kW={number(load.kw * asked.served)} kvar={number(kvar * asked.served)}")
        if values is not None:
            if not asked.in_kw and shapes.setdefault(values.tobytes(), shape) == shape:
                script.shape("New", f"LoadShape.{shape}", {"mult": values})
            shape = shape if asked.in_kw else shapes[values.tobytes()]
            words.append(f"yearly={shape} status=variable")
        if words:
            script.lines.append(f"Edit {quoted(load.name)} {' '.join(words)}")
