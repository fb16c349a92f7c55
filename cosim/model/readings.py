"""What OpenDSS finds at a few steps, for the optimiser to correct its picture with."""

from dataclasses import dataclass

from cosim.model.arrays import Bools, Complexes


@dataclass(frozen=True)
class Readings:
    """Each array has a row for each step, of zeros where it did not solve."""

    solved: Bools
    volts: Complexes  # by node, ground first
    flows: Complexes  # over the ratings that the feeder has before any upgrade
    unit_kva: Complexes
    source_kva: Complexes
    demand_kva: Complexes  # by customer
