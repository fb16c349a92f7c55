"""A new criterion, objective, DER kind or upgrade is one file and one entry in its registry.

Each is added to a copy of the package, and used from there.
"""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

# The file in tests/extensions, its package, and the entry after which it is registered.
EXTENSIONS = {
    "phase_export": ("criteria", "reverse_flow.REVERSE_POWER"),
    "energy": ("objectives", "cost.MIN_COST"),
    "hydro": ("model/der", "generator.GENERATOR"),
    "uprating": ("model/upgrades", "rephasing.REPHASING"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXTENSIONS)
def test_one_file_and_one_entry_are_enough(name, tmp_path):
    (package, last), examples = EXTENSIONS[name], ROOT / "tests/extensions"
    folder = shutil.copytree(ROOT / "cosim", tmp_path / "cosim") / package
    shutil.copy(examples / f"{name}.py", folder)
    registry = (folder / "__init__.py").read_text("utf-8")
    registry = registry.replace(last, f"{last}, {name}.{name.upper()}")
    registry = registry.replace("\nfrom", f"\nfrom . import {name}\nfrom", 1)
    (folder / "__init__.py").write_text(registry, "utf-8")
    paths = os.pathsep.join(map(str, [tmp_path, ROOT / "tests"]))
    done = subprocess.run(
        [sys.executable, "-P", examples / "uses.py", name],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        encoding="utf-8",
        timeout=300,
        check=False,
    )
    assert (done.returncode, done.stdout) == (0, f"{name} works\n"), done.stderr
