"""The comparisons that the manual runs as scripts, without pytest's import path."""

import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("name", ["agreement", "condition_cases", "upgrade_cases"])
def test_a_comparison_runs_as_a_script(name):
    call = [sys.executable, f"tests/{name}.py", "0", "1"]
    done = subprocess.run(call, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1].startswith("1 ")
