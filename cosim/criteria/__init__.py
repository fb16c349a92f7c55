"""What every command holds a feeder to. A new criterion is a file here, and an entry below."""

from cosim.criteria import (
    loading,
    regulator_deviation,
    reverse_flow,
    unbalance,
    voltage,
    voltage_change,
)
from cosim.criteria.protection import PROTECTION

# These are always judged. A further one is judged where the study gives it a limit.
STANDARD = ("voltage_max", "voltage_min", "transformer_loading", "line_loading")
CRITERIA = {
    criterion.name: criterion
    for criterion in (
        voltage.VOLTAGE_MAX,
        voltage.VOLTAGE_MIN,
        loading.TRANSFORMER_LOADING,
        loading.LINE_LOADING,
        voltage_change.VOLTAGE_CHANGE,
        unbalance.VOLTAGE_UNBALANCE,
        regulator_deviation.REGULATOR_DEVIATION,
        reverse_flow.REVERSE_POWER,
    )
}
FURTHER = tuple(name for name in CRITERIA if name not in STANDARD)
# By name: the study's key for the limit of each criterion, those of protection included.
LIMIT_KEYS = {
    name: own.key for registry in (CRITERIA, PROTECTION) for name, own in registry.items()
}
