"""A command that breaks off loses nothing, and goes on to the same result."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress
from itertools import count
from shutil import disk_usage

import pandas as pd
import pytest
from distributed import Client
from support import IEEE13, WEATHER, command, design, hours, series, study, two_bus, yearly_load

import cosim
from cosim.results.checkpoints import CheckpointStore
from cosim.simulate.simulator import Simulator
from cosim.workflows.job import Job
from cosim.workflows.prepare import prepare_with
from cosim.workflows.start import open_evaluator

APRIL = pd.Timestamp("2021-04-01")
UNITS = design({"bus": "675", "kw": 900, "control": "volt_var"})


def asked(steps=400, **sections):
    profiles = {"load": yearly_load(), "weather": WEATHER}
    return study(IEEE13, time=hours(steps, APRIL), profiles=profiles, **sections)


def cheapest(**options):
    candidates = [{"buses": ["s611"], "max_kw": 500}]
    money = {"tariffs": {"t": {"energy_per_kwh": 0.3}}, "costs": {"pv": {"per_kw": 1000}}}
    optimize = {"objective": "min_cost", "candidates": candidates}
    return cosim.run(asked(48, optimize=optimize, **money), **options)


def controlled(**options):
    store = {"kind": "storage", "buses": ["s611"], "max_kwh": 500, "control": "self_consumption"}
    costs = {"pv": {"per_kw": 1000}, "storage": {"per_kwh": 100}}
    money = {"tariffs": {"t": {"energy_per_kwh": 0.3}}, "costs": costs}
    optimize = {"objective": "min_cost", "candidates": [{"buses": ["s611"], "max_kw": 500}, store]}
    conditions = [{"name": "light", "load_scale": 0.7}]
    return cosim.run(asked(48, optimize=optimize, conditions=conditions, **money), **options)


WORKFLOWS = {
    "validate": lambda **options: cosim.validate(asked(), UNITS, **options),
    "batched": lambda **options: cosim.validate(
        asked(simulation={"engine": "batched"}), UNITS, **options
    ),
    "run": lambda **options: cosim.run(
        asked(200, optimize={"candidates": [{"buses": ["634", "s611"], "max_kw": 2000}]}), **options
    ),
    "min_cost": cheapest,
    "conditions": controlled,
    "hosting": lambda **options: cosim.hosting_capacity(
        asked(24, hosting={"buses": "loads", "by_criterion": False}), **options
    ),
    "batch": lambda **options: cosim.batch(
        asked(200), design=UNITS, sweep={"limits.voltage_max": [1.04, 1.05, 1.06]}, **options
    ),
}


@pytest.fixture
def watch(monkeypatch):
    """Count the tasks sent out and the pieces kept, and press Ctrl-C after so many pieces."""
    write, submit = CheckpointStore.write, Simulator.submit

    def watch(stop_after=None):
        seen, pieces = {"tasks": 0, "pieces": 0}, count(1)

        def writing(*arguments):
            seen["pieces"] = number = next(pieces)
            if stop_after is not None and number > stop_after:
                raise KeyboardInterrupt
            write(*arguments)

        def submitting(*arguments, **options):
            seen["tasks"] += 1
            return submit(*arguments, **options)

        monkeypatch.setattr(CheckpointStore, "write", writing)
        monkeypatch.setattr(Simulator, "submit", submitting)
        return seen

    return watch


def content(folder):
    """Every file, without what holds a running time or a folder's name."""
    found = {}
    for path in sorted(own for own in folder.rglob("*") if own.is_file()):
        if path.name in ("cases.csv", "rounds.csv"):
            found[path.relative_to(folder)] = (
                pd.read_csv(path).filter(regex="^(?!.*(seconds|_s$))").to_csv()
            )
        elif path.name != "report.html":
            found[path.relative_to(folder)] = path.read_bytes()
    return found


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[pytest.mark.slow] * (n not in ("validate", "min_cost")))
        for n in WORKFLOWS
    ],
)
def test_going_on_repeats_less_and_gives_the_same_files(client, tmp_path, watch, name):
    whole = watch()
    WORKFLOWS[name](client=client, output=tmp_path / "whole")

    watch(stop_after=whole["pieces"] - 2)
    with pytest.raises(KeyboardInterrupt):
        WORKFLOWS[name](client=client, output=tmp_path / "broken")
    with pytest.raises(cosim.InputError, match="has not finished"):
        cosim.open_results(tmp_path / "broken")

    rest = watch()
    WORKFLOWS[name](client=client, output=tmp_path / "broken")
    assert rest["tasks"] < whole["tasks"] and rest["pieces"] < whole["pieces"]
    assert content(tmp_path / "broken") == content(tmp_path / "whole")


def test_changed_input_starts_afresh_and_old_results_last_until_then(
    client, tmp_path, watch, feeder
):
    def validate(kw):
        master = feeder(two_bus(kw=kw))
        return cosim.validate(
            study(master, time=hours(400)), client=client, output=tmp_path / "out"
        )

    before = content(validate(100).path)
    watch(stop_after=3)
    with pytest.raises(KeyboardInterrupt):
        validate(200)
    assert before.items() <= content(tmp_path / "out").items()
    watch()
    assert validate(300).timeseries["source_kw"].sum("phase").min() > 300


@pytest.fixture
def long_study(tmp_path):
    yearly_load().rename("value").to_csv(tmp_path / "load.csv")
    lines = f'[feeder]\nmaster = "{IEEE13.as_posix()}"\n[profiles]\nload = "load.csv"\n'
    (tmp_path / "study.toml").write_text(lines)
    return tmp_path


def started(folder, *arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "cosim", "validate", "study.toml", *arguments],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    )


def wait_for(pattern, folder, process):
    while not any(folder.glob(pattern)):
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)


@pytest.mark.slow
def test_ctrl_c_a_kill_and_a_full_disk_end_in_the_same_result(client, long_study):
    joining, output = ("--scheduler", client.scheduler.address), long_study / "validation"

    def with_little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    process = started(long_study, *joining, preexec_fn=with_little_room)
    assert "no room" in process.communicate()[1] and process.returncode == 3

    for chunk, sent, where in (
        (2, signal.SIGINT, ("--workers", "1")),
        (5, signal.SIGKILL, joining),
    ):
        process = started(long_study, *where)
        wait_for(f"validation/.*/1.zarr/voltage/{chunk}.0", long_study, process)
        if sent == signal.SIGINT:
            with pytest.raises(cosim.InputError, match="another command is writing"):
                cosim.batch(long_study, client=client, output=output)
        os.killpg(process.pid, sent)
        said = process.communicate()[1]
        assert not (output / "summary.json").exists() and "Traceback" not in said
        assert sent == signal.SIGKILL or (process.returncode, "same command" in said) == (130, True)

    (store,) = output.glob(".*/1.zarr")
    last = json.loads((store / "voltage/.zarray").read_bytes())
    last = (last["shape"][0] - 1) // last["chunks"][0]
    (store / f"voltage/{last}.0").write_bytes(b"cut short by a kill")
    assert "Going on" in command("validate", *joining, cwd=long_study).stderr
    cosim.validate(long_study, client=client, output=long_study / "whole")
    assert content(output) == content(long_study / "whole")


def test_a_study_that_cannot_fit_on_the_disk_gets_a_warning(feeder, monkeypatch, tmp_path):
    nearly_full = disk_usage(tmp_path)._replace(free=100_000)
    monkeypatch.setattr("shutil.disk_usage", lambda _: nearly_full)
    with pytest.warns(UserWarning, match="are free"), pytest.raises(cosim.InputError):
        cosim.validate(study(feeder(two_bus())), scheduler="never-reached://")


BLIND = """
import sys
def refuse(event, arguments):
    if event.startswith(("open", "os.")) and arguments and {folder!r} in str(arguments[0]):
        raise PermissionError(arguments[0])
sys.addaudithook(refuse)
"""


@pytest.mark.slow
def test_a_real_cluster_that_cannot_see_the_files_survives_a_lost_worker(
    client, long_study, tmp_path_factory
):
    elsewhere = tmp_path_factory.mktemp("cluster")
    (elsewhere / "blind.py").write_text(BLIND.format(folder=str(long_study)))
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", "scheduler.json"]

    def dask(*arguments):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        return subprocess.Popen(
            [sys.executable, "-m", "dask", *arguments, *common], cwd=elsewhere, **quiet
        )

    worker = ("worker", "--nthreads", "1", "--no-nanny", "--preload", "blind.py")
    processes = [dask("scheduler", "--port", "0"), dask(*worker), dask(*worker)]
    try:
        wait_for("scheduler.json", elsewhere, processes[0])
        time.sleep(0.2)
        address = json.loads((elsewhere / "scheduler.json").read_text())["address"]
        with Client(address, set_as_default=False) as watcher:
            watcher.wait_for_workers(2, timeout=120)
            with pytest.raises(PermissionError):
                watcher.submit(os.listdir, str(long_study)).result()
        process = started(long_study, "--scheduler", address)
        wait_for("validation/.*/1.zarr/voltage/6.0", long_study, process)
        processes[1].kill()
        assert process.communicate()[0] and process.returncode == 0
    finally:
        for own in processes:
            own.kill()
            own.wait()
    cosim.validate(long_study, client=client, output=long_study / "local")
    assert content(long_study / "validation") == content(long_study / "local")


def test_a_simulation_is_not_taken_for_that_of_another_design(client, feeder, tmp_path):
    asked = study(feeder(two_bus(r=6, kw=0)), profiles={"pv": series([1.0])})
    job, passes = Job.of(tmp_path / "out", client, None, None, False, False), []
    for kw in (100, 5000):
        case, built, _ = prepare_with(
            asked, design({"bus": "b", "kw": kw, "control": "volt_var"}), None
        )
        with suppress(KeyboardInterrupt), open_evaluator(case, job, "run") as evaluator:
            passes.append(evaluator.simulate(built, "", searching=True).holds)
            raise KeyboardInterrupt
    assert passes == [True, False]
