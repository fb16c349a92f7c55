"""The rating of each wire of a line that is built from wire data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.model.arrays import Complexes
from cosim.opendss.engine import Engine, as_complex
from cosim.opendss.syntax import number, quoted
from cosim.opendss.wiring import Delivery

_CLASSES = {"WireData": "wire", "CNData": "cncable", "TSData": "tscable"}
_UNITS = ("none", "mi", "kft", "km", "m", "ft", "in", "cm", "mm")


@dataclass(frozen=True)
class Wires:
    amps: list[float]  # of each wire; not above 0 where it has no rating
    currents: Complexes  # (wire, conductor of the line)


class WireReader:
    def __init__(self, dss: Engine) -> None:
        self._dss, self._known = dss, dict[tuple[object, ...], Wires]()
        self._data: dict[str, tuple[str, float]] = {}
        for kind, key in _CLASSES.items():
            dss.Circuit.SetActiveClass(kind)
            for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
                dss.ActiveClass.Name(name)
                self._data[name.lower()] = (key, float(dss.Properties.Value("NormAmps")))

    def of(self, line: Delivery) -> Wires | None:
        """None for a line that is given by its impedances. This changes the active element."""
        dss = self._dss
        dss.Lines.Name(line.name.partition(".")[2])
        geometry, spacing = dss.Lines.Geometry(), dss.Lines.Spacing()
        if not geometry and not spacing:
            return None
        listed = "" if geometry else dss.Properties.Value("Wires")
        if (key := (geometry, spacing, listed, line.phases)) not in self._known:
            layout = dss.LineGeometries if geometry else dss.LineSpacings
            layout.Name(geometry or spacing)
            names = layout.Conductors() if geometry else listed[1:-1].replace(",", " ").split()
            currents = np.eye(line.phases, dtype=complex)
            if len(names) > line.phases:
                z, kept = self._impedances(layout, names), line.phases
                # A neutral that Kron reduction took out carries -Znn⁻¹ Znp times the phases' amps.
                currents = np.vstack([currents, -np.linalg.solve(z[kept:, kept:], z[kept:, :kept])])
            self._known[key] = Wires([self._data[name.lower()][1] for name in names], currents)
        return self._known[key]

    def _impedances(self, layout: Engine, wires: Sequence[str]) -> Complexes:
        """Of all wires. It takes a new geometry, since one that has been reduced stays so."""
        dss, name = self._dss, f"cosim_wires_{len(self._known)}"
        words = [f"New LineGeometry.{name} nconds={len(wires)} nphases={layout.Phases()}"]
        units = np.broadcast_to(np.asarray(layout.Units(), int), len(wires))
        places = zip(wires, layout.Xcoords(), layout.Ycoords(), units, strict=True)
        for k, (wire, x, h, unit) in enumerate(places, start=1):
            words.append(f"cond={k} {self._data[wire.lower()][0]}={quoted(wire)}")
            words.append(f"x={number(x)} h={number(h)} units={_UNITS[unit]}")
        dss.Text.Command(" ".join(words))
        dss.LineGeometries.Name(name)
        pairs = dss.LineGeometries.Zmatrix(dss.Solution.Frequency(), 1.0, _UNITS.index("km"))
        return as_complex(pairs).reshape(len(wires), len(wires))
