"""A violation that the bare feeder has excuses nothing deeper, longer or the other way."""

import pytest
from support import design, series, study, two_bus, two_bus_voltage_pu

SERVICE = """
New Circuit.c bus1=a basekv=12.47 r1=0 x1=1e-7 r0=0 x0=1e-7
New Transformer.t buses=[a b] kvs=[12.47 0.48] kvas=[100 100] xhl=0.01 %loadloss=0.001
New Load.shop {} pf=1 vminpu=0.5 vmaxpu=1.5
Set voltagebases=[12.47 0.48]
CalcVoltageBases
"""
BALANCED = SERVICE.format("bus1=b kv=0.48 kw=100")
REGULATED = """
New Circuit.c bus1=a basekv=12.47 pu=1 r1=0 x1=1e-7 r0=0 x0=1e-7
New Line.up bus1=a bus2=m r1=2 x1=0 r0=2 x0=0 c1=0 c0=0
New Transformer.r buses=[m o] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 %loadloss=0.001
New RegControl.r transformer=r winding=2 vreg=120 band=2 ptratio=60
New Line.down bus1=o bus2=b r1=8 x1=0 r0=8 x0=0 c1=0 c0=0
New Load.b bus1=b kv=12.47 kw=1000 pf=1 vminpu=0.5
Set voltagebases=[12.47]
CalcVoltageBases
"""


def sunny(master, load, pv, rule="no_worse", voltage_min=0.95, **more):
    profiles = {"load": series(load), "pv": series(pv)}
    return study(
        master, profiles=profiles, limits={"preexisting": rule, "voltage_min": voltage_min}, **more
    )


@pytest.mark.parametrize(
    ("kw", "by_rule"),
    [(119, ["pass", "pass"]), (125, ["fail", "pass"]), (175, ["fail", "fail"])],
)
def test_an_evening_overload_does_not_excuse_noon(validate, feeder, kw, by_rule):
    found = [
        validate(sunny(feeder(BALANCED), [0.2, 1.5], [1, 0], rule), design({"bus": "b", "kw": kw}))
        for rule in ("no_worse", "peak")
    ]
    assert [own.verdict for own in found] == by_rule


def test_the_failure_is_shown_at_the_step_that_fails(validate, feeder):
    found = validate(sunny(feeder(BALANCED), [0.2, 1.5], [1, 0]), design({"bus": "b", "kw": 140}))
    row = found.violations.iloc[0]
    shown = [row[f"{key}_value"] for key in ("worst", "judged", "allowed")]
    assert shown == pytest.approx([1.5, 1.2, 1.0], abs=1e-3) and row["time"].hour == 0
    assert (row["hours"], row["baseline_hours"], row["preexisting"]) == (2, 1, False)
    assert "120.00% against 100.00%" in found.summary["reason"]


@pytest.mark.parametrize(("kw", "verdict"), [(30, "pass"), (249, "pass"), (260, "fail")])
def test_an_overload_may_not_turn_round_in_its_own_hour(validate, feeder, kw, verdict):
    found = validate(sunny(feeder(BALANCED), [1.5, 1.5], [1, 1]), design({"bus": "b", "kw": kw}))
    assert found.verdict == verdict


@pytest.mark.parametrize("overloaded", ["transformer", "line"])
@pytest.mark.parametrize(("kw", "verdict"), [(80, "pass"), (150, "fail")])
def test_active_power_may_not_reverse_at_a_low_power_factor(
    validate, feeder, overloaded, kw, verdict
):
    """The vars alone overload it, and 70 kW back turn the flow by less than a right angle."""
    script = BALANCED.replace("kw=100 pf=1", "kw=80 kvar=110")
    if overloaded == "line":
        script = two_bus(kw=80, kvar=110, amps=4.6)
    found = validate(sunny(feeder(script), [1, 1], [1, 1]), design({"bus": "b", "kw": kw}))
    assert found.verdict == verdict


@pytest.mark.parametrize(("kw", "verdict"), [(33, "pass"), (35, "fail")])
def test_one_phases_overload_does_not_excuse_anothers(validate, feeder, kw, verdict):
    master = feeder(SERVICE.format("phases=1 bus1=b.1 kv=0.277 kw=60"))
    found = validate(sunny(master, [1, 1], [1, 1]), design({"bus": "b.2", "kw": kw}))
    assert found.verdict == verdict


@pytest.mark.parametrize(("kw", "verdict"), [(70, "pass"), (90, "fail")])
def test_a_violation_may_deepen_by_its_tolerance_at_each_step(validate, feeder, kw, verdict):
    """The night is far worse than noon, and excuses nothing there."""
    rise_pu = two_bus_voltage_pu(200 - kw, r=4, pu=1.06) - two_bus_voltage_pu(200, r=4, pu=1.06)
    assert (rise_pu > 0.002) == (verdict == "fail")
    asked = sunny(feeder(two_bus(r=4, pu=1.06)), [0.2, 0], [1, 0])
    assert validate(asked, design({"bus": "b", "kw": kw})).verdict == verdict


def test_a_tap_that_moves_a_step_later_fails_no_harmless_design(validate, feeder):
    """The load that makes the regulator tap up is all but reached, and 2 kW of PV puts it off."""
    master, unit = feeder(REGULATED), design({"bus": "m", "kw": 2})
    loads = [0.6 + k / 1500 for k in range(40)]
    taps = validate(sunny(master, loads, [1] * 40)).timeseries["tap"].values[:, 0]
    tipping = loads[int((taps > taps[0]).argmax())]
    asked = sunny(master, [0.5, tipping, 1.0, 1.0], [1] * 4, voltage_min=0.98)
    bare, built = validate(asked), validate(asked, unit)
    lower_pu = (bare.timeseries["voltage"] - built.timeseries["voltage"]).sel(node="b.1").values
    assert lower_pu[1] > 0.005 and bare.summary["preexisting_limits"] and built.passed


@pytest.mark.parametrize(("sunny_hours", "verdict"), [(1, "pass"), (6, "fail")])
def test_a_tap_that_stays_away_may_not_make_a_violation_longer(
    validate, feeder, sunny_hours, verdict
):
    """PV ahead of the regulator holds its tap down, which leaves the far end too low."""
    load = [0.3, *[0.63] * 6, 1.3]
    pv = [0, *[1] * sunny_hours, *[0] * (7 - sunny_hours)]
    asked = sunny(feeder(REGULATED), load, pv, voltage_min=0.9615)
    bare, built = validate(asked), validate(asked, design({"bus": "m", "kw": 30}))
    assert built.summary["voltage_min_pu"] >= bare.summary["voltage_min_pu"] - 0.002
    assert built.summary["violation_hours"] == bare.summary["violation_hours"] + sunny_hours
    assert built.verdict == verdict


@pytest.mark.parametrize(("status", "verdict"), [("variable", "fail"), ("fixed", "pass")])
def test_what_an_assumed_output_breaks_leaves_no_room(validate, feeder, status, verdict):
    more = f"New Generator.g bus1=b kv=12.47 kw=3000 pf=1 status={status}"
    asked = sunny(feeder(two_bus(r=4, kw=100, more=more)), [1, 1], [1, 0])
    assert validate(asked).summary["preexisting_limits"] == 3
    assert validate(asked, design({"bus": "b", "kw": 40})).verdict == verdict


@pytest.mark.parametrize("objective", ["max_capacity", "min_cost"])
def test_the_optimisers_keep_to_each_steps_own_bound(run, feeder, objective):
    costs = {
        "tariffs": {"t": {"energy_per_kwh": 0.2, "export": "net_metering", "credit_cap": False}},
        "costs": {"pv": {"per_kw": 100}},
    }
    asked = sunny(
        feeder(BALANCED),
        [0.3, 0.2, 1.5],
        [1, 0.5, 0],
        optimize={"objective": objective, "candidates": [{"buses": ["b"], "max_kw": 400}]},
        **(costs if objective == "min_cost" else {}),
    )
    found = run(asked)
    assert found.passed and found.summary["installed_kw"] == pytest.approx(130, rel=0.005)
    assert found.summary["rounds"] <= 2
