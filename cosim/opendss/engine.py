"""Access to an OpenDSS engine that nothing else in the process shares."""

import json
import re
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from cosim.model.arrays import Complexes, Sparse
from cosim.opendss.memory import keep_freed_memory

Engine: TypeAlias = Any  # opendssdirect's interface is untyped.
MASTER = "Master.dss"

# One context for each thread: sharing one crashes, and discarded ones are never freed.
_local = threading.local()


class ScriptError(Exception):
    """OpenDSS refused a line of a script."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        found = re.search(r'\[file: "(.*?)", line: (\d+)\]', message)
        self.file = Path(found[1]).name if found else ""
        self.line = int(found[2]) if found else 0
        self.reason = " ".join(message.split("[file:")[0].split())


def engine(spare: bool = False) -> Engine:
    """This thread's engine, which returns NumPy arrays. The `spare` one holds a second model."""
    engines = vars(_local).setdefault("engines", {})
    if spare not in engines:
        # Imported here because it is slow, and the parent process never needs it.
        from opendssdirect import dss
        from opendssdirect.OpenDSSDirect import OpenDSSDirect

        keep_freed_memory()
        dss.Basic.AllowChangeDir(False)
        engines[spare] = fresh = OpenDSSDirect(dss.NewContext()._api_util, prefer_lists=False)
        fresh.Basic.AllowEditor(False)
        fresh.Basic.AllowDOScmd(False)
    return engines[spare]


def loads_so_far() -> int:
    return getattr(_local, "loads", 0)


def write_files(files: Mapping[str, bytes], folder: Path) -> None:
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


@contextmanager
def compiled(files: Mapping[str, bytes], spare: bool = False) -> Iterator[Engine]:
    """Compile a model in a scratch folder, which also takes whatever the engine writes."""
    dss = engine(spare)
    _local.loads = loads_so_far() + (not spare)
    if dss.Basic.NumCircuits():
        dss.YMatrix.SolverOptions(0)  # they outlive a circuit
    with tempfile.TemporaryDirectory(prefix="cosim-", ignore_cleanup_errors=True) as folder:
        write_files(files, Path(folder))
        try:
            dss.Text.Command(f'Compile "{Path(folder) / MASTER}"')
        except dss.DSSException as error:
            raise ScriptError(str(error).replace(folder, "")) from None
        yield dss


def each(dss: Engine, class_name: str) -> Iterator[str]:
    """Make each enabled element of a class active in turn, and yield its full name."""
    dss.Circuit.SetActiveClass(class_name)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else []:
        activate(dss, f"{class_name}.{name}")
        if dss.CktElement.Enabled():
            yield f"{class_name}.{name}"


def activate(dss: Engine, element: str) -> None:
    # The engine keeps the previous element active when it does not know a name.
    if dss.Circuit.SetActiveElement(element) < 0:
        raise KeyError(element)


def given_properties(dss: Engine) -> dict[str, Any]:
    """Those that the script set on the active element, as opposed to the defaults."""
    return json.loads(dss.Element.ToJSON())


def was_given(dss: Engine, *properties: str) -> bool:
    return not given_properties(dss).keys().isdisjoint(properties)


def option(dss: Engine, name: str) -> str:
    """What `Set` last gave this option, in lower case."""
    dss.Text.Command(f"Get {name}")
    return str(dss.Text.Result()).lower()


def numbers(text: str) -> list[float]:
    """The numbers in an array property such as "[115, 4.16, ]"."""
    return [float(word) for word in re.findall(r"[^\s,\[\]()|]+", text)]


def as_complex(pairs: Any) -> Complexes:
    return np.ascontiguousarray(pairs, dtype=float).view(complex)


def node_vector(dss: Engine, pointer: Any) -> Complexes:
    """A live view of one of the engine's node vectors, ground first."""
    return np.frombuffer(dss.dss_ffi.buffer(pointer, 16 * (dss.Circuit.NumNodes() + 1)), complex)


def steer(dss: Engine, shapes: Sequence[str]) -> Complexes:
    """An array that these one-point shapes read their kW and kvar from, at every solve."""
    kva, ffi = np.zeros(len(shapes), dtype=complex), dss.dss_ffi
    for i, shape in enumerate(shapes):
        dss.LoadShape.Name(shape)
        kw, kvar = (ffi.cast("void*", kva.ctypes.data + 16 * i + at) for at in (0, 8))
        dss.dss_lib.LoadShapes_Set_Points(1, ffi.NULL, kw, kvar, True, False, 1)
    return kva


def primitive_admittance(dss: Engine) -> Complexes:
    """The active element's admittance matrix."""
    values = as_complex(dss.CktElement.YPrim())
    size = round(np.sqrt(len(values)))
    return values.reshape(size, size).T.copy()


def system_admittance(dss: Engine) -> Sparse:
    """As it stands, with the admittances of loads, and without ground."""
    size = dss.Circuit.NumNodes()
    return sparse.csc_array(dss.YMatrix.getYsparse(False), shape=(size, size))
