"""Builders for test studies, and plain OpenDSS as an independent reference."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

# pytest does this itself, but some of these files also run as scripts.
sys.path.append(str(Path(__file__).resolve().parents[1] / "benchmarks"))

from public_data import DATA, master_of
from replay import plain_engine, voltages_pu

import cosim
from cosim.inputs.files import Files
from cosim.inputs.resolve.profiles import read_profiles

ROOT = Path(__file__).resolve().parents[1]
IEEE13 = ROOT / "dss_models/ieee13/Master.dss"
BARAN_WU = ROOT / "dss_models/baran-wu-33/Master.dss"
START = pd.Timestamp("2021-01-01")
WEATHER = "pvlib:723170TYA.CSV"


def public(relative):
    if not (DATA / relative).exists():
        pytest.skip(f"the public data lacks {relative}; run `python tests/fetch_data.py`")
    return DATA / relative


def public_feeder(name):
    return public(master_of(name).relative_to(DATA))


def series(values, step="1h", start=START):
    times = pd.date_range(start, periods=len(values), freq=step)
    return pd.Series(np.asarray(values, dtype=float), times)


def hours(count, start=START, **more):
    return {"start": start, "end": start + pd.Timedelta(hours=count), **more}


def yearly_load(peak=1.0):
    load = pd.read_csv(ROOT / "studies/quickstart/load.csv", index_col="time", parse_dates=True)
    return load["value"] * peak / load["value"].max()


def study(master, **sections):
    return cosim.Study(feeder={"master": master, **sections.pop("feeder", {})}, **sections)


def read_load(path, time=None, keeps_weekdays=False, **options):
    """The file as a load in kW: its values on the study's steps, the horizon, and the notes."""
    asked = study(
        IEEE13, time=time or {}, profiles={"loads_kw": {"a": path}}, files={path.name: options}
    )
    files = Files.of(asked)
    found = read_profiles(asked, files, keeps_weekdays)
    notes = " ".join(map(str, files.notes))
    return found.load_columns["a"].values, found.profiles.horizon, notes


def design(*units, **common):
    """Each unit is a dict of design columns; names are made up, and the kind is PV."""
    return pd.DataFrame(
        [{"name": f"u{i}", "kind": "pv", **common, **u} for i, u in enumerate(units)]
    )


def two_bus(r=1.0, x=2.0, kw=1000, kvar=0, pu=1.0, amps=1000, more=""):
    """A stiff 12.47 kV source, one uncoupled line, and a constant-power load at bus b."""
    return f"""
New Circuit.two bus1=a basekv=12.47 pu={pu} r1=0 x1=1e-7 r0=0 x0=1e-7
New Line.ab bus1=a bus2=b r1={r} x1={x} r0={r} x0={x} c1=0 c0=0 normamps={amps}
New Load.b bus1=b kv=12.47 kw={kw} kvar={kvar} vminpu=0.3 vlowpu=0.2 vmaxpu=2
{more}
Set voltagebases=[12.47 0.48 0.208]
CalcVoltageBases
"""


def three_bus(more="", source="r1=0.1 x1=1 r0=0.1 x0=1"):
    """From the source s over line a to m, and over line b to e. There is no load."""
    return f"""
New Circuit.three bus1=s basekv=12.47 pu=1 angle=0 {source}
New Line.a bus1=s bus2=m r1=0.6 x1=1.2 r0=1.8 x0=3.6 c1=0 c0=0 length=1 normamps=2000
New Line.b bus1=m bus2=e r1=0.9 x1=1.8 r0=2.7 x0=5.4 c1=0 c0=0 length=1 normamps=2000
{more}
Set voltagebases=[12.47 0.48 0.208]
CalcVoltageBases
"""


def two_bus_voltage_pu(kw, kvar=0.0, r=1.0, x=2.0, pu=1.0):
    """The larger root of V⁴ + (2(RP + XQ) - E²)V² + (R² + X²)(P² + Q²) = 0; P and Q are drawn."""
    p, q = np.asarray(kw) / 1e3 / 12.47**2, np.asarray(kvar) / 1e3 / 12.47**2
    half = pu**2 / 2 - (r * p + x * q)
    return np.sqrt(half + np.sqrt(half**2 - (r**2 + x**2) * (p**2 + q**2)))


def plain(master):
    """An engine that has compiled `master`, and nothing of cosim's."""
    dss = plain_engine()
    dss("Clear\nSet DefaultBaseFrequency=60")
    dss(f'Compile "{master}"')
    return dss


def replay(folder, read):
    """Step a results folder's model in plain OpenDSS, and call `read` after each step."""
    dss = plain(Path(folder) / "dss/Master.dss")
    steps = dss.Solution.Number()
    dss.Solution.Number(1)
    found = []
    for _ in range(steps):
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        found.append(read(dss))
    return np.array(found)


def replay_voltages_pu(results, folder=None):
    names = results.timeseries["node"].values.tolist()
    return replay(folder or results.path, lambda dss: voltages_pu(dss, names))


def command(*arguments, cwd):
    return subprocess.run(
        [sys.executable, "-m", "cosim", *map(str, arguments)],
        cwd=cwd,
        capture_output=True,
        encoding="utf-8",
        timeout=600,
        check=False,
    )


def said_by(done):
    """What a command wrote to its log, without the progress of a phase that took long."""
    return [line for line in done.stderr.splitlines() if " so far" not in line]


def noted(summary, words):
    """The elements named by the notes that contain `words`; fails if there is no such note."""
    notes = [note for note in summary["notes"] if words in note["message"]]
    assert notes, f"no note has {words!r}: {summary['notes']}"
    return [element for note in notes for element in note["elements"]]
