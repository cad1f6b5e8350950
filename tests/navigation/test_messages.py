"""What holds for every signal's message."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gnssrx.errors import UsageError
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.models.orbits.kepler import satellite_state
from gnssrx.navigation import messages
from gnssrx.navigation.group_delays import signal_delay_s
from gnssrx.signals import B1C, B2A, E1, E5A, E5B, L1C, L1CA, L5
from tests.navigation.broadcasts import NAVIGATION, SENT, TOE, channel, make_ephemeris, receive, send

every_signal = pytest.mark.parametrize("signal", SENT, ids=lambda signal: signal.name)


def assert_tags_are_true(signal, tags, first, first_symbol):
    for tag in tags:
        true = first + round((tag.symbol - first_symbol) * signal.symbol_s, 6)
        assert tag.tow_s == pytest.approx(round(true.tow_s, 4) % tag.modulo_s)
        assert tag.week in (None, true.week)


@every_signal
@pytest.mark.parametrize("first", [TOE + 101.3, TOE + -25, GpsTime(2379, WEEK_S - 21), GpsTime(2380, 3)])
@pytest.mark.parametrize("toe", [GpsTime(2379, WEEK_S - 3600), GpsTime(2380, 0)])
def test_reads_back_what_was_sent_across_the_end_of_an_hour_or_week(signal, first, toe):
    ephemeris = make_ephemeris(signal, toe)
    symbols, first_symbol = send(signal, ephemeris, first, 60)
    decoded, message = receive(signal, ephemeris.satellite, channel(symbols, 10), first_symbol)

    (read,) = message.navigation.ephemerides
    assert replace(read, transmitted=ephemeris.transmitted) == messages.as_broadcast(signal, ephemeris)
    assert read.toe == ephemeris.toe and read.healthy
    assert -18 <= read.transmitted - first <= 60
    assert (decoded.failed_frames, decoded.inverted) == (0, False)
    assert sum(tag.modulo_s == WEEK_S and tag.week is not None for tag in message.time_tags) >= 3
    assert_tags_are_true(signal, message.time_tags, first, first_symbol)


@every_signal
@pytest.mark.parametrize("toe", [TOE, TOE + -16, TOE + 140, GpsTime(2379, WEEK_S - 7)])
def test_rounding_keeps_the_orbit_even_where_the_message_cannot_name_its_toe(signal, toe):
    ephemeris = make_ephemeris(signal, toe)
    rounded = messages.as_broadcast(signal, ephemeris)
    before, after = (satellite_state(e, np.array([toe + 900 - e.toe])) for e in (ephemeris, rounded))
    assert after.position_m == pytest.approx(before.position_m, abs=0.2)
    assert after.clock_s == pytest.approx(before.clock_s, abs=5e-10)
    assert signal_delay_s(rounded, signal.name) == pytest.approx(
        signal_delay_s(ephemeris, signal.name), abs=3e-10
    )
    assert messages.as_broadcast(signal, rounded) == rounded


@every_signal
def test_an_unfit_satellite_says_so(signal):
    ephemeris = make_ephemeris(signal, healthy=False)
    symbols, first_symbol = send(signal, ephemeris, TOE, 40)
    _, message = receive(signal, ephemeris.satellite, channel(symbols, 10), first_symbol)
    assert [e.healthy for e in message.navigation.ephemerides] == [False]


@every_signal
def test_refuses_to_send_a_value_that_its_field_cannot_hold(signal):
    with pytest.raises(UsageError, match="af0_s"):
        send(signal, make_ephemeris(signal, af0_s=0.5), TOE, 1)


@pytest.mark.parametrize(
    ("signal", "model"),
    [
        (E1, "ntcm"),
        (L1CA, "klobuchar"),
        (L1C, "klobuchar"),
        (B1C, "bdgim"),
        (E5A, "ntcm"),
        (E5B, "ntcm"),
        (L5, "klobuchar"),
        (B2A, "bdgim"),
    ],
)
def test_carries_the_ionosphere_and_leap_seconds(signal, model):
    ephemeris = make_ephemeris(signal)
    symbols, first_symbol = send(signal, ephemeris, GpsTime(2380, 510), 60)  # LNAV's page 18
    navigation = receive(signal, ephemeris.satellite, channel(symbols, 10), first_symbol)[1].navigation
    assert navigation.leap_seconds == 18
    for name in "ntcm", "klobuchar", "bdgim":
        assert navigation.coefficients(name) == (NAVIGATION.coefficients(name) if name == model else None)


@pytest.mark.parametrize("signal", [E1, L1CA, L1C])
def test_coefficients_of_zero_mean_no_ionosphere_model(signal):
    ephemeris, blank = make_ephemeris(signal), replace(NAVIGATION, ionospheres=())
    symbols = messages.encode(signal, ephemeris, blank, GpsTime(2380, 504), round(40 / signal.symbol_s))
    navigation = receive(signal, ephemeris.satellite, channel(symbols, 10), 0)[1].navigation
    assert (navigation.ionospheres, navigation.leap_seconds) == ((), 18)


@every_signal
def test_reports_each_issue_once_and_never_a_mixture(signal):
    old = make_ephemeris(signal)
    new = make_ephemeris(signal, TOE + 1200, issue=81, clock_issue=81, node_rad=-1.0, af0_s=1e-4, crc_m=3.0)
    first = TOE + signal.time_lag_s
    (before, first_symbol), (after, _) = send(signal, old, first, 72), send(signal, new, first + 72, 72)
    _, message = receive(signal, old.satellite, channel(np.r_[before, after], 10), first_symbol)
    read = [replace(e, transmitted=e.toe) for e in message.navigation.ephemerides]
    assert read == [messages.as_broadcast(signal, e) for e in (old, new)]


@every_signal
@pytest.mark.parametrize(("level", "noise"), [(0, 0), (0, 1), (0, 50), (9, 0), (-9, 0), (4, 3), (-4, 3)])
@pytest.mark.parametrize("duration_s", [10, 48])
def test_noise_and_constant_data_give_no_frames(signal, level, noise, duration_s):
    llr = np.random.default_rng(1).normal(level, noise, round(duration_s / signal.symbol_s))
    decoded, message = receive(signal, make_ephemeris(signal).satellite, llr, 0)
    assert (decoded.frames, decoded.inverted, message.time_tags) == ((), None, ())
    assert np.isfinite(decoded.extrinsic_llr).all()


@pytest.mark.parametrize(
    ("signal", "es_n0_db"),
    [(E1, -3.0), (L1CA, 3.5), (L1C, -7.5), (B1C, -7.5), (E5A, -3.0), (L5, -3.0), (B2A, -3.0)],
)
def test_extrinsic_llrs_of_failed_frames_are_as_sure_as_they_are_right(signal, es_n0_db):
    ephemeris = make_ephemeris(signal)
    symbols, first_symbol = send(signal, ephemeris, TOE + 14, 48)
    soft = []
    for seed in range(8):
        decoded = messages.decode(signal, ephemeris.satellite, channel(symbols, es_n0_db, seed), first_symbol)
        assert decoded.failed_frames > 0
        soft.append((decoded.extrinsic_llr * symbols)[np.isfinite(decoded.extrinsic_llr)])
    soft = np.tanh(np.concatenate(soft) / 2)
    # For true probabilities, the mean soft symbol equals its mean square.
    assert np.mean(soft**2) > 0.15
    assert np.mean(soft) == pytest.approx(np.mean(soft**2), rel=0.06)


@every_signal
@settings(max_examples=30)
@given(
    start=st.integers(0, 5000),
    count=st.one_of(st.integers(0, 70), st.integers(0, 4000)),
    gap=st.tuples(st.integers(0, 4000), st.integers(0, 1500)),
    es_n0_db=st.sampled_from([-6, -2, 1, 5, 12, 40]),
)
def test_any_stretch_gives_only_true_times_and_symbols(signal, start, count, gap, es_n0_db):
    ephemeris, first = make_ephemeris(signal), TOE + (start * signal.symbol_s - 30)
    symbols, first_symbol = send(signal, ephemeris, first, count * signal.symbol_s)
    llr = channel(symbols, es_n0_db, start)
    llr[gap[0] : sum(gap)] = 0
    decoded, message = receive(signal, ephemeris.satellite, llr, first_symbol)
    assert decoded.extrinsic_llr.shape == llr.shape
    assert (decoded.extrinsic_llr * symbols > -np.inf).all()
    assert_tags_are_true(signal, message.time_tags, first, first_symbol)


@every_signal
def test_takes_infinite_and_missing_llrs(signal):
    ephemeris = make_ephemeris(signal)
    symbols, first_symbol = send(signal, ephemeris, TOE, 40)
    llr = np.inf * symbols
    llr[100] = np.nan
    decoded, message = receive(signal, ephemeris.satellite, llr, first_symbol)
    assert len(message.navigation.ephemerides) == 1
    assert (decoded.extrinsic_llr * symbols > -1e-9).all()
