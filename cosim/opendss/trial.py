"""Solve single steps with trial units, whose power changes without an edit to the circuit."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from cosim.model.arrays import Complexes, Floats
from cosim.model.connection import Connection
from cosim.model.design import Design
from cosim.opendss.engine import activate, each
from cosim.opendss.model import Circuit, build_overlay
from cosim.opendss.stepping import Stepper, stepper
from cosim.opendss.syntax import number, quoted
from cosim.opendss.translate import CONSTANT_POWER, wiring

_MOST_CONTROL_ROUNDS = 500
_MOST_RETURNS = 3  # to one set of taps; after that the controls are hunting
_REUSE_SYMBOLIC_FACTORS = 2
_STORE_MEMORY = ("kWhStored", "%Charge", "%Discharge", "State")


@dataclass(frozen=True)
class Starts:
    """Where the baseline has the feeder's controls at each step."""

    states: Floats
    stores: Sequence[Sequence[str]] = ()  # commands that put the feeder's own storage there


def store_commands(circuit: Circuit) -> list[list[str]]:
    """For `Starts.stores`. Storage has to be followed through the whole horizon."""
    with stepper(circuit, build_overlay(circuit, Design())) as run:
        names = [name for name in circuit.feeder.remembers if name.startswith("Storage.")]

        def memory(name: str) -> str:
            activate(run.dss, name)
            words = (f"{key}={run.dss.Properties.Value(key)}" for key in _STORE_MEMORY)
            return f"Edit {quoted(name)} {' '.join(words)}"

        def dispatch(name: str) -> str:
            activate(run.dss, name)
            if run.dss.Properties.Value("DispMode").lower() != "external":
                return ""
            return f" kW={number(-run.dss.CktElement.TotalPowers()[0])}"

        found = []
        for step in range(circuit.profiles.horizon.steps):
            before = [memory(name) for name in names]
            run.solve(step)
            found.append([own + dispatch(name) for own, name in zip(before, names, strict=True)])
    return found


@contextmanager
def trials(
    circuit: Circuit, starts: Starts, connections: Sequence[Connection], frozen: bool
) -> Iterator["Trials"]:
    """With `frozen`, taps and capacitors stay where each step starts them."""
    overlay, base = (
        build_overlay(circuit, Design()),
        number(1 / circuit.feeder.generation_multiplier),
    )
    names = [f"{circuit.prefix}_trial{i}" for i in range(len(connections))]
    script = "".join(
        f"New LoadShape.{name} npts=1 interval=1 mult=[0] qmult=[0]\n"
        f"New Generator.{name} {wiring(connection)} kW={base} kvar={base} {CONSTANT_POWER} "
        f"yearly={name}\n"
        for name, connection in zip(names, connections, strict=True)
    )
    with stepper(circuit, replace(overlay, files=overlay.with_script(script))) as run:
        run.solve(0)  # as in a time series, since the engine keeps this step's load admittances
        # A StorageController would take up the units' power at every step, and never fill.
        for kind in ("StorageController", *("RegControl", "CapControl") * frozen):
            for name in list(each(run.dss, kind)):
                run.dss.Text.Command(f"Disable {quoted(name)}")
        # A moved tap then costs half as much. The option outlives the circuit.
        run.dss.YMatrix.SolverOptions(_REUSE_SYMBOLIC_FACTORS)
        try:
            yield Trials(run, starts, names)
        finally:
            run.dss.YMatrix.SolverOptions(0)


class Trials:
    """`kva` is what each unit injects: the units' shapes point into that array."""

    def __init__(self, run: Stepper, starts: Starts, shapes: Sequence[str]) -> None:
        self.run, self._starts = run, starts
        self.kva: Complexes = np.zeros(len(shapes), dtype=complex)
        self.power_flows = 0
        self.hunting: str | None = None  # the control that kept the last step from solving
        self._has_switched = bool(run.feeder.switched_capacitors)
        dss, ffi = run.dss, run.dss.dss_ffi
        for i, shape in enumerate(shapes):
            dss.LoadShape.Name(shape)
            kw, kvar = (ffi.cast("void*", self.kva.ctypes.data + 16 * i + at) for at in (0, 8))
            dss.dss_lib.LoadShapes_Set_Points(1, ffi.NULL, kw, kvar, True, False, 1)

    def solve(self, step: int, flow: Callable[[], bool]) -> bool:
        """Start a step as the baseline has it, and let the controls settle.

        This is the engine's own control loop, with `flow` in the place of its power flow.
        """
        run, solution = self.run, self.run.dss.Solution
        if self._has_switched:
            # CapControl remembers when it last opened, and would wait out its dead time.
            run.dss.Text.Command("Reset Controls")
            run.state, self._has_switched = run.read_state(), False
        self.hunting = None
        run.restore(self._starts.states[step])
        for command in self._starts.stores[step] if self._starts.stores else ():
            run.dss.Text.Command(command)
        run.set_clock(step)
        solution.InitSnap()
        visits: Counter[bytes] = Counter()
        for count in range(1, _MOST_CONTROL_ROUNDS):
            solution.ControlIterations(count)
            if not flow():
                break
            solution.CheckControls()
            if solution.ControlActionsDone():
                return True
            before, run.state = run.state, run.read_state()
            moved = (before != run.state).nonzero()[0].tolist()
            self._has_switched |= bool(moved) and moved[-1] >= len(run.feeder.regulators)
            visits[run.state.tobytes()] += bool(moved)
            if visits[run.state.tobytes()] > _MOST_RETURNS:
                names = (*(r.name for r in run.feeder.regulators), *run.feeder.switched_capacitors)
                self.hunting = names[moved[0]]
                break
        run.recover(self._starts.states[step])
        return False

    def flow(self) -> bool:
        """One power flow at the present `kva`, with every control standing still."""
        dss = self.run.dss
        self.power_flows += 1
        dss.YMatrix.LoadsNeedUpdating(True)
        try:
            dss.Solution.SolveNoControl()
        except dss.DSSException:
            return False
        if dss.Solution.Converged() and np.isfinite(self.run.volts()).all():
            return True
        dss.YMatrix.SolutionInitialized(False)
        return False
