"""Turn the model's bus coordinates into longitude and latitude, from the system that is stated."""

import numpy as np

from cosim.model.errors import InputError, Note
from cosim.model.feeder import Feeder

Positions = dict[str, tuple[float, float]]  # by bus: longitude and latitude on WGS 84
_MARGIN_DEG = 2.0  # utilities use a zone a little way past its edge


def read_positions(feeder: Feeder, crs: str, place: str) -> tuple[Positions, list[Note]]:
    from pyproj import CRS, Transformer  # slow to import
    from pyproj.exceptions import ProjError

    try:
        system = CRS.from_user_input(crs)
        if not (system.is_projected or system.is_geographic):
            raise ProjError(crs)
        to_degrees = Transformer.from_crs(system, "OGC:CRS84", always_xy=True)
    except ProjError:
        raise InputError(
            place, f'"{crs}" is no coordinate system of a map. Write one such as "EPSG:2227".'
        ) from None
    # Many tools write 0, 0 for a bus that has no place.
    known = {bus: xy for bus, xy in feeder.coordinates.items() if any(xy)}
    if not known:
        raise InputError(
            place, "the model has no bus coordinates. Add `Buscoords`, or remove this."
        )

    longitude, latitude = to_degrees.transform(*np.array(list(known.values())).T.tolist())
    west, south, east, north = (
        system.area_of_use.bounds if system.area_of_use else (-180, -90, 180, 90)
    )
    with np.errstate(invalid="ignore"):
        is_within = (np.abs(longitude) <= 180) & (np.abs(latitude) <= 90)
        is_within &= (
            np.abs(np.subtract(latitude, (south + north) / 2)) <= (north - south) / 2 + _MARGIN_DEG
        )
        span = east - west + 360 * (east < west)
        is_within &= np.subtract(longitude, west - _MARGIN_DEG) % 360 <= span + 2 * _MARGIN_DEG
    outside = [bus for bus, is_in in zip(known, is_within, strict=True) if not is_in]
    if 2 * len(outside) > len(known):
        x, y = known[outside[0]]
        raise InputError(
            place,
            f'bus "{outside[0]}" at {x:,.10g}, {y:,.10g} lies outside the area of {system.name}, '
            "and so do most others. Check the system, its unit of length, and that x is the "
            "easting or the longitude.",
        )
    pairs = zip(known, longitude, latitude, is_within, strict=True)
    message = f"These buses lie outside the area of {system.name}, and have no place on the maps"
    return (
        {bus: (round(x, 7), round(y, 7)) for bus, x, y, is_in in pairs if is_in},
        [Note("suspicion", message, tuple(outside))] * bool(outside),
    )
