from dataclasses import replace

import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S as C
from gnssrx.models.geometry import LookAngles, local_axes
from gnssrx.models.ionosphere.interface import L1_DELAY_M_PER_TECU
from gnssrx.models.range_model import PredictedRanges, range_model
from gnssrx.models.times import GpsTimes
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.files import read_navigation_files
from gnssrx.signals import B1C, E1, L1CA, Channel
from tests.navigation.product_files import antex, biases, body_axes, clocks, ionex, sp3, written
from tests.positioning.skies import START, TOE, constellations, ecef, make_ephemeris

GPS = [make_ephemeris(f"G{number:02d}") for number in range(1, 8)]
BROADCAST = NavigationData(tuple(GPS))
CHANNELS = [Channel(e.satellite, L1CA) for e in GPS]


def model_of(folder, broadcast=BROADCAST, **files):
    return range_model(broadcast.merged(read_navigation_files(written(folder, **files))), START)


def along(model, channel, times_s, place_m=None):
    """One channel's orbits and predictions, for signals sent at those times after `TOE`."""
    count = len(times_s)
    time = GpsTimes.repeated(TOE, count) + np.asarray(times_s, float)
    selected = model.orbits.select([channel], np.zeros(count, int), time)
    state = selected.state(time)
    state = state._make(values[:, None] for values in state)
    place_m = np.tile(ecef() if place_m is None else place_m, (count, 1))
    return selected, PredictedRanges(model, state, np.array([channel.carrier_hz]), time, place_m)


def excess_m(model, navigation=BROADCAST, channels=CHANNELS, time=START + 17):
    """Over the ranges from the broadcast orbits, which are the truth here."""
    ours, true = (one.predict(channels, time, ecef()) for one in (model, range_model(navigation, time)))
    return ours.vacuum_m - true.vacuum_m


def test_products_give_the_ranges_and_dopplers_of_the_orbits_that_they_were_made_from(tmp_path):
    model = model_of(tmp_path, orbits=sp3(GPS), antennas=antex(GPS))
    assert model.select(CHANNELS, START).is_precise.all()
    assert excess_m(model) == pytest.approx(0, abs=0.01)
    ours, true = (one.predict(CHANNELS, START, ecef()) for one in (model, range_model(BROADCAST, START)))
    assert ours.rate_m_s() == pytest.approx(true.rate_m_s(), abs=2e-4)


def test_a_satellite_without_an_antenna_keeps_its_orbit_and_owns_up_to_the_offset(tmp_path):
    model = model_of(tmp_path, orbits=sp3(GPS), antennas=antex(GPS[1:]))
    selected = model.select(CHANNELS, START)
    assert selected.is_precise.all()
    assert 0.2 < abs(excess_m(model)[0]) < selected.delay_sigma_m[0]
    assert selected.delay_sigma_m[0] > selected.delay_sigma_m[1]


def test_a_mixed_sky_agrees_although_the_precise_clocks_keep_another_time(tmp_path):
    def lead_s(sat, time_s):
        return {"G": 3e-6, "E": 3.1e-6}[sat[0]] + 1e-11 * time_s

    galileo = [
        make_ephemeris(f"E0{number}", group_delays_s={"BGD_E5a": 2e-9, "BGD_E5b": 3e-9})
        for number in (1, 2, 3)
    ]
    both, channels = NavigationData((*GPS, *galileo)), CHANNELS + [Channel(e.satellite, E1) for e in galileo]
    covered = [*GPS[1:], *galileo[1:]]
    model = model_of(tmp_path, both, orbits=sp3(covered, lead_s=lead_s), antennas=antex(covered))
    assert model.select(channels, START).is_precise.tolist() == [e in covered for e in both.ephemerides]
    assert excess_m(model, both, channels) == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize(
    ("system", "signal", "stated", "delay"),
    [("E", E1, "BGD_E5a", 1.0), ("C", B1C, "TGD1", -1.9437)],  # 1 - f1²/(f1² - f3²) for B1I and B3I
)
def test_the_broadcast_delay_is_that_of_the_precise_clocks_pair(tmp_path, system, signal, stated, delay):
    sets = [make_ephemeris(f"{system}{number}") for number in (19, 20, 21)]
    model = model_of(tmp_path, NavigationData(tuple(sets)), orbits=sp3(sets), antennas=antex(sets))
    own = "BGD_E5b" if system == "E" else "TGD1"
    expected_m = [C * (delay * e.group_delays_s[stated] - e.group_delays_s[own]) for e in sets]
    found_m = excess_m(model, NavigationData(tuple(sets)), [Channel(e.satellite, signal) for e in sets])
    assert np.diff(found_m) == pytest.approx(np.diff(expected_m), abs=0.02)


@pytest.mark.parametrize("is_whole", [True, False])
def test_both_kinds_of_bias_file_agree_with_the_satellites_that_they_lack(tmp_path, is_whole):
    records = []
    for e, own_ns in zip(GPS[1:], (2, 0, 0, 0, 0, -1), strict=True):
        p_ns = is_whole * (1e9 * e.group_delays_s["TGD"] + 6)
        codes = {"C1C": p_ns + own_ns, "C1W": p_ns, "C2W": 1.647 * p_ns}
        records += [(str(e.satellite), code, ns) for code, ns in codes.items()]
    model = model_of(tmp_path, orbits=sp3(GPS), antennas=antex(GPS), biases=biases(*records))
    assert excess_m(model) == pytest.approx(0.3 * np.array([0, 2, 0, 0, 0, 0, -1]), abs=0.01)
    assert model.select(CHANNELS, START).delay_sigma_m[:2] == pytest.approx([0.35, 0.15])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda line: line[:4] + f"{0:14.6f}" * 3 + line[46:],
        lambda line: line[:46] + " 999999.999999",
        lambda line: f"{line:78}M",
        lambda line: f"{line:74}E",
        lambda line: f"{line:75}P",
    ],
)
def test_a_missing_or_flagged_epoch_falls_back_and_parts_the_issues(tmp_path, spoil):
    lines = sp3(GPS, range(-10_800, 10_801, 900))
    middle = [k for k, line in enumerate(lines) if line.startswith("PG01")][12]
    lines[middle] = spoil(lines[middle])
    selected = along(model_of(tmp_path, orbits=lines), CHANNELS[0], [-2000, -900, -800, 800, 900, 2000])[0]
    assert selected.is_precise.tolist() == [True, True, False, False, True, True]
    assert (np.diff(selected.issue) != 0).tolist() == [False, True, False, True, False]
    assert selected.issue[0] != selected.issue[-1]
    assert selected.orbit_sigma_m[2] == 0.5


def test_nothing_is_extrapolated_but_two_files_are_joined(tmp_path):
    def later_s(sat, time_s):
        return 3e-10

    files = {"a": sp3(GPS, range(-3600, 0, 300)), "b": sp3(GPS, range(0, 3601, 300), lead_s=later_s)}
    times_s = [-3602, -3600, -400, -150, 100, 3600, 3602]
    selected, ours = along(model_of(tmp_path, **files, antennas=antex(GPS)), CHANNELS[0], times_s)
    assert selected.is_precise.tolist() == [False, *[True] * 5, False]
    true = along(range_model(BROADCAST, START), CHANNELS[0], times_s)[1]
    assert ours.vacuum_m == pytest.approx(true.vacuum_m, abs=0.05, rel=0)


def test_a_rough_clocks_sigma_is_its_error_between_epochs_and_a_clock_file_shrinks_both(tmp_path):
    times_s = np.arange(-7200, 7201, 30)
    walk_s = np.cumsum(np.random.default_rng(1).normal(0, 0.06 / C, len(times_s)))

    def lead_s(sat, time_s):
        return (sat == "G01") * np.interp(time_s, times_s, walk_s)

    files = {"orbits": sp3(GPS, times_s[::10], lead_s=lead_s), "antennas": antex(GPS)}
    true_m = along(range_model(BROADCAST, START), CHANNELS[0], times_s)[1].vacuum_m[:, 0] - C * walk_s
    selected, ours = along(model_of(tmp_path, **files), CHANNELS[0], times_s)
    midway_m = np.std((ours.vacuum_m[:, 0] - true_m)[5::10])
    assert midway_m == pytest.approx(np.median(selected.orbit_sigma_m), rel=0.3)
    selected, ours = along(
        model_of(tmp_path, **files, clk=clocks(GPS, times_s, lead_s=lead_s)), CHANNELS[0], times_s
    )
    assert np.std(ours.vacuum_m[:, 0] - true_m) < 0.02
    assert np.median(selected.orbit_sigma_m) < midway_m / 2


def test_a_clock_that_steps_unflagged_is_not_interpolated(tmp_path):
    lines = sp3(GPS, lead_s=lambda sat, time_s: 1e-8 * (sat == "G01" and time_s > 0))
    selected = along(model_of(tmp_path, orbits=lines), CHANNELS[0], [-400, 400, 1300])[0]
    assert selected.is_precise.tolist() == [True, False, True]


@pytest.mark.parametrize("place", [(78, 15, 0), (1, 100, 0), (-45, 179, 0)])
def test_the_wind_up_is_wus_and_never_steps_in_a_day(tmp_path, place):
    model, times_s = model_of(tmp_path, orbits=sp3(GPS, range(0, 86_401, 300))), np.arange(0, 86_400, 150)
    east, north, _ = local_axes(*np.radians(place[:2])[:, None])
    for channel in CHANNELS:
        ours = along(model, channel, times_s, ecef(place))[1]
        cycles, is_up = ours.wind_up_m[:, 0] / channel.wavelength_m, ours.seen.elevation_rad[:, 0] > 0
        k, (x, y, _) = -ours.lines.direction[:, 0], body_axes(ours.state.position_m[:, 0], ours.time.mjd)
        sending = x - k * np.vecdot(k, x)[:, None] - np.cross(k, y)
        receiving = east - k * (k @ east)[:, None] + np.cross(k, north)
        wu_rad = np.arctan2(np.vecdot(k, np.cross(sending, receiving)), np.vecdot(sending, receiving))
        # Counted from the east, not the south. Between epochs a fast turn at noon is smoothed.
        assert np.abs((cycles - wu_rad / (2 * np.pi) + 0.25) % 1 - 0.5)[::2][is_up[::2]].max() < 0.002
        assert np.abs(np.diff(cycles))[is_up[1:]].max() < 0.3
        assert along(model, channel, times_s[-1:], ecef(place))[1].wind_up_m[0] == ours.wind_up_m[-1]


def sunny_tecu(latitude, longitude, hour):
    return 30 + latitude / 10 + 20 * np.cos(np.radians(longitude + 15 * hour))


def delay(model, hours, longitude_deg=12.0, elevation_deg=90.0, azimuth_deg=0.0):
    """From the equator, at that hour of UT."""
    angles = np.radians([0, longitude_deg, 0, azimuth_deg, elevation_deg])[:, None, None]
    seen = LookAngles(*angles + np.zeros((len(hours), 1)))
    time = GpsTimes.repeated(TOE, 1) + (3600 * (np.array(hours)[:, None] - 12) + 18)
    found = model.ionosphere.delay_m(seen, time)
    return found.mean[:, 0] / L1_DELAY_M_PER_TECU, found.sigma[:, 0]


def test_maps_turn_with_the_sun_and_are_pierced_at_their_own_height(tmp_path):
    model, hours = model_of(tmp_path, maps=ionex(sunny_tecu)), np.array([10, 11, 13.3])
    for longitude_deg in (12, 178):
        tecu, sigma_m = delay(model, hours, longitude_deg)
        assert tecu == pytest.approx(sunny_tecu(0, longitude_deg, hours), abs=0.06)
        assert np.all((sigma_m >= 0.3) & (sigma_m < 0.6))
    zenith_rad = np.arcsin(6371 / 6721 * np.cos(np.radians(10)))
    arc_deg = 80 - np.degrees(zenith_rad)
    for azimuth_deg, pierced in ((0, (arc_deg, 12)), (270, (0, 12 - arc_deg))):
        vertical_tecu = delay(model, hours, 12, 10, azimuth_deg)[0] * np.cos(zenith_rad)
        assert vertical_tecu == pytest.approx(sunny_tecu(*pierced, hours), abs=0.06)


def test_the_broadcast_model_takes_over_where_the_maps_end_and_smoothly_when_they_do(tmp_path):
    lines = ionex(
        lambda _, east, hour: 999.9 if east == 20 else 50, latitudes=(10, -10, -5), longitudes=(0, 40, 5)
    )
    broadcast = replace(constellations(), ephemerides=())
    model, klobuchar = model_of(tmp_path, broadcast, maps=lines), range_model(broadcast, START)
    assert (model.ionosphere.name, delay(model, [11])[0]) == ("ionex", pytest.approx(50))
    for case in (([14.2],), ([11], 21), ([11], 45), ([11], 12, 5)):
        assert np.array_equal(delay(model, *case), delay(klobuchar, *case))
    assert np.abs(np.diff(delay(model, np.arange(13.9, 14.3, 1 / 3600))[0])).max() < 0.1
