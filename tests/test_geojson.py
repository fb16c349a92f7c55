"""GeoJSON of hosting capacity and of violations."""

import json

import pytest
from support import design, hours, noted, study, three_bus
from test_protection import RELAY

import cosim

SERVICE = """New Transformer.t buses=[e low] kvs=[12.47 0.48] kvas=[100 100] xhl=4
New Recloser.mid monitoredobj=Line.b
"""
# A UTM zone has its central meridian at 500 km east. Zone 10's is 123° west, and 45° north lies
# 4,982,950.4 m along it.
UTM = {"s": (500_000, 4_982_950.4), "m": (501_000, 4_982_950.4), "e": (501_000, 4_984_000)}


@pytest.fixture
def asked(feeder):
    def asked(coordinates=UTM, crs="EPSG:32610", **sections):
        places = [f"SetBusXY bus={bus} x={x} y={y}" for bus, (x, y) in coordinates.items()]
        master = feeder("\n".join([three_bus(RELAY + SERVICE), *places]))
        return study(master, feeder={"crs": crs}, time=hours(1), profiles={"pv": 1.0}, **sections)

    return asked


def features(results, name):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    whole = json.loads((results.path / f"{name}.geojson").read_text("utf-8"), parse_constant=refuse)
    assert set(whole) == {"type", "features"} and whole["type"] == "FeatureCollection"
    return [
        feature["properties"] | {"geometry": feature["geometry"]} for feature in whole["features"]
    ]


def test_lines_and_sections_carry_their_least_capacity(hosting, asked):
    results = hosting(asked(hosting={"max_kw": 50_000}))
    kw = results.hosting.set_index("bus")["hosting_kw"]
    lines = {line["line"]: line for line in features(results, "hosting")}
    assert {name: (own["section"], own["hosting_kw"]) for name, own in lines.items()} == {
        "Line.a": ("Relay.head", kw["m"]),
        "Line.b": ("Recloser.mid", min(kw["m"], kw["e"])),
        "Transformer.t": ("Recloser.mid", kw["low"]),
    }
    assert lines["Line.a"]["geometry"]["coordinates"][0] == pytest.approx([-123, 45], abs=1e-6)
    sections = {own["section"]: own for own in features(results, "hosting_sections")}
    assert [sections["Recloser.mid"][key] for key in ("hosting_kw", "most_kw", "buses")] == [
        kw["low"],
        kw["e"],
        2,
    ]
    assert sections["Recloser.mid"]["geometry"]["coordinates"] == [
        lines["Line.b"]["geometry"]["coordinates"]
    ]


def test_each_violation_has_a_place_even_behind_the_last_coordinate(validate, asked):
    results = validate(
        asked(limits={"fault_contribution": 0.001}), design({"bus": "low", "kw": 300})
    )
    found = {(own["limit"], own["element"]): own for own in features(results, "violations")}
    overload, fault = (
        found["transformer_loading", "Transformer.t"],
        found["fault_contribution", "e"],
    )
    assert len(found) == len(results.violations) and overload["fails"] is True
    assert overload["geometry"] == fault["geometry"] and fault["geometry"]["type"] == "Point"
    assert (overload["time"], fault["time"]) == ("2021-01-01T00:00:00", None)


def test_a_line_over_the_antimeridian_is_cut_and_a_stray_bus_is_named(hosting, asked):
    degrees = {"s": (179.99, -16.8), "m": (-179.99, -16.82), "e": (500, 0)}
    results = hosting(asked(degrees, "EPSG:4326", hosting={"buses": ["m"]}))
    (line,) = features(results, "hosting")
    assert line["geometry"]["coordinates"] == [
        [[179.99, -16.8], [180, -16.81]],
        [[-180, -16.81], [-179.99, -16.82]],
    ]
    assert noted(results.summary, "outside the area") == ["e"]


@pytest.mark.parametrize(
    ("coordinates", "crs", "words"),
    [
        (UTM, "EPSG:4326", 'bus "s" at 500,000, 4,982,950.4 lies outside'),
        (UTM, "EPSG:2227", "lies outside the area of NAD83 / California zone 3"),
        (UTM, "UTM ten", "is no coordinate system"),
        ({}, "EPSG:32610", "has no bus coordinates"),
    ],
)
def test_a_system_that_does_not_fit_is_refused(validate, asked, coordinates, crs, words):
    with pytest.raises(cosim.InputError, match=f"feeder.crs: .*{words}"):
        validate(asked(coordinates, crs))


def test_nothing_is_mapped_unless_the_system_is_stated(validate, asked):
    assert not list(validate(asked({"s": (25, -20.5)}, None)).path.glob("*.geojson"))
