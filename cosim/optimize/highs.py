"""Run HiGHS on a linear program, by the method that suits it."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from cosim.model.errors import EngineError
from cosim.simulate.waiting import waited_for

ROUGH_GAP = 1e-4
_STATUS, _CALLBACK = highspy.HighsModelStatus, highspy.cb.HighsCallbackType
_INTERRUPTS = (
    _CALLBACK.kCallbackSimplexInterrupt,
    _CALLBACK.kCallbackIpmInterrupt,
    _CALLBACK.kCallbackMipInterrupt,
)
_solver_thread = ThreadPoolExecutor(1, "cosim-highs")
_EXACT = {"run_crossover": "on", "ipm_optimality_tolerance": 1e-8}
_ROUGH = {"solver": "hipo", "run_crossover": "off", "ipm_optimality_tolerance": ROUGH_GAP}
# Where HiPO stalls, the same model at another scale takes another path.
_BOUND_SCALES = (0, -4, -8, 2)

# Where the relaxation says little, the search is near enumeration, and cheap nodes win.
PLAIN_BRANCHING = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}

# On dense rows of yes-or-no choices, HiGHS's presolve can loop for good, past any time limit.
WITHOUT_PRESOLVE = {"presolve": "off", "mip_root_presolve_only": True}

# For a large sparse model whose rows and columns are already of like size.
AS_SCALED = {"presolve": "off", "simplex_scale_strategy": 0, "simplex_dual_edge_weight_strategy": 1}


class SolverError(EngineError):
    """HiGHS ended with neither a solution nor a proof that there is none."""


@dataclass
class SolverStatus:
    """How far the solves have come, for another thread to show."""

    solves: int = 0
    ends_at: float = np.inf  # by `time.monotonic`, at the running solve's time limit
    gap: float = np.inf  # of a running integer program


_status = ContextVar[SolverStatus]("status")


@contextmanager
def watched() -> Iterator[SolverStatus]:
    """The status of the solves that this thread starts within the block."""
    token = _status.set(status := SolverStatus())
    try:
        yield status
    finally:
        _status.reset(token)


def quiet_highs() -> Any:
    highs = highspy._core._Highs()  # its subclass prints a banner before it can be told not to
    set_options(highs, {"output_flag": False, "log_to_console": False, "hipo_ordering": "amd"})
    return highs


def run_linear(highs: Any, is_rough: bool, seconds: float = np.inf) -> bool:
    """False if there is no solution, or none in time. An exact run starts from the last basis."""
    exact = [_EXACT | {"solver": method} for method in ("simplex", "ipx")]
    rough = [_ROUGH | {"user_bound_scale": scale} for scale in _BOUND_SCALES]
    time_limit = highs.getRunTime() + seconds  # HiGHS counts from its first solve
    for options in [*rough * is_rough, *exact[is_rough:]]:
        set_options(highs, {"time_limit": time_limit, "user_bound_scale": 0} | options)
        run(highs, is_hipo=options["solver"] == "hipo")
        status, info = highs.getModelStatus(), highs.getInfo()
        # Short of a vertex, HiGHS may withhold its word from a solution that is near enough.
        is_near = is_rough and status == _STATUS.kUnknown and highs.getSolution().dual_valid
        is_near &= info.primal_dual_objective_error < ROUGH_GAP
        if status in (_STATUS.kOptimal, _STATUS.kInfeasible) or (
            is_near and info.max_primal_infeasibility < 1e-2
        ):
            return bool(status != _STATUS.kInfeasible)
        if status == _STATUS.kTimeLimit:
            return False
        highs.clearSolver()
    raise SolverError(
        f"HiGHS ended with the status {highs.modelStatusToString(status)}. "
        "Look for a size or a price out of scale."
    )


def run(highs: Any, is_hipo: bool = False) -> None:
    """On another thread, so that this one hears Ctrl-C.

    It also stops a HiPO run that stalls, which HiGHS would hand to a method that takes hours.
    """
    must_stop, status = False, _status.get(SolverStatus())
    status.solves += 1
    status.ends_at = time.monotonic() + highs.getOptionValue("time_limit")[1] - highs.getRunTime()

    def watch(kind: int, message: str, state: Any, answer: Any, _: Any) -> None:
        nonlocal must_stop
        if kind == int(_CALLBACK.kCallbackLogging):
            must_stop |= "Restarting with IPX" in (message or "")
        else:
            answer.user_interrupt = must_stop
        if kind == int(_CALLBACK.kCallbackMipInterrupt):
            status.gap = state.mip_gap

    highs.setCallback(watch, None)
    for kind in _INTERRUPTS:
        highs.startCallback(kind)
    (highs.startCallback if is_hipo else highs.stopCallback)(_CALLBACK.kCallbackLogging)
    set_options(highs, {"output_flag": is_hipo})
    try:
        waited_for(_solver_thread.submit(highs.run))
    finally:
        must_stop, status.ends_at, status.gap = True, np.inf, np.inf
    set_options(highs, {"output_flag": False})


def set_options(highs: Any, options: dict[str, Any]) -> None:
    for option, value in options.items():
        # HiGHS raises nothing, so a renamed option would be lost.
        if highs.setOptionValue(option, value) == highspy.HighsStatus.kError:
            raise EngineError(
                f"HiGHS {highs.version()} does not take the option {option} = {value}. Install a "
                "version of highspy that cosim lists."
            )
