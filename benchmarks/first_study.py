"""Run the manual's first study on public feeders, and judge each design again in plain OpenDSS.

    python benchmarks/first_study.py [FEEDER ...]

Without names, it takes epri-ckt5 and every smaller feeder. Exits 1 if a target is missed.
"""

import argparse
import json
import re
import sys
import tempfile
from pathlib import Path

import pandas as pd
from hosting_studies import FEEDERS, ROOT, master_of
from replay import broken_limits
from timing import timed_run

import cosim

MOST_SECONDS, LARGEST = 600, "epri-ckt5"


def write_study(master: Path, folder: Path) -> Path:
    text = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/feeders.md").read_text("utf-8"), re.S)[0]
    text = text.replace('"feeder/Master.dss"', json.dumps(str(master.resolve())))
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return folder / "study.toml"


def measure(name: str, feeders: Path, folder: Path) -> list[str]:
    """Print one row, and return the targets that it misses."""
    folder.mkdir(parents=True)
    cost = timed_run(write_study(master_of(name, feeders), folder), folder / "results")
    results = cosim.open_results(folder / "results")
    summary, broken = results.summary, broken_limits(results)
    print(
        f"| {name} | {results.headroom['site'].nunique():,} | {results.verdict} "
        f"| {summary['installed_kw']:,.0f} | {summary['rounds']} | {summary['stop_reason']} "
        f"| {cost.seconds:.0f} | {cost.largest_mb:,.0f} | {len(broken)} |",
        flush=True,
    )
    met = {
        "passes": results.passed and summary["installed_kw"] > 0,
        "time": cost.seconds < MOST_SECONDS,
        f"replay {broken[:3]}": not broken,
    }
    return [f"{name}: {target}" for target, is_met in met.items() if not is_met]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--feeders", type=Path, default=FEEDERS)
    parser.add_argument("--keep", type=Path, help="a folder for the results")
    options = parser.parse_args()
    nodes = pd.read_csv(options.feeders / "index.csv", index_col="name")["nodes"].sort_values()
    print(
        "| Feeder | Sites | Verdict | kW | Rounds | Stopped | Run, s | Peak MB "
        "| Broken in plain OpenDSS |\n" + "|---" * 9 + "|"
    )
    missed = []
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.names or nodes.index[nodes <= nodes[LARGEST]]:
            missed += measure(name, options.feeders, (options.keep or Path(scratch)) / name)
    if missed:
        sys.exit(f"Missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
