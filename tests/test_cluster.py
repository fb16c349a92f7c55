"""Dask from a script, from a notebook's event loop, and on a caller's own client."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client
from support import IEEE13, hours, said_by, study, yearly_load

import cosim

CALL = f"""
import cosim
print("ran")
def job():
    study = cosim.Study(feeder={{"master": {str(IEEE13)!r}}}, time={{"end": "2021-01-01T02:00"}})
    print(cosim.validate(study, workers=1, progress=True).summary["steps"])
"""
IN_A_RUNNING_LOOP = "import asyncio\nasync def cell(): job()\nasyncio.run(cell())"


@pytest.mark.parametrize(
    "ending", ["job()", pytest.param(IN_A_RUNNING_LOOP, marks=pytest.mark.slow)]
)
def test_a_script_needs_no_main_guard(tmp_path, ending):
    (tmp_path / "script.py").write_text(CALL + ending)
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert (done.stdout.split(), said_by(done)) == (["ran", "2"], [])
    assert list(tmp_path.iterdir()) == [tmp_path / "script.py"]


def test_the_local_cluster_is_single_threaded_and_on_loopback(client):
    workers = client.run(os.getpid).values()
    assert len(set(workers) - {os.getpid()}) == 2 and set(client.nthreads().values()) == {1}
    sockets = [s for pid in [os.getpid(), *workers] for s in psutil.Process(pid).net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}


def test_a_threaded_client_is_safe_and_stays_open(validate):
    asked, here = study(IEEE13, time=hours(800), profiles={"load": yearly_load()}), Path.cwd()
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with Client(
        processes=False,
        n_workers=1,
        threads_per_worker=4,
        host="127.0.0.1",
        protocol="tcp",
        set_as_default=False,
        **quiet,
    ) as threaded:
        results = cosim.validate(asked, client=threaded)
        assert threaded.status == "running"
    assert np.array_equal(results.timeseries["voltage"], validate(asked).timeseries["voltage"])
    assert Path.cwd() == here


def test_conflicting_or_empty_choices_of_workers_are_refused(client):
    for choice in ({"workers": 0}, {"workers": 1, "client": client}, {"scheduler": "bad://"}):
        with pytest.raises(cosim.InputError, match=r"workers|scheduler"):
            cosim.validate(study(IEEE13, time=hours(1)), **choice)
