"""Load a private copy of a feeder once, and describe it as plain values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim.model.errors import InputError, Note
from cosim.model.feeder import Bus, Feeder, Meters
from cosim.opendss import controls, wiring
from cosim.opendss.buses import SortedNodes, customer_meters, sort_nodes
from cosim.opendss.engine import MASTER, Engine, ScriptError, compiled, each, engine, node_vector
from cosim.opendss.no_load import solve_no_load
from cosim.opendss.own_shapes import OwnShapes, read_own_shapes
from cosim.opendss.private_copy import PrivateCopy, copy_model
from cosim.opendss.ratings import read_branches
from cosim.opendss.syntax import array, number, quoted

FEEDER_SCRIPT = "feeder.dss"
# A frequency outlives Clear, so each load starts by setting the engine's own default.
OPENING = ("Clear", "Set DefaultBaseFrequency=60", f"Redirect {FEEDER_SCRIPT}")
_COUNTED = (
    *("Line", "Transformer", "AutoTrans", "Capacitor", "Reactor", "Vsource"),
    *wiring.CONVERTERS,
    *controls.CONTROLS,
    *controls.PROTECTION,
)


@dataclass(frozen=True)
class Snapshot:
    """One solution of the feeder as its master leaves it."""

    solved: bool
    source_kw: float
    losses_kw: float
    voltage_pu: np.ndarray


@dataclass(frozen=True)
class LoadedFeeder:
    feeder: Feeder
    files: Mapping[str, bytes]  # the private copy
    repairs: tuple[str, ...]  # commands to run after it
    own: OwnShapes
    hashes: Mapping[str, str]
    snapshot: Snapshot


def describe(master: Path, place: str, voltage_bases_kv: Sequence[float] = ()) -> LoadedFeeder:
    """Runs the user's model, so call it through `load_feeder`, which survives a crash."""
    copy = copy_model(master, place, engine())
    files = {FEEDER_SCRIPT: "\n".join([*copy.lines, ""]).encode(), **copy.data}
    try:
        with compiled({MASTER: "\n".join(OPENING).encode(), **files}) as dss:
            if not dss.Basic.NumCircuits():
                raise InputError(
                    master.name, "it defines no circuit. Name the file that has `New Circuit`."
                )
            return _describe(dss, master.name, copy, files, voltage_bases_kv)
    except ScriptError as error:
        known = error.file == FEEDER_SCRIPT and 0 < error.line <= len(copy.origins)
        where = copy.origins[error.line - 1] if known else master.name
        raise InputError(where, f"OpenDSS says: {error.reason} Correct this line.") from None
    except engine().DSSException as error:
        reason = ScriptError(str(error)).reason
        raise InputError(master.name, f"OpenDSS says: {reason} Correct the model.") from None


def _describe(
    dss: Engine, name: str, copy: PrivateCopy, files: Mapping[str, bytes], bases_kv: Sequence[float]
) -> LoadedFeeder:
    repairs, notes = _control_repairs(dss)
    notes += _multiplier_notes(dss)
    if dss.Solution.GenMult() == 0:
        # The design's generators make up for genmult, which they cannot for 0.
        scaled = [n for n in each(dss, "Generator") if dss.Properties.Value("Status") != "Fixed"]
        repairs += [*(f"Edit {quoted(name)} kW=0 kvar=0" for name in scaled), "Set genmult=1"]
    if bases_kv:
        repairs += [f"Set voltagebases={array(bases_kv)}", "CalcVoltageBases"]
    for command in [*repairs, "MakeBusList", "Set mode=snapshot controlmode=static"]:
        dss.Text.Command(command)
    solved = _solve_snapshot(dss)
    volts = node_vector(dss, dss.YMatrix.VVector()).copy()
    source_kw, losses_kw = -dss.Circuit.TotalPower()[0], dss.Circuit.Losses()[0] / 1000

    node_names = tuple(node.lower() for node in dss.Circuit.YNodeOrder())
    deliveries, conductors = wiring.deliveries(dss)
    sources, loads = wiring.elements(dss, "Vsource", "BasekV"), wiring.elements(dss, "Load", "kV")
    branches, rating_notes = read_branches(dss, deliveries, conductors)
    own = read_own_shapes(dss, copy.shapes)
    declared_base_v = _declared_bases_v(dss)
    node_index = {node: i for i, node in enumerate(node_names, start=1)}
    counts = {kind: len(list(each(dss, kind))) for kind in _COUNTED}
    load_kw = sum(float(dss.Properties.Value("kW")) for _ in each(dss, "Load"))
    regulators = controls.read_regulators(dss, deliveries, node_index)
    capacitors, remembers = controls.switched_capacitors(dss), controls.remembering(dss)
    reads_clock = controls.reads_clock(dss)

    no_load = solve_no_load(dss, node_names)
    if not np.isfinite(no_load.volts).all():
        raise InputError(
            name,
            "the voltages are not numbers even without load. Look for an element with zero "
            "impedance or rating, or a part that is connected to nothing.",
        )
    nodes = sort_nodes(node_names, declared_base_v, deliveries, sources, loads, no_load)
    if not any(bus.phases for bus in nodes.buses.values()):
        raise InputError(
            name,
            "every voltage is zero. Check that the source is enabled and has the circuit's "
            "frequency: `Set DefaultBaseFrequency=50` must come before `New Circuit`.",
        )
    meters = customer_meters(nodes.buses.values())
    rebased = [b for b in nodes.buses.values() if b.phases and b.base_v != declared_base_v[b.name]]
    repairs += [f"SetkVBase bus={quoted(b.name)} kVLN={number(b.base_v / 1000)}" for b in rebased]
    notes += _node_notes(nodes, node_names, rebased, loads, meters, no_load.volts)
    feeder = Feeder(
        name=dss.Circuit.Name(),
        frequency_hz=dss.Solution.Frequency(),
        node_names=node_names,
        buses=nodes.buses,
        meters=meters,
        branches=branches,
        regulators=regulators,
        switched_capacitors=capacitors,
        sources=tuple(source.name for source in sources),
        source_buses=tuple(node_names[s.nodes.max() - 1].rpartition(".")[0] for s in sources),
        load_kw=load_kw,
        counts={kind: count for kind, count in counts.items() if count},
        neutral_nodes=tuple(node_names[i - 1] for i in np.flatnonzero(nodes.neutral)),
        dead_nodes=tuple(node_names[i - 1] for i in np.flatnonzero(nodes.dead)),
        meshed=nodes.meshed,
        remembers=remembers,
        reads_clock=reads_clock,
        generation_multiplier=dss.Solution.GenMult(),
        notes=(*copy.notes, *notes, *rating_notes, *own.notes),
    )
    snapshot = Snapshot(solved, source_kw, losses_kw, meters.read_pu(volts))
    return LoadedFeeder(feeder, files, tuple(repairs), own, copy.hashes, snapshot)


def _control_repairs(dss: Engine) -> tuple[list[str], list[Note]]:
    """Commands that make the feeder's controls fit for a study, and what to tell the user."""
    off = [name for kind in controls.PROTECTION for name in each(dss, kind)]
    notes = [Note("assumption", "Protection is not assessed, and never trips", tuple(off))]
    mode = int(dss.Solution.ControlMode())
    own = tuple(name for kind in controls.CONTROLS for name in each(dss, kind))
    if mode < 0:
        # The design's inverters need controls on, so the feeder's own are stopped one by one.
        off += own
        notes.append(Note("assumption", "The master turns controls off, so these stay put", own))
    elif mode > 0:
        notes.append(Note("assumption", "Controls settle within each step, without delays", own))
    dss.Solution.BuildYMatrix(2, True)
    commands = []
    for name, units in controls.capturing_everything(dss).items():
        if units and name not in off:
            commands.append(f"Edit {quoted(name)} DERList=[{' '.join(map(quoted, units))}]")
        elif name not in off:
            off.append(name)
    commands += [f"Disable {quoted(name)}" for name in off]
    return commands, [note for note in notes if note.elements]


def _solve_snapshot(dss: Engine) -> bool:
    dss.Text.Command("Set maxiterations=100 maxcontroliter=500 tolerance=1e-6")
    try:
        dss.Text.Command("Solve")
    except dss.DSSException as error:
        if error.args[0] != 485:  # anything but controls that never settle is a broken model
            raise
        return False
    return bool(dss.Solution.Converged())


def _declared_bases_v(dss: Engine) -> dict[str, float]:
    bases = {}
    for i, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(i)
        bases[name.lower()] = 1000 * dss.Bus.kVBase()
    return bases


def _node_notes(
    nodes: SortedNodes,
    node_names: Sequence[str],
    rebased: Sequence[Bus],
    loads: Sequence[wiring.Element],
    meters: Meters,
    no_load_v: np.ndarray,
) -> list[Note]:
    unserved = [load for load in loads if nodes.dead[load.nodes].any()]
    misfits = []
    for load in loads:
        bus = nodes.buses[node_names[load.nodes.max() - 1].rpartition(".")[0]]
        across = [n for n in bus.phases if bus.index[n] in load.nodes]
        if across and not nodes.dead[load.nodes].any():
            ends = across if len(across) == 2 and load.phases == 1 else [across[0], bus.neutral]
            fits = (
                [bus.nominal_v(*ends)]
                if load.phases == 1
                else [bus.base_v * 3**0.5, bus.base_v * 2]
            )
            if all(abs(1000 * load.rated_kv[0] / volts - 1) > 0.06 for volts in fits):
                misfits.append(load.name)
    odd = np.flatnonzero(np.abs(meters.read_pu(no_load_v) - 1) > 0.25)
    notes = [
        Note(
            "repair",
            "Voltage bases were missing or did not fit, and come from the source and transformer "
            "ratings; set feeder.voltage_bases_kv if the nominal voltages differ",
            tuple(f"{bus.name} at {bus.base_v:.5g} V to neutral" for bus in rebased),
        ),
        Note("suspicion", "Loads are not served", tuple(load.name for load in unserved)),
        Note("suspicion", "Loads have a kV that does not fit their bus", tuple(misfits)),
        Note(
            "suspicion",
            "Voltages are over 25 % from nominal even without load",
            tuple(meters.names[i] for i in odd),
        ),
        Note(
            "assumption",
            "De-energised nodes are left out of the verdict",
            tuple(node_names[i - 1] for i in np.flatnonzero(nodes.dead).tolist()),
        ),
    ]
    return [note for note in notes if note.elements]


def _multiplier_notes(dss: Engine) -> list[Note]:
    solution = dss.Solution
    settings = (
        ("loadmult", solution.LoadMult(), 1),
        ("genmult", solution.GenMult(), 1),
        ("year", solution.Year(), 0),
    )
    kept = tuple(f"{name}={value:g}" for name, value, plain in settings if value != plain)
    return (
        [Note("assumption", "The master's scaling and growth stay in force", kept)] if kept else []
    )
