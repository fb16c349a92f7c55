"""The script that an engineer would write: step an exported model, and keep what cosim keeps.

    python benchmarks/plain_script.py results/dss/Master.dss [--tuned]

It is given every advantage that needs no method: NumPy arrays, bulk reads, no energy meters, no
baseline, and nothing written to disk. InvControl has the engine's own step factor, or with
`--tuned` the one that cosim chose. It prints the highest voltage, and the steps that failed.
"""

import sys
from collections.abc import Callable

import numpy as np
from dss import DSS, DSSException


def load(master: str) -> int:
    """Returns the number of steps."""
    DSS.AllowChangeDir = False
    DSS.Text.Command = f'Compile "{master}"'
    DSS.Text.Command = "Set SampleEnergyMeters=no"
    steps, DSS.ActiveCircuit.Solution.Number = DSS.ActiveCircuit.Solution.Number, 1
    return steps


def record(steps: int, solve: Callable[[], object]) -> None:
    circuit, kept, failed = DSS.ActiveCircuit, [], 0
    units = np.array([circuit.ActiveCktElement.Handle for _ in circuit.PVSystems], np.int32)
    for _ in range(steps):
        try:
            solve()
        except DSSException:
            failed += 1
        amps = np.abs(circuit.PDElements.AllCurrents.view(complex))
        powers = np.r_[circuit.ElementLosses(units), circuit.Losses, circuit.TotalPower]
        taps = [regulator.TapNumber for regulator in circuit.RegControls]
        kept.append([np.float32(own) for own in (circuit.AllBusVmagPu, amps, powers, taps)])
    print(max(row[0].max() for row in kept), failed)


def solve() -> None:
    DSS.Text.Command = "Solve"


if __name__ == "__main__":
    count = load(sys.argv[1])
    if "--tuned" not in sys.argv:
        DSS.Text.Command = "BatchEdit InvControl..* deltaQ_factor=-1 deltaP_factor=-1"
    record(count, solve)
