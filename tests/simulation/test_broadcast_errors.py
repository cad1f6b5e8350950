"""A sky that differs from what it broadcasts, against the sizes of real errors."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from gnssrx.constants import L1_HZ
from gnssrx.gps_time import GpsTime
from gnssrx.signals import signal_named
from gnssrx.simulation import Scenario
from gnssrx.simulation.broadcast_errors import ionosphere_log_ratio, orbit_error_m
from gnssrx.simulation.constellations import nominal_navigation
from gnssrx.simulation.propagation import Journey, Sightline, sightline
from gnssrx.simulation.scenario import FrontEnd, Receiver, Sky
from gnssrx.simulation.scene import Scene
from gnssrx.simulation.trajectory import antenna_path

PLAIN = Scenario(duration_s=0.1, signals=("E1", "L1CA", "L1C"))
L5 = replace(PLAIN, signals=("E5a",), front_end=FrontEnd(sample_rate_hz=8e6))
START = GpsTime.from_utc(PLAIN.start)


def added_m(scenario, **sky):
    """What the keys add to each true code and carrier, by satellite and signal, at the first sample."""
    plain, changed = (Scene(replace(scenario, sky=one)).truth() for one in (Sky(), Sky(**sky)))
    assert changed.navigation == plain.navigation
    return {
        channel: (changed.observed(*channel, np.zeros(1)) - plain.observed(*channel, np.zeros(1)))[:2, 0]
        * [1, signal_named(channel[1]).wavelength_m]
        for channel in plain.channels
    }


def at_rest(*times_s):
    return Journey(START, np.array(times_s), *antenna_path(Receiver(), np.array(times_s)))


def test_realistic_stands_for_both_errors_unless_one_is_stated():
    both = added_m(PLAIN, ionosphere_error=1, orbit_error=1)
    assert np.array_equal([*added_m(PLAIN, realistic=True).values()], [*both.values()])
    assert not np.any([*added_m(PLAIN, realistic=True, ionosphere_error=0, orbit_error=0).values()])


def test_the_ionospheres_error_delays_the_code_advances_the_carrier_and_grows_with_the_wavelength_squared():
    on_l1, on_l5 = (added_m(scenario, ionosphere_error=1) for scenario in (PLAIN, L5))
    assert np.std([code_m for code_m, _ in on_l1.values()]) > 0.1
    for (sat, _), (code_m, carrier_m) in on_l5.items():
        assert carrier_m == pytest.approx(-code_m, abs=1e-6)
        assert code_m == pytest.approx(on_l1[sat, "E1"][0] * (L1_HZ / 1176.45e6) ** 2, abs=1e-6)


def test_a_satellites_signals_share_the_orbits_error_and_each_code_has_a_bias_of_its_own():
    once, twice = (added_m(PLAIN, orbit_error=multiple) for multiple in (1, 2))
    assert np.array([*twice.values()]) == pytest.approx(2 * np.array([*once.values()]), abs=1e-6)
    apart_m = np.array([once[sat, "L1CA"] - once[sat, name] for sat, name in once if name == "L1C"])
    assert np.abs(apart_m[:, 1]).max() < 1e-6
    assert 0.2 < apart_m[:, 0].std() < 1.5
    assert np.std([carrier_m for _, carrier_m in once.values()]) > 0.2


def test_a_later_start_shows_the_same_sky_later():
    first = replace(PLAIN, duration_s=10, signals=("E1",), sky=Sky(realistic=True))
    later = replace(first, duration_s=0.1, start=first.start + timedelta(seconds=9))
    seen, again = (Scene(s).truth().observed("E30", "E1", np.array([t])) for s, t in ((first, 9), (later, 0)))
    assert again == pytest.approx(seen, abs=1e-3)


# The spans of four days of broadcast orbits and clocks against those of CODE and CNES, with a margin.
@pytest.mark.parametrize(
    ("system", "rms_m", "in_15_minutes_m"),
    [("G", (0.44, 0.73), (0.07, 0.4)), ("E", (0.06, 0.12), (0.015, 0.04))],
)
def test_orbits_and_clocks_are_as_wrong_as_real_broadcast_ones(system, rms_m, in_15_minutes_m):
    journey, everyone = at_rest(0.0, 900.0), nominal_navigation(START, 0).ephemerides
    seen = [
        e for e in everyone if e.satellite.system == system and sightline(e, journey).elevation_rad[0] > 0
    ]
    errors_m = np.array([orbit_error_m(seed, e, journey) for e in seen for seed in range(30)])
    assert rms_m[0] < errors_m[:, 0].std() < rms_m[1]
    assert in_15_minutes_m[0] < np.diff(errors_m).std() < in_15_minutes_m[1]


def test_the_ionospheres_error_is_one_field_of_the_size_that_broadcast_models_leave():
    azimuth_rad, elevation_rad = np.radians([[0, 180, 90, 91, 270], [90, 90, 15, 15, 15]])
    line, journey = Sightline(np.zeros(5), azimuth_rad, elevation_rad), at_rest(*[0.0] * 5)
    above, above_too, east, beside, west = np.transpose(
        [ionosphere_log_ratio(seed, line, journey) for seed in range(200)]
    )
    assert 0.25 < above.std() < 0.5  # the models are designed to remove 50 to 75% of the delay
    assert above == pytest.approx(above_too)
    assert np.std(east - beside) < 0.01 < 0.1 < np.std(east - west)
