"""Regulators in the linear model: a tap is an unknown, and holding the voltage is its equation."""

from collections.abc import Collection

import numpy as np
from scipy import sparse

from cosim.model.arrays import Complexes, Floats, Sparse
from cosim.model.feeder import Feeder
from cosim.powerflow.solution import OperatingPoint

# Lets regulators in parallel share a correction, where exact holding would be singular.
_DROOP = 1e-3


def tap_effects(feeder: Feeder, point: OperatingPoint) -> tuple[Sparse, Sparse]:
    """Conductor amps from node volts at the present taps, and their change for each tap.

    A tap t scales its winding's rows and columns by 1/t, so dY/dt = -(E Y + Y E) / t, where E
    picks that winding's conductors.
    """
    branches = feeder.branches
    conductors = len(branches.conductor_node)
    by_tap = np.zeros((conductors, len(feeder.regulators)), dtype=complex)
    if not feeder.regulators:
        return branches.admittance, sparse.csr_array(by_tap)
    blocks = {}
    for k, (regulator, y) in enumerate(
        zip(feeder.regulators, point.regulator_admittances, strict=True)
    ):
        at, tapped = regulator.conductors, regulator.tapped
        nodes = branches.conductor_node[at]
        volts = point.volts[nodes]
        by_tap[at, k] = -(tapped * (y @ volts) + y @ (tapped * volts)) / point.taps[k]
        blocks[regulator.transformer] = (y.ravel(), np.repeat(at, len(at)), np.tile(nodes, len(at)))
    values, rows, columns = map(np.concatenate, zip(*blocks.values(), strict=True))
    unregulated = sparse.diags_array(
        np.isin(np.arange(conductors), rows, invert=True).astype(float)
    )
    present = sparse.csr_array((values, (rows, columns)), shape=branches.admittance.shape)
    return unregulated @ branches.admittance + present, sparse.csr_array(by_tap)


def regulator_rows(
    feeder: Feeder,
    volts: Complexes,
    amps: Complexes,
    node_change: Sparse,
    amp_change: Sparse,
    tap_change: Sparse,
    held: Collection[str],
) -> tuple[Sparse, Floats, Floats]:
    """Each regulator's equation, how far it sits from mid-band, and half its band, in pu.

    The relay sees Vs = V / PT + Z I, where Z is the line drop compensator. Within its band, the row
    is Δ|Vs| / Vset + droop Δt = 0.
    One that has settled outside its band is out of taps or held, and its tap stands still.
    """
    count = len(feeder.regulators)
    if not count:
        return tap_change, np.zeros(0), np.zeros(0)
    picks = np.zeros((count, 3), dtype=int)
    by_volt, by_amp = np.zeros(count, dtype=complex), np.zeros(count, dtype=complex)
    off_middle, half_band = np.zeros(count), np.zeros(count)
    for k, regulator in enumerate(feeder.regulators):
        across = volts[regulator.sensed_nodes[:, 0]] - volts[regulator.sensed_nodes[:, 1]]
        phase = np.abs(across).argmin() if regulator.follows == "min" else np.abs(across).argmax()
        picks[k] = (*regulator.sensed_nodes[phase], regulator.sensed_conductors[phase])
        # The engine's current points into the transformer, so the line drop is added.
        sensed = across[phase] / regulator.pt_ratio + regulator.drop_per_amp * amps[picks[k, 2]]
        is_within = abs(abs(sensed) - regulator.target_v) <= 0.51 * regulator.band_v
        if is_within and regulator.name not in held:
            along = np.conj(sensed) / abs(sensed) / regulator.target_v
            by_volt[k], by_amp[k] = along / regulator.pt_ratio, along * regulator.drop_per_amp
            off_middle[k] = abs(sensed) / regulator.target_v - 1
            half_band[k] = regulator.band_v / 2 / regulator.target_v
    sensed_change = sparse.diags_array(by_volt) @ (
        node_change[picks[:, 0]] - node_change[picks[:, 1]]
    )
    sensed_change += sparse.diags_array(by_amp) @ amp_change[picks[:, 2]]
    rows = (
        sensed_change.real + sparse.diags_array(np.where(half_band > 0, _DROOP, 1.0)) @ tap_change
    )
    return rows, off_middle, half_band
