"""Fault currents from a `Fault` element in plain OpenDSS, one solve for each fault."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from replay import plain_engine

COLUMNS = ("three_phase_a", "line_line_a", "line_ground_a")
_OFF = ("Load", "PVSystem", "Storage", "Generator", "Capacitor")


def without_load(master: Path) -> Any:
    """An engine with the model's loads, DER and capacitors off, and its regulators at tap 1."""
    dss = plain_engine()
    dss(f'Clear\nSet DefaultBaseFrequency=60\nCompile "{master}"')
    dss("Set mode=snapshot controlmode=off")
    for control in dss.RegControls:
        dss.Transformers.Name(control.Transformer())
        dss.Transformers.Wdg(control.TapWinding())
        dss.Transformers.Tap(1.0)
    for name in dss.Circuit.AllElementNames():
        if name.partition(".")[0] in _OFF:
            dss.Text.Command(f'Disable "{name}"')
    dss("New Fault.three phases=3 r=1e-10 enabled=no\nNew Fault.one phases=1 r=1e-10 enabled=no")
    return dss


def faults_at(bus: str, phases: Sequence[int]) -> Iterator[tuple[str, str, str]]:
    """Each fault's column of faults.csv, its element, and its terminals."""
    for three in combinations(phases, 3):
        yield COLUMNS[0], "three", f'bus1="{bus}.{".".join(map(str, three))}" bus2="{bus}.0.0.0"'
    for a, b in combinations(phases, 2):
        yield COLUMNS[1], "one", f'bus1="{bus}.{a}" bus2="{bus}.{b}"'
    for phase in phases:
        yield COLUMNS[2], "one", f'bus1="{bus}.{phase}" bus2="{bus}.0"'


def amps_during(dss: Any, fault: str, terminals: str, element: str | None = None) -> np.ndarray:
    """Into the first terminal of the fault, or of another element."""
    dss.Text.Command(f"Edit Fault.{fault} {terminals} enabled=yes")
    dss.Solution.SolveDirect()
    dss.Circuit.SetActiveElement(element or f"Fault.{fault}")
    amps = np.array(dss.CktElement.Currents()).view(complex)[: dss.CktElement.NumPhases()]
    dss.Text.Command(f"Edit Fault.{fault} enabled=no")
    return amps


def largest_a(dss: Any, bus: str, phases: Sequence[int]) -> dict[str, float]:
    found = dict.fromkeys(COLUMNS, np.nan)
    for column, *fault in faults_at(bus, phases):
        found[column] = np.fmax(found[column], np.abs(amps_during(dss, *fault)).max())
    return found
