"""Criteria that go by nameplates, not by time. A new one is a file here, and an entry below."""

from cosim.criteria.protection import (
    fault_contribution,
    fuse_coordination,
    interrupting_duty,
    islanding,
    reach,
    sympathetic_tripping,
)

PROTECTION = {
    criterion.name: criterion
    for criterion in (
        fault_contribution.FAULT_CONTRIBUTION,
        interrupting_duty.INTERRUPTING_DUTY,
        reach.REDUCTION_OF_REACH,
        reach.PICKUP_MULTIPLE,
        sympathetic_tripping.SYMPATHETIC_TRIPPING,
        fuse_coordination.FUSE_COORDINATION,
        islanding.UNINTENTIONAL_ISLANDING,
    )
}
