"""Outages: the source open, load shed, and one unit forming the grid."""

import numpy as np
import pandas as pd
import pytest
from support import design, replay, series, study, two_bus

TWO_CUSTOMERS = two_bus(
    r=0.5,
    x=0.5,
    kw=80,
    kvar=60,
    more="""
New Line.bc bus1=b bus2=c r1=2 x1=2 r0=2 x0=2 c1=0 c0=0
New Load.c bus1=c kv=12.47 kw=400 kvar=0 vminpu=0.5
""",
)
IDEAL = {"soc_min": 0.2, "soc_max": 1, "charge_efficiency": 1, "discharge_efficiency": 0.9}
IDEAL |= {"self_discharge": 0}
SUN = series([0] * 10 + [1] * 4 + [0] * 10)


def outage_study(feeder, hours=4, start="2021-01-01T18:00", planned=False, **more):
    """A hospital at b, and a mall at c of which a quarter is served: 180 kW and 60 kvar."""
    return study(
        feeder(TWO_CUSTOMERS),
        profiles={"pv": SUN},
        customers={"table": [{"bus": "b", "critical": True}, {"bus": "c", "critical": 0.25}]},
        storage=IDEAL,
        goals={
            "islanding": {"grid_former": "b", "hours": hours, "start": start, "planned": planned}
        },
        **more,
    )


def battery(kw=200, kwh=1100, initial_kwh=1100):
    return design({"kind": "storage", "bus": "b", "kw": kw, "kwh": kwh, "initial_kwh": initial_kwh})


def test_the_island_runs_with_the_source_open_in_plain_opendss(validate, feeder):
    results = validate(outage_study(feeder), battery())
    island, loss_kw = results.summary["island"], 100**2 * 2 / 12.47**2 / 1000
    assert results.passed and results.island.passed
    assert (island["served_kwh"], island["shed_kwh"]) == pytest.approx((720, 1200), rel=1e-5)
    assert island["grid_former_peak_kva"] == pytest.approx(
        np.hypot(180 + loss_kw, 60 + loss_kw), 1e-4
    )

    def given_kw(dss):
        found = []
        for name in ("source", "cosim_grid_former"):
            dss.Circuit.SetActiveElement(f"Vsource.{name}")
            found.append(-sum(dss.CktElement.Powers()[:6:2]))
        return found

    expected = np.tile([0, 180 + loss_kw], (4, 1))
    assert replay(results.path / "island", given_kw) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("units", "planned", "words"),
    [
        (battery(kw=185), False, r"needs 180\.1 kW and 189\.9 kVA"),
        (battery(kwh=900, initial_kwh=900), True, r"empty by 2021-01-01 22:00 and lacks 80\.6 kWh"),
        (battery(initial_kwh=500), False, "is empty by 2021-01-01 20:00"),
        (None, False, "Nothing is built that could form an island"),
    ],
)
def test_an_island_that_cannot_hold_fails(validate, feeder, units, planned, words):
    results = validate(outage_study(feeder, planned=planned), units)
    assert (
        results.verdict == "fail" and pd.Series(results.summary["reason"]).str.contains(words).all()
    )


def test_a_generator_that_would_have_to_absorb_fails(validate, feeder):
    units = design({"kind": "generator", "bus": "b", "kw": 400}, {"bus": "c", "kw": 300})
    results = validate(outage_study(feeder, start="2021-01-01T11:00"), units)
    assert (
        results.verdict == "fail" and "would have to take in 119.5 kW" in results.summary["reason"]
    )


@pytest.mark.parametrize("start", ["2021-01-01T18:00", "2021-01-01T06:00"])
def test_the_least_storage_that_rides_through_is_built(run, validate, feeder, start):
    candidates = [
        {"kind": "storage", "buses": ["b"], "max_kwh": 9000},
        {"kind": "pv", "buses": ["c"], "max_kw": 500},
    ]
    asked = outage_study(
        feeder,
        hours=6,
        start=start,
        tariffs={"t": {"energy_per_kwh": 0.01}},
        costs={"pv": {"per_kw": 500}, "storage": {"per_kwh": 500}},
        optimize={"objective": "min_cost", "candidates": candidates},
    )
    results, dark_hours = run(asked), 6 if "18" in start[-5:] else 4
    assert results.passed and results.summary["island"]["verdict"] == "pass"
    assert results.summary["storage_kwh"] == pytest.approx(dark_hours * 180 / 0.9 / 0.8, rel=0.015)
    assert results.summary["pv_kw"] == pytest.approx(0 if dark_hours == 6 else 180, rel=0.015)
    assert results.units["soc_min"].min() > 0.98  # it keeps its reserve all year
    assert validate(asked, results.path / "design.csv").passed


def test_an_outage_takes_up_every_step_that_it_touches(validate, feeder):
    results = validate(outage_study(feeder, hours=2.5, start="2021-01-01T17:45"), battery())
    assert (results.summary["island"]["hours"], results.island.summary["steps"]) == (4, 4)


def test_existing_storage_is_not_counted_on(validate, feeder):
    old = "New Storage.old bus1=b kv=12.47 kWrated=170 kWhrated=5000 state=discharging %IdlingkW=0"
    asked = outage_study(lambda text: feeder(text + old))
    results = validate(asked, design({"kind": "generator", "bus": "b", "kw": 100}))
    assert results.verdict == "fail" and "needs 180.1 kW" in results.summary["reason"]


def test_the_former_is_built_though_another_unit_is_cheaper(run, feeder):
    generator = {"kind": "generator", "buses": ["c"], "max_kw": 900, "control": "optimal_pq"}
    candidates = [{"kind": "storage", "buses": ["b"], "max_kwh": 9000}, generator]
    asked = outage_study(
        feeder,
        tariffs={"t": {"energy_per_kwh": 0.01}},
        costs={"generator": {"per_kw": 100, "om_per_kwh": 1}, "storage": {"per_kwh": 5000}},
        optimize={"objective": "min_cost", "candidates": candidates},
    )
    results = run(asked)
    assert results.passed and results.summary["storage_kw"] == pytest.approx(9.5, rel=0.02)
