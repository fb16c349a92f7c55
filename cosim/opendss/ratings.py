"""Which lines and transformers are rated, and for how much."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.model.arrays import Ints, Sparse
from cosim.model.errors import Note
from cosim.model.feeder import Branches
from cosim.opendss.engine import Engine, activate, numbers
from cosim.opendss.wiring import Delivery

_DEFAULT_AMPS = (400.0, 600.0)
_DEFAULT_KVA = 1000.0
# Older models draw a switch as a line of no length; a real cable can be a few centimetres long.
_SWITCH_OHMS = 1e-4
_CODED_SWITCH_OHMS = 2e-6


Flow = list[tuple[int, float]]  # (conductor, weight)


@dataclass(frozen=True)
class Ratings:
    """`by_phase` also holds each phase, and each half of a centre tap, to its share."""

    by_winding: Branches
    by_phase: Branches
    winding_kvas: dict[str, tuple[float, ...]]
    notes: list[Note]


def read_ratings(dss: Engine, deliveries: Sequence[Delivery], conductors: int) -> Ratings:
    flows: dict[str, list[Flow]] = {}
    shares: dict[str, list[Flow]] = {}
    winding_kvas = {}
    defaults, unrated, reactors = [], [], []
    conductor_node = np.zeros(conductors, dtype=int)
    for element in deliveries:
        activate(dss, element.name)
        at = element.conductors
        conductor_node[at] = element.nodes
        if element.has_windings:
            # The nameplate, not NormHkVA (110 %) or NormAmps (winding 1 only).
            kvas = numbers(dss.Properties.Value("kVAs"))
            winding_kvas[element.name] = tuple(kvas)
            if kvas[0] == _DEFAULT_KVA and not _was_given(dss, "kVA", "XfmrCode", "Like"):
                defaults.append(element.name)
            flows[element.name] = [_flow(row, kva) for row, kva in zip(at, kvas, strict=True)]
            shares[element.name] = _shares(element, at, kvas)
        elif element.kind == "Line":
            amps = dss.CktElement.NormalAmps()
            is_default = (amps, dss.CktElement.EmergAmps()) == _DEFAULT_AMPS
            if amps <= 0 or (is_default and _is_unrated_switch(dss, element)):
                unrated.append(element.name)
                continue
            defaults += [element.name] * is_default
            flows[element.name] = [[(conductor, 1 / amps)] for conductor in at.ravel().tolist()]
        elif element.kind == "Reactor" and element.nodes[-1].any() and _was_given(dss, "NormAmps"):
            reactors.append(element.name)

    admittance = _admittance(deliveries, (conductors, dss.Circuit.NumNodes() + 1))
    with_shares = {name: own + shares.get(name, []) for name, own in flows.items()}
    notes = [
        Note(
            "suspicion",
            "Ratings look like OpenDSS defaults (400 A, 1000 kVA), and are enforced as they stand",
            tuple(defaults),
        ),
        Note("assumption", "Unrated switches and lines never limit a design", tuple(unrated)),
        Note("assumption", "The ratings of series reactors are not checked", tuple(reactors)),
    ]
    return Ratings(
        _branches(flows, conductor_node, admittance),
        _branches(with_shares, conductor_node, admittance),
        winding_kvas,
        [note for note in notes if note.elements],
    )


def _flow(conductors: Iterable[int], rating_kva: float) -> Flow:
    return [(conductor, 1e-3 / rating_kva) for conductor in conductors]


def _shares(element: Delivery, at: Ints, kvas: Sequence[float]) -> list[Flow]:
    if element.phases > 1:
        return [
            _flow([conductor], kva / element.phases)
            for row, kva in zip(at, kvas, strict=True)
            for conductor in row[: element.phases]
        ]
    is_centre_tapped = len(kvas) == 3 and element.rated_kv[1] == element.rated_kv[2]
    return [_flow(row, kvas[0] / 2) for row in at[1:]] if is_centre_tapped else []


def _branches(
    flows: Mapping[str, list[Flow]], conductor_node: Ints, admittance: Sparse
) -> Branches:
    laid_out = [(name, flow) for name, own in flows.items() for flow in own]

    def matrix(of_lines: bool) -> Sparse:
        entries = [
            (row, conductor, weight)
            for row, (name, flow) in enumerate(laid_out)
            if name.startswith("Line.") == of_lines
            for conductor, weight in flow
        ]
        return _matrix(entries, (len(laid_out), len(conductor_node)))

    counts = np.array([len(own) for own in flows.values()], dtype=int)
    first_flow = np.cumsum(counts) - counts
    return Branches(
        tuple(flows), first_flow, conductor_node, admittance, matrix(True), matrix(False)
    )


def _was_given(dss: Engine, *properties: str) -> bool:
    """Whether the script set any of these on the active element, as opposed to a default."""
    return not json.loads(dss.Element.ToJSON()).keys().isdisjoint(properties)


def _is_unrated_switch(dss: Engine, line: Delivery) -> bool:
    coded = _was_given(dss, "LineCode", "Geometry", "Spacing")
    ohms = 1 / np.abs(np.asarray(line.admittance)).max()
    is_short = ohms < (_CODED_SWITCH_OHMS if coded else _SWITCH_OHMS)
    # A line code hands down its own default, as NormAmps and then EmergAmps. The keys come in the
    # order in which they were set, so a rating on the line itself breaks that pattern.
    keys = [key for key in json.loads(dss.Element.ToJSON()) if key in ("NormAmps", "EmergAmps")]
    is_unrated = "NormAmps" not in keys or (coded and keys[-1] == "EmergAmps")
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
