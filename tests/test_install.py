"""An install outside the checkout carries its examples."""

import json
import shutil
import subprocess
import sys

import pytest
from support import ROOT


def call(*arguments, cwd):
    subprocess.run([str(argument) for argument in arguments], cwd=cwd, check=True, timeout=900)


@pytest.mark.slow
@pytest.mark.parametrize(("source", "command"), [("wheel", "run"), ("git", "validate")])
def test_the_quickstart_runs_from_an_install(tmp_path, source, command):
    call(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    scripts = tmp_path / "venv" / ("Scripts" if sys.platform == "win32" else "bin")
    wanted = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        call(scripts / "pip", "wheel", "--quiet", "--no-deps", ROOT, cwd=tmp_path)
        (wanted,) = tmp_path.glob("dss_cosim-*.whl")
    # uv takes a fifth of pip's time.
    by_uv = ["uv", "pip", "install", "--python", scripts / "python"]
    installer = by_uv if shutil.which("uv") else [scripts / "pip", "install"]
    call(*installer, "--quiet", wanted, cwd=tmp_path)
    call(scripts / "cosim", "init", "quickstart", cwd=tmp_path)
    call(scripts / "cosim", command, "-o", "results", cwd=tmp_path)
    summary = json.loads((tmp_path / "results/summary.json").read_text("utf-8"))
    assert (summary["verdict"], summary["steps"]) == ("pass", 8760)
