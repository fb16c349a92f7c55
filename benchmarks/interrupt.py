"""Press Ctrl-C at several moments of the manual's first study on epri-ckt5, and time the exit.

    python benchmarks/interrupt.py

It does not run on Windows. Exits 1 if a target is missed.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from first_study import write_study
from public_data import master_of
from timing import timed_run

MOST_SECONDS, INTERRUPTED = 2.0, 130
SHARES = (0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75)  # of a whole run


def stops_in_s(study: Path, output: Path, after_s: float) -> float | None:
    """None if the run had already ended."""
    call = [sys.executable, "-m", "cosim", "run", study, "-o", output, "--workers", "2", "--quiet"]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(call, stdout=quiet, stderr=quiet, start_new_session=True) as process:
        time.sleep(after_s)
        if process.poll() is not None:
            return None
        pressed = time.perf_counter()
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        if process.wait() not in (INTERRUPTED, -signal.SIGINT):
            sys.exit(f"After Ctrl-C at {after_s:.0f} s, the status was {process.returncode}.")
        return time.perf_counter() - pressed


def main() -> None:
    print("| Ctrl-C after, s | Stops in, s |\n|---|---|")
    found = []
    with tempfile.TemporaryDirectory() as scratch:
        study = write_study(master_of("epri-ckt5"), Path(scratch))
        whole_s = timed_run(study, study.with_name("whole")).seconds
        for k, share in enumerate(SHARES):
            if (seconds := stops_in_s(study, study.with_name(str(k)), share * whole_s)) is not None:
                print(f"| {share * whole_s:.0f} | {seconds:.1f} |", flush=True)
                found.append(seconds)
    if max(found) > MOST_SECONDS:
        sys.exit("Missed: the time to stop")


if __name__ == "__main__":
    main()
