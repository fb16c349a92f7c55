"""Load an unfamiliar feeder in a disposable process, because a bad model can kill the engine."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from cosim.model.errors import InputError
from cosim.opendss.describe import LoadedFeeder, describe
from cosim.opendss.isolation import Child, CrashError


def load_feeder(master: Path, place: str, voltage_bases_kv: Sequence[float] = ()) -> LoadedFeeder:
    """`place` is where the master was named, for error messages."""
    try:
        with closing(Child()) as child:
            return child.call(describe, master.absolute(), place, tuple(voltage_bases_kv))
    except CrashError:
        raise InputError(
            master.name,
            "this model crashes the OpenDSS engine. Known causes are an XYCurve without npts, a "
            "DERList entry without its class, and a monBus that is unknown or lacks monBusesVbase.",
        ) from None
