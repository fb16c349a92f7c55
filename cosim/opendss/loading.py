"""Load an unfamiliar feeder in a disposable process, because a bad model can kill the engine."""

import pickle
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from cosim.model.errors import EngineError, InputError
from cosim.opendss.describe import LoadedFeeder, describe


def load_feeder(master: Path, place: str, voltage_bases_kv: Sequence[float] = ()) -> LoadedFeeder:
    """`place` is where the master was named, for error messages."""
    with tempfile.TemporaryDirectory(prefix="cosim-") as folder:
        answer = Path(folder) / "feeder.pickle"
        request = (master.absolute(), place, tuple(voltage_bases_kv), answer)
        # The child takes this process's module path, and never the folder it happens to be in.
        start = (
            "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
            f"from {__name__} import _answer; _answer(*pickle.load(sys.stdin.buffer))"
        )
        child = subprocess.run(
            [sys.executable, "-P", "-c", start],
            input=pickle.dumps([str(Path(p).absolute()) for p in sys.path]) + pickle.dumps(request),
            capture_output=True,
            cwd=folder,
            check=False,
        )
        if answer.exists():
            loaded = pickle.loads(answer.read_bytes())
            if isinstance(loaded, InputError):
                raise loaded
            return loaded
    last_words = child.stderr.decode(errors="replace").strip()
    if child.returncode == 1 and "Traceback" in last_words:
        raise EngineError(f"{master.name}: the model could not be described.\n{last_words}")
    raise InputError(
        master.name,
        "this model crashes the OpenDSS engine. Known causes are an XYCurve without npts, a "
        "DERList entry without its class, and a monBus that is unknown or lacks monBusesVbase.",
    )


def _answer(master: Path, place: str, voltage_bases_kv: Sequence[float], answer: Path) -> None:
    loaded: LoadedFeeder | InputError
    try:
        loaded = describe(master, place, voltage_bases_kv)
    except InputError as error:
        loaded = error
    answer.write_bytes(pickle.dumps(loaded))
