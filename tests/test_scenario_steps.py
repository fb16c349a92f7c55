"""A scenario gives what a time step with the same inputs gives, in any order of the scenarios."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from support import START, design, hours, plain, study, two_bus

import cosim

DAY = " ".join(f"{0.2 + hour / 30:.3f}" for hour in range(24))
SHAPE = f"New LoadShape.day npts=24 interval=1 mult=[{DAY}]\n"
REGULATOR = """
New Transformer.r buses=[b c] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01 %loadloss=0.001
New RegControl.r transformer=r winding=2 vreg=122 band=3 ptratio=60
New Load.c bus1=c kv=12.47 kw=100
"""
CASES = [("noon", 12, 0.3, 1.0), ("peak", 18, 2.0, 0.1), ("morning", 8, 1.0, 0.5)]


def table(rows):
    return {"table": pd.DataFrame(rows, columns=["scenario", "hour", "load", "pv"])}


@pytest.mark.parametrize(
    "more",
    [
        REGULATOR,
        "New Capacitor.c bus1=b kv=12.47 kvar=600 states=[0]\n"
        "New CapControl.c capacitor=c element=Line.ab type=time onsetting=10 offsetting=16",
        f"{SHAPE}New Storage.s bus1=b kv=12.47 kwrated=500 kwhrated=600 daily=day dispmode=follow",
        f"{SHAPE}New Generator.g bus1=b kv=12.47 kw=500 daily=day",
    ],
)
def test_each_scenario_is_a_time_step_of_its_own(validate, feeder, more):
    master, unit = (
        feeder(two_bus(r=3, more=more)),
        design({"bus": "b", "kw": 900, "control": "volt_var"}),
    )
    alone = {
        name: validate(
            study(
                master,
                time=hours(1, START + pd.Timedelta(hours=hour)),
                profiles={"load": load, "pv": pv},
            ),
            unit,
        )
        .timeseries["voltage"]
        .values[0]
        for name, hour, load, pv in CASES
    }
    for rows in list(permutations(CASES))[::3]:
        found = validate(study(master, scenarios=table(rows)), unit)
        for name, voltage in zip(
            found.timeseries["scenario"].values, found.timeseries["voltage"].values, strict=True
        ):
            assert voltage == pytest.approx(alone[name], abs=2e-5), name
    if (replay := found.path / "dss/Replay.dss").exists():
        assert max(plain(replay).Circuit.AllBusMagPu()) == pytest.approx(voltage.max(), abs=2e-5)


def test_existing_pv_shines_with_the_scenarios_sun_where_they_have_no_hour(validate, feeder):
    more = f"{SHAPE}New PVSystem.p bus1=b kv=12.47 pmpp=800 kva=800 daily=day"
    scenarios = {"table": pd.DataFrame({"scenario": ["bright", "dull"], "pv": [1, 0.25]})}
    found = validate(study(feeder(two_bus(r=0, more=more)), scenarios=scenarios))
    assert found.timeseries["source_kw"].sum("phase").values == pytest.approx([200, 800], abs=0.01)


@pytest.mark.parametrize(
    ("more", "columns", "problem"),
    [
        (f"{SHAPE}Edit Load.b daily=day", {}, 'where LoadShape.day stands.*"load" or.*"hour"'),
        (
            "New LoadShape.s npts=2 interval=24 mult=[0 1]\n"
            "New Generator.g bus1=b kv=12.47 yearly=s",
            {"hour": [12], "month": [6]},
            "where LoadShape.s stands, which Generator.g",
        ),
        (
            "New Capacitor.c bus1=b kv=12.47\n"
            "New CapControl.c capacitor=c element=Line.ab type=time",
            {},
            "no time of day, and CapControl.c",
        ),
    ],
)
def test_scenarios_that_leave_a_clock_open_are_refused(validate, feeder, more, columns, problem):
    scenarios = {"table": pd.DataFrame({"scenario": ["one"], **columns})}
    with pytest.raises(cosim.InputError, match=problem):
        validate(study(feeder(two_bus(more=more)), scenarios=scenarios))


@pytest.mark.parametrize("columns", [{}, {"month": 2}])
@pytest.mark.parametrize("peak_at", [0, 29])
def test_a_monthly_peak_is_billed_wherever_its_scenario_stands(validate, feeder, columns, peak_at):
    load = np.where(np.arange(30) == peak_at, 1.0, 0.4)
    rows = pd.DataFrame(
        {"scenario": [f"s{k}" for k in range(30)], "hour": 12, "load": load, **columns}
    )
    tariffs = {"t": {"energy_per_kwh": 0, "demand_per_kw": 7}}
    found = validate(study(feeder(two_bus()), scenarios={"table": rows}, tariffs=tariffs))
    assert found.summary["bill_before"] == pytest.approx(1000 * 7 * 12)
