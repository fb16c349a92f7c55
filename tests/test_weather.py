"""Each kind of weather file is known by its content, and puts the sun where it belongs."""

import json
import shutil

import numpy as np
import pandas as pd
import pvlib
import pytest
from support import IEEE13, shared, study

import cosim
from cosim.inputs.profiles import read_profiles

NSRDB = "weather/blythe_ca_33.617773_-114.588261_psmv3_60_tmy.csv"
PVWATTS = "weather/pvwatts_8760_rackmount.csv"


def output(path, kind="pv", time=None, **profiles):
    asked = study(IEEE13, time=time or {}, profiles={"weather": path, **profiles})
    return read_profiles(asked).profiles.output[kind]


def noon_h(pv):
    """Midway between the first and last light, over the year."""
    lit = np.sqrt(np.minimum(pv.reshape(365, 24), 0.05)).sum(axis=0)
    return (np.arange(24) + 0.5) @ lit / lit.sum()


@pytest.mark.parametrize(
    ("name", "longitude", "zone"),
    [
        (NSRDB, -114.58, -8),
        (PVWATTS, -105.18, -7),
        ("weather/USA_CA_Los.Angeles.Intl.AP.722950_TMY3.epw", -118.4, -8),
    ],
)
def test_solar_noon_is_at_the_right_local_time(tmp_path, name, longitude, zone):
    pv = output(shutil.copy(shared(name), tmp_path / "download"))
    assert noon_h(pv) == pytest.approx(12 + zone - longitude / 15, abs=0.15)


def test_the_pv_model_is_near_pvwatts():
    assert output(shared(PVWATTS)).sum() == pytest.approx(6023.671 / 4, rel=0.03)


def test_the_studys_zone_moves_the_weather():
    eastern = output(shared(NSRDB), time={"zone": "America/New_York"})
    assert eastern == pytest.approx(np.roll(output(shared(NSRDB)), 3))


@pytest.mark.parametrize("form", ["csv", "json"])
def test_pvgis_is_brought_from_utc(tmp_path, form):
    times = pd.date_range("2021-01-01", periods=8760, freq="h", tz="UTC")
    sky = pvlib.location.Location(38.0, 23.7).get_clearsky(times + pd.Timedelta("10min"))
    table = pd.DataFrame(
        {
            "time(UTC)": [f"{2005 + time.month}{time:%m%d:%H%M}" for time in times],
            "T2m": 20.0,
            **{own: sky[key].to_numpy() for own, key in (("G(h)", "ghi"), ("Gb(n)", "dni"))},
            "Gd(h)": sky["dhi"].to_numpy(),
            "WS10m": 2.0,
        }
    )
    if form == "csv":
        text = (
            "Latitude (decimal degrees): 38.000\nLongitude (decimal degrees): 23.700\n"
            "Elevation (m): 90\nIrradiance Time Offset (h): 0.1667\nmonth,year\n"
            + "".join(f"{month},{2005 + month}\n" for month in range(1, 13))
            + table.to_csv(index=False)
            + "\nT2m: 2-m air temperature (degree Celsius)\n"
        )
    else:
        site = {"latitude": 38.0, "longitude": 23.7, "elevation": 90}
        site["irradiance_time_offset"] = 0.1667
        hourly = {"tmy_hourly": table.to_dict("records")}
        text = json.dumps({"inputs": {"location": site}, "outputs": hourly})
    (tmp_path / "tmy").write_text(text)
    pv = output(tmp_path / "tmy", time={"zone": "Europe/Athens"})
    assert noon_h(pv) == pytest.approx(14 - 23.7 / 15, abs=0.15)


def test_a_wind_file_gives_the_speed_nearest_hub_height():
    path = shared("weather/AZ Eastern-Rolling Hills.srw")
    table = pd.read_csv(path, skiprows=2, header=[0, 1, 2])
    speed = table["Speed", "m/s", "80"].to_numpy()
    wind = output([shared(NSRDB), path], "wind")
    assert (wind[speed < 3] == 0).all() and (wind[(speed >= 12) & (speed < 25)] == 1).all()
    assert (np.diff(wind[speed < 25][np.argsort(speed[speed < 25])]) >= 0).all()


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("-114.58,-8", "114.58,-8", "daylight is .* than the sun"),
        ("1999,1,1,0,30,3.059692383,0,0,0,981,12.11019287,354,5,25,,,,,\n", "", "8,759 rows"),
        ("0,0,0,981,12.11019287", "0,-9999,0,981,12.11019287", "row 4: dni cannot be -9999"),
    ],
)
def test_a_spoilt_weather_file_is_refused(tmp_path, old, new, problem):
    (tmp_path / "site.csv").write_text(shared(NSRDB).read_text().replace(old, new, 1))
    with pytest.raises(cosim.InputError, match=f"site.csv.*{problem}"):
        output(tmp_path / "site.csv")
