"""What users read: counts and energies, advice when little fits, and progress."""

import re
import time

import highspy
import numpy as np
import pandas as pd
import pytest
from support import ROOT, WEATHER, hours, series, study, two_bus

import cosim
from cosim.cli.display.results import show_results
from cosim.model.wording import counted, energy
from cosim.optimize.highs import SolverStatus, quiet_highs, run, watched
from cosim.results.advice import advice
from cosim.workflows import progress
from cosim.workflows.progress import Phase, ProgressReporter
from cosim.workflows.solver_progress import in_words

NOON = {"load": series([0.01, 1]), "pv": series([1, 0])}


def most(master, **candidate):
    optimize = {"candidates": [{"buses": ["b"], "max_kw": 9000, **candidate}]}
    return study(master, profiles=NOON, optimize=optimize, hosting={"buses": ["b"]})


def test_no_message_hedges_its_plural():
    files = [*(ROOT / "cosim").rglob("*.py"), ROOT / "cosim/report/page.html"]
    hedged = re.compile(r"[}\w] [a-z]+\(e?s\)(?!\s+for \w+ in)[ ,.:\"']")
    assert [found for file in files for found in hedged.findall(file.read_text("utf-8"))] == []
    assert hedged.search('f"{count} site(s)"')
    assert [counted(n, "bus", "buses") for n in (0, 1, 2000)] == ["0 buses", "1 bus", "2,000 buses"]
    assert counted(1 / 3, "day") == "0.3333 days"


def test_an_energy_has_about_four_digits():
    shown = map(energy, (-1e-9, 2.345678, 202.677, 9876.5, 216_355.53, 9_225_232, 5.432e7))
    assert (
        ", ".join(shown) == "0 kWh, 2.35 kWh, 202.7 kWh, 9,876 kWh, 216.4 MWh, 9,225 MWh, 54.32 GWh"
    )


def test_a_source_at_the_limit_is_named_as_the_cause(run, hosting, feeder, capsys):
    asked = most(feeder(two_bus(pu=1.0499)))
    results = run(asked)
    show_results(results, results.path)
    for text in (capsys.readouterr().out, advice(hosting(asked))):
        assert "bare feeder already reaches 1.0498 pu at b." in text
        assert "source stands at 1.050 pu" in text and "volt_var" in text
    assert "Voltage leaves little room" in (results.path / "report.html").read_text("utf-8")


def test_that_is_said_even_where_more_fits_than_the_load(run, feeder):
    asked = study(
        feeder(two_bus(r=10, kw=100, pu=1.05)),
        profiles={"load": 1, "pv": series([0.5, 0.5])},
        optimize={"candidates": [{"buses": ["b"], "max_kw": 9000}]},
    )
    results = run(asked, report=False)
    assert results.summary["installed_kw"] > 190 and "source stands at 1.050" in advice(results)


def test_headroom_that_an_unfinished_search_left_unused_does_not_hide_the_cause(run, feeder):
    folder = run(most(feeder(two_bus(pu=1.0499))), report=False).path
    sites = pd.read_csv(folder / "headroom.csv")
    sites.assign(headroom_kw=sites["max_kw"]).to_csv(folder / "headroom.csv", index=False)
    stored = cosim.open_results(folder)
    assert advice(stored) is None
    stored.summary["stop_reason"] = "max_rounds"
    assert "source stands at 1.050 pu" in advice(stored)


def test_a_small_rating_is_named_with_its_remedy(run, feeder):
    more = """New Line.bc bus1=b bus2=c r1=0.1 x1=0.1 r0=0.1 x0=0.1 normamps=2"""
    text = advice(run(most(feeder(two_bus(more=more)), buses=["c"])))
    assert "line_loading at Line.bc" in text and "cosim upgrade" in text


@pytest.mark.parametrize(
    ("pu", "bound"), [(1, {}), (1, {"max_kw": 5}), (1.0499, {"max_total_kw": 5})]
)
def test_no_advice_where_much_fits_or_the_study_asks_for_little(run, feeder, pu, bound):
    assert advice(run(most(feeder(two_bus(pu=pu)), **bound), report=False)) is None


@pytest.mark.parametrize(("day", "is_dull"), [("2021-04-12", True), ("2021-04-17", False)])
def test_a_dull_day_is_not_taken_for_the_year(validate, feeder, day, is_dull):
    asked = study(
        feeder(two_bus()), time=hours(24, pd.Timestamp(day)), profiles={"weather": WEATHER}
    )
    said = [
        note["message"] for note in validate(asked).summary["notes"] if note["kind"] == "suspicion"
    ]
    assert any("Less may fit on other days" in message for message in said) == is_dull


def test_time_left_follows_the_steps_or_else_the_last_time():
    counting = Phase("Baseline", 100, done=25, started=0, counted_at=30)
    assert counting.status(40) == "25 of 100, 0:40 so far, about 1:20 left"
    again = Phase("Round 2", usual_s=4000, started=0)
    assert again.status(5) == "0:05 so far, about 1:06:35 left"
    assert again.status(4001) == "1:06:41 so far"


def test_long_work_writes_to_a_log(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOGS_EVERY_S", 0.01)
    reporter, said = ProgressReporter(shown=True), ""
    with reporter.bar("Round 1"), reporter.bar("Simulating", 10) as advance:
        advance(3)
        for _ in range(3000):
            if "Simulating: 3 of 10" in (said := said + capsys.readouterr().err):
                break
            time.sleep(0.01)
    assert "Simulating: 3 of 10, 0:00 so far" in said


def test_the_optimiser_tells_its_solves_its_gap_and_its_time_limit():
    highs, seen = quiet_highs(), []
    draw, columns = np.random.default_rng(0), np.arange(40, dtype=np.int32)
    highs.addVars(40, np.zeros(40), np.ones(40))
    highs.changeColsCost(40, columns, -draw.uniform(1, 2, 40))
    highs.changeColsIntegrality(40, columns, np.full(40, highspy.HighsVarType.kInteger))
    for _ in range(3):
        highs.addRow(-np.inf, 20, 40, columns, draw.uniform(1, 2, 40))
    with watched() as status, pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            SolverStatus,
            "__setattr__",
            lambda own, *pair: (seen.append(pair), vars(own).update([pair])),
        )
        run(highs)
    assert in_words(status) == "solve 1"
    assert any(key == "gap" and 0 < value < 1 for key, value in seen)
    running = SolverStatus(3, time.monotonic() + 90.4, 0.012)
    assert re.fullmatch(r"solve 3, gap 1.2%, stops within 1:\d\d", in_words(running))
