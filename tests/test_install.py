"""An install outside the checkout carries its examples."""

import json
import subprocess
import sys

import pytest
from support import ROOT


def call(*arguments, cwd):
    subprocess.run([str(argument) for argument in arguments], cwd=cwd, check=True, timeout=900)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_quickstart_runs_from_an_install(tmp_path, source):
    call(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    scripts = tmp_path / "venv" / ("Scripts" if sys.platform == "win32" else "bin")
    wanted = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(scripts / "pip", "wheel", "--quiet", "--no-deps", ROOT, cwd=tmp_path)
        (wanted,) = tmp_path.glob("dss_cosim-*.whl")
    call(scripts / "pip", "install", "--quiet", wanted, cwd=tmp_path)
    call(scripts / "cosim", "init", "quickstart", cwd=tmp_path)
    call(scripts / "cosim", "run", cwd=tmp_path)
    summary = json.loads((tmp_path / "quickstart/results/summary.json").read_text("utf-8"))
    assert (summary["verdict"], summary["steps"]) == ("pass", 8760)
