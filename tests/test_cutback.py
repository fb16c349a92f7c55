"""A search that has no time to settle its sizes still gives a design that holds."""

import pytest
from support import BARAN_WU, hours, replay_voltages_pu, study


def test_unsettled_sizes_are_cut_back_until_they_hold(run):
    def found(**keys):
        optimize = {"candidates": [{"buses": "loads", "max_kw": 5000}], "max_rounds": 1, **keys}
        profiles = {"pv": 1.0, "load": 0.3}
        return run(study(BARAN_WU, time=hours(1), profiles=profiles, optimize=optimize))

    hurried, settled = found(time_limit_s=1e-6), found()
    assert hurried.passed and hurried.summary["time_limit_reached"]
    assert 0.1 < hurried.summary["installed_kw"] / settled.summary["installed_kw"] < 1
    assert hurried.summary["mip_gap"] > 0
    assert replay_voltages_pu(hurried).max() == pytest.approx(1.05 - 0.005, abs=0.005)
