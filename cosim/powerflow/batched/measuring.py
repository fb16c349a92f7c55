"""What a record keeps of solved steps, worked out for as many at a time as there are lanes."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.model.arrays import Complexes, Floats, Ints, Sparse
from cosim.model.feeder import Branches
from cosim.powerflow.batched import iteration
from cosim.powerflow.batched.equations import Equations, Sums
from cosim.powerflow.batched.lanes import (
    LANES,
    compiled,
    conj,
    everywhere,
    get,
    imag,
    in_lane,
    inlined,
    larger,
    put,
    real,
    root,
    squared,
)
from cosim.powerflow.batched.layout import Layout, Workspace
from cosim.powerflow.batched.stepping import Rows


class Meters(NamedTuple):
    """Slots are as in `Layout`. Those of the windings' products follow the legs'."""

    point_slots: Ints  # (point, plus and minus)
    per_nominal_v: Floats
    currents: Sums
    loss_slots: Ints  # (conductor, its node and itself)
    product_slots: Ints  # (product, node and conductor)
    product_ratio: Ints  # which turns ratio scales each, or -1
    flows: Sums  # whose targets are the elements
    powers: Sums  # of the legs, in kVA, whose targets are units and then customers
    unit_legs: Ints  # the first of each unit, and then the end

    @classmethod
    def of(
        cls,
        equations: Equations,
        layout: Layout,
        branches: Branches,
        powers: Sparse,
        unit_legs: Ints,
    ) -> "Meters":
        slot, nodes, points = equations.slot, equations.nodes, equations.feeder.voltage_points
        conductors = np.arange(len(branches.conductor_node))
        first_leg = layout.first_injection + len(layout.sources)
        leg_slots = first_leg + np.arange(len(layout.legs))
        products = first_leg + len(layout.legs) + np.arange(len(branches.product_node))
        lossy = conductors[equations.network.counts_as_loss & (branches.conductor_node > 0)]
        ratio = np.full(len(products), -1)
        for k, turns in enumerate(branches.turns_ratios):
            ratio[turns.products] = k
        flows = sparse.hstack([branches.line_flows, branches.winding_flows])
        return cls(
            np.c_[slot[points.plus], slot[points.minus]],
            1 / points.nominal_v,
            equations.currents(conductors),
            np.c_[slot[branches.conductor_node[lossy]], nodes + lossy],
            np.c_[slot[branches.product_node], nodes + branches.product_conductor],
            ratio,
            Sums.of(flows, branches.flow_element, np.r_[nodes + conductors, products]),
            Sums.of(powers, np.arange(powers.shape[0]), leg_slots),
            unit_legs,
        )


class Measured(NamedTuple):
    """By row. Flows above `overload_from` are listed, for as long as there is room."""

    turns_ratios: Floats
    voltage_pu: Floats
    loading: Floats
    kva: Complexes
    unit_voltage_pu: Floats
    losses_kw: Floats
    overload_from: float
    overload_at: Ints  # (overload, row and flow)
    overloads: Complexes


@compiled
def measure(layout: Layout, work: Workspace, meters: Meters, rows: Rows, found: Measured) -> int:
    """Returns the number of overloads. Rows that did not solve get values of no meaning."""
    overloads = 0
    for first in range(0, len(rows.solved), LANES):
        count = min(LANES, len(rows.solved) - first)
        _take(layout, work, rows, first, count)
        for k in range(len(meters.per_nominal_v)):
            plus, minus = meters.point_slots[k, 0], meters.point_slots[k, 1]
            size = root(squared(get(work.slots, plus) - get(work.slots, minus)))
            _keep(found.voltage_pu, first, count, k, size * meters.per_nominal_v[k])
        _measure_legs(layout, work, meters, found, first, count)
        overloads = _measure_branches(layout, work, meters, found, first, count, overloads)
    return overloads


@compiled
def _take(layout: Layout, work: Workspace, rows: Rows, first: int, count: int) -> None:
    for node in range(len(layout.slot)):
        slot = layout.slot[node]
        for lane in range(count):
            volts = rows.volts[first + lane, node]
            work.slots[slot, 0, lane], work.slots[slot, 1, lane] = volts.real, volts.imag
    for k in range(rows.series.shape[1], len(work.series)):
        put(work.series, k, 0.0)
    for lane in range(count):
        for k in range(rows.series.shape[1]):
            work.series[k, lane] = rows.series[first + lane, k]
        for k in range(len(work.state)):
            work.state[k, lane] = rows.state[first + lane, k]


@inlined
def _keep(table: Floats, first: int, count: int, column: int, values: object) -> None:
    if count == LANES:  # a loop of known length is unrolled
        for lane in range(LANES):
            table[first + lane, column] = in_lane(values, lane)
    else:
        for lane in range(count):
            table[first + lane, column] = in_lane(values, lane)


@compiled
def _measure_legs(
    layout: Layout, work: Workspace, meters: Meters, found: Measured, first: int, count: int
) -> None:
    sums, slots = meters.powers, work.slots
    if not len(sums.target):
        return
    iteration.read_legs(layout, work)
    iteration.find_gaps(layout, work)
    iteration.close_gaps(layout, work, everywhere(1.0))
    iteration.inject(layout, work)
    first_leg = layout.first_injection + len(layout.sources)
    for row in range(len(sums.target)):
        kva = everywhere(0j)
        for k in range(sums.first[row], sums.first[row + 1]):
            amps = get(slots, sums.source[k])
            kva += sums.factor[k] * get(work.across, sums.source[k] - first_leg) * conj(amps)
        for lane in range(count):
            found.kva[first + lane, row] = complex(
                in_lane(real(kva), lane), in_lane(imag(kva), lane)
            )
    for unit in range(len(meters.unit_legs) - 1):
        start, stop, total = meters.unit_legs[unit], meters.unit_legs[unit + 1], everywhere(0.0)
        for leg in range(start, stop):
            total += root(squared(get(work.across, leg))) / layout.legs[leg].rated_v
        _keep(found.unit_voltage_pu, first, count, unit, total / (stop - start))


@compiled
def _measure_branches(
    layout: Layout,
    work: Workspace,
    meters: Meters,
    found: Measured,
    first: int,
    count: int,
    overloads: int,
) -> int:
    slots, sums, watts = work.slots, meters.flows, everywhere(0.0)
    iteration.weigh(layout, work)
    iteration.add_up(meters.currents, slots)
    iteration.add_switched_currents(layout, work)
    for k in range(len(meters.loss_slots)):
        node, conductor = meters.loss_slots[k, 0], meters.loss_slots[k, 1]
        watts += real(get(slots, node) * conj(get(slots, conductor)))
    for lane in range(count):
        found.losses_kw[first + lane] = in_lane(watts, lane) / 1000
    first_product = layout.first_injection + len(layout.sources) + len(layout.legs)
    for k in range(len(meters.product_slots)):
        node, conductor = meters.product_slots[k, 0], meters.product_slots[k, 1]
        put(slots, first_product + k, get(slots, node) * conj(get(slots, conductor)))
        for lane in range(count if meters.product_ratio[k] >= 0 else 0):
            for part in range(2):
                slots[first_product + k, part, lane] *= found.turns_ratios[
                    first + lane, meters.product_ratio[k]
                ]
    start, worst = 0, everywhere(0.0)
    for row in range(len(sums.target)):
        worst = larger(squared(iteration.sum_of(sums, slots, row)), worst)
        element = sums.target[row]
        if row + 1 < len(sums.target) and sums.target[row + 1] == element:
            continue
        _keep(found.loading, first, count, element, root(worst))
        for lane in range(count):
            if found.loading[first + lane, element] > found.overload_from:
                overloads = _list(sums, slots, found, start, row + 1, first, lane, overloads)
        start, worst = row + 1, everywhere(0.0)
    return overloads


@compiled
def _list(
    sums: Sums,
    slots: Floats,
    found: Measured,
    start: int,
    stop: int,
    first: int,
    lane: int,
    at: int,
) -> int:
    for row in range(start, stop):
        flow = iteration.sum_of(sums, slots, row)
        if in_lane(squared(flow), lane) > found.overload_from**2:
            if at < len(found.overloads):
                found.overload_at[at, 0], found.overload_at[at, 1] = first + lane, row
                found.overloads[at] = complex(in_lane(real(flow), lane), in_lane(imag(flow), lane))
            at += 1
    return at
