"""Set cosim beside plain OpenDSS on random studies.

python tests/agreement.py FIRST_SEED COUNT
"""

import sys
import tempfile
import tomllib
from collections import Counter
from functools import partial
from pathlib import Path

from plain_judge import judge
from random_studies import write_study

import cosim
from cosim.simulate.cluster import connected

EXTREMES = {
    "voltage_max": ("voltage_max_pu", 1, 3e-4),
    "voltage_min": ("voltage_min_pu", -1, 3e-4),
    "line_loading": ("line_loading_max", 1, 3e-3),
    "transformer_loading": ("transformer_loading_max", 1, 3e-3),
}


def compare(seed, folder, client):
    """Returns what disagrees, and words that say what was compared."""
    study, design, bus = write_study(seed, folder)
    options = {"client": client, "report": False, "output": folder / "out"}
    validate = partial(cosim.validate, study, margins=False, **options)
    summary, (verdict, extremes) = validate(design).summary, judge(folder, design)
    faults, compared = [], [f"verdict {verdict or 'open'}"]
    if verdict not in (None, summary["verdict"]):
        faults.append(
            f"cosim says {summary['verdict']}, plain OpenDSS {verdict}: {summary['reason']}"
        )
    for name, (key, sign, within) in EXTREMES.items() if extremes else ():
        if summary["verdict"] != "unsolved" and abs(summary[key] - sign * extremes[name]) > within:
            faults.append(
                f"{key} is {summary[key]:.5f}, and {sign * extremes[name]:.5f} in plain OpenDSS"
            )
    if seed % 2:
        return faults, compared
    found = cosim.hosting_capacity(study, **options).hosting
    if found.empty or not (kw := found["hosting_kw"][0]):
        return faults, [*compared, "capacity none"]
    control = tomllib.loads(study.read_text("utf-8"))["hosting"]["control"]

    def at(share):
        design.write_text(f"name,kind,bus,kw,control\nnew,pv,{bus},{share * kw},{control}\n")
        return design

    if not validate(at(0.99)).passed:
        faults.append(f"validate fails 99 % of {kw} kW")
    if judge(folder, design)[0] not in (None, "pass"):
        faults.append(f"plain OpenDSS fails 99 % of {kw} kW")
    if (
        found["limit"][0] not in ("max_kw", "unsolved")
        and judge(folder, at(1.002 + 0.01 / kw))[0] == "pass"
    ):
        faults.append(f"plain OpenDSS passes the size above {kw} kW")
    return faults, [*compared, "capacity"]


def main(first, count):
    counts = Counter()
    with connected(None, 1, None) as client:
        for seed in range(first, first + count):
            with tempfile.TemporaryDirectory() as folder:
                try:
                    faults, compared = compare(seed, Path(folder), client)
                except cosim.CosimError as error:
                    faults, compared = [repr(error)], []
            counts.update([*compared, *["disagreements"] * bool(faults)])
            for fault in faults:
                print(f"seed {seed}: {fault}", flush=True)
    print(f"{count} studies: {dict(sorted(counts.items()))}")
    return bool(counts["disagreements"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
