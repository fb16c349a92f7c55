"""The step factor at which InvControl settles a design."""

import numpy as np

from cosim.model.arrays import Complexes
from cosim.model.connection import Legs
from cosim.model.curves import Points
from cosim.model.design import Design, Unit
from cosim.opendss.backend.curve_follower import terminal_sensitivity
from cosim.opendss.backend.probing import node_colours, solved_point
from cosim.opendss.backend.stepping import stepper
from cosim.opendss.export.circuit import USUAL_DAMPING, Circuit, fast_script_for, script_for
from cosim.powerflow.sensitivity import Sensitivities, TerminalSensitivity, Topology

_GENTLEST = 0.005
_STABLE_BELOW = 1.5  # 2, with room for what the linear model misses


def damping_for(circuit: Circuit, design: Design) -> float:
    """A round of InvControl multiplies the error by 1 - factor x (1 + loop gain)."""
    units = [unit for unit in design.units if unit.control.follows_voltage]
    legs = Legs.of([unit.connection for unit in units])
    kva_per_pu = np.array([_kva_per_pu(unit) for unit in units])
    with stepper(circuit, script_for(circuit, Design((), design.upgrades))) as run:
        if not run.solve(0):
            return USUAL_DAMPING
        gain = np.nan_to_num(terminal_sensitivity(run.dss, legs).loop_gain(kva_per_pu))
    if _STABLE_BELOW / (1 + gain) < USUAL_DAMPING:
        gain = max(gain, np.nan_to_num(_gain_at_full_output(circuit, design, legs, kva_per_pu)))
    return float(f"{np.clip(_STABLE_BELOW / (1 + gain), _GENTLEST, USUAL_DAMPING):.2g}")


def _gain_at_full_output(
    circuit: Circuit, design: Design, legs: Legs, kva_per_pu: Complexes
) -> float:
    """A heavy flow of constant power makes the voltage answer more than the admittances say."""
    step = int(np.argmax(sum(circuit.profiles.offered_kw(unit) for unit in design.units)))
    with stepper(circuit, fast_script_for(circuit, design)) as run:
        if not run.solve(step):
            return 0.0
        point = solved_point(run, step, node_colours(run.feeder))
        jacobian = Sensitivities(Topology(run.feeder), point, regulating=False)
    return TerminalSensitivity(legs, point.volts, jacobian).loop_gain(kva_per_pu)


def _kva_per_pu(unit: Unit) -> complex:
    def steepest(points: Points) -> float:
        voltages, powers = np.diff(points, axis=0).T
        return float(np.abs(powers / voltages).max())

    control, curve = unit.control, unit.control.curve
    return unit.kva * complex(
        control.has_volt_watt and steepest(curve.volt_watt),
        control.has_volt_var and steepest(curve.volt_var),
    )
