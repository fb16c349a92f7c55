"""Take the community-zne study with transformer and voltage limits through the whole loop.

    python benchmarks/community.py [--against CHECKOUT]

CHECKOUT holds the release 9a01f2f, which then runs the same study. Exits 1 if a target is missed.
Memory is that of all processes together.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from replay import broken_limits
from timing import timed_run

import cosim

MOST_SECONDS, MOST_MB, MOST_GAP, MOST_BUILD_SHARE, FEWEST_STEPS = 900, 4000, 0.004, 0.25, 864
LEAST_GAIN = 2.5
PUBLISHED_SOLVE_S = 70 * 60  # the fastest with voltage limits in Novoa (2020), on 20 cores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", type=Path)
    release = parser.parse_args().against
    with tempfile.TemporaryDirectory() as scratch:
        study = cosim.init("community-zne", scratch).with_name("voltage.toml")
        cost = timed_run(study, Path(scratch) / "results")
        results = cosim.open_results(Path(scratch) / "results")
        rounds, summary, broken = results.rounds, results.summary, broken_limits(results)
        gain = LEAST_GAIN
        if release:
            release_s = timed_run(study, Path(scratch) / "release", source=release).seconds
            gain = release_s / cost.seconds
            print(f"The release takes {release_s:.0f} s, which is {gain:.2f} times as long.")
    # Workers build their months side by side, so this overstates the share of the wall time.
    build_share = rounds["build_s"].sum() / cost.seconds
    print(
        "| Verdict | Rounds | Sizing steps | Run, s | Of the published solve | Building | Gap "
        "| Peak MB |\n" + "|---" * 8 + "|\n"
        f"| {results.verdict} | {len(rounds)} | {rounds['sizing_steps'].max()} "
        f"| {cost.seconds:.0f} | {cost.seconds / PUBLISHED_SOLVE_S:.0%} | {build_share:.0%} "
        f"| {summary['mip_gap']:.2%} | {cost.total_mb:.0f} |"
    )
    met = {
        "passes": results.passed and summary["violation_hours"] == 0,
        f"replay {broken[:3]}": not broken,
        "steps": rounds["sizing_steps"].min() >= FEWEST_STEPS,
        "time": cost.seconds < MOST_SECONDS,
        "against the release": gain >= LEAST_GAIN,
        "memory": cost.total_mb < MOST_MB,
        "gap": summary["mip_gap"] <= MOST_GAP,
        "building": build_share < MOST_BUILD_SHARE,
    }
    if missed := [target for target, is_met in met.items() if not is_met]:
        sys.exit(f"Missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
