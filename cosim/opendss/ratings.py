"""Which lines and transformers are rated, and for how much."""

import json
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cosim.model.arrays import Sparse
from cosim.model.errors import Note
from cosim.model.feeder import Branches
from cosim.opendss.engine import Engine, activate, numbers
from cosim.opendss.wiring import Delivery

_DEFAULT_AMPS = (400.0, 600.0)
_DEFAULT_KVA = 1000.0
# Older models draw a switch as a line of no length; a real cable can be a few centimetres long.
_SWITCH_OHMS = 1e-4
_CODED_SWITCH_OHMS = 2e-6


def read_branches(
    dss: Engine, deliveries: Sequence[Delivery], conductors: int
) -> tuple[Branches, list[Note]]:
    names: list[str] = []
    first_flow: list[int] = []
    lines: list[tuple[int, int, float]] = []
    windings: list[tuple[int, int, float]] = []
    defaults: list[str] = []
    unrated: list[str] = []
    flows = 0
    for element in deliveries:
        activate(dss, element.name)
        at = element.first_conductor + np.arange(element.nodes.size).reshape(element.nodes.shape)
        if element.has_windings:
            # The nameplate, not NormHkVA (110 %) or NormAmps (winding 1 only).
            kvas = numbers(dss.Properties.Value("kVAs"))
            if kvas[0] == _DEFAULT_KVA and not _was_given(dss, "kVA", "XfmrCode", "Like"):
                defaults.append(element.name)
            new = [[(c, 1e-3 / kva) for c in row] for row, kva in zip(at, kvas, strict=True)]
        elif element.kind == "Line":
            amps = dss.CktElement.NormalAmps()
            is_default = (amps, dss.CktElement.EmergAmps()) == _DEFAULT_AMPS
            if amps <= 0 or (is_default and _is_unrated_switch(dss, element)):
                unrated.append(element.name)
                continue
            defaults += [element.name] * is_default
            new = [[(c, 1 / amps)] for c in at.flat]
        else:
            continue
        names.append(element.name)
        first_flow.append(flows)
        entries = windings if element.has_windings else lines
        entries += [(flows + i, c, weight) for i, flow in enumerate(new) for c, weight in flow]
        flows += len(new)

    conductor_node = np.zeros(conductors, dtype=int)
    for element in deliveries:
        conductor_node[element.first_conductor :][: element.nodes.size] = element.nodes.flat
    branches = Branches(
        names=tuple(names),
        first_flow=np.array(first_flow, dtype=int),
        conductor_node=conductor_node,
        admittance=_admittance(deliveries, (conductors, dss.Circuit.NumNodes() + 1)),
        line_flows=_matrix(lines, (flows, conductors)),
        winding_flows=_matrix(windings, (flows, conductors)),
    )
    notes = [
        Note(
            "suspicion",
            "Ratings look like OpenDSS defaults (400 A, 1000 kVA), and are enforced as they stand",
            tuple(defaults),
        ),
        Note("assumption", "Unrated switches and lines never limit a design", tuple(unrated)),
    ]
    return branches, [note for note in notes if note.elements]


def _was_given(dss: Engine, *properties: str) -> bool:
    """Whether the script set any of these on the active element, as opposed to a default."""
    return not json.loads(dss.Element.ToJSON()).keys().isdisjoint(properties)


def _is_unrated_switch(dss: Engine, line: Delivery) -> bool:
    coded = _was_given(dss, "LineCode", "Geometry", "Spacing")
    ohms = 1 / np.abs(np.asarray(line.admittance)).max()
    is_short = ohms < (_CODED_SWITCH_OHMS if coded else _SWITCH_OHMS)
    # A line code hands down its own default of 400 A, which then looks as if it were given.
    is_unrated = coded or not _was_given(dss, "NormAmps")
    return is_unrated and (is_short or dss.Properties.Value("Switch") == "Yes")


def _matrix(entries: Sequence[tuple[int, int, float]], shape: tuple[int, int]) -> Sparse:
    rows, columns, values = np.array(entries, dtype=float).reshape(-1, 3).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=shape)


def _admittance(deliveries: Sequence[Delivery], shape: tuple[int, int]) -> Sparse:
    if not deliveries:
        return sparse.csr_array(shape, dtype=complex)
    rows = [
        np.repeat(e.first_conductor + np.arange(e.nodes.size), e.nodes.size) for e in deliveries
    ]
    columns = [np.tile(e.nodes.ravel(), e.nodes.size) for e in deliveries]
    values = [np.ravel(np.asarray(e.admittance)) for e in deliveries]
    return sparse.csr_array(
        (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), shape=shape
    )
