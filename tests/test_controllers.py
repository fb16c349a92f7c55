"""Storage on a controller, against closed forms, OpenDSS's own controller and brute force."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from support import design, plain, replay, series, study, two_bus, two_bus_voltage_pu

import cosim
from cosim.model.inverter import CONTROLLERS
from cosim.optimize.control.meters import Meters
from cosim.results.condition_wording import condition_facts
from cosim.workflows.prepare import prepare_with

STIFF = two_bus(r=0.01, x=0.01, kw=100)
HOUR = np.arange(24)
NOON = 1.0 * ((HOUR >= 10) & (HOUR < 14))
EVENING = 1.0 * ((HOUR >= 17) & (HOUR < 21))
IDEAL = {"soc_min": 0, "soc_max": 1, "charge_efficiency": 1, "discharge_efficiency": 1}
IDEAL |= {"self_discharge": 0}
PEAK_PRICE = {"energy_per_kwh": 0.1, "periods": [{"hours": [17, 21], "energy_per_kwh": 0.4}]}
COSTS = {"discount_rate": 0, "years": 1, "pv": {"per_kw": 100}, "storage": {"per_kwh": 40}}


def metered(master, load_kw, pv=None, storage=IDEAL, tariff=PEAK_PRICE, **more):
    pv = np.zeros(len(load_kw)) if pv is None else pv
    profiles = {"loads_kw": series(load_kw).to_frame("b"), "pv": series(pv)}
    return study(master, profiles=profiles, storage=storage, tariffs={"only": tariff}, **more)


def battery(control, kw=100, kwh=200, pv_kw=0, **more):
    store = {"kind": "storage", "kw": kw, "kwh": kwh, "control": control, **more}
    return design(store, *[{"kw": pv_kw}] * bool(pv_kw), bus="b")


def unit_kw(results, number=0):
    return results.timeseries["der_kw"].values[:, number]


def test_self_consumption_stores_the_surplus_and_gives_it_back(validate, feeder):
    lossy = IDEAL | {"charge_efficiency": 0.8, "discharge_efficiency": 0.9, "soc_min": 0.1}
    asked = metered(feeder(STIFF), [50] * 24, NOON, lossy)
    results = validate(asked, battery("self_consumption", kw=80, pv_kw=200))
    expected = np.zeros(24)
    expected[10:13] = -80, -80, -(180 / 0.8 - 160)
    expected[14:18] = 50, 50, 50, 180 * 0.9 - 150
    assert results.passed and unit_kw(results) == pytest.approx(expected, abs=0.05)
    source_kw = replay(results.path, lambda dss: -dss.Circuit.TotalPower()[0])
    assert source_kw == pytest.approx(50 - 200 * NOON - expected, abs=0.05)


@pytest.mark.parametrize(
    ("hours", "charges"), [({}, 0), ({"charge_hours": [3, 7], "discharge_hours": [17, 21]}, 3)]
)
def test_time_of_use_keeps_to_its_hours_and_serves_only_its_load(validate, feeder, hours, charges):
    asked = metered(feeder(STIFF), [60] * 21, storage=IDEAL | hours)
    expected = np.zeros(21)
    expected[charges : charges + 2], expected[17:21] = -100, (60, 60, 60, 20)
    assert unit_kw(validate(asked, battery("time_of_use"))) == pytest.approx(expected, abs=0.05)


def test_an_export_limit_stores_first_and_then_curtails(validate, feeder):
    asked = metered(feeder(STIFF), [20] * 24, NOON)
    results = validate(asked, battery("export_limit", limit_kw=50, pv_kw=150))
    assert unit_kw(results)[10:17] == pytest.approx([-80, -80, -40, 0, 70, 70, 60], abs=0.05)
    assert unit_kw(results, 1)[10:14] == pytest.approx([150, 150, 110, 70], abs=0.05)
    assert results.summary["curtailed_kwh"] == pytest.approx(120, abs=0.1)


def test_peak_shaving_agrees_with_the_storage_controller_of_opendss(validate, feeder):
    load_kw = [300, 420, 450, 380, 560, 410, 200, 350, 470, 390, 250]
    lossy = IDEAL | {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
    own = battery("peak_shaving", kw=120, kwh=2000, limit_kw=400, initial_kwh=1000)
    results = validate(metered(feeder(STIFF), load_kw, storage=lossy), own)
    more = f"""
New LoadShape.s npts={len(load_kw)} interval=1 mult={(np.array(load_kw) / 100).tolist()}
Edit Load.b yearly=s
New Storage.s bus1=b kv=12.47 kwrated=120 kva=120 kwhrated=2000 %stored=50 %idlingkw=0
New StorageController.c element=Line.ab terminal=2 modedischarge=peakshave modecharge=peakshavelow
~ element=Line.ab terminal=1 monphase=avg kwtarget=400 kwtargetlow=399.99 %kwband=0.001
~ %kwbandlow=0.001
"""
    dss, found = plain(feeder(two_bus(r=0.01, x=0.01, kw=100, more=more), "plain.dss")), []
    dss("Set mode=yearly number=1 stepsize=1h maxcontroliter=100")
    for _ in load_kw:
        dss("Solve")
        dss.Circuit.SetActiveElement("Storage.s")
        found.append(-sum(dss.CktElement.Powers()[::2]))
    assert np.ptp(found) > 200 and unit_kw(results) == pytest.approx(found, abs=0.1)


def test_a_day_ahead_schedule_matches_foresight_once_the_days_repeat(validate, feeder):
    load_kw = np.tile(40 + 30 * EVENING, 4)
    results = validate(metered(feeder(STIFF), load_kw), battery("day_ahead"))
    by_day = unit_kw(results).reshape(4, 24)
    assert not by_day[0].round(6).any()
    assert by_day[1:] @ EVENING == pytest.approx([200] * 3, abs=0.1)
    controller, foresight = results.foresight["saving"]
    assert (controller, foresight) == pytest.approx((3 * 200 * 0.3, 4 * 200 * 0.3), rel=1e-3)


def test_foresight_in_place_of_self_consumption_raises_no_peak(validate, feeder):
    # The cheap hours leave 5 kW each for charging, where the battery could take 100.
    load_kw = np.tile(65 + 5 * EVENING, 2)
    results = validate(metered(feeder(STIFF), load_kw), battery("self_consumption"))
    cheap_hours = EVENING.argmax() + (24 - EVENING.sum())
    assert results.foresight["saving"].tolist() == pytest.approx(
        [0, 5 * cheap_hours * 0.3], abs=0.1
    )


def test_a_design_that_passes_with_foresight_can_fail_without(validate, feeder):
    # The controller is full by noon, when the feeder needs it.
    sun = np.select([NOON > 0, (HOUR >= 6) & (HOUR < 10)], [1, 0.6])
    asked = metered(feeder(two_bus(pu=1.03)), [100] * 24, sun)
    units = battery("self_consumption", kw=1500, kwh=6000, pv_kw=4500)
    results = validate(asked, units, schedules=series(-1499 * NOON).to_frame("u0.kw"), report=True)
    highest = two_bus_voltage_pu([-4400, -2901], pu=1.03)
    assert results.verdict == "fail" and results.foresight["verdict"].tolist() == ["fail", "pass"]
    assert results.foresight["voltage_max_pu"].values == pytest.approx(highest, abs=1e-6)
    assert "foresight" in (results.path / "report.html").read_text("utf-8")


def test_a_missed_goal_is_given_as_the_reason_beside_foresight(validate, feeder):
    asked = metered(feeder(STIFF), [100] * 24, NOON, goals={"zero_net_energy": True})
    results = validate(asked, battery("self_consumption", pv_kw=150))
    assert results.foresight["failing_limits"].tolist() == [0, 0]
    assert results.foresight["shortfall"].str.contains("zero net energy needs").all()
    said = condition_facts(results.summary)["Controllers"]
    assert said.count("zero net energy") == 2 and "breaks no limit" not in said


def test_a_controller_follows_the_load_of_each_condition(validate, feeder):
    conditions = [{"name": "heavy", "load_scale": 1.5}]
    asked = metered(feeder(STIFF), [100, 100, 100], conditions=conditions)
    results = validate(asked, battery("peak_shaving", limit_kw=120, initial_kwh=200))
    assert unit_kw(results) == pytest.approx([0] * 3, abs=0.05)
    heavy = cosim.open_results(results.path / "conditions/heavy")
    assert unit_kw(heavy) == pytest.approx([30] * 3, abs=0.05)


@pytest.fixture(scope="module")
def five_days(tmp_path_factory):
    (master := tmp_path_factory.mktemp("feeder") / "Master.dss").write_text(STIFF)
    asked = metered(master, [1] * 120, storage={}, tariff=PEAK_PRICE | {"demand_per_kw": 9})
    return prepare_with(asked, battery("peak_shaving", limit_kw=60, pv_kw=150), None)[:2]


def operated(five_days, controller, load_kw, sun, knows_future=False):
    case, built = five_days
    store, pv = built.units
    store = replace(store, control=replace(store.control, controller=controller))
    profiles = replace(case.profiles, output={"pv": sun})
    meters = Meters(case.community, profiles, load_kw[:, None] + 0j, load_kw + 0j)
    units = meters.operated(replace(built, units=(store, pv)), knows_future).units
    return np.array([meters.given_kva(unit).real for unit in units])


@pytest.mark.parametrize("controller", CONTROLLERS)
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), step=st.integers(0, 118))
def test_the_future_never_changes_what_a_controller_did(five_days, controller, seed, step):
    draw = np.random.default_rng(seed)
    inputs, others = draw.uniform(0, 1, (2, 2, 120)) * [[120], [1]]
    changed = np.where(np.arange(120) > step, others, inputs)
    first, second = (operated(five_days, controller, *own) for own in (inputs, changed))
    assert np.ptp(first[0]) > 10
    assert np.array_equal(first[:, : step + 1], second[:, : step + 1])


def test_foresight_would_fail_that_test(five_days):
    load_kw, sun = np.full(120, 50.0), np.zeros(120)
    loads = (load_kw, np.where(np.arange(120) > 16, 0, load_kw))
    first, second = (operated(five_days, "day_ahead", own, sun, True) for own in loads)
    assert abs(first - second)[:, :17].max() > 10


def sized(master, load_kw, pv, candidates, **more):
    optimize = {"objective": "min_cost", "candidates": candidates}
    return metered(master, load_kw, pv, costs=COSTS, optimize=optimize, **more)


def test_run_sizes_a_battery_for_the_hours_that_its_rule_serves(run, feeder):
    # Each of the evening's 400 kWh saves 0.3 a day, and costs 40 a year to store.
    store = {"kind": "storage", "buses": ["b"], "max_kwh": 2000, "control": "time_of_use"}
    results = run(sized(feeder(STIFF), 100 * EVENING + 5 * (1 - EVENING), None, [store]))
    assert results.passed and results.design["control"].tolist() == ["time_of_use"]
    assert results.summary["storage_kwh"] == pytest.approx(400, rel=0.02)


@pytest.mark.slow
def test_run_under_a_controller_matches_a_grid_of_sizes(run, validate, feeder):
    sun = np.tile(np.maximum(np.sin((HOUR - 6) / 12 * np.pi), 0), 2)
    load_kw = np.tile(300 + 900 * EVENING, 2)
    candidates = [
        {"kind": "pv", "buses": ["b"], "max_kw": 8000},
        {"kind": "storage", "buses": ["b"], "max_kwh": 16000, "control": "self_consumption"},
    ]
    tariff = PEAK_PRICE | {"export": "feed_in", "feed_in_per_kwh": 0.05}
    light = [{"name": "light", "load_scale": 0.5}]
    asked = sized(
        feeder(two_bus(pu=1.035)), load_kw, sun, candidates, tariff=tariff, conditions=light
    )
    results = run(asked)

    pv_kw, kwh = np.meshgrid(np.arange(0, 8001, 10.0), np.arange(0, 16001, 20.0))
    cost, price = 100 * pv_kw + 40 * kwh, np.tile(0.1 + 0.3 * EVENING, 2)
    for scale in (1, 0.5):
        stored = 0 * kwh
        for kw, share, buy in zip(scale * load_kw, sun, price, strict=True):
            net = kw - share * pv_kw
            given_kw = np.clip(np.clip(net, stored - kwh, stored), -kwh / 4, kwh / 4)
            stored, net = stored - given_kw, net - given_kw
            cost += (scale == 1) * 365 / 2 * net * np.where(net > 0, buy, 0.05)
            cost[two_bus_voltage_pu(net, pu=1.035) > 1.05] = np.inf
    assert results.passed and results.summary["conditions"]["binding"] == "light"
    assert results.summary["objective"] == pytest.approx(cost.min(), rel=0.01)
    assert validate(asked, results.path / "design.csv").passed


@pytest.mark.parametrize(
    ("units", "tariff", "words"),
    [
        (battery("peak_shaving"), PEAK_PRICE, "limit_kw"),
        (battery("self_consumption", limit_kw=5), PEAK_PRICE, "limit_kw"),
        (design({"bus": "b", "kw": 5, "control": "day_ahead"}), PEAK_PRICE, "storage"),
        (battery("time_of_use"), {"energy_per_kwh": 0.1}, "charge_hours"),
    ],
)
def test_a_controller_that_lacks_something_is_refused(validate, feeder, units, tariff, words):
    with pytest.raises(cosim.InputError, match=words):
        validate(metered(feeder(STIFF), [50] * 24, NOON, tariff=tariff), units)


def test_run_leaves_nothing_to_foresight_beside_a_controller(run, feeder):
    candidates = [
        {"kind": "pv", "buses": ["b"], "max_kw": 80, "curtailable": True},
        {"kind": "storage", "buses": ["b"], "max_kwh": 200, "control": "self_consumption"},
    ]
    with pytest.raises(cosim.InputError, match=r"candidates\[1\].*curtailable = false"):
        run(sized(feeder(STIFF), [50] * 24, NOON, candidates))


def test_a_controller_needs_no_tariff_and_its_schedule_gives_the_same_again(validate, feeder):
    asked = study(feeder(STIFF), profiles={"load": series([0.5] * 24), "pv": series(NOON)})
    units = battery("self_consumption", pv_kw=200)
    results = validate(asked, units)
    fixed = pd.read_csv(results.path / "design.csv").assign(control="unity")
    again = validate(asked, fixed, schedules=results.path / "controller_schedules.csv")
    assert unit_kw(results).max() > 49 and again.passed
    assert unit_kw(again) == pytest.approx(unit_kw(results), abs=1e-3)


def test_hosting_runs_the_controllers_and_refuses_their_meters(hosting, feeder):
    more = "New Line.bc bus1=b bus2=c r1=1e-4 x1=1e-4 r0=1e-4 x0=1e-4 c1=0 c0=0 normamps=1000"
    master, units = feeder(two_bus(more=more)), battery("peak_shaving", limit_kw=0, initial_kwh=200)
    with pytest.raises(cosim.InputError, match="share a meter"):
        hosting(metered(master, [80], [1], hosting={"buses": ["b"]}), units)
    found = hosting(metered(master, [80], [1], hosting={"buses": ["c"]}), units).hosting
    most_kw = brentq(lambda kw: two_bus_voltage_pu(-kw) - 1.05, 0, 20000)
    assert 0.997 * most_kw < found["hosting_kw"].item() <= most_kw
