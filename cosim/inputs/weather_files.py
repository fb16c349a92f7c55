"""Read a year of weather from the files that people download, recognised by content."""

import io
import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from cosim.inputs.files import Files
from cosim.inputs.sheets import sheets_of
from cosim.inputs.tables import Table, column_name, read_table, table_from_frame
from cosim.inputs.text import decode, read_bytes
from cosim.inputs.timestamps import TYPICAL_YEAR
from cosim.model.arrays import Floats, Ints
from cosim.model.errors import InputError

_PLAUSIBLE = {
    **dict.fromkeys(("ghi", "dni", "dhi", "plane"), (-5, 1800)),
    **{"temp_air": (-90, 70), "wind_speed": (0, 100)},
}
_PVGIS = {"g(h)": "ghi", "gb(n)": "dni", "gd(h)": "dhi", "g(i)": "plane"}
_PVGIS |= {"t2m": "temp_air", "ws10m": "wind_speed"}
_USUAL_HUB_M = 80.0


@dataclass(frozen=True)
class Weather:
    """Equal steps through a year of 365 days, on a clock `utc_offset_h` ahead of UTC."""

    name: str
    values: pd.DataFrame
    utc_offset_h: float | None  # None where the file does not say
    middle_h: float  # the moment that the first row stands for, from midnight on 1 January
    position: tuple[float, float, float] | None = None  # latitude, longitude, altitude
    local_offset_h: float | None = None  # of the site, for a file in UTC
    wind_height_m: float = 10.0
    array: dict[str, float] = field(default_factory=dict)  # study keys that the file suggests

    @property
    def step_h(self) -> float:
        return 8760 / len(self.values)


def read_weather(files: Files, path: Path, place: str, wind_height_m: float | None) -> Weather:
    data = read_bytes(path, place)
    if data.lstrip()[:1] == b"{":
        files.options(path)
        return _pvgis_json(path.name, decode(data, path.name))
    for sheet in sheets_of(data, path.name, files.options(path).encoding):
        head = [cells for _, (_, cells) in zip(range(45), sheet.rows(), strict=False)]
        firsts = [column_name(cells[0]) for cells in head]

        def table(is_header: Callable[[list[str]], bool]) -> Table:
            return read_table(files, path, place, is_header, "its usual header")

        if len(head) < 4 or max(map(len, head)) < 2:
            continue
        if firsts[0] == "location" or "date_(mm/dd/yyyy)" in firsts[:3]:
            return _through_pvlib(
                path.name, decode(data, path.name).strip(), firsts[0] == "location"
            )
        if "latitude" in map(column_name, head[0]) and "year" in firsts[:4]:
            return _nsrdb(head, table(lambda names: {"month", "day", "hour"} <= set(names)))
        if firsts[0].startswith("pvwatts") or any(
            f.startswith("requested_location") for f in firsts
        ):
            return _pvwatts(head, table(lambda names: {"month", "day", "hour"} <= set(names)))
        if firsts[0].startswith("latitude_(decimal"):
            lines = "\n".join(" ".join(cells) for cells in head)
            return _pvgis(lines, table(lambda names: "t2m" in names))
        if len(head) > 5 and "speed" in map(column_name, head[2]):
            return _wind_resource(path.name, list(sheet.rows()), wind_height_m or _USUAL_HUB_M)
    raise InputError(
        path.name,
        "this is not a TMY3, EPW, NSRDB, PVGIS, PVWatts or .srw file. Use one as it was "
        "downloaded, or give profiles.pv instead.",
    )


def _through_pvlib(name: str, text: str, is_epw: bool) -> Weather:
    from pvlib import iotools  # slow to import, and most studies bring their own profile

    try:
        data, site = (iotools.read_epw if is_epw else iotools.read_tmy3)(io.StringIO(text))
        if is_epw:
            month, day, ending = (data[key].to_numpy() for key in ("month", "day", "hour"))
        else:
            dates = data["Date (MM/DD/YYYY)"].str.split("/", expand=True).astype(int)
            month, day = dates.T.to_numpy()[:2]
            ending = data["Time (HH:MM)"].str.split(":").str[0].astype(int).to_numpy()
        table = table_from_frame(data[[key for key in _PLAUSIBLE if key != "plane"]], name)
    except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        reason = str(error).split("\n")[0]
        raise InputError(name, f"it cannot be read ({reason}). Download it again.") from None
    table = replace(table, rows=range(9 if is_epw else 3, len(data) + (9 if is_epw else 3)))
    values = _year(table, {key: key for key in table.columns}, month, day, ending - 1)
    position = (float(site["latitude"]), float(site["longitude"]), float(site["altitude"]))
    weather = Weather(name, values, float(site["TZ"]), 0.5, position)
    # PVGIS keeps its EPW files in UTC, whatever zone their header names.
    if offset := re.search(r"Irradiance Time Offset \(h\): *(-?[\d.]+)", text[:5000]):
        in_utc = replace(weather, utc_offset_h=0.0, local_offset_h=weather.utc_offset_h)
        return replace(in_utc, middle_h=1 + float(offset[1]))
    return weather


def _nsrdb(head: list[list[str]], table: Table) -> Weather:
    site = dict(zip(map(column_name, head[0]), head[1], strict=False))
    zone = _given(table.name, site, "time_zone")
    names = {key: key for key in ("ghi", "dni", "dhi", "wind_speed")} | {"temperature": "temp_air"}
    month, day, hour = (table.numbers(key) for key in ("month", "day", "hour"))
    minute = table.numbers("minute") if "minute" in table.columns else np.full(len(hour), 30.0)
    values = _year(table, names, month, day, hour + (minute - minute[0]) / 60)
    latitude, longitude = (_given(table.name, site, key) for key in ("latitude", "longitude"))
    position = (latitude, longitude, _given(table.name, site, "elevation"))
    local = _given(table.name, site, "local_time_zone") if "local_time_zone" in site else None
    return Weather(table.name, values, zone, minute[0] / 60, position, local, wind_height_m=2.0)


def _pvwatts(head: list[list[str]], table: Table) -> Weather:
    site = {column_name(cells[0]).rstrip(":"): cells[1] for cells in head if len(cells) > 1}
    starts = {
        "beam_irr": "dni",
        "diffuse_irr": "dhi",
        "ambient": "temp_air",
        "wind_sp": "wind_speed",
    }
    names = {next((c for c in table.columns if c.startswith(k)), k): v for k, v in starts.items()}
    rows = sum(not cell.lower().startswith("total") for cell in table.columns["month"])
    table = replace(table, columns={c: cells[:rows] for c, cells in table.columns.items()})
    values = _year(table, names, *(table.numbers(key) for key in ("month", "day", "hour")))
    is_west = any(key.startswith("long_(deg_w") for key in site)
    latitude, longitude, altitude = (
        _given(table.name, site, key) for key in ("lat", "long", "elev")
    )
    keys = {
        "tilt_deg": "array_tilt",
        "azimuth_deg": "array_azimuth",
        "system_losses": "system_losses",
    }
    array = {key: _given(table.name, site, label) for key, label in keys.items()}
    array["system_losses"] /= 100
    position = (latitude, -longitude if is_west else longitude, altitude)
    return Weather(table.name, values, None, 0.5, position, array=array)


def _pvgis(head: str, table: Table) -> Weather:
    site = {column_name(k): v for k, v in re.findall(r"^([^:\n]+):\s*(-?[\d.]+)", head, re.M)}
    time = next(iter(table.columns.values()))
    rows = sum(bool(re.fullmatch(r"\d{8}:\d{4}", cell)) for cell in time)  # a legend follows
    columns = {name: cells[:rows] for name, cells in table.columns.items()}
    table = replace(table, columns=columns)
    if {"gb(i)", "gd(i)", "gr(i)"} <= columns.keys():
        parts = [table.numbers(key) for key in ("gb(i)", "gd(i)", "gr(i)")]
        columns["g(i)"] = [str(whole) for whole in np.sum(parts, axis=0)]
    month, day, hour, minute = (
        np.array([int(c[k : k + 2]) for c in time[:rows]]) for k in (4, 6, 9, 11)
    )
    needed = ("g(i)",) if "g(i)" in columns else ("g(h)", "gb(n)", "gd(h)")
    values = _year(table, {key: _PVGIS[key] for key in (*needed, "t2m", "ws10m")}, month, day, hour)
    keys = ("latitude", "longitude", "elevation")
    latitude, longitude, altitude = (_given(table.name, site, key) for key in keys)
    middle_h = minute[0] / 60 + float(site.get("irradiance_time_offset_(h)", 0))
    return Weather(table.name, values, 0.0, middle_h, (latitude, longitude, altitude))


def _pvgis_json(name: str, text: str) -> Weather:
    try:
        whole = json.loads(text)
        rows = whole["outputs"].get("tmy_hourly") or whole["outputs"]["hourly"]
        site = dict(whole["inputs"]["location"])
        site["irradiance time offset (h)"] = site.get("irradiance_time_offset", 0)
        table = table_from_frame(pd.DataFrame(rows), name)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(name, "this JSON is not a PVGIS year. Download it again.") from None
    return _pvgis("\n".join(f"{key}: {value}" for key, value in site.items()), table)


def _wind_resource(name: str, rows: list[tuple[int, list[str]]], wanted_m: float) -> Weather:
    """SAM's .srw: what each column is, its unit and its height, and then a year."""
    (_, site), _, (_, kinds), _, (number, heights), *body = rows
    at = [i for i, kind in enumerate(kinds) if kind.lower() == "speed"]
    header = Table(
        name, {"height": [(heights + [""] * len(kinds))[i] for i in at]}, [number] * len(at)
    )
    nearest = int(np.abs((heights_m := header.numbers("height")) - wanted_m).argmin())
    cells = [(own + [""] * len(kinds))[at[nearest]] for _, own in body]
    table = Table(name, {"speed": cells}, [row for row, _ in body])
    if not body or len(body) % 8760:
        raise InputError(name, f"it has {len(body):,} rows, not 8,760. Use a whole year.")
    values = pd.DataFrame({"wind_speed": table.numbers_within("speed", 0, 100)})
    # The ninth field is the zone in SAM's typical files, and the step in hours in all others.
    is_number = len(site) > 8 and re.fullmatch(r"-?\d{1,2}(\.\d+)?", site[8])
    is_zoned = is_number and abs(float(site[8]) * len(body) / 8760 - 1) > 0.05
    offset_h = float(site[8]) if is_zoned else None
    return Weather(
        name, values, offset_h, 4380 / len(body), wind_height_m=float(heights_m[nearest])
    )


def _given(name: str, site: dict[str, str], start: str) -> float:
    """The first number in the header whose label starts like this."""
    try:
        return float(next(value for label, value in site.items() if label.startswith(start)))
    except (StopIteration, ValueError):
        raise InputError(name, f'its header gives no "{start}". Download it again.') from None


def _year(
    table: Table,
    names: dict[str, str],
    month: Floats | Ints,
    day: Floats | Ints,
    hour: Floats | Ints,
) -> pd.DataFrame:
    """The named columns, once the rows are seen to be each step of one year."""
    values = {key: table.numbers_within(column, *_PLAUSIBLE[key]) for column, key in names.items()}
    kept = ~((month == 2) & (day == 29))
    steps = max(int(kept.sum()), 1)
    year = pd.Timestamp(TYPICAL_YEAR, 1, 1) + pd.to_timedelta(
        np.arange(steps) * 525600 // steps, "min"
    )
    wanted = np.c_[year.month, year.day, year.hour + year.minute / 60]
    if steps % 8760 or not np.allclose(np.c_[month, day, hour][kept], wanted, atol=0.01):
        raise InputError(
            table.name,
            f"it has {len(month):,} rows that are not each step of one year, in order. "
            "Use one whole year, or give profiles.pv instead.",
        )
    return pd.DataFrame(values)[kept].reset_index(drop=True)
