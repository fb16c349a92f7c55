"""Write arrays in Zarr's storage format 2, with the dimension names that xarray looks for.

The library reads them. It takes some milliseconds to write each, whatever its size, which was half
of a short study's time.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import Blosc
from numpy.typing import DTypeLike, NDArray

# Five times as fast as Zarr's default, for a twentieth more room.
_COMPRESSOR = Blosc(cname="lz4", clevel=5, shuffle=Blosc.SHUFFLE)


class ChunkedArray:
    """In chunks of so many whole rows. `sizes` are by the name of each dimension."""

    def __init__(self, path: Path, sizes: Mapping[str, int], dtype: DTypeLike, rows: int) -> None:
        self._path, self._sizes, self._dtype = path, sizes, np.dtype(dtype)
        self._chunk = [max(size, 1) for size in (rows, *list(sizes.values())[1:])]

    def create(self, attributes: Mapping[str, str]) -> None:
        self._path.mkdir(exist_ok=True)
        layout = {"shape": list(self._sizes.values()), "chunks": self._chunk, "order": "C"}
        layout |= {"dtype": self._dtype.str, "compressor": _COMPRESSOR.get_config()}
        absent = {"filters": None, "fill_value": "NaN" if self._dtype.kind == "f" else None}
        _write(self._path / ".zarray", {"zarr_format": 2, **layout, **absent})
        _write(self._path / ".zattrs", {"_ARRAY_DIMENSIONS": list(self._sizes), **attributes})

    def write(self, first_row: int, values: NDArray[Any]) -> None:
        """One chunk. The last may have fewer rows."""
        number, offset = divmod(first_row, self._chunk[0])
        total, *widths = self._sizes.values()
        if offset or len(values) != min(self._chunk[0], total - first_row):
            raise ValueError(f"{len(values)} rows from {first_row} are no chunk of {self._path}.")
        if total and all(widths):
            chunk = np.zeros(self._chunk, self._dtype)
            chunk[: len(values)] = values
            (self._path / f"{number}{'.0' * len(widths)}").write_bytes(_COMPRESSOR.encode(chunk))


def create_group(path: Path) -> None:
    path.mkdir(parents=True)
    _write(path / ".zgroup", {"zarr_format": 2})
    _write(path / ".zattrs", {})


def write_array(path: Path, dimensions: list[str], values: NDArray[Any], **attributes: str) -> None:
    """Whole, in chunks of about a million values."""
    rows = max(min(len(values), 2**20 // max(values[:1].size, 1)), 1)
    array = ChunkedArray(path, dict(zip(dimensions, values.shape, strict=True)), values.dtype, rows)
    array.create(attributes)
    for start in range(0, len(values), rows):
        array.write(start, values[start : start + rows])


def consolidate(path: Path) -> None:
    """Gather what describes the group's arrays into one file, so that it opens quickly."""
    files = [path / ".zgroup", path / ".zattrs", *sorted(path.glob("*/.za*"))]
    found = {file.relative_to(path).as_posix(): json.loads(file.read_bytes()) for file in files}
    _write(path / ".zmetadata", {"metadata": found, "zarr_consolidated_format": 1})


def _write(path: Path, content: Mapping[str, Any]) -> None:
    path.write_text(json.dumps(content), encoding="ascii")
