"""Loads, PV and generators as legs, each with its series and its voltage dependence."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from cosim.model.arrays import Floats, Ints
from cosim.opendss.engine import Engine, each, numbers
from cosim.opendss.extract.coverage import refuse
from cosim.powerflow.batched.network import Scaled, SeriesBuilder
from cosim.powerflow.batched.voltage_dependence import (
    CURRENT,
    IMPEDANCE,
    POWER,
    Part,
    VoltageDependence,
)

_FIXED_STATUS, _EXPONENTIAL, _ZIP = 1, 4, 8
_HELD_VARS = (6, 7)
_CONSTANT_POWER, _CONSTANT_IMPEDANCE = Part(POWER, POWER), Part(IMPEDANCE, IMPEDANCE)
# By a load's model: its active part, and its reactive part.
_PARTS = {
    1: (_CONSTANT_POWER, _CONSTANT_POWER),
    2: (_CONSTANT_IMPEDANCE, _CONSTANT_IMPEDANCE),
    3: (_CONSTANT_POWER, Part(IMPEDANCE, POWER)),
    5: (Part(CURRENT, CURRENT), Part(CURRENT, CURRENT)),
    6: (_CONSTANT_POWER, Part(POWER, IMPEDANCE)),
    7: (_CONSTANT_POWER, _CONSTANT_IMPEDANCE),
}


@dataclass
class Devices:
    """The loads come first. A generator's legs draw 1 W and 1 var until its series are known."""

    names: list[str] = field(default_factory=list)
    handles: list[int] = field(default_factory=list)
    owner: list[int] = field(default_factory=list)  # by leg
    legs: list[dict[str, float]] = field(default_factory=list)
    dependences: dict[VoltageDependence, int] = field(default_factory=dict)

    def add(
        self,
        dss: Engine,
        is_delta: bool,
        kv: float,
        dependence: VoltageDependence,
        kw: Scaled,
        kvar: Scaled,
    ) -> None:
        """The active element."""
        element = dss.CktElement
        phases, nodes = element.NumPhases(), element.NodeRef().tolist()
        shared = {
            "dependence": self.dependences.setdefault(dependence, len(self.dependences)),
            "rated_v": 1000 * kv / (1 if is_delta or phases not in (2, 3) else 3**0.5),
            **{"watt_series": kw[0], "watts": 1000 * kw[1] / phases},
            **{"var_series": kvar[0], "vars": 1000 * kvar[1] / phases},
        }
        for k in range(phases):
            minus = nodes[(k + 1) % len(nodes)] if is_delta else nodes[-1]
            self.legs.append(shared | {"plus": nodes[k], "minus": minus})
        self.owner += [len(self.names)] * phases
        self.names.append(element.Name())
        self.handles.append(element.Handle())


def add_loads(dss: Engine, devices: Devices, series: SeriesBuilder, ticks: Ints) -> None:
    solution, loads = dss.Solution, dss.Loads
    year, steady = solution.Year(), series.add(np.ones(1))
    factor = solution.LoadMult() * ((1 + solution.PctGrowth() / 100) ** (year - 1) if year else 1)

    @cache
    def shape(name: str) -> tuple[Scaled, Scaled | None, bool]:
        dss.LoadShape.Name(name)
        columns = [dss.LoadShape.PMult(), dss.LoadShape.QMult()]
        has_q = len(columns[1]) == len(columns[0]) and bool(dss.Properties.Value("QMult"))
        kw, kvar = (series.add(_by_step(np.array(column), ticks)) for column in columns)
        return kw, kvar if has_q else None, bool(dss.LoadShape.UseActual())

    shapes = {name: shape(name) for name in {loads.Yearly() for _ in _each_load(dss)} - {""}}
    for _ in _each_load(dss):
        model, kw, kvar = int(loads.Model()), loads.kW(), loads.kvar()
        has_own_curve = (year and loads.Growth()) or (model == _EXPONENTIAL and loads.CVRCurve())
        refuse([dss.CktElement.Name()] * bool(has_own_curve))
        is_fixed = int(loads.Status()) == _FIXED_STATUS
        by_kw, by_kvar, is_actual = (
            (steady, None, False) if is_fixed else shapes.get(loads.Yearly(), (steady, None, False))
        )
        if is_actual:
            active, reactive = by_kw, by_kvar or (by_kw[0], by_kw[1] * _stated_ratio(dss))
        else:
            scale = factor / solution.LoadMult() if is_fixed and solution.LoadMult() else factor
            by_kvar = by_kvar or by_kw
            active, reactive = (
                (by_kw[0], by_kw[1] * kw * scale),
                (by_kvar[0], by_kvar[1] * kvar * scale),
            )
        reactive = (steady[0], kvar) if model in _HELD_VARS else reactive
        devices.add(
            dss, loads.IsDelta(), loads.kV(), _load_dependence(dss, model), active, reactive
        )


def _each_load(dss: Engine) -> Iterator[None]:
    """Make each enabled one active, without the engine's slow look-up by name."""
    more = dss.Loads.First()
    while more:
        yield None
        more = dss.Loads.Next()


def _by_step(by_tick: Floats, ticks: Ints) -> Floats:
    """One cycle is enough where steps are ticks."""
    return by_tick if ticks[-1] == len(ticks) - 1 else by_tick[ticks % len(by_tick)]


def _stated_ratio(dss: Engine) -> float:
    """kvar for each kW of a shape in kW alone, which only a load defined by its pf draws."""
    factor = dss.Loads.PF()
    is_stated = '"PF"' in dss.Element.ToJSON() and factor
    return float(np.sign(factor) * np.sqrt(1 / factor**2 - 1)) if is_stated else 0.0


def _load_dependence(dss: Engine, model: int) -> VoltageDependence:
    loads, cutoff_pu = dss.Loads, 0.0
    if model == _EXPONENTIAL:
        parts = (Part(loads.CVRwatts(), POWER), Part(loads.CVRvars(), POWER))
    elif model == _ZIP:
        z, i, p, z_var, i_var, p_var, cutoff_pu = loads.ZipV().tolist()
        parts = (Part((z, i, p), (z, i, p)), Part((z_var, i_var, p_var), (z_var, i_var, p_var)))
    else:
        parts = _PARTS[model]
    low_pu = None if model in _HELD_VARS else float(dss.Properties.Value("VLowpu"))
    return VoltageDependence(*parts, loads.Vminpu(), loads.Vmaxpu(), low_pu, cutoff_pu)


def add_generation(dss: Engine, devices: Devices, steady: int) -> None:
    value, unit = dss.Properties.Value, (steady, 1e-3)
    for kind in ("PVSystem", "Generator"):
        for name in each(dss, kind):
            if kind == "PVSystem":
                is_plain = value("LimitCurrent") == "No" and value("ControlMode").upper() == "GFL"
            else:
                is_plain = value("DispMode").lower() == "default" or not float(value("DispValue"))
            model = int(numbers(value("Model"))[0])
            refuse([name] * (model > 2 or not is_plain or value("Balanced") == "Yes"))
            window = float(value("VMinpu")), float(value("VMaxpu"))
            dependence = VoltageDependence(*_PARTS[model], *window)
            devices.add(dss, value("Conn") == "delta", float(value("kV")), dependence, unit, unit)
