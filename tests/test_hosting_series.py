"""A capacity holds in the time series, in which taps and capacitors carry over."""

import numpy as np
import pandas as pd
import pytest
from support import WEATHER, design, hours, plain, public_feeder, series, study, yearly_load

import cosim

HEAD = "New Circuit.c bus1=a basekv=12.47 pu={} r1=0 x1=1e-6 r0=0 x0=1e-6\n"
TAIL = "Set voltagebases=[12.47]\nCalcVoltageBases"
REGULATOR = f"""{HEAD.format(1.025)}
New Line.up bus1=a bus2=m r1=1.2 x1=1 r0=1.2 x0=1 c1=0 c0=0 normamps=900
New Transformer.r buses=[m o] kvs=[12.47 12.47] kvas=[30000 30000] xhl=0.01 %loadloss=0.001
New RegControl.r transformer=r winding=2 vreg=121 band=3 ptratio=60
New Line.down bus1=o bus2=b r1=5 x1=4 r0=5 x0=4 c1=0 c0=0 normamps=900
New Load.b bus1=b kv=12.47 kw=1700 pf=1 vminpu=0.6 vmaxpu=1.5
{TAIL}"""
CAPACITOR = f"""{HEAD.format(1.036)}
New Line.l bus1=a bus2=m r1=0.4 x1=3 r0=0.4 x0=3 c1=0 c0=0 normamps=900
New Load.b bus1=m kv=12.47 kw=4200 kvar=1900 vminpu=0.6 vmaxpu=1.5
New Capacitor.c bus1=m kv=12.47 kvar=1300 states=[0]
New CapControl.c capacitor=c element=Line.l terminal=2 type=voltage onsetting=117.5 offsetting=128
{TAIL}"""
SUN = [0, 1, 0]


def first_failing_kw(master, loads, kvar_per_kw):
    """By stepping plain OpenDSS through the three hours, at every 4 kW."""
    for kw in range(0, 6000, 4):
        dss = plain(master)
        dss("New Load.pv bus1=m kv=12.47 status=fixed vminpu=0.6 vmaxpu=1.5\nSet tolerance=1e-8")
        for load, sun in zip(loads, SUN, strict=True):
            dss(f"Edit Load.pv kw={-kw * sun} kvar={kw * sun * kvar_per_kw}")
            dss(f"Set loadmult={load}\nSolve")
            if not 0.95 <= min(pu := dss.Circuit.AllBusMagPu()) <= max(pu) <= 1.05:
                return kw
    raise AssertionError("nothing fails")


@pytest.mark.parametrize(
    ("script", "loads", "power_factor"),
    [(REGULATOR, [1, 1, 1], 1), (CAPACITOR, [0.1, 1, 0.1], -0.9)],
)
def test_a_control_that_stays_where_the_unit_put_it_sets_the_capacity(
    hosting, feeder, script, loads, power_factor
):
    master, profiles = feeder(script), {"load": series(loads), "pv": series(SUN)}
    unit = {"control": "fixed_pf", "power_factor": power_factor, "kva_per_kw": 1.2}
    right_kw = first_failing_kw(master, loads, np.tan(np.arccos(abs(power_factor))))
    found = hosting(study(master, profiles=profiles, hosting={"buses": ["m"], **unit}))
    row = found.hosting.iloc[0]
    assert row["hosting_kw"] == pytest.approx(right_kw - 2, abs=4) and row["time"].hour == 2
    assert row[f"hosting_{row['limit']}_kw"] == row["hosting_kw"]
    frozen = {"buses": ["m"], "frozen_controls": True, **unit}
    assert (
        hosting(study(master, profiles=profiles, hosting=frozen)).hosting["hosting_kw"][0]
        < right_kw
    )


@pytest.mark.slow
def test_cells_flexible_units_and_deployments_hold_in_the_series_too(hosting, feeder):
    master = feeder(REGULATOR + "\nNew Load.m bus1=m kv=12.47 kw=100 status=fixed")
    right_kw, profiles = first_failing_kw(master, [1, 1, 1], 0), {"load": 1.0, "pv": series(SUN)}
    nodal = {"buses": ["m"], "by_month_hour": True, "flexible_kw": [3000]}
    found = hosting(study(master, profiles=profiles, hosting=nodal))
    assert found.month_hour["hosting_kw"].min() == pytest.approx(right_kw - 2, abs=4)
    assert 0.97 * right_kw < found.flexible["delivered_kwh"][0] < right_kw
    random = {"method": "stochastic", "buses": ["m"], "samples": 1, "optimum": False}
    found = hosting(study(master, profiles=profiles, hosting=random))
    step_kw = 0.05 * found.summary["hosting"]["peak_load_kw"]
    assert (found.hosting["hosting_kw"].between(right_kw - step_kw, right_kw)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("control", "days"), [("unity", 2), ("volt_var", 2)])
def test_capacities_on_ieee_34_pass_validate(hosting, validate, control, days):
    buses = ["808", "816", "830", "832", "848", "840", "890", "822"]
    asked = study(
        public_feeder("ieee34-official"),
        time=hours(24 * days, pd.Timestamp("2021-04-01")),
        profiles={"weather": WEATHER, "load": yearly_load(0.8)},
        hosting={"buses": buses, "control": control, "by_criterion": False},
    )
    found = hosting(asked).hosting
    assert found["hosting_kw"].min() > 1
    for row in found.itertuples():
        for share in (0.99, 1):
            unit = design({"bus": row.bus, "kw": share * row.hosting_kw, "control": control})
            assert validate(asked, unit).passed, row


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", "New Storage.s bus1=s kv=69 kwrated=0.001 kwhrated=1"])
def test_a_narrow_band_before_a_tap_moves_sets_the_capacity(hosting, validate, feeder, more):
    """At 11:00 on the third day, a kW or so of sizes fail, and then 520 to 567 kW hold."""
    own = study(
        feeder(f'Redirect "{public_feeder("epri-j1").resolve()}"\n{more}'),
        time={"start": "2021-04-01", "end": "2021-04-04"},
        profiles={"weather": WEATHER, "load": yearly_load()},
        hosting={"buses": ["6009029653"], "by_criterion": False},
    )
    assert validate(own, design({"bus": "6009029653", "kw": 519.3})).verdict == "fail"
    assert 517 < hosting(own).hosting["hosting_kw"].item() < 519.3


def test_the_report_says_what_a_kw_is_and_how_it_connects(client, feeder, tmp_path):
    asked = study(feeder(REGULATOR), profiles={"pv": series(SUN)}, hosting={"buses": ["m", "b.1"]})
    page = (
        cosim.hosting_capacity(asked, client=client, output=tmp_path / "out").path / "report.html"
    ).read_text("utf-8")
    assert all(
        words in page for words in ("kW are DC", "three-phase wye", "one-phase line to neutral")
    )
