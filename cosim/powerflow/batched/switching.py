"""What regulators and capacitor controls do in one lane, as in OpenDSS's static control mode.

In each round, only the controls with the shortest delay act. Each wish comes with its *clearance*:
how far the reading is from one that would change it, in pu of voltage or the like.
"""

from typing import Any

import numpy as np

from cosim.powerflow.batched.lanes import compiled, inlined
from cosim.powerflow.batched.layout import Layout, Workspace
from cosim.powerflow.batched.network import (
    CURRENT,
    HIGHEST,
    KVAR,
    LOWEST,
    POWER_FACTOR,
    TIME,
    VOLTAGE,
)

AT_REST = -1
_SHARE_OF_TAPS = 0.7  # that one round moves
_FLOW_PER_PU = 10.0  # a current or a power is so much less exact than a voltage


@compiled
def act(
    layout: Layout,
    work: Workspace,
    lane: int,
    hour: float,
    is_held: Any,
    has_opened: Any,
    wishes: Any,
) -> tuple[int, float]:
    """One round. Returns the first control that moved or `AT_REST`, and the least clearance."""
    regulators, soonest_s, least = len(layout.regulators), np.inf, np.inf
    for k in range(len(wishes)):
        if k < regulators:
            state, (wish, delay_s, clearance) = k, _tap_wish(layout, work, lane, k)
        else:
            control = layout.capacitors[k - regulators]
            state = control.state
            wish, delay_s, clearance = _capacitor_wish(layout, work, lane, k - regulators, hour)
            if wish > work.state[state, lane] and has_opened[state, lane]:
                delay_s += control.dead_time_s
        acts = wish != work.state[state, lane] and not is_held[state]
        wishes[k, 0], wishes[k, 1] = wish, delay_s if acts else np.inf
        soonest_s, least = min(soonest_s, wishes[k, 1]), min(least, clearance)
    moved = AT_REST
    for k in range(len(wishes) if soonest_s < np.inf else 0):
        if wishes[k, 1] == soonest_s:
            state = k
            if k >= regulators:
                control = layout.capacitors[k - regulators]
                state = control.state
                has_opened[state, lane] |= control.steps == 1 and not wishes[k, 0]
            work.state[state, lane], moved = wishes[k, 0], state if moved == AT_REST else moved
    return moved, least


@inlined
def _read(work: Workspace, slot: int, lane: int) -> complex:
    return complex(work.slots[slot, 0, lane], work.slots[slot, 1, lane])


@inlined
def _across(work: Workspace, sensor: Any, lane: int) -> complex:
    return _read(work, sensor.plus, lane) - _read(work, sensor.minus, lane)


@inlined
def _size(value: complex) -> float:
    return np.sqrt(value.real**2 + value.imag**2)


@inlined
def _tap_wish(layout: Layout, work: Workspace, lane: int, k: int) -> tuple[float, float, float]:
    control, tap = layout.regulators[k], work.state[k, lane]
    volts = amps = 0j
    for at in range(control.first_sensor, control.last_sensor):
        own = _across(work, layout.sensors[at], lane) / control.pt_ratio
        rise = _size(own) - _size(volts)
        if at == control.first_sensor or (rise > 0 if control.follows == HIGHEST else rise < 0):
            volts, amps = own, _read(work, layout.sensors[at].conductor, lane)
    local_v = _size(volts)
    if control.own_sensor >= 0:
        local_v = _size(_across(work, layout.sensors[control.own_sensor], lane))
        local_v /= control.own_pt_ratio
    sensed_v = _size(volts + complex(control.ohms_r, control.ohms_x) * amps)
    boost_v = control.target_v - abs(sensed_v - control.ohms_z * _size(amps))
    clearance_v = min(abs(abs(boost_v) - control.band_v / 2), abs(local_v - control.limit_v))
    if local_v > control.limit_v:
        boost_v = control.limit_v - local_v
    elif abs(boost_v) <= control.band_v / 2:
        return tap, control.delay_s, clearance_v / control.target_v
    taps = boost_v * control.tap_per_v / control.tap_step
    to_next_tap = 0.5 - abs(taps - np.rint(taps))
    clearance_v = min(clearance_v, to_next_tap * control.tap_step / abs(control.tap_per_v))
    change = np.rint(taps) * control.tap_step
    count = min(max(int(_SHARE_OF_TAPS * abs(change) / control.tap_step), 1), control.most_taps)
    if (change > 0 and tap < control.highest_tap) or (change < 0 and tap > control.lowest_tap):
        moved = tap + np.sign(change) * count * control.tap_step
        tap = np.rint(min(max(moved, control.lowest_tap), control.highest_tap) * 1e9) / 1e9
    return tap, control.delay_s, clearance_v / control.target_v


@inlined
def _level(
    layout: Layout, work: Workspace, lane: int, first: int, last: int, follows: int, of: int
) -> float:
    highest, lowest, total = 0.0, np.inf, 0.0
    for at in range(first, last):
        sensor = layout.sensors[at]
        is_voltage = of == VOLTAGE
        size = _size(
            _across(work, sensor, lane) if is_voltage else _read(work, sensor.conductor, lane)
        )
        highest, lowest, total = max(highest, size), min(lowest, size), total + size
    return (
        highest if follows == HIGHEST else lowest if follows == LOWEST else total / (last - first)
    )


@inlined
def _capacitor_wish(
    layout: Layout, work: Workspace, lane: int, k: int, hour: float
) -> tuple[float, float, float]:
    control = layout.capacitors[k]
    mask, on, off = work.state[control.state, lane], control.on, control.off
    currents, powers = control.first_current, control.first_power
    volts = _level(
        layout, work, lane, control.first_voltage, currents, control.voltage_follows, VOLTAGE
    )
    kva = 0j
    for at in range(powers, control.last_sensor):
        sensor = layout.sensors[at]
        kva += _across(work, sensor, lane) * _read(work, sensor.conductor, lane).conjugate() / 1000
    # Each is positive where it calls for that, and about as exact as a voltage in pu.
    if control.measures == VOLTAGE:
        to_close, to_open = (on - volts) / max(volts, 1.0), (volts - off) / max(volts, 1.0)
    elif control.measures == CURRENT:
        amps = _level(layout, work, lane, currents, powers, control.current_follows, CURRENT)
        scale = _FLOW_PER_PU * max(amps, 1e-6)
        to_close, to_open = (amps - on) / scale, (off - amps) / scale
    elif control.measures == KVAR:
        scale = _FLOW_PER_PU * max(_size(kva), 1e-6)
        to_close, to_open = (kva.imag - on) / scale, (off - kva.imag) / scale
    elif control.measures == POWER_FACTOR:
        size = max(_size(kva), 1e-12)
        factor = 2 - abs(kva.real) / size if kva.imag < 0 else abs(kva.real) / size
        spare = (kva.imag - (control.step_kvar if mask else control.least_kvar)) / size
        to_close, to_open = min(on - factor, spare) / _FLOW_PER_PU, (factor - off) / _FLOW_PER_PU
    else:
        assert control.measures == TIME
        is_due = on <= hour < (off if off > on else 24.0)
        is_over = not is_due if off > on else off <= hour < on
        to_close, to_open = 1.0 if is_due else -1.0, 1.0 if is_over else -1.0
    to_open = max(to_open, (volts - control.off_above_v) / max(volts, 1.0)) if mask else -np.inf
    if not mask:
        to_close = max(to_close, (control.on_below_v - volts) / max(volts, 1.0))
    elif mask == 2**control.steps - 1:
        to_close = -np.inf
    clearance = min(abs(to_close), abs(to_open))
    if to_open > 0:
        return (mask - 1) / 2, control.off_delay_s, clearance
    return 2 * mask + 1 if to_close > 0 else mask, control.on_delay_s, clearance
