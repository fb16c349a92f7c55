"""Branch currents and losses of a solved step, without a walk through every element.

On a large feeder that walk takes longer than the power flow, and pushes the loads out of the cache.
"""

import numpy as np

from cosim.model.arrays import Complexes
from cosim.model.errors import EngineError
from cosim.opendss.backend.stepping import Stepper
from cosim.opendss.engine import activate, as_complex

_LARGE_FROM = 2000  # conductors
_CHECKED_EVERY = 50  # steps


class Currents:
    """Admittance times voltage, but for what a control can move. Shunts are left out.

    The engine's own figures are set beside it now and then, and take over if they differ at first.
    """

    def __init__(self, run: Stepper) -> None:
        feeder = run.feeder
        self._run, self._branches, self._reads = run, feeder.branches, 0
        self._is_trusted = len(feeder.branches.conductor_node) >= _LARGE_FROM
        moving = feeder.switched_elements
        self._moving = {k.name: k.conductors.ravel() for k in feeder.links if k.name in moving}
        self._in_series = np.zeros(len(feeder.branches.conductor_node), bool)
        for link in feeder.links if self._is_trusted else ():
            self._in_series[link.conductors] = True
        self._nodes = feeder.branches.conductor_node * self._in_series  # ground has no voltage

    def read(self) -> tuple[Complexes, float]:
        """Each conductor's amps, and the losses in kW."""
        run = self._run
        if self._is_trusted:
            volts = run.volts()
            amps = self._branches.admittance @ volts
            for name, conductors in self._moving.items():
                activate(run.dss, name)
                amps[conductors] = as_complex(run.dss.CktElement.Currents())
            losses_kw = float(np.vdot(amps, volts[self._nodes]).real) / 1000
            is_due, self._reads = self._reads % _CHECKED_EVERY == 0, self._reads + 1
            self._is_trusted = not is_due or self._agrees(amps, losses_kw)
            if self._is_trusted:
                return amps, losses_kw
            if self._reads > 1:
                raise EngineError(
                    "A branch changed during the study, so no loading can be trusted."
                )
        return run.amps(), run.losses_kw()

    def _agrees(self, amps: Complexes, losses_kw: float) -> bool:
        at = self._in_series
        has_same_amps = np.allclose(amps[at], self._run.amps()[at], rtol=1e-6, atol=1e-3)
        return has_same_amps and abs(losses_kw - self._run.losses_kw()) < 1e-3 + 1e-6 * losses_kw
