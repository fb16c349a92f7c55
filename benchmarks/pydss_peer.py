"""The plain script with NREL PyDSS's own volt-var controller in the place of InvControl.

It needs an environment of its own, with `pip install nrel-pydss six`. Its curve is Category B's,
but PyDSS has no limit on vars at low output, and acts on the highest phase.
"""

import sys

from dss import DSS
from loguru import logger
from plain_script import load, record
from pydss.controllers import (
    CircuitElementController,
    ControllerManager,
    make_default_volt_var_controller,
)
from pydss.simulation_input_models import ProjectModel

logger.remove()
steps = load(sys.argv[1])
DSS.Text.Command = "BatchEdit InvControl..* enabled=no"
curve = {"u_min": 0.92, "u_db_min": 0.98, "u_db_max": 1.02, "u_max": 1.08}
controller = CircuitElementController(make_default_volt_var_controller().model_copy(update=curve))
settings = ProjectModel(max_control_iterations=50, error_tolerance=1e-3, step_resolution_sec=3600)
manager = ControllerManager.create([controller], settings)
solution = DSS.ActiveCircuit.Solution
solution.dblHour = 0


def solve() -> None:
    solution.StepSize = 3600
    solution.Solve()
    manager.run_controls()


record(steps, solve)
