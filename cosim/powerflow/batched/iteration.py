"""One iteration of the power flow in every lane: currents from voltages, voltages from currents."""

from typing import Any

from cosim.model.arrays import Floats
from cosim.model.inverter import FULL_VARS_FROM_PU, NO_VARS_BELOW_PU
from cosim.powerflow.batched.equations import Sums
from cosim.powerflow.batched.lanes import (
    compiled,
    conj,
    everywhere,
    get,
    if_above,
    imag,
    inlined,
    larger,
    phasor,
    put,
    real,
    root,
    smaller,
    squared,
)
from cosim.powerflow.batched.layout import Layout, Workspace
from cosim.powerflow.batched.voltage_dependence import ABOVE, BELOW, BELOW_PER_U, INSIDE


@inlined
def sum_of(sums: Sums, slots: Floats, row: int) -> Any:
    total = everywhere(0j)
    for k in range(sums.first[row], sums.first[row + 1]):
        total += sums.factor[k] * get(slots, sums.source[k])
    return total


@compiled
def add_up(sums: Sums, slots: Floats) -> None:
    for row in range(len(sums.target)):
        put(slots, sums.target[row], sum_of(sums, slots, row))


@compiled
def inject(layout: Layout, work: Workspace) -> None:
    """The current of every source, and that which every leg draws at its present voltage."""
    series, first = work.series, layout.first_injection
    for k in range(len(layout.sources)):
        source = layout.sources[k]
        a, b = get(series, source.real_series), get(series, source.imag_series)
        put(work.slots, first + k, phasor(source.real * a, source.imag * b))
    first, terms = first + len(layout.sources), layout.coefficients
    for k in range(len(layout.legs)):
        leg, across = layout.legs[k], get(work.across, k)
        kind, per_v = leg.dependence, 1 / leg.rated_v
        window, v = layout.windows[kind], root(squared(across)) * per_v
        u, inside = 1 / larger(v, 1e-6), everywhere(0j)
        for column in range(INSIDE + window.degree, INSIDE - 1, -1):
            inside = inside * u + phasor(terms[kind, 0, column], terms[kind, 1, column])
        below = phasor(terms[kind, 0, BELOW_PER_U], terms[kind, 1, BELOW_PER_U]) * u
        below += phasor(terms[kind, 0, BELOW], terms[kind, 1, BELOW])
        above = phasor(terms[kind, 0, ABOVE], terms[kind, 1, ABOVE])
        share = if_above(v, window.least_pu, if_above(v, window.most_pu, above, inside), below)
        if window.cutoff_pu:
            share *= _logistic(1000 * (v - window.cutoff_pu))
        share = if_above(v, window.low_pu, share, 1 + 1j)
        g = real(share) * get(series, leg.watt_series) * (leg.watts * per_v * per_v)
        b = imag(share) * get(series, leg.var_series) * (-leg.vars * per_v * per_v)
        put(work.slots, first + k, phasor(g, b) * across)


@inlined
def _logistic(x: Any) -> Any:
    falling = 1 - larger(smaller(x, 40.0), -40.0) / 2**20
    for _ in range(20):  # exp(-x)
        falling *= falling
    return 1 / (1 + falling)


@compiled
def weigh(layout: Layout, work: Workspace) -> None:
    """The weights of the switched elements' terms, from the state."""
    for k in range(len(layout.regulators)):
        first, per_tap = layout.regulators[k].weight, 1 / get(work.state, k)
        put(work.weights, first, 1.0)
        put(work.weights, first + 1, per_tap)
        put(work.weights, first + 2, per_tap * per_tap)
    for k in range(len(layout.capacitors)):
        control = layout.capacitors[k]
        for step in range(control.steps):  # they come into service in order
            is_on = if_above(get(work.state, control.state), 2.0**step - 0.5, 1.0, 0.0)
            put(work.weights, control.weight + step, is_on)


@compiled
def add_switched_currents(layout: Layout, work: Workspace) -> None:
    for k in range(len(layout.terms)):
        term = layout.terms[k]
        admittance = phasor(term.real, term.imag) * get(work.weights, term.weight)
        amps = get(work.slots, term.conductor) + admittance * get(work.slots, term.node)
        put(work.slots, term.conductor, amps)


@compiled
def factorise(layout: Layout, work: Workspace) -> None:
    """Each lane's dense block as L and U, with the reciprocals of the pivots on the diagonal."""
    size, block = len(layout.block), work.block
    for i in range(size):
        for j in range(size):
            put(block, i * size + j, layout.block[i, j])
    for k in range(len(layout.terms)):
        term, entry = layout.terms[k], layout.term_entry[k]
        if entry >= 0:
            admittance = phasor(term.real, term.imag) * get(work.weights, term.weight)
            put(block, entry, get(block, entry) + admittance)
    for k in range(size):
        pivot = get(block, k * size + k)
        per_pivot = conj(pivot) / squared(pivot)
        put(block, k * size + k, per_pivot)
        for i in range(k + 1, size):
            factor = get(block, i * size + k) * per_pivot
            put(block, i * size + k, factor)
            for j in range(k + 1, size):
                put(
                    block,
                    i * size + j,
                    get(block, i * size + j) - factor * get(block, k * size + j),
                )


@compiled
def substitute(layout: Layout, work: Workspace) -> None:
    """Node voltages from the injected currents."""
    size, slots, block = len(layout.block), work.slots, work.block
    first = len(layout.slot) - size
    add_up(layout.forward, slots)
    for i in range(size):
        total = get(slots, first + i)
        for j in range(i):
            total -= get(block, i * size + j) * get(slots, first + j)
        put(slots, first + i, total)
    for i in range(size - 1, -1, -1):
        total = get(slots, first + i)
        for j in range(size - 1, i, -1):
            total -= get(block, i * size + j) * get(slots, first + j)
        put(slots, first + i, total * get(block, i * size + i))
    add_up(layout.backward, slots)


@compiled
def read_legs(layout: Layout, work: Workspace) -> Any:
    """Take each leg's voltage from the nodes, and return the largest change in pu, or NaN."""
    largest = total = everywhere(0.0)
    for k in range(len(layout.legs)):
        leg = layout.legs[k]
        across = get(work.slots, leg.plus) - get(work.slots, leg.minus)
        change = squared(across - get(work.across, k)) * (1 / (leg.rated_v * leg.rated_v))
        largest, total = larger(change, largest), total + change
        put(work.across, k, across)
    return root(largest) + 0 * total


@compiled
def find_gaps(layout: Layout, work: Workspace) -> tuple[Any, Any, Any, Any]:
    """How far each inverter is from its curve, which is `model.inverter.settled_power`.

    Returns the largest gap and, weighted by kVA, gap·gap, before·closed and closed·closed, where
    `closed` is the gap before less the gap now.
    """
    largest = size = along = closing = everywhere(0.0)
    for k in range(len(layout.inverters)):
        inverter, v = layout.inverters[k], everywhere(0.0)
        curve, legs = layout.curves[inverter.curve], inverter.last_leg - inverter.first_leg
        for leg in range(inverter.first_leg, inverter.last_leg):
            v += root(squared(get(work.across, leg))) * (1 / (legs * layout.legs[leg].rated_v))
        p = larger(smaller(get(work.series, inverter.offer_series) * inverter.offer, 1.0), -1.0)
        p = smaller(p, curve.first_p + _ramps(layout, curve.first_watt_ramp, curve.last_ramp, v))
        q = curve.first_q + _ramps(layout, curve.first_ramp, curve.first_watt_ramp, v)
        share = room = everywhere(1.0)
        if curve.is_reduced:
            output = larger(p, 0 - p)
            share = smaller(output * (1 / FULL_VARS_FROM_PU), 1.0)
            share = if_above(NO_VARS_BELOW_PU, output, 0.0, share)
        if curve.has_watt_priority:
            room = root(1 - p * p)
        q = smaller(q, smaller(share * curve.most_inject, room))
        q = larger(q, 0 - smaller(share * curve.most_absorb, room))
        if not curve.has_watt_priority:
            room = root(1 - q * q)
            p = larger(smaller(p, room), 0 - room)
        at = inverter.given_series
        gap = phasor(p - get(work.series, at), q - get(work.series, at + 1))
        before = get(work.gaps, k)
        put(work.gaps, k, gap)
        largest, size = larger(squared(gap), largest), size + inverter.kva * squared(gap)
        along += inverter.kva * real(before * conj(before - gap))
        closing += inverter.kva * squared(before - gap)
    return root(largest), size, along, closing


@inlined
def _ramps(layout: Layout, first: int, last: int, v: Any) -> Any:
    total = everywhere(0.0)
    for k in range(first, last):
        ramp = layout.ramps[k]
        total += ramp.slope * smaller(larger(v - ramp.from_pu, 0.0), ramp.width_pu)
    return total


@compiled
def close_gaps(layout: Layout, work: Workspace, share: Any) -> None:
    for k in range(len(layout.inverters)):
        at, move = layout.inverters[k].given_series, get(work.gaps, k) * share
        put(work.series, at, get(work.series, at) + real(move))
        put(work.series, at + 1, get(work.series, at + 1) + imag(move))
