"""How much more each site could take on its own, and what would stop it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosim.model.arrays import Complexes, Floats, Ints
from cosim.optimize.sizing.constraints import LinearisedConstraints

_SITES_AT_ONCE = 200
_NODE_SITE_STEPS = 6e6  # about two seconds
_FEWEST_STEPS = 4
_SITES_IN_ZONES_AT_ONCE, _TIGHTEST, _PROBE_KW = 50, 100, 10.0


@dataclass(frozen=True)
class Headroom:
    """For each site; infinite, with constraint -1, where nothing binds. A linear estimate.

    Plane k of the limits at the source has the number -2 - k.
    """

    kw: Floats
    constraint: Ints
    step: Ints


def site_headroom(linearised: LinearisedConstraints, allowed: Floats, output: Floats) -> Headroom:
    sites = len(linearised.sizes_kw)
    found = Headroom(np.full(sites, np.inf), np.full(sites, -1), np.zeros(sites, int))
    room = np.maximum(allowed - linearised.values(linearised.sizes_kw), 0.0)
    points, owner = linearised.constraints.point_count, linearised.constraints.row_constraint
    for row in _tightest_rows(linearised, room, output):
        model = linearised.models[row]
        offsets = linearised.flow_offsets(row, model.flows)
        onward_lift, turned_lift = (
            linearised.flow_lifts(row, way * model.flows) for way in (1, -1)
        )
        for block, at, rise, of, flow_change in _changes(linearised, row, room[row]):
            flows, ratings = model.flows[of, None], allowed[owner[of], None]
            # Offsets belong to the present direction of flow, and fade as it turns.
            onward = (np.conj(flows) * flow_change).real > 0
            taken = (offsets + onward_lift)[of, None]
            radius = ratings - np.where(onward, taken, turned_lift[of, None])
            by_flow = _until_circle(flows, flow_change, np.maximum(radius, np.abs(flows) * onward))
            if (is_real := linearised.constraints.row_uses_real_part[of]).any():
                left = np.maximum(ratings - taken - flows.real, 0.0)
                by_flow[is_real] = _until(left[is_real], flow_change[is_real].real)
            upward, downward = room[row, at, None], room[row, points + at, None]
            kw = np.vstack([_until(upward, rise), _until(downward, -rise), by_flow])
            first = kw.argmin(axis=0)
            least = kw[first, np.arange(len(block))]
            sooner = least < found.kw[block]
            found.kw[block[sooner]] = least[sooner]
            found.constraint[block[sooner]] = np.r_[at, points + at, owner[of]][first[sooner]]
            found.step[block[sooner]] = model.step
    rows = linearised.source_rows(linearised.sizes_kw, slack=1.0)
    room = np.maximum(rows.bounds - rows.slopes @ linearised.sizes_kw, 0.0)
    for spare, slopes, constraint, step in zip(
        room, rows.slopes, rows.constraints, rows.steps, strict=True
    ):
        kw = _until(np.array(spare), slopes)
        sooner = kw < found.kw
        found.kw[sooner] = kw[sooner]
        found.constraint[sooner] = constraint - 1
        found.step[sooner] = step
    return found


def _changes(
    linearised: LinearisedConstraints, row: int, room: Floats
) -> Iterator[tuple[Ints, Ints, Floats, Ints, Complexes]]:
    """Some sites at a time: those, some voltage points and their rise, some flows and their change.

    On a feeder in zones, that is all of their own zone's, and the tightest of the others.
    """
    model, constraints = linearised.models[row], linearised.constraints
    sites, points = np.arange(len(linearised.sizes_kw)), np.arange(constraints.point_count)
    flows = np.arange(len(model.flows))
    if not linearised.is_in_zones:
        for block in np.array_split(sites, -(-len(sites) // _SITES_AT_ONCE)):
            rise, flow_change, _ = model.per_site(block)
            yield block, points, rise, flows, flow_change
        return
    condensed, probe_kw = model.condensed, np.full(len(sites), _PROBE_KW / len(sites))
    now, then = (linearised.values_at(row, linearised.sizes_kw + kw) for kw in (0, probe_kw))
    is_tight = np.zeros(len(room), bool)
    is_tight[np.argsort(_until(room, then - now), kind="stable")[:_TIGHTEST]] = True
    tight = (
        is_tight[points] | is_tight[len(points) + points],
        is_tight[constraints.row_constraint],
    )
    both = (model.voltage_rows(points), model.flow_rows(flows))
    by_site = [sparse.csc_array(rows[:, : len(sites)]) for rows in both]
    by_state = [rows[:, len(sites) :] for rows in both]
    order = np.argsort(condensed.site_zone, kind="stable")
    for block in np.array_split(order, -(-len(sites) // _SITES_IN_ZONES_AT_ONCE)):
        states, found = condensed.states_per_kw(block), []
        for own, others, is_wanted in zip(by_site, by_state, tight, strict=True):
            at = np.union1d((own := own[:, block]).indices, np.flatnonzero(is_wanted))
            found += [at, own[at].toarray() + others[at] @ states]
        yield block, found[0], found[1], found[2], found[3]


def _tightest_rows(linearised: LinearisedConstraints, room: Floats, output: Floats) -> Ints:
    """The steps with output, or on a large problem those where most constraints are tight."""
    lit = output[linearised.steps]
    tightness = np.exp(-10 * room / linearised.constraints.scale).sum(axis=1)
    order = np.argsort(-lit * (1 + tightness), kind="stable")
    size = linearised.constraints.point_count * len(linearised.sizes_kw)
    return order[lit[order] > 0][: max(int(_NODE_SITE_STEPS / size), _FEWEST_STEPS)]


def _until(room: Floats, slope: Floats) -> Floats:
    # A stiff source at its limit moves by rounding only, and stops nothing.
    return np.divide(room, slope, out=np.full(slope.shape, np.inf), where=slope > 1e-10)


def _until_circle(start: np.ndarray, change: np.ndarray, radius: Floats) -> Floats:
    """The t >= 0 at which |start + t change| reaches the radius."""
    a, b = np.abs(change) ** 2, (np.conj(start) * change).real
    root = np.sqrt(np.maximum(b**2 + a * (radius**2 - np.abs(start) ** 2), 0.0))
    return np.divide(root - b, a, out=np.full(a.shape, np.inf), where=a > 1e-20)
