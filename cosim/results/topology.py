"""The feeder's buses and branches as tables, so that a results folder can draw its own map."""

import numpy as np
import pandas as pd

from cosim.model.feeder import Feeder
from cosim.powerflow.distance import paths_from_source
from cosim.powerflow.sections import LineSections

_MOST_UNMEASURED = 0.02  # of the ohms, in lines without a unit of length


def topology_tables(
    feeder: Feeder, sections: LineSections | None = None
) -> dict[str, pd.DataFrame]:
    closed = [link for link in feeder.links if np.isfinite(link.line_ohms)]
    ohms, fed_from = paths_from_source(feeder, lambda link: link.line_ohms)
    unmeasured = sum(link.line_ohms for link in closed if link.line_km is None)
    is_measured = unmeasured <= _MOST_UNMEASURED * sum(link.line_ohms for link in closed)
    km = paths_from_source(feeder, lambda link: link.line_km or 0.0)[0] if is_measured else {}
    buses = [
        (
            *(name, *feeder.coordinates.get(name, (None, None)), fed_from[name]),
            *(km.get(name), ohms[name], name in feeder.source_buses, bus.is_split_phase),
        )
        for name, bus in feeder.buses.items()
    ]
    columns = [
        "bus",
        "x",
        "y",
        "fed_from",
        "distance_km",
        "distance_ohm",
        "is_source",
        "is_split_phase",
    ]
    branches = [
        (link.name, link.buses[0], bus)
        for link in closed
        for bus in dict.fromkeys(link.buses[1:])
        if bus != link.buses[0]
    ]
    by_bus = pd.DataFrame(buses, columns=columns).replace(np.inf, np.nan)
    if sections is not None:
        by_bus["is_primary"] = [bus.is_primary for bus in feeder.buses.values()]
        by_bus["section"] = by_bus["bus"].map(
            {b: sections.names[k] for b, k in sections.of_bus.items()}
        )
    return {
        "buses.csv": by_bus,
        "branches.csv": pd.DataFrame(branches, columns=["element", "from_bus", "to_bus"]),
    }
