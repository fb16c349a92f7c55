"""The whole loop on public feeders, each judged again in plain OpenDSS."""

import shutil

import pandas as pd
import pytest
from support import WEATHER, hours, public_feeder, replay_voltages_pu, study, yearly_load

import cosim

APRIL = pd.Timestamp("2021-04-01")
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "days", "max_kw", "own_shapes", "nth"),
    [
        ("ieee37", 3, 500, False, 3),
        pytest.param("ieee37", 30, 500, False, 1, marks=slow),
        pytest.param("smartds-p1udt21301", 2, 50, True, 3, marks=slow),
        pytest.param("ieee123", 365, 500, False, 1, marks=slow),
        pytest.param("lv-network", 30, 2000, False, 1, marks=slow),
        pytest.param("smartds-p1udt21301", 30, 50, True, 1, marks=slow),
        pytest.param("epri-j1", 2, 20, False, 1, marks=slow),
        pytest.param("epri-ckt5", 30, 50, True, 4, marks=slow),
    ],
)
def test_run_passes_with_a_useful_design(run, tmp_path, name, days, max_kw, own_shapes, nth):
    master = public_feeder(name)
    found = cosim.inspect(master)
    buses = found.buses.query("has_load")["bus"].tolist()[::nth]
    assert len(buses) >= 300 or name != "epri-ckt5"
    results = run(
        study(
            master,
            time={} if days == 365 else hours(24 * days, APRIL),
            profiles={"weather": WEATHER, "load": None if own_shapes else yearly_load()},
            optimize={"candidates": [{"buses": buses, "max_kw": max_kw, "control": "volt_var"}]},
        )
    )
    summary = results.summary
    assert results.passed and summary["steps"] == 24 * days and summary["rounds"] <= 8
    assert summary["installed_kw"] > (0.25 if name == "epri-j1" else 0.5) * found.summary["load_kw"]

    moved = shutil.copytree(results.path, tmp_path / "moved")
    shutil.rmtree(results.path / "dss")
    voltage = replay_voltages_pu(results, moved)
    extremes = [summary["voltage_min_pu"], summary["voltage_max_pu"]]
    assert [voltage.min(), voltage.max()] == pytest.approx(extremes, abs=2e-4)


@slow
@pytest.mark.parametrize("name", ["heco-secondary", "ieee13-official", "ieee123", "epri-ckt5"])
def test_the_manuals_first_study_ends_with_a_design_that_holds(run, name):
    results = run(
        study(
            public_feeder(name),
            time=hours(24 * 7, APRIL),
            profiles={"weather": WEATHER, "load": 0.4},
            optimize={"candidates": [{"buses": "loads", "max_kw": 300, "control": "volt_var"}]},
        )
    )
    assert results.passed and results.summary["installed_kw"] > 0
    voltage = replay_voltages_pu(results)
    extremes = [results.summary["voltage_min_pu"], results.summary["voltage_max_pu"]]
    assert [voltage.min(), voltage.max()] == pytest.approx(extremes, abs=2e-4)
