"""The time that a whole run may take before it settles for the best design so far."""

import math
import time
from dataclasses import dataclass

USUAL_BUDGET_S = 300.0
OUT_OF_TIME = "time_budget"  # as a reason to stop


@dataclass(frozen=True)
class Budget:
    """A budget that the study did not set only counts once some design has held."""

    ends_at: float  # by `time.monotonic`
    is_firm: bool

    @classmethod
    def of(cls, started: float, asked_s: float | None, usual_s: float = math.inf) -> "Budget":
        return cls(started + (asked_s or usual_s), is_firm=bool(asked_s))

    def deadline(self, has_design: bool) -> float:
        return self.ends_at if has_design or self.is_firm else math.inf

    def is_spent(self, has_design: bool) -> bool:
        return time.monotonic() >= self.deadline(has_design)
