"""Commands that make a loaded feeder fit for a study. Each is applied, and kept for the export."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import cycle

from cosim.model.errors import InputError, Note, NoteKind, some
from cosim.opendss.engine import Engine, activate, each, option, was_given
from cosim.opendss.reader import controls
from cosim.opendss.reader.feeder_shapes import FOLLOWS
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
        self.note("assumption", why, names)

    def note(self, kind: NoteKind, message: str, names: Collection[str]) -> None:
        """Unless there is nothing to name."""
        if names:
            self.notes.append(Note(kind, message, tuple(names)))


def repair(dss: Engine, master_name: str, mode: str) -> Repairs:
    """`mode` is the kind of time series that the master asks for, if any."""
    _refuse_duplicates(dss, master_name)
    repairs = Repairs(dss)
    _hold_protection(repairs)
    _hold_switches(repairs)
    _follow_daily_shapes(repairs, mode)
    _check_exempt_loads(repairs, master_name, mode == "daily")
    _free_controls(repairs)
    _pin_controls(repairs)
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


def _refuse_duplicates(dss: Engine, master_name: str) -> None:
    counts = Counter(dss.Circuit.AllElementNames() if dss.Settings.AllowDuplicates() else ())
    if twice := [name for name, count in counts.items() if count > 1]:
        raise InputError(
            master_name,
            f"under AllowDuplicates, several elements share a name ({some(twice)}), so their "
            "results cannot be told apart. Give each a name of its own.",
        )


def _hold_protection(repairs: Repairs) -> None:
    """A time series starts each device in its normal state. One without that stays as it is."""
    dss, positions = repairs.dss, {}
    devices = [name for kind in controls.PROTECTION for name in each(dss, kind)]
    for name in devices:
        activate(dss, name)
        if was_given(dss, "Normal"):
            states = re.findall(r"\w+", dss.Properties.Value("Normal").lower())
            positions[name] = (_switched(dss), [state != "closed" for state in states])
    repairs.disable(devices, "Protective devices never trip in a time series")
    moved = [name for name, position in positions.items() if _put(repairs, *position)]
    message = "These start in their normal state, as in an OpenDSS time series, which moves them"
    repairs.note("assumption", message, moved)


def _hold_switches(repairs: Repairs) -> None:
    """A change of mode resets each SwtControl to its normal state, closing ties left open."""
    dss = repairs.dss
    switches = {name: _switched(dss) for name in each(dss, "SwtControl")}
    if switches:
        solve_snapshot(dss)  # lets pending actions happen
    left_open = {name: _open_phases(dss, switched) for name, switched in switches.items()}
    # Only a reset shows the normal state: the property gives the last action.
    for name in [n for n in each(dss, "SwtControl") if dss.Properties.Value("Lock") == "No"]:
        dss.Text.Command(f"Edit {quoted(name)} Reset=yes")
    message = "Switches stay open if they are normally open, or the master leaves them so"
    repairs.disable(list(switches), message)
    for name, switched in switches.items():
        _put(repairs, switched, list(map(max, left_open[name], _open_phases(dss, switched))))


def _switched(dss: Engine) -> tuple[str, int]:
    """The element and the terminal that the active control opens."""
    return dss.Properties.Value("SwitchedObj"), int(dss.Properties.Value("SwitchedTerm"))


def _open_phases(dss: Engine, switched: tuple[str, int]) -> list[bool]:
    activate(dss, switched[0])
    phases = range(1, dss.CktElement.NumPhases() + 1)
    return [bool(dss.CktElement.IsOpen(switched[1], phase)) for phase in phases]


def _put(repairs: Repairs, switched: tuple[str, int], is_open: list[bool]) -> bool:
    """One position stands for all phases. Returns whether any phase moved."""
    before, (element, terminal) = _open_phases(repairs.dss, switched), switched
    for phase, opens in zip(range(1, len(before) + 1), cycle(is_open)):
        repairs.apply(f"{'Open' if opens else 'Close'} {quoted(element)} {terminal} {phase}")
    return _open_phases(repairs.dss, switched) != before


def _follow_daily_shapes(repairs: Repairs, mode: str) -> None:
    """A study runs in yearly mode, where the engine goes by other settings than in daily mode."""
    dss, value = repairs.dss, repairs.dss.Properties.Value
    flat_out, stale, overruled = {}, {}, []
    for kind in (kind for kind, properties in FOLLOWS.items() if "Daily" in properties):
        for name in each(dss, kind):
            yearly, daily = value("Yearly"), value("Daily")
            if not daily or yearly.lower() == daily.lower():
                continue
            command = f"Edit {quoted(name)} yearly={quoted(daily)}"
            if not yearly:
                if kind == "Generator":  # every other class falls back on its daily shape
                    flat_out[name] = command
            elif was_given(dss, "Yearly"):
                overruled += [name] * (mode == "daily")
            elif mode != "yearly":  # the engine has copied an earlier daily shape there
                stale[name] = command
    default = option(dss, "defaultdaily")
    if mode != "yearly" and option(dss, "defaultyearly") == "default" != default:
        stale["defaultdaily"] = f"Set defaultyearly={quoted(default)}"
    repairs.apply(*flat_out.values(), *stale.values())
    ignored = "which OpenDSS would ignore in yearly mode"
    repairs.note("repair", f"Generators follow their daily shape, {ignored}", flat_out)
    repairs.note("repair", f"These follow their latest daily shape, {ignored}", stale)
    message = "The master is in daily mode, but these have a yearly shape, and follow that"
    repairs.note("assumption", message, overruled)


def _check_exempt_loads(repairs: Repairs, master_name: str, is_daily_mode: bool) -> None:
    dss = repairs.dss
    if dss.Solution.LoadMult() == 1:
        return
    exempt = [n for n in each(dss, "Load") if dss.Properties.Value("Status").lower() == "exempt"]
    if exempt and is_daily_mode:
        raise InputError(
            master_name,
            f"loads with status=exempt ({some(exempt)}) escape loadmult in the master's daily "
            "mode, but not in the yearly mode of a study. Set loadmult=1, and scale the other "
            "loads' kW instead.",
        )
    message = "Loads with status=exempt follow loadmult, as in OpenDSS's yearly mode"
    repairs.note("assumption", message, exempt)


def _free_controls(repairs: Repairs) -> None:
    dss = repairs.dss
    mode = int(dss.Solution.ControlMode())
    controlled = [name for kind in controls.CONTROLS for name in each(dss, kind)]
    if mode < 0:
        # The design's inverters need controls on, so the feeder's own are stopped one by one.
        repairs.disable(controlled, "The master turns controls off, so these stay put")
    elif mode > 0:
        repairs.note("assumption", "Controls settle within each step, without delays", controlled)
    dss.Text.Command("Set controlmode=static")


def _pin_controls(repairs: Repairs) -> None:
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
    listed = " ".join(quoted(name.partition(".")[2]) for name in each(dss, "Generator"))
    unlisted = [name for name in each(dss, "GenDispatcher") if not dss.Properties.Value("GenList")]
    if listed:
        repairs.apply(*(f"Edit {quoted(name)} GenList=[{listed}]" for name in unlisted))
    else:
        repairs.disable(unlisted, "Dispatchers with no generator to drive are off")


def _keep_scaling(repairs: Repairs) -> None:
    dss, solution = repairs.dss, repairs.dss.Solution
    settings = (
        ("loadmult", solution.LoadMult(), 1),
        ("genmult", solution.GenMult(), 1),
        ("year", solution.Year(), 0),
    )
    kept = [f"{name}={value:g}" for name, value, plain in settings if value != plain]
    repairs.note("assumption", "The master's scaling and growth stay", kept)
    if solution.GenMult() == 0:
        # The design's generators make up for genmult, which they cannot for 0.
        scaled = [n for n in each(dss, "Generator") if dss.Properties.Value("Status") != "Fixed"]
        repairs.apply(*(f"Edit {quoted(name)} kW=0 kvar=0" for name in scaled), "Set genmult=1")
