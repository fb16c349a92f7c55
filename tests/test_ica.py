"""California's ICA, and its Limited Generation Profiles."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from support import (
    IEEE13,
    WEATHER,
    design,
    hours,
    noted,
    series,
    study,
    three_bus,
    two_bus,
    two_bus_voltage_pu,
    yearly_load,
)
from test_protection import RELAY, THREE_PHASE, relay_a

import cosim

ICA = {"method": "ica"}


def rise_kw(load_kw, target_pu, sign=1):
    """The unit at bus b that takes its voltage there."""
    return brentq(lambda kw: two_bus_voltage_pu(load_kw - sign * kw, r=4) - target_pu, 0, 4000)


@pytest.fixture
def two_days(feeder):
    load = np.random.default_rng(0).uniform(0.3, 1, 48)
    sun = np.tile(np.clip(np.sin((np.arange(24) - 6) * np.pi / 12), 0, None), 2)

    def two_days(more="", **sections):
        profiles = {"load": series(load), "pv": series(sun)}
        return study(
            feeder(two_bus(r=4, more=more)), **{"profiles": profiles, "hosting": ICA} | sections
        )

    return two_days, 1000 * load.reshape(2, 24), sun[:24]


def test_each_hour_and_profile_has_its_closed_form(hosting, two_days):
    asked, load_kw, sun = two_days
    results = hosting(asked())
    table = results.ica.set_index(["profile", "day", "hour"]).sort_index()
    for day, kw in (("light", load_kw.min(axis=0)), ("heavy", load_kw.max(axis=0))):
        generation, load = table.loc[("generation", day)], table.loc[("load", day)]
        expected = {
            "flexibility_kw": kw,
            "hosting_kw": kw,
            "voltage_kw": [rise_kw(own, 1.05) for own in kw],
            "voltage_change_kw": [rise_kw(own, two_bus_voltage_pu(own, r=4) + 0.03) for own in kw],
        }
        for column, exact_kw in expected.items():
            assert (generation[column] / exact_kw).between(0.994, 1.0001).all(), column
        assert (
            (load["voltage_kw"] / [rise_kw(own, 0.95, -1) for own in kw])
            .between(0.994, 1.0001)
            .all()
        )

    row, least = (
        results.hosting.iloc[0],
        table.groupby("profile")[["hosting_kw", "static_kw"]].min(),
    )
    assert row[["hosting_kw", "generation_static_kw"]].tolist() == least.loc["generation"].tolist()
    assert row["load_kw"] == least.loc["load", "hosting_kw"]
    by_day = sun > 0.01
    assert row["pv_kw"] == pytest.approx(
        (load_kw.min(axis=0)[by_day] / sun[by_day]).min(), rel=0.007
    )
    assert row["not_assessed"] == "528 of the 576 hours; protection"
    assert noted(results.summary, "Protection is NOT ASSESSED")


@pytest.mark.parametrize("shape", ["hourly", "seasonal_blocks", "monthly_evening"])
def test_a_profile_takes_nine_tenths_of_the_least_value_that_it_covers(
    hosting, validate, two_days, shape
):
    asked, load_kw, _ = two_days
    results, hour = hosting(asked()), np.arange(24)
    rows = results.limited_generation.query("shape == @shape")
    block = {"hourly": hour, "seasonal_blocks": hour // 4, "monthly_evening": hour >= 18}[shape]
    expected = 0.9 * pd.Series(load_kw.min(axis=0)).groupby(block).transform("min")
    assert (rows["kw"].to_numpy() / expected).between(0.993, 1.0001).all()
    judged = validate(asked(limits={"reverse_flow_kw": 0}), results.path / rows["design"].iloc[0])
    assert judged.passed
    assert judged.timeseries["der_kw"].values[:24, 0] == pytest.approx(
        rows["kw"].to_numpy(), rel=1e-4
    )


@pytest.mark.parametrize("limits", [{}, {"reverse_flow_kw": 0}])
def test_reach_and_scada_switches_count_where_the_devices_are_known(
    hosting, screen, feeder, limits
):
    more = RELAY + "New Load.s bus1=s kv=12.47 kw=9000\nNew Load.e bus1=e kv=12.47 kw=500 pf=1"
    sections = {
        "time": hours(2),
        "profiles": {"pv": 1.0},
        "protection": THREE_PHASE,
        "limits": limits,
    }
    master = feeder(three_bus(more))
    results = hosting(study(master, hosting=ICA | {"buses": ["m"], "max_kw": 20_000}, **sections))
    row, exact_kw = results.hosting.iloc[0], brentq(lambda kva: relay_a("pv", kva) - 1380, 1, 2e4)
    assert row["hosting_pickup_multiple_kw"] == pytest.approx(exact_kw, rel=2e-3)
    assert (row["limit"], row["element"]) == ("reverse_flow", "Line.a") and 495 < row[
        "hosting_kw"
    ] < 503

    # Rule 21 reads that table, and knows that it lacks hours.
    rules = {"rules": "rule21", "ica": results.path / "hosting.csv"}
    rows = screen(study(master, screen=rules, **sections), design({"bus": "m", "kw": 100})).screens
    found = rows.set_index("screen").loc["integration_capacity"]
    assert (found["value"], found["result"]) == (
        pytest.approx(100 / row["hosting_kw"]),
        "not_assessed",
    )


def test_keys_of_other_methods_are_refused():
    with pytest.raises(cosim.InputError, match='kind is for method = "nodal"'):
        study(IEEE13, hosting=ICA | {"kind": "wind"})


@pytest.mark.slow
def test_a_year_with_regulators_has_576_hours_and_holds_in_validate(hosting, validate):
    profiles = {"load": yearly_load(0.9), "weather": WEATHER}
    section = ICA | {"buses": ["680"], "by_criterion": False}
    results = hosting(asked := study(IEEE13, profiles=profiles, hosting=section))
    assert results.ica.groupby("profile").size().tolist() == [576, 576]
    row, name = results.hosting.iloc[0], results.limited_generation["design"].iloc[0]
    assert 0 < row["hosting_kw"] <= row["pv_kw"] <= row["pv_static_kw"]
    assert validate(asked, results.path / name).passed
    assert validate(asked, design({"bus": "680", "kw": row["pv_static_kw"]})).passed
    assert cosim.figures(results)["ica_hours"].data
