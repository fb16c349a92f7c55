"""Assemble the model that is simulated. A verdict by InvControl exports the very same files."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from cosim.model.community import Customer
from cosim.model.connection import Connection
from cosim.model.design import Design
from cosim.model.errors import Note
from cosim.model.feeder import Feeder
from cosim.model.profiles import Profiles
from cosim.opendss.describe import FEEDER_SCRIPT, OPENING, LoadedFeeder
from cosim.opendss.engine import MASTER
from cosim.opendss.island import write_island
from cosim.opendss.loads import write_loads
from cosim.opendss.shapes import Script, clock_offset_steps, write_time
from cosim.opendss.translate import write_design

# InvControl's step factor, unless steep curves need a gentler one. The engine's automatic factor
# takes twice the iterations, and remembers earlier steps in a way that no chunk can restore.
USUAL_DAMPING = 0.5
_STUDY, _DESIGN = "study.dss", "design.dss"


@dataclass(frozen=True)
class Circuit:
    """The feeder on the study's horizon, before any design."""

    feeder: Feeder
    profiles: Profiles
    files: Mapping[str, bytes]
    prefix: str  # of every name that cosim adds
    notes: tuple[Note, ...]
    customers: tuple[Customer, ...] = ()  # whose demand is recorded

    @property
    def offset_steps(self) -> int:
        return clock_offset_steps(self.feeder, self.profiles.horizon)


@dataclass(frozen=True)
class Overlay:
    """What a design adds to a `Circuit`."""

    design: Design
    elements: tuple[str, ...]
    files: Mapping[str, bytes]
    is_fast: bool = False  # it has units on curves, and no InvControl for them

    def with_script(self, script: str) -> Mapping[str, bytes]:
        """Its files, with more commands after the design's."""
        return {**self.files, _DESIGN: self.files[_DESIGN] + script.encode()}


def build_circuit(
    loaded: LoadedFeeder,
    profiles: Profiles,
    constant_power_loads: bool,
    per_phase: bool = False,
    customers: tuple[Customer, ...] = (),
    grid_former: Connection | None = None,
    former_pu: float = 1.0,
) -> Circuit:
    """With a `grid_former`, the feeder is an island that is held up from there."""
    feeder = loaded.feeder
    if per_phase:
        feeder = replace(feeder, branches=feeder.branches_by_phase)
    # An exported model may come back as a feeder, with names of ours already in it.
    prefix, script_text = "cosim", b"".join(loaded.files[FEEDER_SCRIPT].lower().split())
    while f".{prefix}_".encode() in script_text:
        prefix += "x"
    script = Script(profiles.horizon.step_s, clock_offset_steps(feeder, profiles.horizon))
    script.lines += loaded.repairs
    notes = write_time(script, loaded.own, profiles, prefix)
    write_loads(script, feeder, loaded.own, profiles, prefix)
    if grid_former is not None:
        feeder = write_island(script, feeder, grid_former, former_pu, prefix)
    if constant_power_loads:
        script.lines.append("BatchEdit Load..* vminpu=0.6 vmaxpu=1.5")
        notes.append(Note("assumption", "Loads keep their own model from 0.6 to 1.5 pu"))
    if feeder.remembers:
        message = "The time series runs on one worker, because these carry state from step to step"
        notes.append(Note("assumption", message, feeder.remembers))
    files = {**loaded.files, **script.files, _STUDY: script.text()}
    return Circuit(feeder, profiles, files, prefix, (*feeder.notes, *notes), customers)


def with_design(circuit: Circuit, overlay: Overlay) -> Circuit:
    """The circuit with a design as part of the feeder, so that more can go on top."""
    own = {name: text for name, text in overlay.files.items() if name not in (MASTER, _DESIGN)}
    script = circuit.files[_STUDY] + overlay.files[_DESIGN]
    return replace(
        circuit,
        feeder=circuit.feeder.upgraded(overlay.design.upgrades),
        files={**circuit.files, **own, _STUDY: script},
        prefix=f"{circuit.prefix}_more",
    )


def fast_overlay(circuit: Circuit, design: Design) -> Overlay:
    """For a stepper only, which puts the units on their curves itself."""
    return build_overlay(circuit, design, None)


def build_overlay(
    circuit: Circuit, design: Design, damping: float | None = USUAL_DAMPING
) -> Overlay:
    horizon = circuit.profiles.horizon
    script = Script(horizon.step_s, circuit.offset_steps)
    elements = write_design(
        script, design, circuit.feeder, circuit.profiles, circuit.prefix, damping
    )
    hour, second = divmod(circuit.offset_steps * horizon.step_s, 3600)
    master = [
        f"! Solve replays {horizon.steps} steps of {horizon.step_s} s from {horizon.start}.",
        "! To step through them, Set number=1 and Solve once for each.",
        *OPENING,
        f"Redirect {_STUDY}",
        f"Redirect {_DESIGN}",
        # Setting the mode resets the step, the clock and the number, so it comes first.
        "Set mode=yearly",
        f"Set stepsize={horizon.step_s}s number={horizon.steps} hour={hour} sec={second}",
        f"Set controlmode=static maxcontroliter={min(round(250 / (damping or 0.5)), 5000)}",
        "Set maxiterations=100 tolerance=1e-6",
        "",
    ]
    files = {MASTER: "\n".join(master).encode(), _DESIGN: script.text(), **script.files}
    return Overlay(design, elements, files, damping is None and design.has_curves)
