"""Customers, their profiles, and what is judged of a given design behind their meters."""

import numpy as np
import pandas as pd
import pytest
from support import design, hours, noted, replay, series, study, two_bus

import cosim

STREET = two_bus(
    r=0.01,
    x=0.01,
    more="""
New Load.shop1 bus1=b.1 phases=1 kv=7.2 kw=30 kvar=10
New Load.shop2 bus1=b.2 phases=1 kv=7.2 kw=10 kvar=0
New Line.bc bus1=b bus2=c r1=0.01 x1=0.01
New Load.home bus1=c kv=12.47 kw=8 kvar=4 class=7
New Generator.old bus1=c kv=12.47 kw=5 pf=1
Set loadmult=0.5
""",
)
TABLE = [
    {"name": "Works", "loads": "b", "class": "heavy", "power_factor": 0.8},
    {"name": "=Shop", "loads": ["shop1", "shop2"]},
]


def wide(**columns):
    return pd.DataFrame(
        {name.replace("_", "="): series(values) for name, values in columns.items()}
    )


def test_each_load_follows_its_own_column(validate, feeder):
    profiles = {"loads": wide(heavy=[1, 2], **{"7": [3, 1]}), "loads_kw": wide(_shop=[80, 40])}
    results = validate(study(feeder(STREET), profiles=profiles, customers={"table": TABLE}))

    def drawn(dss):
        found = []
        for name in ("b", "shop1", "shop2", "home"):
            dss.Circuit.SetActiveElement(f"Load.{name}")
            found.append(np.array(dss.CktElement.Powers()).view(complex).sum())
        return found

    # The master's loadmult scales multipliers, and leaves kW alone.
    expected = [[500 + 375j, 60 + 20j, 20, 12 + 6j], [1000 + 750j, 30 + 10j, 10, 4 + 2j]]
    assert replay(results.path, drawn) == pytest.approx(np.array(expected), rel=1e-5)
    table = results.customers.set_index("customer")["demand_kwh"]
    assert table.to_dict() == pytest.approx({"Works": 1500, "=Shop": 120, "c": 6}, rel=1e-5)
    assert noted(results.summary, "Existing DER stands behind") == ["Generator.old"]
    assert "\n'=Shop," in (results.path / "customers.csv").read_text("utf-8")


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"profiles": {"loads": wide(shopp1=[1])}}, 'column "shopp1" .* Did you mean "shop1"'),
        ({"profiles": {"loads": wide(home=[250])}}, "give it as loads_kw"),
        ({"customers": {"table": [{"bus": "b"}, {"loads": "shop1"}]}}, "row 2: Load.shop1 already"),
        ({"customers": {"table": [{"loads": "b home"}]}}, "must be at one bus"),
        ({"customers": {"table": [{"bus": "a"}]}}, 'bus "a" has no load'),
        ({"customers": {"table": [{"bus": "b", "rooof_kw": 1}]}}, 'Did you mean "roof_kw"'),
        ({"customers": {"table": [{"bus": "b", "critical": 50}]}}, "critical cannot be 50"),
        ({"customers": {"table": TABLE}}, '"u0" needs one of the customers .* Works, =Shop'),
    ],
)
def test_mistakes_about_customers_are_named(feeder, sections, words):
    units = design({"bus": "b", "kind": "generator", "kw": 1})
    with pytest.raises(cosim.InputError, match=words):
        cosim.validate(study(feeder(STREET), time=hours(1), **sections), units, workers=1)


@pytest.mark.parametrize(("kwh", "verdict"), [(140, "pass"), (130, "fail")])
def test_the_state_of_charge_is_rebuilt_with_the_losses(validate, feeder, kwh, verdict):
    # Giving 100 kWh takes 111.1 from the store, of which 85 % may be used.
    units = design({"bus": "b", "kind": "storage", "kw": 50, "kwh": kwh})
    schedules = series([50, 50, -50, -50]).to_frame("u0.kw")
    asked = study(feeder(two_bus()), time=hours(4), storage={"self_discharge": 0})
    results = validate(asked, units, schedules=schedules)
    stored_kwh = results.timeseries["stored_kwh"].values[:, 0]
    assert results.verdict == verdict
    assert np.diff(stored_kwh) == pytest.approx([-50 / 0.9, 45, 45], rel=1e-5)
    assert verdict == "pass" or "lacks 0.6 kWh" in results.summary["reason"]


@pytest.mark.parametrize(("kw", "verdict"), [(1999, "pass"), (1990, "fail")])
def test_zero_net_energy_is_judged_at_the_meters(validate, feeder, kw, verdict):
    asked = study(
        feeder(two_bus()), profiles={"pv": series([1, 0])}, goals={"zero_net_energy": True}
    )
    results = validate(asked, design({"bus": "b", "kw": kw}))
    assert results.verdict == verdict and results.summary["source_kwh"] > 10  # the losses
    assert results.summary["net_import_kwh"] == pytest.approx(2000 - kw, abs=0.01)


def test_a_new_transformer_is_not_excused_for_the_old_ones_overload(validate, feeder):
    service = "New Transformer.t buses=[b s] kvs=[12.47 .48] kvas=[50 50] %loadloss=0.01 xhl=0.1\n"
    master = feeder(two_bus(more=service + "New Load.s bus1=s kv=.48 kw=90 kvar=0"))
    results = validate(
        study(master, time=hours(1)),
        design({"name": "t", "kind": "transformer", "bus": "", "kw": None, "kva": 75}),
    )
    assert results.verdict == "fail"
    assert results.summary["transformer_loading_max"] == pytest.approx(1.2, rel=1e-3)


def test_a_study_can_vary_another(tmp_path):
    (tmp_path / "study.toml").write_text(
        '[feeder]\nmaster = "m.dss"\n[limits]\nvoltage_max = 1.1\n'
    )
    (tmp_path / "strict.toml").write_text('base = "study.toml"\n[limits]\nvoltage_min = 0.97\n')
    limits = cosim.load_study(tmp_path / "strict.toml").limits
    assert (limits.voltage_min, limits.voltage_max) == (0.97, 1.1)
    (tmp_path / "study.toml").write_text('[feeder]\nmaster = "m.dss"\n[limits]\nvoltage_mx = 1.1\n')
    with pytest.raises(cosim.InputError, match=r"study\.toml, line 4, limits\.voltage_mx"):
        cosim.load_study(tmp_path / "strict.toml")
    (tmp_path / "study.toml").write_text('base = "strict.toml"\n')
    with pytest.raises(cosim.InputError, match="name another study file"):
        cosim.load_study(tmp_path / "strict.toml")


def test_using_up_what_storage_held_is_not_zero_net_energy(validate, feeder):
    asked = study(feeder(two_bus()), time=hours(2), goals={"zero_net_energy": True})
    units = design({"bus": "b", "kind": "storage", "kw": 1000, "kwh": 4000})
    results = validate(asked, units, schedules=series([1000, 1000]).to_frame("u0.kw"))
    assert results.verdict == "fail" and "units give 0.0 MWh" in results.summary["reason"]


def test_a_class_is_each_loads_own_and_the_default_one_is_none(validate, feeder):
    mixed = two_bus(kw=100, more="New Load.two bus1=b kv=12.47 kw=100 class=2")
    asked = study(feeder(mixed), profiles={"loads": wide(**{"1": [1], "2": [0.1]})}, customers={})
    assert validate(asked).summary["demand_kwh"] == pytest.approx(110)
    named = two_bus(kw=100, more="New Load.1 bus1=b kv=12.47 kw=100")
    asked = study(feeder(named), profiles={"loads_kw": wide(**{"1": [5]})}, customers={})
    assert validate(asked).summary["demand_kwh"] == pytest.approx(105)


def test_each_customer_at_a_bus_gets_its_own_roof_and_phases(run, validate, feeder):
    table = [
        {"name": name, "loads": name, "roof_kw": 10 * int(name[-1])} for name in ("shop1", "shop2")
    ]
    candidates = [{"buses": ["b.2"], "max_kw": 100}]
    asked = study(
        feeder(STREET),
        profiles={"pv": series([1])},
        customers={"table": table, "roof_kw": 0},
        optimize={"candidates": candidates},
    )
    results = run(asked)
    assert results.design[["customer", "kw"]].values.tolist() == [["shop2", 20]]
    assert validate(asked, results.design).passed


def test_a_unity_power_factor_overrules_that_of_a_metered_load(validate, feeder):
    master = feeder(two_bus(more="Edit Load.b pf=0.8"))
    table = [{"name": "Works", "loads": "b", "power_factor": 1}]
    asked = study(master, profiles={"loads_kw": wide(Works=[80, 40])}, customers={"table": table})
    drawn = validate(asked).timeseries
    assert drawn["demand_kw"].values.ravel() == pytest.approx([80, 40], abs=1e-3)
    assert drawn["demand_kvar"].values.ravel() == pytest.approx([0, 0], abs=1e-3)
