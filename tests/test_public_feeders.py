"""The whole loop on public feeders, each judged again in plain OpenDSS."""

import shutil

import pandas as pd
import pytest
from first_study import write_study
from replay import broken_limits
from support import WEATHER, hours, public_feeder, replay_voltages_pu, study, yearly_load

import cosim

APRIL = pd.Timestamp("2021-04-01")
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "days", "max_kw", "own_shapes", "nth"),
    [
        ("ieee37", 3, 500, False, 3),
        pytest.param("ieee37", 30, 500, False, 1, marks=slow),
        pytest.param("ieee123", 90, 500, False, 1, marks=slow),
        pytest.param("lv-network", 7, 2000, False, 1, marks=slow),
        pytest.param("smartds-p1udt21301", 30, 50, True, 1, marks=slow),
        pytest.param("epri-ckt5", 3, 50, True, 4, marks=slow),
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
            time=hours(24 * days, APRIL),
            profiles={"weather": WEATHER, "load": None if own_shapes else yearly_load()},
            optimize={"candidates": [{"buses": buses, "max_kw": max_kw, "control": "volt_var"}]},
        )
    )
    summary = results.summary
    assert results.passed and summary["steps"] == 24 * days and summary["rounds"] <= 8
    assert summary["installed_kw"] > 0.5 * found.summary["load_kw"]

    moved = shutil.copytree(results.path, tmp_path / "moved")
    shutil.rmtree(results.path / "dss")
    voltage = replay_voltages_pu(results, moved)
    extremes = [summary["voltage_min_pu"], summary["voltage_max_pu"]]
    assert [voltage.min(), voltage.max()] == pytest.approx(extremes, abs=2e-4)


@slow
@pytest.mark.parametrize("name", ["ieee13-official", "ieee34-official"])
def test_the_manuals_first_study_ends_with_a_design_that_holds(run, tmp_path, name):
    results = run(write_study(public_feeder(name), tmp_path))
    assert results.passed and results.summary["installed_kw"] > 0
    assert broken_limits(results) == []


@slow
@pytest.mark.parametrize("name", ["epri-j1", "ieee8500"])
def test_run_passes_on_a_large_regulated_feeder(run, name):
    master = public_feeder(name)
    found = cosim.inspect(master)
    buses = found.buses.query("has_load")["bus"].tolist()[::20]
    candidates = [{"buses": buses, "max_kw": 20, "control": "volt_var"}]
    results = run(
        study(
            master,
            time=hours(4, APRIL + pd.Timedelta(hours=9)),
            profiles={"weather": WEATHER, "load": yearly_load()},
            optimize={"candidates": candidates, "max_rounds": 4},
        )
    )
    assert results.passed and results.summary["installed_kw"] > 0.25 * 20 * len(buses)
    assert broken_limits(results) == []
