"""Time the genetic search of wind-solar-35: 15 individuals, 50 generations, 672 hours.

    python benchmarks/genetic.py

Exits 1 if a target is missed.
"""

import sys
import tempfile
from pathlib import Path

from timing import timed_run

import cosim

MOST_SECONDS, PUBLISHED_S = 120, 134.6 * 60


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        cost = timed_run(cosim.init("wind-solar-35", scratch), Path(scratch) / "results")
        results = cosim.open_results(Path(scratch) / "results")
        summary, units = results.summary, results.design
    built = " and ".join(f"{row.units} of {row.model}" for row in units.itertuples())
    reverse_h = max(phase["hours"] for phase in summary["reverse_flow"].values())
    print(
        f"{results.verdict}: {built}, {reverse_h:g} h of reverse flow, "
        f"net present cost {summary['net_present_cost']:,.0f}\n"
        f"{summary['evaluations']} designs of {summary['steps']} steps in {cost.seconds:.0f} s, "
        f"{PUBLISHED_S / cost.seconds:.0f} times faster than published"
    )
    if not (results.passed and summary["evaluations"] == 750 and cost.seconds < MOST_SECONDS):
        sys.exit("Missed the target.")


if __name__ == "__main__":
    main()
