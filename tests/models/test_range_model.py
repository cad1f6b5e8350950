import csv
import gzip

import numpy as np
import pytest

from gnssrx.gps_time import GpsTime
from gnssrx.models.orbits.interface import SatelliteState
from gnssrx.models.range_model import PredictedRanges, range_model
from gnssrx.models.times import GpsTimes
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.signals import B1C, E1, E5A, L1C, L1CA, Channel, Satellite, channel_named
from tests.positioning.skies import START, constellations, ecef, observe

L1_SIGNALS = E1, L1C, B1C, L1CA


def channels_of(table):
    return [channel_named(*names) for names in zip(table["sat"], table["signal"], strict=True)]


def test_predicts_what_a_moving_receiver_measures_above_the_mask():
    navigation, velocity = constellations(), np.array([30, -20, 5])
    table = observe(navigation, 1, velocity_m_s=velocity, mask_deg=15)
    channels, predicted = range_model(navigation, START).in_view(L1_SIGNALS, START, ecef(), mask_deg=15)
    assert set(channels) == set(channels_of(table))
    rows = [channels.index(channel) for channel in channels_of(table)]
    assert predicted.code_m[rows] == pytest.approx(table["pseudorange_m"], abs=0.005)
    assert predicted.doppler_hz(velocity)[rows] == pytest.approx(table["doppler_hz"], abs=0.02)
    assert np.degrees(predicted.seen.elevation_rad[rows]) == pytest.approx(
        table["true_elevation_deg"], abs=1e-5
    )


def test_states_from_pseudoranges_hold_for_many_epochs_whatever_the_receivers_clock_says():
    navigation, epochs, bias_s = constellations(), 4, 0.3
    table = observe(navigation, epochs, bias_s=bias_s)
    channels = channels_of(table)[: len(table["sat"]) // epochs]
    model, time = range_model(navigation, START), GpsTimes(table["gps_week"], table["gps_tow_s"])
    selected = model.orbits.select(channels, np.tile(np.arange(len(channels)), epochs), time)
    rows = selected.state_when_sent(time, table["pseudorange_m"])
    state = SatelliteState._make(values.reshape(epochs, -1, *values.shape[1:]) for values in rows)
    carrier_hz = np.array([channel.carrier_hz for channel in channels])
    predicted = PredictedRanges(
        model, state, carrier_hz, time[:: len(channels)], np.tile(ecef(), (epochs, 1))
    )
    assert table["pseudorange_m"] - predicted.code_m.ravel() == pytest.approx(299_792_458 * bias_s, abs=0.005)


def test_the_ionosphere_follows_each_channels_carrier_and_advances_its_phase():
    model = range_model(constellations(), START)
    satellite = model.in_view([E1], START, ecef())[0][0].satellite
    predicted = model.predict([Channel(satellite, E1), Channel(satellite, E5A)], START, ecef())
    on_e1_m, on_e5a_m = (predicted.code_m - predicted.carrier_m) / 2
    assert on_e1_m > 1.5  # Klobuchar's floor of 5 ns
    assert on_e5a_m / on_e1_m == pytest.approx((154 / 115) ** 2)


def test_the_users_choice_of_no_atmosphere_is_obeyed_and_widens_the_sigmas():
    usual, bare = (
        range_model(constellations(), START, *choices).in_view([E1], START, ecef(), mask_deg=10)[1]
        for choices in ((), ("none", "none"))
    )
    assert bare.code_m == pytest.approx(usual.vacuum_m + usual.tide_m, abs=1e-6)
    assert np.all(abs(bare.shared_sigmas_m) > abs(usual.shared_sigmas_m))


def test_unhealthy_and_stale_ephemerides_still_say_what_is_in_view_highest_first():
    time = START + 12 * 3600
    model = range_model(constellations(healthy=False), time)
    channels, predicted = model.in_view([E1], time, ecef())
    assert len(channels) >= 6
    assert all(channel.satellite.system == "E" for channel in channels)
    assert np.all(np.diff(predicted.seen.elevation_rad) <= 0)
    assert np.isnan(model.predict(channels, time, ecef()).code_m).all()


def test_predicts_nothing_without_recent_orbits():
    assert range_model(NavigationData(), START).in_view([E1], START, ecef())[0] == []
    model, time = range_model(constellations(), START), START + 7 * 86_400
    assert model.in_view([E1], time, ecef())[0] == []
    assert not model.select([Channel(Satellite("E", 36), E1)], START).has_orbit.any()


def test_agrees_with_an_independent_simulator(shared):
    folder = shared / "captures" / "simulated" / "static"
    tow_s, *position_m = np.loadtxt(folder / "trajectory.csv", delimiter=",", skiprows=1)[0]
    time = GpsTime(2111, tow_s)
    model = range_model(read_navigation(folder / "nav.rnx"), time, "klobuchar", "flat")
    with gzip.open(folder / "truth.csv.gz", "rt") as file:
        rows = [row for row in csv.DictReader(file) if float(row["gps_tow_s"]) == tow_s]
    assert len(rows) == 31
    channels = [channel_named(row["sat"], row["signal"]) for row in rows]
    predicted = model.predict(channels, time, np.array(position_m))
    without_tide_m = predicted.code_m - predicted.tide_m  # that simulator has none
    assert without_tide_m == pytest.approx([float(row["pseudorange_m"]) for row in rows], abs=0.15)
    assert predicted.doppler_hz() == pytest.approx([float(row["doppler_hz"]) for row in rows], abs=0.1)
