"""Each kind of unit delivers what was asked, past OpenDSS's defaults."""

import numpy as np
import pandas as pd
import pytest
from support import design, noted, plain, series, study, two_bus

import cosim

SUN = series([0, 0.01, 0.19, 0.6, 1.0])


def powers(results):
    assert results.summary["unsolved_steps"] == 0
    return (results.timeseries["der_kw"] + 1j * results.timeseries["der_kvar"]).values


@pytest.mark.parametrize("source_pu", [0.75, 1.0, 1.2])
def test_power_is_constant_at_any_voltage_and_low_output(validate, feeder, source_pu):
    units = design({"kind": "pv"}, {"kind": "wind"}, {"kind": "generator"}, bus="b", kw=100)
    asked = study(feeder(two_bus(pu=source_pu)), profiles={"pv": SUN, "wind": SUN})
    expected = np.c_[100 * SUN, 100 * SUN, np.full(5, 100)]
    assert powers(validate(asked, units)) == pytest.approx(expected, abs=1e-3)


def test_output_stops_at_kva_and_not_at_the_dc_rating(validate, feeder):
    units = design(
        {"kw": 130, "kva": 100},
        {"kw": 100, "kva": 120},
        {"kind": "wind", "kw": 130, "kva": 100},
        bus="b",
    )
    sun = series([0.5, 1.1])
    results = validate(study(feeder(two_bus()), profiles={"pv": sun, "wind": sun}), units)
    assert powers(results) == pytest.approx(np.array([[65, 50, 65], [100, 110, 100]]), abs=1e-3)
    assert results.summary["installed_kw"] == 360


@pytest.mark.parametrize("kind", ["pv", "wind"])
def test_fixed_power_factor_is_kept_at_full_output(validate, feeder, kind):
    units = design(
        {"power_factor": -0.9},
        {"power_factor": 0.9},
        kind=kind,
        bus="b",
        kw=100,
        control="fixed_pf",
    )
    sun = series([0.5, 1.0])
    given = powers(validate(study(feeder(two_bus()), profiles={kind: sun}), units))
    expected = np.array([[50 - 24.216j, 50 + 24.216j], [90 - 43.589j, 90 + 43.589j]])
    assert given == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("control", ["unity", "fixed_pf", "volt_var_watt"])
def test_storage_follows_its_schedule_exactly(validate, feeder, control):
    kw = series(np.tile([50, 50, 0, -80, -20, 0], 40))
    units = design(
        {"kind": "storage", "bus": "b", "kw": 80, "kva": 100, "kwh": 100, "control": control}
    )
    asked = study(
        feeder(two_bus(pu=1.05)), profiles={"load": kw * 0}, inverters={"power_factor": -0.9}
    )
    given = powers(validate(asked, units, schedules=kw.to_frame("u0.kw")))[:, 0]
    assert given.real == pytest.approx(kw.values, abs=1e-3)
    assert given.imag[kw == 0] == pytest.approx(0, abs=1e-3)
    if control == "fixed_pf":
        assert given.imag == pytest.approx(-0.48432 * kw.values, abs=1e-2)
    if control == "volt_var_watt":
        assert given.imag[kw != 0] == pytest.approx(-22, abs=0.6)


@pytest.mark.parametrize("genmult", [1, 0.5, 0])
def test_scheduled_p_and_q_are_delivered_and_read_back(validate, feeder, genmult):
    schedules = pd.DataFrame(
        {"u0.kw": [40, -30, 0], "u0.kvar": [-20, 10, 60], "u1.kvar": [5, 0, -30]},
        series([0] * 3).index,
    )
    units = design(
        {"kind": "storage", "kwh": 100}, {"kind": "pv"}, bus="b.2", kw=60, control="optimal_pq"
    )
    units = pd.concat([units, design({"name": "g", "kind": "generator", "bus": "b", "kw": 70})])
    asked = study(
        feeder(two_bus(more=f"Set genmult={genmult}")), profiles={"pv": series([0, 0.5, 0.25])}
    )
    results = validate(asked, units, schedules=schedules)
    expected = np.array([[40 - 20j, 5j, 70], [-30 + 10j, 30, 70], [60j, 15 - 30j, 70]])
    assert powers(results) == pytest.approx(expected, abs=1e-3)
    assert powers(validate(asked, results.path / "design.csv")) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("columns", "problem"),
    [
        ({"u0.kw": [50, 50, 50]}, "at 2021-01-01 02:00.*more than its 100 kWh"),
        ({"u0.kw": [-50, -50, -50]}, "taken in more than its 100 kWh"),
        ({"u0.kw": [0, 51, 0]}, "above its rating"),
        ({"u0.kw": [0, -51, 0]}, "below -50 kW"),
        ({"u0.kw": [50, 0, 0], "u0.kvar": [10, 0, 0]}, "over its 50 kVA"),
        ({"u9.kw": [0, 0, 0]}, 'Did you mean "u0.kw"'),
        ({}, "has no schedule"),
    ],
)
def test_impossible_schedules_are_refused(validate, feeder, columns, problem):
    units = design({"kind": "storage", "bus": "b", "kw": 50, "kwh": 100, "control": "optimal_pq"})
    load = series([1, 1, 1])
    with pytest.raises(cosim.InputError, match=problem):
        validate(
            study(feeder(two_bus()), profiles={"load": load}),
            units,
            schedules=pd.DataFrame(columns, load.index),
        )


def test_storage_without_a_schedule_is_called_idle(validate, feeder):
    units = design({"kind": "storage", "bus": "b", "kw": 50, "kwh": 100})
    results = validate(study(feeder(two_bus()), profiles={"load": series([1, 1])}), units)
    assert powers(results) == pytest.approx(np.zeros((2, 1)), abs=1e-6)
    assert noted(results.summary, "idle") == ["u0"]


EXISTING = "New PVSystem.old bus1=b kv=12.47 kva=500 pmpp=400 pf=0.9\n"


def test_the_designs_control_leaves_existing_pv_alone(validate, feeder):
    asked = study(feeder(two_bus(pu=1.05, more=EXISTING)), profiles={"pv": series([1])})
    results = validate(asked, design({"bus": "b", "kw": 100, "control": "volt_var"}))
    dss = plain(results.path / "dss/Master.dss")
    dss.Solution.Solve()
    dss.Circuit.SetActiveElement("PVSystem.old")
    assert dss.CktElement.TotalPowers()[:2] == pytest.approx([-400, -193.73], abs=0.05)


@pytest.mark.parametrize("existing", [EXISTING, ""])
@pytest.mark.parametrize("control", ["InvControl.all mode=voltvar vvc_curve1=vv", "ExpControl.all"])
def test_the_feeders_catch_all_control_leaves_the_design_alone(validate, feeder, existing, control):
    curve = "New XYCurve.vv npts=2 xarray=[0.9 1.1] yarray=[1 -1]\n"
    master = feeder(two_bus(pu=1.05, more=f"{existing}{curve}New {control}"))
    results = validate(
        study(master, profiles={"pv": series([0.5])}), design({"bus": "b", "kw": 100})
    )
    assert powers(results)[0, 0] == pytest.approx(50, abs=1e-3)
    left_alone_kvar = -193.7 if existing else 0  # the existing unit at its own power factor
    assert (abs(results.timeseries["source_kvar"].sum() - left_alone_kvar) > 50) == bool(existing)


def test_inverters_work_where_the_master_froze_its_controls(validate, feeder):
    regulator = """
New Transformer.reg buses=[b r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01 taps=[1 1.05]
New RegControl.reg transformer=reg winding=2 vreg=120 band=1 ptratio=60
Set controlmode=off"""
    asked = study(feeder(two_bus(kw=0, more=regulator)), profiles={"pv": series([0.5])})
    results = validate(asked, design({"bus": "r", "kw": 100, "control": "volt_var"}))
    assert powers(results)[0, 0] == pytest.approx(50 - 22.2j, abs=0.3)
    assert noted(results.summary, "controls off") == ["RegControl.reg"]


def test_one_and_three_phase_units_share_a_curve(validate, feeder):
    lateral = "New Line.c phases=1 bus1=b.1 bus2=c.1 r1=0.1 x1=0.1"
    asked = study(feeder(two_bus(pu=1.05, kw=0, more=lateral)), profiles={"pv": series([0.5])})
    results = validate(asked, design({"bus": "c"}, {"bus": "b"}, kw=10, control="volt_var"))
    assert powers(results)[0] == pytest.approx([5 - 2.2j] * 2, abs=0.03)
    dss = plain(results.path / "dss/Master.dss")
    dss.Solution.Solve()
    assert dss.Circuit.NumNodes() == 7


def test_a_name_stays_a_name(validate, feeder):
    names = ['x" kw=1\nNew Load.evil bus1=b kw=9e3', "=1+1", "Süd [bold]", "s_d__bold_"]
    units = design(*({"name": name} for name in names), bus="b", kw=10)
    asked = study(feeder(two_bus()), profiles={"pv": series([1])})
    results = validate(asked, units)
    assert plain(results.path / "dss/Master.dss").Loads.AllNames() == ["b"]
    assert ",=1+1" not in "," + (results.path / "design.csv").read_text("utf-8").replace("\n", ",")
    assert results.design["name"].tolist() == results.timeseries["der"].values.tolist() == names
    assert validate(asked, results.path / "design.csv").design["name"].tolist() == names


def test_an_exported_model_can_be_the_next_feeder(validate, feeder):
    unit, sun = design({"bus": "b", "kw": 100, "control": "volt_var"}), {"pv": series([0.5, 1])}
    first = validate(study(feeder(two_bus()), profiles=sun), unit)
    second = validate(study(first.path / "dss/Master.dss", profiles=sun), unit)
    assert first.summary["source_kwh"] - second.summary["source_kwh"] == pytest.approx(150, abs=2)
