"""How much all generation, existing and new, adds to the largest fault current at a primary bus."""

import numpy as np

from cosim.criteria.protection.criterion import Measure, ProtectionCriterion
from cosim.criteria.protection.fault_measure import FaultRows, measure_of
from cosim.powerflow.faults.study import ProtectionStudy


def _measure(study: ProtectionStudy) -> Measure:
    buses = study.primary_buses
    probe, number = study.legs_of(study.faults.at(buses)), {bus: k for k, bus in enumerate(buses)}
    row_bus = np.array([number[bus] for bus in study.faults.bus[probe.fault]])
    largest_a = np.array([study.largest_bare_a(bus) for bus in buses])
    return measure_of(
        study, tuple(buses), row_bus, FaultRows("", probe, 1 / largest_a[row_bus], -1)
    )


FAULT_CONTRIBUTION = ProtectionCriterion(
    name="fault_contribution",
    label="Fault contribution",
    description="Most that generation may add to a primary bus's largest fault current.",
    default=0.1,
    bounds={"gt": 0, "le": 5},
    measure=_measure,
)
