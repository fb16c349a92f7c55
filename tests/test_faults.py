"""Fault currents against closed forms, published values, and a `Fault` in plain OpenDSS."""

import random

import numpy as np
import pandas as pd
import pytest
from faults import by_fault_elements, difference, one_hour, without_der
from hosting_studies import sample
from hypothesis import given
from hypothesis import strategies as st
from plain_faults import COLUMNS, amps_during, faults_at, without_load
from random_studies import write_study
from scipy import sparse
from scipy.sparse.linalg import splu
from support import design, hours, noted, public_feeder, study, three_bus

from cosim.powerflow.faults.selected_inverse import inverse_entries

E = 12470 / np.sqrt(3)
Z1 = dict(zip("sme", np.cumsum([0.1 + 1j, 0.6 + 1.2j, 0.9 + 1.8j]), strict=True))
Z0 = dict(zip("sme", np.cumsum([0.1 + 1j, 1.8 + 3.6j, 2.7 + 5.4j]), strict=True))
ZB, ZG, J = Z1["e"] - Z1["m"], 0.2j * 12.47**2 / 2, 1.2 * 2e6 / 3 / E  # for 2 MVA at m
MACHINE = {"kind": "generator", "bus": "m", "kw": 2000, "xdpp_pu": 0.2}
PUBLIC = [
    *("ieee37", "ieee123", "ieee13-official", "ieee34-official", "heco-secondary", "au-nando-lv"),
    *("smartds-p1udt21301", "european-lv-official", "lv-network"),
    *(pytest.param(name, marks=pytest.mark.slow) for name in ("epri-ckt5", "epri-j1", "ieee8500")),
]


def parallel(a, b):
    return a * b / (a + b)


def closed_form(z1, z0):
    return [E / abs(z1), np.sqrt(3) * E / abs(2 * z1), 3 * E / abs(2 * z1 + z0)]


@pytest.fixture
def faults(screen, feeder):
    def faults(*units, more="", **sections):
        asked = study(feeder(three_bus(more)), time=hours(1), **sections)
        return screen(asked, design(*units) if units else None).faults.set_index("bus")

    return faults


def test_a_bare_feeder_has_the_currents_of_its_sequence_impedances(faults):
    table = faults(
        more="New Load.m bus1=m kv=12.47 kw=2000\nNew Capacitor.e bus1=e kv=12.47 kvar=900"
    )
    for bus in "sme":
        assert table.loc[bus].tolist() == pytest.approx(2 * closed_form(Z1[bus], Z0[bus]), rel=1e-6)
    assert list(table) == [*COLUMNS, *(f"baseline_{column}" for column in COLUMNS)]


@pytest.mark.parametrize(
    ("grounding", "zero"), [({"grounding": "ungrounded"}, 1e12), ({"x0_pu": 0.1}, ZG / 2)]
)
def test_a_machine_stands_behind_its_reactance_with_its_grounding(faults, grounding, zero):
    table = faults(MACHINE | grounding)
    for bus in "me":
        z1, z0 = (z[bus] - z["m"] + parallel(z["m"], own) for z, own in ((Z1, ZG), (Z0, zero)))
        assert table.loc[bus, list(COLUMNS)].tolist() == pytest.approx(
            closed_form(z1, z0), rel=1e-6
        )
    assert table.loc["m", "baseline_three_phase_a"] == pytest.approx(3118.47, abs=0.01)


@pytest.mark.parametrize("unit", [{"kind": "pv"}, {"kind": "storage", "kwh": 100}])
def test_an_inverter_adds_its_limited_current_at_the_worst_angle(faults, unit):
    amps = faults({"bus": "m", "kw": 2000} | unit)["three_phase_a"]
    expected = [E / abs(Z1["m"]) + J, (E + J * abs(Z1["m"])) / abs(Z1["e"])]
    assert amps[["m", "e"]].tolist() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("more", "sections", "amps"),
    [
        ("New PVSystem.old bus1=m kv=12.47 kva=2000 pmpp=2000", {}, 3229.59),
        ("New Storage.old bus1=m kv=12.47 kwrated=2000 kwhrated=9000 state=idling", {}, 3229.59),
        ("New Generator.old bus1=m kv=12.47 kw=1600 kva=2000 xdpp=0.2 xdp=0.3", {}, 3562.44),
        (
            "New Generator.old bus1=m kv=12.47 kw=1600 kva=2000",
            {"protection": {"existing": [{"name": "OLD", "xdpp_pu": 0.2}]}},
            3562.44,
        ),
    ],
)
def test_existing_der_counts(faults, more, sections, amps):
    row = faults(more=more, **sections).loc["m"]
    assert row[["three_phase_a", "baseline_three_phase_a"]].tolist() == pytest.approx(
        [amps] * 2, abs=0.01
    )


def test_a_current_that_depends_on_missing_data_is_left_empty(faults, screen, feeder):
    assert faults(MACHINE).loc["m", list(COLUMNS)].isna().tolist() == [False, False, True]
    # OpenDSS's default for Xdpp is no setting.
    master = feeder(three_bus("New Generator.old bus1=m kv=12.47 kw=100"))
    results = screen(study(master, time=hours(1)))
    assert results.faults.set_index("bus").isna().all(axis=None)
    assert noted(results.summary, "xdpp_pu for Generator.old") == []


def test_an_inverters_grounding_transformer_feeds_ground_faults_alone(faults):
    row, z1 = faults({"bus": "m", "kw": 2000, "x0_pu": 0.1}).loc["m"], Z1["m"]
    assert row["three_phase_a"] == pytest.approx(E / abs(z1) + J, rel=1e-6)
    ground_a = 3 * (E + J * abs(z1)) / abs(2 * z1 + parallel(Z0["m"], ZG / 2))
    assert row["line_ground_a"] == pytest.approx(ground_a, rel=1e-6)


def test_a_grounded_machine_grounds_a_delta(faults):
    delta = "New Transformer.t buses=[s d] conns=[delta delta] kvs=[12.47 12.47]"
    delta += " kvas=[9000 9000] xhl=5 %loadloss=0"
    z1 = parallel(Z1["s"] + 0.05j * 12.47**2 / 9, ZG)
    row = faults(MACHINE | {"bus": "d", "x0_pu": 0.1}, more=delta).loc["d"]
    assert row[list(COLUMNS)].tolist() == pytest.approx(closed_form(z1, ZG / 2), rel=1e-4)
    assert row["baseline_line_ground_a"] < 1


def test_stated_source_strengths_replace_the_models(faults):
    strengths = [
        {"three_phase_a": amps, "line_ground_a": 0.8 * amps, "x_over_r": 5} for amps in (3000, 9000)
    ]
    row = faults(protection={"source_strengths": strengths}).loc["s"]
    assert row[["three_phase_a", "line_ground_a"]].tolist() == pytest.approx([9000, 7200], rel=1e-6)


def test_a_replaced_transformer_raises_the_current_behind_it(faults):
    service = "New Transformer.t buses=[s low] kvs=[12.47 0.48] kvas=[500 500] xhl=5 %loadloss=0"
    row = faults(
        {"name": "t", "kind": "transformer", "bus": "", "kw": 0, "kva": 1000}, more=service
    ).loc["low"]
    expected = [E / abs(Z1["s"] + 50j * 12.47**2 / kva) * 12.47 / 0.48 for kva in (1000, 500)]
    assert row[["three_phase_a", "baseline_three_phase_a"]].tolist() == pytest.approx(
        expected, rel=1e-4
    )


def test_ieee_13_has_its_published_currents(screen, feeder):
    """Kersting and Shirek (2012), with the substation's real impedance."""
    stock = public_feeder("ieee13-official")
    ideal = "xhl=1e-5 %loadloss=1e-6"
    script = f"""Redirect "{stock}"
Edit Vsource.source pu=1 mvasc3=1e9 mvasc1=1e9
Edit Transformer.sub xhl=8 %rs=[0.5 0.5]
""" + "\n".join(f"Edit Transformer.reg{k} {ideal}" for k in (1, 2, 3))
    table = screen(study(feeder(script), time=hours(1))).faults.set_index("bus")
    published = {"632": 4800, "671": 3350, "675": 3120, "680": 2910, "652": 1790, "611": 1850}
    assert table.max(axis=1)[list(published)].to_dict() == pytest.approx(published, rel=0.01)


@pytest.mark.parametrize("name", PUBLIC)
def test_public_feeders_agree_with_fault_elements(name):
    case = one_hour(public_feeder(name))
    found = without_der(case)
    expected = by_fault_elements(case, sample(list(found.index), min(len(found), 15), 1))
    assert difference(found, expected) < 1e-3


@pytest.mark.parametrize("seed", range(16))
def test_generated_feeders_with_units_agree_with_fault_elements(screen, tmp_path, seed):
    """They have meshes, second sources, deltas, neutral wires and split phases."""
    master, rng = write_study(seed, tmp_path)[0].with_name("Master.dss"), random.Random(seed)
    script = master.read_text()
    master.write_text(
        script
        + "".join(
            f"BatchEdit {kind}..* enabled=no\n" for kind in ("PVSystem", "Generator", "Storage")
        )
    )
    case, phase = one_hour(master), rng.randint(1, 3)
    units = design(
        {"kind": "generator", "bus": "p1", "kw": 1500, "xdpp_pu": 0.18, "x0_pu": 0.3},
        {"bus": "p2", "kw": 900},
        {"bus": f"p1.{phase}", "kw": 300, "fault_pu": 2},
    )
    found = screen(study(master, time=hours(1)), units).faults.set_index("bus")[list(COLUMNS)]

    dss = without_load(master)
    dss("Set mode=yearly\nSet mode=snapshot controlmode=off\nSolve mode=direct")
    dss.Circuit.SetActiveBus("p1")
    volts, ohms = complex(*dss.Bus.Voltages()[:2]), 12.47**2 / 1.5
    dss(
        f"New Vsource.machine bus1=p1 basekv=12.47 pu={abs(volts) / E}"
        f" angle={np.angle(volts, True)} r1=0 x1={0.18 * ohms} r0=0 x0={0.3 * ohms}\n"
        f"New Isource.three bus1=p2 amps=0\nNew Isource.one phases=1 bus1=p1.{phase} amps=0"
    )
    inverters = {"three": 1.2 * 900e3 / 3 / E, "one": 2 * 300e3 / E}
    expected = pd.DataFrame(np.nan, found.index, found.columns)
    for bus in found.index:
        for column, *fault in faults_at(bus, case.circuit.feeder.buses[bus].phases):
            total = np.abs(alone := amps_during(dss, *fault))
            for name, amps in inverters.items():
                dss(f"Edit Isource.{name} amps={amps}")
                total += np.abs(amps_during(dss, *fault) - alone)
                dss(f"Edit Isource.{name} amps=0")
            expected.loc[bus, column] = np.fmax(expected.loc[bus, column], total.max())
    assert difference(found, expected) < 1e-3


@given(st.integers(0, 10_000), st.integers(1, 30))
def test_selected_entries_are_those_of_the_whole_inverse(seed, size):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.15) * (1 + 2j)
    matrix += 4 * np.eye(size)[rng.permutation(size)]  # which calls for pivoting
    rows, columns = rng.integers(size, size=(2, 12))
    found = inverse_entries(splu(sparse.csc_array(matrix)), rows, columns)
    assert found == pytest.approx(np.linalg.inv(matrix)[rows, columns], abs=1e-9)
