"""What cosim writes, as Zarr and xarray read it."""

import numpy as np
import pytest
import xarray as xr
import zarr

from cosim.results.zarr_store import ChunkedArray, consolidate, create_group, write_array


@pytest.mark.parametrize("seed", range(12))
def test_chunks_are_read_back_as_one_array(tmp_path, seed):
    draw = np.random.default_rng(seed)
    steps, rows = draw.integers(1, 30, 2).tolist()
    sizes = {"time": steps} | ({"node": seed % 4} if seed % 3 else {})
    dtype = draw.choice(["float32", "float64", "int8"])
    values = np.asfortranarray(draw.uniform(-100, 100, list(sizes.values())))
    array = ChunkedArray(tmp_path / "a", sizes, dtype, rows)
    array.create({})
    for start in draw.permutation(range(0, steps, rows)):
        array.write(start, values[start : start + rows])
    found = zarr.open_array(tmp_path / "a", mode="r")[:]
    np.testing.assert_array_equal(found, values.astype(dtype), strict=True)


@pytest.mark.parametrize(("first", "count"), [(1, 4), (0, 3), (8, 4)])
def test_a_part_of_a_chunk_is_refused(tmp_path, first, count):
    with pytest.raises(ValueError, match="no chunk"):
        ChunkedArray(tmp_path, {"time": 10}, float, 4).write(first, np.ones(count))


@pytest.mark.parametrize("consolidated", [True, False])
def test_xarray_opens_labels_gaps_and_empty_arrays(tmp_path, consolidated):
    voltage = np.random.default_rng(0).random((600_000, 2))  # more than one chunk
    voltage[5] = np.nan
    whole = xr.Dataset(
        {"voltage": (("time", "node"), voltage, {"units": "°"})}
        | {"tap": (("time", "regulator"), voltage[:, :0])},
        {"node": ["münchen.1", "2"], "regulator": np.array([], str)},
    )
    create_group(path := tmp_path / "a.zarr")
    for name, variable in whole.variables.items():
        write_array(path / name, list(variable.dims), variable.values, **variable.attrs)
    consolidate(path)
    xr.testing.assert_identical(xr.open_zarr(path, consolidated=consolidated, chunks=None), whole)
