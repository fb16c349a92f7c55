"""The manual's first study on a generated feeder, and on one with ten times the buses.

    python benchmarks/scaling.py

Exits 1 if a target is missed.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from first_study import write_study
from timing import timed_run

import cosim

HOMES, MOST_GROWTH = (600, 6000), 14


def street_feeder(homes: int, more: str = "", reach: int = 3) -> str:
    """Four homes to a pole and its transformer. A pole hangs on one of the last `reach`."""
    rng = np.random.default_rng(0)
    lines = ["New Circuit.c bus1=p0 basekv=12.47 pu=1.02 MVAsc3=200 MVAsc1=190"]
    for pole in range(1, homes // 4 + 1):
        lines += [
            f"New Line.p{pole} bus1=p{rng.integers(max(pole - reach, 0), pole)} bus2=p{pole} "
            "r1=0.1 x1=0.15 r0=0.3 x0=0.5 c1=0 c0=0 normamps=300",
            f"New Transformer.t{pole} phases=1 buses=[p{pole}.{pole % 3 + 1} s{pole}.1] "
            "kvs=[7.2 0.24] kvas=[50 50] xhl=2 %loadloss=1.4",
        ]
        for home in (f"h{pole}_{k}" for k in range(4)):
            lines += [
                f"New Line.{home} phases=1 bus1=s{pole}.1 bus2={home}.1 normamps=200 "
                f"rmatrix=[{rng.uniform(0.02, 0.12):.3f}] xmatrix=[0.01] cmatrix=[0]",
                f"New Load.{home} phases=1 bus1={home}.1 kv=0.24 kw=3 pf=0.95",
            ]
    return "\n".join([*lines, more, "Set voltagebases=[12.47 0.4157]", "CalcVoltageBases"])


def main() -> None:
    costs = []
    print("| Buses | Sites | Verdict | kW | Stopped | Run, s | Peak MB |\n" + "|---" * 7 + "|")
    for homes in HOMES:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            (folder / "Master.dss").write_text(street_feeder(homes, reach=homes))
            cost = timed_run(write_study(folder / "Master.dss", folder), folder / "results")
            summary = cosim.open_results(folder / "results").summary
        costs.append((cost.seconds, cost.largest_mb))
        print(
            f"| {homes * 3 // 2 + 1:,} | {homes:,} | {summary['verdict']} "
            f"| {summary['installed_kw']:,.0f} | {summary['stop_reason']} | {cost.seconds:.0f} "
            f"| {cost.largest_mb:,.0f} |",
            flush=True,
        )
    time, memory = np.divide(costs[1], costs[0])
    print(f"{time:.1f} times the time, and {memory:.1f} times the memory.")
    if max(time, memory) > MOST_GROWTH:
        sys.exit("Missed: growth")


if __name__ == "__main__":
    main()
