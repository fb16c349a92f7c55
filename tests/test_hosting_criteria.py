"""Each hosting criterion on a two-bus feeder, against its closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from support import START, design, noted, series, study, two_bus, two_bus_voltage_pu

import cosim

# The third hour decides, though the second has more sun.
PV, LOAD = [0, 1.0, 0.9, 0.3], [0.8, 1.0, 0.2, 0.5]
KW_PER_PU = 1e3 * 12.47**2  # with impedances in ohms
STEP_DOWN = """
New Transformer.t buses=[b c] kvs=[12.47 0.48] kvas=[500 500] xhl=8 %rs=[1e-6 1e-6] ppm=0
"""


def within_a_rung(kw):
    return pytest.approx(kw * 0.999, rel=1.1e-3)


def exported_kw(pu, r, x):
    """The smaller root of (R² + X²) P² - 2 R V² P + V⁴ - V² = 0."""
    z2 = r**2 + x**2
    return KW_PER_PU * (r * pu**2 - np.sqrt((r * pu**2) ** 2 - z2 * (pu**4 - pu**2))) / z2


@pytest.fixture
def at_b(hosting, feeder):
    def at_b(script, given=None, limits=None, pv=PV, load=LOAD, **keys):
        profiles = {"pv": series(pv), "load": series(load)}
        keys = {"buses": ["b"], **keys}
        asked = study(feeder(script), profiles=profiles, limits=limits or {}, hosting=keys)
        return hosting(asked, given)

    return at_b


def only_row(results):
    assert len(results.hosting) == 1
    return results.hosting.iloc[0]


@pytest.mark.parametrize("exhaustive", [False, True])
def test_overvoltage_and_line_loading(at_b, exhaustive):
    row = only_row(at_b(two_bus(r=3, amps=200), exhaustive=exhaustive))
    assert row["hosting_kw"] == within_a_rung((exported_kw(1.05, 3, 2) + 200) / 0.9)
    assert (row["limit"], row["element"][0]) == ("voltage_max", "b")
    assert row["time"] == START + pd.Timedelta(hours=2)
    amps = 200 * np.sqrt(3) * 12.47 / KW_PER_PU
    full_kw = KW_PER_PU * amps * (3 * amps + np.sqrt(1 - (2 * amps) ** 2))
    assert row["hosting_line_loading_kw"] == within_a_rung((full_kw + 200) / 0.9)
    assert row["hosting_voltage_min_kw"] == row["hosting_transformer_loading_kw"] == 10_000


def test_a_voltage_that_is_back_within_its_limit_at_max_kw_still_stops_the_bus(at_b):
    assert two_bus_voltage_pu(-10_000, r=2.6, x=8) < 1.04 < two_bus_voltage_pu(-6000, r=2.6, x=8)
    keys = {"kind": "generator", "criteria": "voltage_max", "limits": {"voltage_max": 1.04}}
    for exhaustive in (False, True):
        row = only_row(at_b(two_bus(r=2.6, x=8, kw=0), exhaustive=exhaustive, **keys))
        assert row["hosting_kw"] == within_a_rung(exported_kw(1.04, 2.6, 8))


@pytest.mark.parametrize("power_factor", [1, 0.9, -0.9])
def test_undervoltage_from_added_load(at_b, power_factor):
    keys = {"kind": "load", "control": "fixed_pf", "power_factor": power_factor}
    row = only_row(at_b(two_bus(), **keys))
    ratio = np.tan(np.arccos(abs(power_factor)))
    most_kw = brentq(lambda kw: two_bus_voltage_pu(1000 + kw, kw * ratio) - 0.95, 0, 9000)
    assert (row["hosting_kw"], row["limit"]) == (within_a_rung(most_kw), "voltage_min")


def test_transformer_loading(at_b):
    script = two_bus(r=1e-6, x=1e-6, more=STEP_DOWN)
    row = only_row(at_b(script, buses=["c"], kind="generator"))
    assert row["hosting_kw"] == within_a_rung(500 * np.sqrt(1 - 0.08**2))
    assert (row["limit"], row["element"]) == ("transformer_loading", "Transformer.t")


def test_voltage_change_on_sudden_loss(at_b):
    row = only_row(at_b(two_bus(r=3), criteria=["voltage_max", "voltage_change"]))
    most_kw = exported_kw(two_bus_voltage_pu(1000, r=3) + 0.03, 3, 2) + 1000
    assert (row["hosting_kw"], row["limit"]) == (within_a_rung(most_kw), "voltage_change")
    assert (
        row["hosting_voltage_max_kw"] > row["hosting_kw"] and "hosting_line_loading_kw" not in row
    )


def test_voltage_unbalance(at_b):
    def unbalance(kw):
        drop = (1 + 2j) * 3 * kw / KW_PER_PU
        phase_a = np.conj(two_bus_voltage_pu(-3 * kw) ** 2 - drop)
        return abs(phase_a - 1) / abs(phase_a + 2)

    keys = {"criteria": "voltage_unbalance", "voltage_unbalance": 0.02}
    row = only_row(at_b(two_bus(kw=0), buses=["b.1"], **keys))
    assert row["hosting_kw"] == within_a_rung(brentq(lambda kw: unbalance(kw) - 0.02, 1, 5000))
    assert row["element"] == "b"


def test_regulator_deviation(at_b):
    regulator = """
New Transformer.r buses=[b c] kvs=[12.47 12.47] kvas=[1e5 1e5] xhl=1e-4 %rs=[1e-6 1e-6] ppm=0
New RegControl.r transformer=r winding=2 vreg=121 band=8 ptratio=60
"""
    keys = {"criteria": "regulator_deviation", "regulator_deviation": 0.25}
    row = only_row(at_b(two_bus(kw=0, more=regulator), buses=["c"], **keys))
    rise_pu = 0.25 * 8 * 60 / (12470 / np.sqrt(3))
    assert row["hosting_kw"] == within_a_rung(exported_kw(1 + rise_pu, 1, 2))
    assert row["element"] == "RegControl.r"


@pytest.mark.parametrize(("device", "load_kw"), [("source", 1400), ("Line.cb", 400), ("CB", 400)])
def test_reverse_flow_goes_by_the_source_and_not_by_how_a_line_is_drawn(at_b, device, load_kw):
    more = """
New Line.cb bus1=c bus2=b r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4 c1=0 c0=0 normamps=900
New Load.c bus1=c kv=12.47 kw=400 kvar=0
"""
    keys = {"criteria": "reverse_flow", "reverse_flow_at": device, "reverse_flow_kw": 10}
    row = only_row(at_b(two_bus(more=more), buses=["c"], **keys))
    assert row["hosting_kw"] == within_a_rung((0.2 * load_kw + 10) / 0.9)


def test_reverse_flow_that_is_there_already_may_not_worsen_and_fails_a_strict_study(at_b):
    script = two_bus(r=1e-4, more="New Generator.g bus1=b kv=12.47 kw=900 pf=1")
    keys = {"load": [0.1, 1.0, 0.6, 0.5], "criteria": "reverse_flow"}
    assert only_row(at_b(script, **keys))["hosting_kw"] == 0
    excused = at_b(script, limits={"preexisting": "peak"}, **keys)
    assert only_row(excused)["hosting_kw"] == within_a_rung((600 - 100) / 0.9)
    assert noted(excused.summary, "must not worsen") == ["reverse_flow at source"]
    strict = at_b(script, limits={"preexisting": "strict"}, **keys)
    assert (strict.verdict, only_row(strict)["hosting_kw"]) == ("fail", 0)
    assert only_row(strict)["time"] == START


def test_controls_are_compared_in_one_study(hosting, feeder):
    asked = study(
        feeder(two_bus(r=3, kw=0)),
        profiles={"pv": series([0.8])},
        hosting={"criteria": "voltage_max", "power_factor": -0.95},
    )
    results = hosting(asked, controls=["unity", "fixed_pf", "volt_var"])

    def most_kw(kvar_per_kw):
        return brentq(
            lambda kw: two_bus_voltage_pu(-0.8 * kw, kvar_per_kw * kw, r=3) - 1.05, 0, 9e3
        )

    expected = [most_kw(0), most_kw(0.8 * np.tan(np.arccos(0.95))), most_kw(0.22)]
    assert results.hosting["hosting_kw"].tolist() == list(map(within_a_rung, expected))
    assert results.controls["buses_gaining"].tolist() == [0, 1, 1]


def test_a_bus_that_reaches_max_kw_says_so(at_b):
    row = only_row(at_b(two_bus(), max_kw=1234.5))
    assert (row["hosting_kw"], row["limit"]) == (1234.5, "max_kw")
    assert pd.isna(row["element"]) and pd.isna(row["time"])


def test_a_size_that_does_not_solve_is_never_hosted(at_b):
    results = at_b(two_bus(x=20, kw=0), kind="generator", criteria="line_loading")
    nose_kw = KW_PER_PU / 2 / (np.hypot(1, 20) - 1)
    assert only_row(results)["limit"] == "unsolved" and noted(results.summary, "converging") == [
        "b"
    ]
    assert 0.85 * nose_kw < only_row(results)["hosting_kw"] < nose_kw


def test_on_top_of_a_design(at_b):
    bare_kw = (exported_kw(1.05, 3, 2) + 200) / 0.9
    results = at_b(two_bus(r=3), design({"bus": "b", "kw": 1000}))
    assert only_row(results)["hosting_kw"] == within_a_rung(bare_kw - 1000)
    broken = at_b(two_bus(r=3), design({"bus": "b", "kw": 1.1 * bare_kw}))
    assert (broken.verdict, only_row(broken)["hosting_kw"]) == ("fail", 0)


def test_on_top_of_a_replaced_transformer(at_b):
    larger = pd.DataFrame([{"name": "t", "kind": "transformer", "bus": "", "kw": 0, "kva": 750}])
    results = at_b(two_bus(r=1e-6, x=1e-6, more=STEP_DOWN), larger, buses=["c"], kind="generator")
    assert only_row(results)["hosting_kw"] == within_a_rung(750 * np.sqrt(1 - 0.08**2))


def test_the_feeders_own_storage_starts_each_step_as_full_as_it_was(at_b):
    store = """
New LoadShape.s npts=4 interval=1 mult=[-1 -1 -1 -1]
New Storage.s bus1=b kv=12.47 kwrated=600 kva=600 kwhrated=1100 %stored=0 %reserve=0
~ %effcharge=100 %idlingkw=0 dispmode=follow yearly=s
"""
    results = at_b(two_bus(r=3, kw=0, more=store), pv=[1, 1, 0.9, 0.1], criteria="voltage_max")
    assert only_row(results)["hosting_kw"] == within_a_rung(exported_kw(1.05, 3, 2) / 0.9)


def test_a_storage_controller_does_not_take_up_a_newcomers_power_for_ever(at_b):
    store = """
New Storage.s bus1=b kv=12.47 kwrated=600 kva=600 kwhrated=900 %stored=90 %reserve=0 %idlingkw=0
New StorageController.s element=Line.ab terminal=1 modedischarge=peakshave kwtarget=800
~ modecharge=peakshavelow kwtargetlow=0 monphase=avg
"""
    results = at_b(two_bus(r=3, more=store), criteria="voltage_max")
    assert only_row(results)["hosting_kw"] == within_a_rung((exported_kw(1.05, 3, 2) + 200) / 0.9)


@pytest.mark.parametrize("bus", ["a", "b"])
def test_reverse_flow_at_the_source_counts_what_stands_on_its_bus(at_b, bus):
    script = two_bus(r=1e-4, more="New Generator.g bus1=a kv=12.47 kw=80 pf=1")
    row = only_row(at_b(script, buses=[bus], criteria="reverse_flow"))
    assert row["hosting_kw"] == within_a_rung((200 - 80) / 0.9)


def test_an_hours_capacity_leans_on_no_allowance_and_is_nothing_on_a_broken_feeder(at_b):
    script = two_bus(r=1e-6, x=1e-6, more=STEP_DOWN)
    keys = {"buses": ["c"], "kind": "generator", "by_month_hour": True}
    eased = {"allowances": [{"limit": "transformer_loading", "average": "3h"}]}
    hourly_kw = at_b(script, limits=eased, **keys).month_hour["hosting_kw"].tolist()
    assert hourly_kw == [within_a_rung(500 * np.sqrt(1 - 0.08**2))] * 4
    broken = at_b(script, design({"bus": "c", "kw": 520}), flexible_kw=10, **keys)
    assert not broken.month_hour["hosting_kw"].any() and broken.flexible.empty


def test_by_month_and_hour(hosting, feeder):
    random, start = np.random.default_rng(1), pd.Timestamp("2021-01-29")
    pv = series(random.uniform(0.3, 1, 144) * (np.arange(144) % 24 > 5), start=start)
    load = series(random.uniform(0, 1, 144), start=start)
    keys = {"by_month_hour": True, "criteria": "voltage_max", "max_kw": 20_000}
    results = hosting(study(feeder(two_bus(r=3)), profiles={"pv": pv, "load": load}, hosting=keys))
    by_step = ((exported_kw(1.05, 3, 2) + 1000 * load) / pv).clip(upper=20_000)
    expected = by_step.groupby([pv.index.month, pv.index.hour]).min()
    found = results.month_hour.set_index(["month", "hour"])["hosting_kw"]
    assert found.to_dict() == {cell: within_a_rung(kw) for cell, kw in expected.items()}
    assert only_row(results)["hosting_kw"] == found.min()


def test_energy_curtailed_by_a_flexible_connection(at_b):
    results = at_b(two_bus(r=3), flexible_kw=5000, flexible_ratio=[1, 1.2])
    room_kw = exported_kw(1.05, 3, 2) + 1000 * np.array(LOAD)
    firm_kw = only_row(results)["hosting_kw"]
    assert results.flexible["size_kw"].tolist() == pytest.approx([5000, firm_kw, 1.2 * firm_kw])
    for row in results.flexible.itertuples():
        over_kw = np.maximum(row.size_kw * np.array(PV) - room_kw, 0)
        assert row.curtailed_kwh == pytest.approx(over_kw.sum(), abs=0.004 * firm_kw)
        assert row.limited_hours == np.count_nonzero(over_kw)
        assert row.offered_kwh == pytest.approx(row.size_kw * sum(PV))


@pytest.mark.parametrize("exhaustive", [False, True])
@pytest.mark.parametrize(
    ("allowance", "share"),
    [
        ({"duration": "2h", "up_to": 1.5}, 0.8),
        ({"duration": "2h", "up_to": 1.2}, 1 / 1.2),
        ({"duration": "1h", "up_to": 1.5}, 0.9),
        ({"average": "2h"}, 0.95),
        ({"average": "4h", "up_to": 1.6}, 0.775),
    ],
)
def test_an_allowance_raises_the_capacity(at_b, allowance, share, exhaustive):
    limits = {"allowances": [{"limit": "transformer_loading", **allowance}]}
    script = two_bus(r=1e-6, x=1e-6, more=STEP_DOWN.replace("xhl=8", "xhl=0.5"))
    keys = {"buses": ["c"], "pv": [0, 0.4, 0.9, 1, 0.8, 0.2], "load": [1] * 6}
    row = only_row(at_b(script, limits=limits, exhaustive=exhaustive, **keys))
    assert row["hosting_kw"] == within_a_rung(500 / share)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"buses": ["bb"]}, 'Did you mean "b"'),
        ({"buses": ["b", "b.1.2.3"]}, "listed twice"),
        ({"buses": "primery"}, '"primary"'),
        ({"kind": "wind"}, "needs a profile"),
        ({"kind": "load", "control": "volt_var"}, "no curves"),
        ({"control": ["unity", "optimal_pq"]}, "needs a schedule"),
        ({"control": "fixed_pf"}, "needs a power_factor"),
        ({"criteria": ["voltage_chnage"]}, 'Did you mean "voltage_change"'),
        ({"voltage_change": 0.02}, 'until criteria lists "voltage_change"'),
        ({"criteria": "reverse_flow", "reverse_flow_at": "abb"}, 'Did you mean "ab"'),
        ({"seed": 1}, 'for method = "stochastic"'),
        ({"method": "stochastic", "by_month_hour": True}, 'for method = "nodal"'),
        ({"method": "stochastic", "buses": ["a"]}, "has no load"),
        ({"pv": [0, 0, 0, 0]}, "zero at every step"),
    ],
)
def test_bad_input_is_named(at_b, keys, words):
    with pytest.raises(cosim.InputError, match="hosting") as error:
        at_b(two_bus(), **keys)
    assert words in str(error.value)


def test_a_baseline_that_does_not_solve_gives_no_capacity(at_b):
    results = at_b(two_bus(x=20, kw=4000))
    assert results.verdict == "unsolved" and results.hosting.empty
