"""The command line, and the folders that it writes."""

import json

import pandas as pd
import pytest
import xarray as xr
from support import IEEE13, command, design, hours, said_by, series, study, two_bus

import cosim

STUDY = """
[feeder]
master = "feeder/Master.dss"
[time]
start = 2021-06-01T00:00:00
end = 2021-06-01T03:00:00
[profiles]
pv = 1.0
[[optimize.candidates]]
buses = "loads"
max_kw = 9000
"""


def test_run_prints_the_answer_and_writes_the_folder(feeder, tmp_path):
    feeder(two_bus(amps=100))
    (tmp_path / "study.toml").write_text(STUDY)
    done = command("run", "--workers", 1, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert all(
        words in done.stdout for words in ("3,1", "PASS", "Limited by line_loading at Line.ab")
    )
    assert all(line.startswith(("Study:", "Round ")) for line in said_by(done))

    folder = tmp_path / "results"
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    assert (summary["format_version"], summary["verdict"], summary["steps"]) == (1, "pass", 3)
    assert summary["objective"] == summary["installed_kw"] == pytest.approx(3190, rel=0.01)
    assert set(summary["input_hashes"]) == {"study.toml", "feeder/Master.dss"}
    assert len(pd.read_csv(folder / "rounds.csv")) == summary["rounds"]
    assert pd.read_csv(folder / "design.csv").columns[:7].tolist() == [
        "name",
        "kind",
        "bus",
        "kw",
        "kva",
        "kwh",
        "control",
    ]
    data = xr.open_zarr(folder / "timeseries.zarr")
    assert (data["voltage"].dims, data["der_kw"].attrs["units"]) == (("time", "node"), "kW")
    assert data["time"].values[0] == pd.Timestamp("2021-06-01")
    assert not any(
        str(tmp_path).encode() in p.read_bytes() for p in folder.rglob("*") if p.is_file()
    )


@pytest.mark.parametrize(
    ("row", "status", "words"),
    [
        ("[/bold]x,pv,b,100", 0, "[/bold]x"),
        ("x,pv,b,9000", 1, "FAIL"),
        ("x,pv,bb,100", 2, 'design.csv, row 2: bus "bb" is not in the feeder. Did you mean "b"?'),
        ("x,pv,b,9e6", 3, "UNSOLVED"),
    ],
)
def test_exit_status(client, feeder, tmp_path, row, status, words):
    feeder(two_bus(amps=100))
    (tmp_path / "s.toml").write_text(STUDY)
    (tmp_path / "design.csv").write_text(f"name,kind,bus,kw\n{row}\n")
    joined = ("--scheduler", client.scheduler.address)
    done = command(
        "validate", "s.toml", "--design", "design.csv", "-o", "out", *joined, cwd=tmp_path
    )
    assert (done.returncode, words in done.stdout + done.stderr) == (status, True), done
    assert "Traceback" not in done.stderr
    assert (tmp_path / "out/summary.json").exists() == (status != 2)


def test_inspect_lists_connections(tmp_path):
    done = command("inspect", IEEE13, "--buses", cwd=tmp_path)
    assert done.returncode == 0 and "one-phase line to line, 240 V" in done.stdout
    found = json.loads(command("inspect", IEEE13, "--json", cwd=tmp_path).stdout)
    assert (found["load_kw"], found["elements"]["RegControl"]) == (3466, 3)  # as published


def test_init_is_self_contained_and_overwrites_nothing(tmp_path):
    assert command("init", "quickstart", cwd=tmp_path).returncode == 0
    file = tmp_path / "quickstart/study.toml"
    loaded = cosim.load_study(file)
    for path in (loaded.feeder.master, loaded.profiles.load, *loaded.profiles.weather):
        assert (file.parent / path).is_file() and ".." not in path.parts
    file.write_text("mine")
    assert command("init", "quickstart", cwd=tmp_path).returncode == 2
    assert file.read_text() == "mine"
    with pytest.raises(cosim.InputError, match='Did you mean "quickstart"'):
        cosim.init("quick")


def test_new_results_replace_only_old_results(client, feeder, tmp_path):
    asked, folder = study(feeder(two_bus()), profiles={"pv": series([1])}), tmp_path / "out"
    unit = design({"kind": "storage", "bus": "b", "kw": 5, "kwh": 5})
    cosim.validate(
        asked, unit, schedules=series([5]).to_frame("u0.kw"), output=folder, client=client
    )
    (folder / "my notes.txt").write_text("keep")
    results = cosim.validate(asked, output=folder, client=client)
    assert sorted(p.name for p in folder.iterdir()) == sorted(
        [*results.summary["files"], "my notes.txt"]
    )
    assert not (folder / "design_schedules.csv").exists()

    with pytest.raises(cosim.InputError, match="not cosim results"):
        cosim.validate(asked, output=tmp_path / "feeder", client=client)
    with pytest.raises(cosim.InputError, match="would replace the input"):
        cosim.validate(
            study(folder / "dss/Master.dss", time=hours(1)), output=folder, client=client
        )


def test_results_from_a_newer_version_are_not_misread(tmp_path):
    (tmp_path / "summary.json").write_text('{"format_version": 99}')
    with pytest.raises(cosim.InputError, match="newer cosim"):
        cosim.open_results(tmp_path)
