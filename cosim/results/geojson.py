"""Hosting capacity and violations as GeoJSON (RFC 7946), for a utility's own maps."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cosim.model.feeder import Feeder, Link
from cosim.powerflow.sections import LineSections

Position = tuple[float, float]  # longitude, then latitude
Feature = tuple[dict[str, Any] | None, Mapping[str, Any]]  # its geometry, and its properties


class FeederMap:
    """A bus without coordinates stands at the nearest one towards the source that has them."""

    def __init__(
        self, feeder: Feeder, sections: LineSections, positions: Mapping[str, Position]
    ) -> None:
        self._feeder, self._sections, self._positions = feeder, sections, positions

    def write(self, folder: Path, violations: pd.DataFrame, hosting: pd.DataFrame | None) -> None:
        _write(folder / "violations.geojson", self._violations(violations))
        if hosting is not None and hosting["bus"].notna().any():
            by_bus = hosting.assign(bus=hosting["bus"].str.lower().str.partition(".")[0])
            by_bus = by_bus.sort_values("hosting_kw", kind="stable")
            by_bus = by_bus.drop_duplicates(["bus", "control"])
            _write(folder / "hosting.geojson", self._lines(by_bus))
            _write(folder / "hosting_sections.geojson", self._line_sections(by_bus))

    def _violations(self, table: pd.DataFrame) -> Iterable[Feature]:
        feeder, sections = self._feeder, self._sections
        buses = {link.name: link.buses[:2] for link in feeder.links}
        buses |= {r.name: buses[r.transformer] for r in feeder.regulators if r.transformer in buses}
        buses |= {name: (bus,) for bus, name in feeder.supply_points.items()}
        buses |= {place.device.name: (place.bus,) for place in sections.places}
        for row in table.to_dict("records"):
            ends = buses.get(row["element"]) or (row["element"].partition(".")[0],)
            places = [place for bus in ends if (place := self._place_of(bus))]
            if len(places) == 2 and len(_cut(*places)) == 1:
                places = [np.mean(places, axis=0).round(7).tolist()]
            yield ({"type": "Point", "coordinates": places[0]} if places else None), row

    def _lines(self, by_bus: pd.DataFrame) -> Iterable[Feature]:
        """Each with the lower capacity of its two ends, where both were asked about."""
        by_control = [
            {row["bus"]: row for row in rows.to_dict("records")}
            for _, rows in by_bus.groupby("control", sort=False)
        ]
        for name, links in zip(self._sections.names, self._sections.links, strict=True):
            for link, rows in ((link, rows) for link in links for rows in by_control):
                near, far = self._ends(link)
                if far in rows:
                    ends = (rows[bus] for bus in (far, near) if bus in rows)
                    where = {"line": link.name, "from_bus": near, "to_bus": far, "section": name}
                    weaker = min(ends, key=lambda row: row["hosting_kw"])
                    yield _geometry(self._segments(link)), where | weaker

    def _line_sections(self, by_bus: pd.DataFrame) -> Iterable[Feature]:
        sections = self._sections
        for (number, _), rows in by_bus.groupby([by_bus["bus"].map(sections.of_bus), "control"]):
            segments = [part for link in sections.links[number] for part in self._segments(link)]
            lines = [(start, end) for start, end in segments if start != end]
            spread = {"most_kw": rows["hosting_kw"].max(), "buses": len(rows)}
            properties = {"section": sections.names[number], **rows.iloc[0].to_dict(), **spread}
            yield ({"type": "MultiLineString", "coordinates": lines} if lines else None), properties

    def _ends(self, link: Link) -> tuple[str, str]:
        """The one nearer to the source first."""
        first, other = link.buses[0], next(bus for bus in link.buses if bus != link.buses[0])
        return (other, first) if self._sections.fed_from[first] == other else (first, other)

    def _segments(self, link: Link) -> list[tuple[Position, Position]]:
        start, end = map(self._place_of, self._ends(link))
        return _cut(start or end, end) if end else []

    def _place_of(self, bus: str) -> Position | None:
        way = self._sections.way_to_source(bus) if bus in self._sections.fed_from else [bus]
        return next((self._positions[other] for other in way if other in self._positions), None)


def _cut(start: Position, end: Position) -> list[tuple[Position, Position]]:
    """In two, if it crosses the antimeridian."""
    if abs(end[0] - start[0]) <= 180:
        return [(start, end)]
    edge = 180.0 if start[0] > 0 else -180.0
    share = (edge - start[0]) / (end[0] + 2 * edge - start[0] or 1)
    latitude = round(start[1] + share * (end[1] - start[1]), 7)
    return [(start, (edge, latitude)), ((-edge, latitude), end)]


def _geometry(segments: list[tuple[Position, Position]]) -> dict[str, Any] | None:
    if len(segments) != 1:
        return {"type": "MultiLineString", "coordinates": segments} if segments else None
    start, end = segments[0]
    if start == end:  # such as a transformer on its pole
        return {"type": "Point", "coordinates": start}
    return {"type": "LineString", "coordinates": [start, end]}


def _write(path: Path, features: Iterable[Feature]) -> None:
    lines = (
        json.dumps(
            {"type": "Feature", "id": number, "geometry": geometry}
            | {"properties": {key: _plain(value) for key, value in properties.items()}},
            ensure_ascii=False,
            allow_nan=False,
        )
        for number, (geometry, properties) in enumerate(features, start=1)
    )
    text = '{"type": "FeatureCollection", "features": [\n' + ",\n".join(lines) + "\n]}\n"
    path.write_text(text, encoding="utf-8")


def _plain(value: Any) -> Any:
    """JSON has no NaN, no infinity and no time."""
    if pd.isna(value) or value in (np.inf, -np.inf):
        return None
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    if isinstance(value, float):
        return float(f"{value:.7g}")
    return value.item() if isinstance(value, np.generic) else value
