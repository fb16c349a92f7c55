"""Legal but unusual models, on each of which a careless reading gives a wrong pass."""

import pytest
from support import design, hours, noted, plain, series, study, two_bus, two_bus_voltage_pu

import cosim

SUN = {"pv": series([1])}


def lowest_and_highest(master):
    found = cosim.inspect(master).summary
    return [found["voltage_min_pu"], found["voltage_max_pu"]]


SERVICES = """
New Transformer.three buses=[b t] kvs=[12.47 .48] kvas=[300 300] xhl=1e-2 %loadloss=1e-3
New Transformer.split phases=1 windings=3 buses=[b.1 s.1.0 s.0.2] kvs=[7.2 .12 .12]
~ kvas=[50 50 50] %rs=[0 0 0] xhl=.01 xht=.01 xlt=.01"""


def test_one_overloaded_phase_fails_unless_only_the_sum_is_judged(validate, run, feeder):
    master = feeder(two_bus(more=SERVICES))
    units = design({"bus": "t.1", "kw": 270}, {"bus": "s.1", "kw": 40})
    assert validate(study(master, profiles=SUN), units).verdict == "fail"
    results = validate(study(master, profiles=SUN, limits={"transformer_per_phase": False}), units)
    assert results.summary["transformer_loading_max"] == pytest.approx(0.9, abs=1e-3)
    assert noted(results.summary, "its share") == [
        "Transformer.three at 270%",
        "Transformer.split at 160%",
    ]
    candidates = {"candidates": [{"buses": ["t.1", "s.1"], "max_kw": 500}]}
    results = run(study(master, profiles=SUN, optimize=candidates))
    assert results.design["kw"].tolist() == pytest.approx([100, 25], rel=2e-3)


def test_a_line_to_line_overvoltage_is_noted(validate, feeder):
    results = validate(
        study(feeder(two_bus(r=4, x=0.01, kw=0)), profiles=SUN),
        design({"bus": "b.1.2", "kw": 1150}),
    )
    assert results.summary["voltage_max_pu"] < 1.05 < two_bus_voltage_pu(-2 * 1150, r=4, x=0.01)
    assert noted(results.summary, "Line-to-line units")[0].startswith("u0 at 1.056")


def test_a_floating_star_point_is_no_customers_neutral(validate, feeder):
    more = """
New Load.one phases=1 bus1=b.1 kv=7.2 kw=900 pf=1 vminpu=.5
New Line.c bus1=b bus2=c r1=1e-3 x1=0 r0=1e-3 x0=0 c1=0 c0=0
New Capacitor.c bus1=c bus2=c.4.4.4 kv=12.47 kvar=1e-3"""
    results = validate(
        study(feeder(two_bus(r=4, kw=0, more=more)), profiles=SUN),
        design({"bus": "c.2", "kw": 900}),
    )
    voltage = results.timeseries["voltage"].sel(node=["c.1", "c.2"]).values[0]
    assert voltage == pytest.approx(two_bus_voltage_pu([2700, -2700], r=4), abs=1e-4)


@pytest.mark.parametrize("opening", ["~ State=open", "Open Line.tie 1"])
def test_a_tie_that_the_master_leaves_open_stays_open(validate, feeder, opening):
    more = f"""
New Line.tie bus1=a bus2=b r1=.1 x1=.1 r0=.1 x0=.1 c1=0 c0=0
New SwtControl.s SwitchedObj=Line.tie SwitchedTerm=1 Normal=closed
{opening}"""
    results = validate(study(feeder(two_bus(more=more)), time=hours(2)))
    assert results.summary["voltage_min_pu"] == pytest.approx(two_bus_voltage_pu(1000), abs=1e-5)


@pytest.mark.parametrize("bases", ["13.2 12.47", "13.8"])
def test_a_neighbouring_voltage_level_is_not_taken_for_the_base(feeder, bases):
    master = feeder(two_bus(kw=0, pu=1.04).replace("12.47 0.48", bases))
    assert lowest_and_highest(master) == pytest.approx([1.04, 1.04], abs=1e-4)


def test_the_studys_bases_are_not_second_guessed(validate, feeder):
    asked = study(feeder(two_bus(kw=0)), feeder={"voltage_bases_kv": [13.8]}, time=hours(1))
    assert validate(asked).summary["voltage_max_pu"] == pytest.approx(12.47 / 13.8, abs=1e-5)


@pytest.mark.parametrize(
    "source",
    ["bus1=a.1.2 phases=2 basekv=0.24", "phases=1 bus1=a.1 bus2=a.2 basekv=0.24"],
)
def test_split_phase_and_line_to_line_sources(feeder, source):
    script = f"""
New Circuit.t {source} pu=1.03 r1=1e-3 x1=1e-3 r0=1e-3 x0=1e-3
New Line.ab phases=2 bus1=a.1.2 bus2=b.1.2 r1=.01 x1=.01
New Load.l phases=1 bus1=b.1.2 kv=.24 kw=0.01
Set voltagebases=[0.208]
CalcV"""
    assert lowest_and_highest(feeder(script)) == pytest.approx([1.03, 1.03], abs=1e-3)


@pytest.mark.parametrize(
    "link",
    [
        "New Capacitor.series bus1=b bus2=c kv=12.47 kvar=3e7\nNew Load.c bus1=c kv=12.47 kw=1",
        """New Transformer.t buses=[b.1.2.3.4 c.1.2.3.4] kvs=[12.47 .48] kvas=[500 500] xhl=2
New Reactor.earth phases=1 bus1=b.4 r=.001 x=0
New Reactor.bond phases=1 bus1=b.4 bus2=c.4 r=.001 x=0
New Load.c bus1=c.1.2.3.4 kv=.48 kw=1""",
    ],
)
def test_what_lies_past_a_series_capacitor_or_a_common_neutral_is_alive(feeder, link):
    found = cosim.inspect(feeder(two_bus(kw=0, more=link).split("Set voltagebases")[0])).summary
    assert (found["deenergised_nodes"], found["load_buses"]) == (0, 2)
    assert [found["voltage_min_pu"], found["voltage_max_pu"]] == pytest.approx([1, 1], abs=1e-3)


def test_a_dead_island_without_shunts_loads_and_is_optimised_around(run, feeder):
    more = """
New Line.off bus1=b bus2=c enabled=no
New Line.cd bus1=c bus2=d r1=1 x1=1 r0=1 x0=1 c1=0 c0=0
New Load.d bus1=d kv=12.47 kw=100"""
    results = run(
        study(
            feeder(two_bus(more=more)),
            profiles=SUN,
            optimize={"candidates": [{"buses": "all", "max_kw": 50}]},
        )
    )
    assert results.design["bus"].tolist() == ["b"] and results.summary["deenergised_nodes"] == 6


@pytest.mark.parametrize(
    ("more", "problem"),
    [
        (
            "New Storage.g bus1=i kv=.48 kva=500 kwrated=500 kwhrated=999 state=discharging "
            "controlmode=GFM\nNew Load.i bus1=i kv=.48 kw=50",
            r"no Vsource feeds them.*Load.i",
        ),
        ("Set cktmodel=positive", "positive-sequence"),
    ],
)
def test_what_cannot_be_judged_is_refused(feeder, more, problem):
    with pytest.raises(cosim.InputError, match=problem):
        cosim.inspect(feeder(two_bus(more=more)))


@pytest.mark.parametrize("control", ["InvControl.c mode=voltvar vvc_curve1=vv", "ExpControl.c"])
def test_an_existing_control_without_a_list_keeps_its_units(validate, feeder, control):
    curve = "New XYCurve.vv npts=2 xarray=[0.9 1.1] yarray=[1 -1]"
    unit = "New PVSystem.old bus1=b kv=12.47 kva=2000 pmpp=1000"
    # The reference has the unit first: the other way round, plain OpenDSS reads stray memory.
    dss = plain(feeder(two_bus(pu=1.04, more=f"{curve}\n{unit}\nNew {control}"), "usual.dss"))
    dss("Set mode=yearly number=1 maxcontroliter=500\nSolve")
    kvar = -dss.Circuit.TotalPower()[1]
    assert abs(kvar) > 100
    master = feeder(two_bus(pu=1.04, more=f"{curve}\nNew {control}\n{unit}"))
    results = validate(study(master, time=hours(1)))
    assert results.timeseries["source_kvar"].values.sum() == pytest.approx(kvar, rel=0.02)


def test_an_existing_control_that_watches_the_wrong_voltage_is_noted(feeder):
    more = f"""{SERVICES}
New PVSystem.old phases=1 bus1=s.1.2 kv=.24 kva=5 pmpp=5
New XYCurve.vv npts=2 xarray=[0 2] yarray=[1 -1]
New InvControl.c mode=voltvar vvc_curve1=vv"""
    found = cosim.inspect(feeder(two_bus(more=more))).summary
    assert noted(found, "monBus") == ["PVSystem.old"]
    assert noted(found, "VarChangeTolerance") == ["InvControl.c"]


def test_generation_written_as_negative_load_keeps_its_shape(validate, feeder):
    more = "New LoadShape.sun npts=2 mult=[0 1]\n"
    more += "New Load.pv bus1=b kv=12.47 kw=-5000 kvar=0 yearly=sun"
    results = validate(study(feeder(two_bus(more=more)), profiles={"load": series([0.3, 0.3])}))
    voltage = results.timeseries["voltage"].sel(node="b.1").values
    assert voltage == pytest.approx(two_bus_voltage_pu([300, -4700]), abs=1e-5)


def test_a_peak_between_two_steps_of_an_uneven_shape_is_not_lost(validate, feeder):
    more = "New LoadShape.s npts=4 interval=0 hour=[.25 .5 .75 1] mult=[0 2 0 0]\nLoad.b.yearly=s"
    summary = validate(study(feeder(two_bus(more=more)), time=hours(1))).summary
    assert summary["source_kwh"] - summary["losses_kwh"] == pytest.approx(500, abs=0.01)


def test_a_rating_written_on_a_coded_switch_binds(validate, feeder):
    more = """
New LineCode.c r1=1e-6 x1=0 r0=1e-6 x0=0
New Line.rated bus1=b bus2=c switch=yes linecode=c normamps=400
New Line.unrated bus1=c bus2=d switch=yes linecode=c"""
    results = validate(
        study(feeder(two_bus(r=0.1, x=0.1, more=more)), profiles=SUN),
        design({"bus": "d", "kw": 1e4}),
    )
    assert results.violations["element"].tolist() == ["Line.rated"]


def test_an_admittance_model_does_not_turn_the_design_into_one(validate, feeder):
    master = feeder(two_bus(pu=1.04, more="Set loadmodel=admittance"))
    results = validate(study(master, profiles=SUN), design({"bus": "b", "kw": 100}))
    assert results.timeseries["der_kw"].values[0] == pytest.approx([100], abs=1e-3)
