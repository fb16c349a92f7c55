"""All that the kernel reads, and the room that it works in. Nodes are given as slots here."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.model.arrays import Complexes, Floats, Ints
from cosim.model.inverter import WINDOW_PU
from cosim.powerflow.batched import lanes
from cosim.powerflow.batched.equations import Equations, Sums, incidence
from cosim.powerflow.batched.units import Units
from cosim.powerflow.batched.voltage_dependence import VoltageDependence, as_arrays


class Layout(NamedTuple):
    slot: Ints  # by node
    first_injection: int  # the slot of the sources' currents, which the legs' follow
    sources: np.ndarray
    legs: np.ndarray
    windows: np.ndarray
    coefficients: Floats
    first_across: Complexes  # by leg
    inverters: np.ndarray
    curves: np.ndarray
    ramps: np.ndarray
    forward: Sums
    backward: Sums
    block: Complexes
    terms: np.ndarray
    term_entry: Ints  # in the flattened block, or -1 at ground
    sensed_currents: Sums
    sensors: np.ndarray
    regulators: np.ndarray
    capacitors: np.ndarray
    first_state: Floats

    @classmethod
    def of(cls, equations: Equations, units: Units) -> "Layout":
        network, slot, nodes = equations.network, equations.slot, equations.nodes
        controls, conductor_node = network.controls, equations.feeder.branches.conductor_node
        legs, first_injection = (
            np.concatenate([network.legs, units.legs]),
            nodes + len(conductor_node),
        )
        drawn = incidence(legs["plus"], nodes) - incidence(legs["minus"], nodes)
        injections = sparse.hstack([incidence(network.sources["node"], nodes), -drawn], "csr")
        terms, size = controls.terms, len(equations.block)
        row, column = slot[[conductor_node[terms["conductor"]], terms["node"]]] - (nodes - size)
        sensed = np.union1d(controls.sensors["conductor"], np.flatnonzero(controls.is_switched))

        def in_slots(rows: np.ndarray) -> np.ndarray:
            rows = rows.copy()
            for name in {"plus", "minus", "node", "conductor"}.intersection(rows.dtype.names or ()):
                rows[name] = nodes + rows[name] if name == "conductor" else slot[rows[name]]
            return rows

        return cls(
            slot.astype(np.uint32),
            first_injection,
            network.sources,
            in_slots(legs),
            *as_arrays((*network.dependences, VoltageDependence.constant_power(*WINDOW_PU))),
            network.first_volts[legs["plus"]] - network.first_volts[legs["minus"]],
            units.inverters,
            units.curves,
            units.ramps,
            equations.forward(injections, first_injection),
            equations.backward,
            equations.block,
            in_slots(terms),
            np.where((row >= 0) & (column >= 0), row * size + column, -1),
            equations.currents(sensed),
            in_slots(controls.sensors),
            controls.regulators,
            controls.capacitors,
            controls.first_state,
        )


class Workspace(NamedTuple):
    """The last axis of each array is the lanes."""

    slots: Floats
    series: Floats
    across: Floats  # each leg's volts
    gaps: Floats  # between each inverter's power and its curve
    state: Floats
    weights: Floats
    block: Floats  # factorised

    @classmethod
    def of(cls, layout: Layout, series: int, weights: int, more_slots: int = 0) -> "Workspace":
        legs, inverters = len(layout.legs), len(layout.inverters)
        work = cls(
            slots=lanes.zeros(layout.first_injection + len(layout.sources) + legs + more_slots, 2),
            series=lanes.zeros(series + 2 * inverters),
            across=lanes.zeros(legs, 2),
            gaps=lanes.zeros(inverters, 2),
            state=lanes.zeros(len(layout.first_state)),
            weights=lanes.zeros(weights),
            block=lanes.zeros(layout.block.size, 2),
        )
        work.across[:] = layout.first_across.view(float).reshape(-1, 2, 1)
        work.state[:] = layout.first_state[:, None]
        return work
