"""Commands that make a loaded feeder fit for a study. Each is applied, and kept for the export."""

from dataclasses import dataclass, field

from cosim.model.errors import InputError, Note
from cosim.opendss import controls
from cosim.opendss.engine import Engine, activate, each
from cosim.opendss.syntax import quoted


@dataclass
class Repairs:
    dss: Engine
    commands: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    def apply(self, *commands: str) -> None:
        for command in commands:
            self.dss.Text.Command(command)
        self.commands += commands

    def disable(self, names: list[str], why: str) -> None:
        self.apply(*(f"Disable {quoted(name)}" for name in names))
        self.notes += [Note("assumption", why, tuple(names))] if names else []


def repair(dss: Engine, master_name: str) -> Repairs:
    if dss.Settings.CktModel():
        raise InputError(
            master_name,
            "this is a positive-sequence model, in which a unit's phases have no meaning. "
            "Remove MakePosSeq or `Set cktmodel`, and use the multi-phase model.",
        )
    repairs = Repairs(dss)
    protection = [name for kind in controls.PROTECTION for name in each(dss, kind)]
    repairs.disable(protection, "Protection is not assessed, and never trips")
    _hold_switches(repairs)
    _free_controls(repairs)
    _pin_inverter_controls(repairs)
    _keep_scaling(repairs)
    if dss.Solution.LoadModel() != 1:
        repairs.apply("Set loadmodel=powerflow")
        message = "loadmodel=admittance is undone, since it would make the design an impedance too"
        repairs.notes.append(Note("repair", message))
    return repairs


def solve_snapshot(dss: Engine) -> bool:
    dss.Text.Command("Set maxiterations=100 maxcontroliter=500 tolerance=1e-6")
    try:
        dss.Text.Command("Solve")
    except dss.DSSException as error:
        if error.args[0] != 485:  # anything but controls that never settle is a broken model
            raise
        return False
    return bool(dss.Solution.Converged())


def _hold_switches(repairs: Repairs) -> None:
    """A change of mode resets each SwtControl to its normal state, closing ties left open."""
    dss = repairs.dss
    switches = {
        name: (dss.Properties.Value("SwitchedObj"), int(dss.Properties.Value("SwitchedTerm")))
        for name in each(dss, "SwtControl")
    }
    if switches:
        solve_snapshot(dss)  # lets pending actions happen
    repairs.disable(list(switches), "Switches stay as the master leaves them")
    for element, terminal in switches.values():
        activate(dss, element)
        conductors = range(1, dss.CktElement.NumPhases() + 1)
        verbs = ["Open" if dss.CktElement.IsOpen(terminal, c) else "Close" for c in conductors]
        repairs.apply(*(f"{v} {quoted(element)} {terminal} {c}" for c, v in enumerate(verbs, 1)))


def _free_controls(repairs: Repairs) -> None:
    dss = repairs.dss
    mode = int(dss.Solution.ControlMode())
    own = [name for kind in controls.CONTROLS for name in each(dss, kind)]
    if mode < 0:
        # The design's inverters need controls on, so the feeder's own are stopped one by one.
        repairs.disable(own, "The master turns controls off, so these stay put")
    elif mode > 0 and own:
        message = "Controls settle within each step, without delays"
        repairs.notes.append(Note("assumption", message, tuple(own)))
    dss.Text.Command("Set controlmode=static")


def _pin_inverter_controls(repairs: Repairs) -> None:
    """A control without a list takes every unit, and would take the design's too."""
    dss, idle = repairs.dss, []
    for kind, classes in (("InvControl", ("PVSystem", "Storage")), ("ExpControl", ("PVSystem",))):
        everything = [name for unit_class in classes for name in each(dss, unit_class)]
        for name in [name for name in each(dss, kind) if not controls.driven_units(dss)]:
            if everything:
                repairs.apply(f"Edit {quoted(name)} DERList=[{' '.join(map(quoted, everything))}]")
            else:
                idle.append(name)
    repairs.disable(idle, "Inverter controls with nothing to drive are off")


def _keep_scaling(repairs: Repairs) -> None:
    dss, solution = repairs.dss, repairs.dss.Solution
    settings = (
        ("loadmult", solution.LoadMult(), 1),
        ("genmult", solution.GenMult(), 1),
        ("year", solution.Year(), 0),
    )
    if kept := tuple(f"{name}={value:g}" for name, value, plain in settings if value != plain):
        repairs.notes.append(Note("assumption", "The master's scaling and growth stay", kept))
    if solution.GenMult() == 0:
        # The design's generators make up for genmult, which they cannot for 0.
        scaled = [n for n in each(dss, "Generator") if dss.Properties.Value("Status") != "Fixed"]
        repairs.apply(*(f"Edit {quoted(name)} kW=0 kvar=0" for name in scaled), "Set genmult=1")
