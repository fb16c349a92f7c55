"""LinDistFlow and DLPF: against their own equations, and beside the default model."""

import pytest
from support import BARAN_WU, IEEE13, hours, series, study, two_bus, two_bus_voltage_pu

import cosim

R, X = (ohms / 12.47**2 / 1000 for ohms in (6.0, 4.0))  # pu for each kW
# The kW at which each model puts the far end of one line at 1.05 pu, under 1,000 kW and 500 kvar.
AT_THE_LIMIT = {
    "dlpf": 1000 + (0.05 + 500 * X) / R,
    "lindistflow": 1000 + ((1.05**2 - 1) / 2 + 500 * X) / R,
    "none": 4000,
}
MONEY = {
    "tariffs": {"t": {"energy_per_kwh": 0.2, "export": "net_metering", "credit_cap": False}},
    "costs": {"pv": {"per_kw": 1}},
}


@pytest.mark.parametrize("objective", ["max_capacity", "min_cost"])
@pytest.mark.parametrize("network", AT_THE_LIMIT)
def test_one_round_shows_what_the_unchecked_optimum_does(run, feeder, network, objective):
    optimize = {"objective": objective, "network": network, "max_rounds": 1}
    optimize["candidates"] = [{"buses": ["b"], "max_kw": 4000}]
    master = feeder(two_bus(r=6, x=4, kvar=500))
    results = run(study(master, profiles={"pv": series([1.0])}, optimize=optimize, **MONEY))
    kw = results.summary["installed_kw"]
    assert kw == pytest.approx(AT_THE_LIMIT[network], rel=0.001)
    true_pu = two_bus_voltage_pu(1000 - kw, 500, 6, 4)
    assert results.verdict == ("pass" if true_pu <= 1.05 else "fail")
    if network != "none":
        error = results.linear_models.set_index("model").loc[network, "voltage_error_max_pu"]
        assert error == pytest.approx(abs(1.05 - true_pu), abs=1e-4)


@pytest.mark.parametrize("objective", ["min_losses", "max_capacity"])
def test_on_a_mesh_dlpf_beats_lindistflow_and_the_default_beats_both(run, objective):
    candidates = [{"buses": ["14", "24", "30"], "max_kw": 9000}]
    optimize = {"objective": objective, "candidates": candidates}
    master = BARAN_WU.with_name("Master_meshed.dss")
    results = run(study(master, time=hours(1), profiles={"pv": 1.0}, optimize=optimize))
    errors = results.linear_models.set_index("model")["voltage_error_max_pu"]
    assert errors["opendss"] <= errors["opendss_first_round"] < errors["dlpf"]
    assert errors["dlpf"] < errors["lindistflow"] < errors["none"]


def test_the_classic_models_refuse_an_unbalanced_feeder():
    optimize = {"network": "dlpf", "candidates": [{"buses": "loads", "max_kw": 100}]}
    with pytest.raises(cosim.InputError, match=r"optimize\.network: dlpf needs .* three phases"):
        cosim.run(study(IEEE13, time=hours(1), profiles={"pv": 1}, optimize=optimize), workers=1)
