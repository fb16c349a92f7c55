"""Fit a study's `[limits]` to its horizon."""

import math
from dataclasses import fields, replace

from cosim.inputs.study import Study, source_of
from cosim.model.allowance import Allowance
from cosim.model.errors import InputError
from cosim.model.horizon import Horizon
from cosim.model.limits import Limits


def read_limits(study: Study, horizon: Horizon) -> Limits:
    plain = {f.name: getattr(study.limits, f.name) for f in fields(Limits)}
    allowances = [_allowance(study, i, horizon) for i in range(len(study.limits.allowances))]
    return replace(Limits(**plain), allowances=tuple(allowances))


def _allowance(study: Study, number: int, horizon: Horizon) -> Allowance:
    asked = study.limits.allowances[number]
    key = "average" if asked.average else "duration"
    place = source_of(study).place("limits", "allowances", number, key)
    steps, rest = divmod(round(getattr(asked, key).total_seconds()), horizon.step_s)
    if rest:
        raise InputError(
            place,
            f"this is not a whole number of the study's {horizon.step_s / 60:g} min steps. "
            "Change it, or the step under [time].",
        )
    steps += not asked.average
    if steps > horizon.steps:
        raise InputError(place, "the study is too short to test this. Lengthen it under [time].")
    limit = getattr(study.limits, asked.limit)
    beyond = math.inf if asked.up_to is None else abs(asked.up_to - limit)
    return Allowance(asked.limit, steps, bool(asked.average), beyond)
