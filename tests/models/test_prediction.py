import csv
import gzip

import numpy as np
import pytest

from gnssrx.gps_time import GpsTime
from gnssrx.models.prediction import predict
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.signals import B1C, E1, L1C, L1CA
from tests.positioning.skies import START, constellations, ecef, observe


def by_channel(predictions):
    return {(str(p.satellite), p.signal.name): p for p in predictions}


def test_predicts_what_a_moving_receiver_measures_above_the_mask():
    navigation, velocity = constellations(), (30, -20, 5)
    table = observe(navigation, 1, velocity_m_s=velocity, mask_deg=15)
    predicted = by_channel(predict(navigation, (E1, L1C, B1C, L1CA), START, ecef(), velocity, mask_deg=15))
    channels = list(zip(table["sat"], table["signal"], strict=True))
    assert set(predicted) == set(channels)
    assert [predicted[c].pseudorange_m for c in channels] == pytest.approx(table["pseudorange_m"], abs=0.005)
    assert [predicted[c].doppler_hz for c in channels] == pytest.approx(table["doppler_hz"], abs=0.02)
    assert [predicted[c].elevation_deg for c in channels] == pytest.approx(
        table["true_elevation_deg"], abs=1e-5
    )


def test_unhealthy_and_stale_ephemerides_still_serve_highest_first():
    predictions = predict(constellations(healthy=False), [E1], START + 12 * 3600, ecef())
    elevations = [p.elevation_deg for p in predictions]
    assert len(predictions) >= 6
    assert all(p.satellite.system == "E" for p in predictions)
    assert elevations == sorted(elevations, reverse=True)


def test_predicts_nothing_without_recent_orbits():
    assert predict(NavigationData(), [E1], START, ecef()) == []
    assert predict(constellations(), [E1], START + 7 * 86_400, ecef()) == []


def test_agrees_with_an_independent_simulator(shared):
    folder = shared / "captures" / "simulated" / "static"
    tow_s, *position_m = np.loadtxt(folder / "trajectory.csv", delimiter=",", skiprows=1)[0]
    navigation = read_navigation(folder / "nav.rnx")
    klobuchar_only = NavigationData(navigation.ephemerides, navigation.klobuchar)
    predicted = by_channel(predict(klobuchar_only, (E1, L1C, B1C, L1CA), GpsTime(2111, tow_s), position_m))
    with gzip.open(folder / "truth.csv.gz", "rt") as file:
        rows = [row for row in csv.DictReader(file) if float(row["gps_tow_s"]) == tow_s]
    assert len(rows) == 31
    for row in rows:
        prediction = predicted[row["sat"], row["signal"]]
        # That simulator maps the troposphere by 1/sin, which near the horizon is more than a curved Earth's.
        flat_m = 0.003 / np.sin(np.radians(prediction.elevation_deg)) ** 3
        assert prediction.pseudorange_m == pytest.approx(float(row["pseudorange_m"]), abs=0.15 + flat_m)
        assert prediction.doppler_hz == pytest.approx(float(row["doppler_hz"]), abs=0.1)
