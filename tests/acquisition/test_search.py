import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import gammainccinv

import gnssrx
from gnssrx import signals
from gnssrx.acquisition import fft_search
from gnssrx.acquisition.cancellation import search_among
from gnssrx.acquisition.cross_correlation import without_cross_correlations
from gnssrx.acquisition.dwell import DEEP_S, MEDIUM_S, QUICK_S, threshold
from gnssrx.acquisition.search import Effort, search, tap_count
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.signals import B1C, E1, L1C, L1CA
from gnssrx.signals.prior import Prior
from gnssrx.signals.response import response_of
from gnssrx.simulation.channels import Channel, simulate_channels
from tests.bench import THREADS, on_air


def blind(signal, satellites, doppler_hz=0.0, reach_hz=5e3, capture_s=0.0):
    return [Prior(signals.Channel(s, signal), capture_s, doppler_hz, reach_hz) for s in satellites]


def find(baseband, signal, satellites, dwell_s=QUICK_S, span_hz=()):
    return search(baseband, blind(signal, satellites, *span_hz), Effort(THREADS, dwell_s))


def chips_off(detection, channel):
    apart_s = detection.code_start_s * channel.signal.code_rate(channel.doppler_hz) - channel.delay_s
    return abs(math.remainder(apart_s, channel.signal.code_period_s)) * channel.signal.chip_rate_hz


@pytest.mark.parametrize("signal", [E1, L1C, B1C, L1CA], ids=lambda signal: signal.name)
@pytest.mark.parametrize("rate_hz", [2.046e6, 4e6])
def test_measures_doppler_delay_and_strength(signal, rate_hz):
    channel = Channel(signal, signal.satellites[20], 43, delay_s=0.000617, doppler_hz=-2345)
    found = find(on_air([channel], 0.1, rate_hz)[0], signal, signal.satellites[19:22])
    assert [detection.satellite for detection in found] == [channel.satellite]
    assert found[0].doppler_hz == pytest.approx(channel.doppler_hz, abs=10)
    assert chips_off(found[0], channel) < 0.06
    assert found[0].cn0_dbhz == pytest.approx(43, abs=1.2)


@pytest.mark.parametrize("seed", range(6))
def test_one_period_is_enough_wherever_the_sign_changes(seed):
    channel = Channel(E1, E1.satellites[3], 46, delay_s=0.002, doppler_hz=1500, start_symbol=2 + seed)
    (found,) = find(on_air([channel], 0.004, 4e6, seed=seed)[0], E1, [channel.satellite])
    assert found.doppler_hz == pytest.approx(1500, abs=125)
    assert chips_off(found, channel) < 0.2


def test_a_deep_search_follows_the_code_through_a_wide_band():
    channel = Channel(E1, E1.satellites[5], 29, delay_s=0.003, doppler_hz=157_000)
    baseband, span_hz = on_air([channel], 0.4)[0], (150.5e3, 7.5e3)
    assert not find(baseband, E1, [channel.satellite], QUICK_S, span_hz)
    (found,) = find(baseband, E1, [channel.satellite], DEEP_S, span_hz)
    assert chips_off(found, channel) < 0.2


@pytest.mark.parametrize("terms", [1, 2, 12, 96, 1000])
@pytest.mark.parametrize(("cells", "rate"), [(4096, 0.3), (1e9, 1e-5)])
def test_the_threshold_is_the_gamma_distributions(terms, cells, rate):
    assert threshold(terms, cells, rate) == pytest.approx(gammainccinv(terms, rate / cells))


def test_noise_passes_the_threshold_no_more_often_than_stated():
    baseband = on_air([], 0.2)[0]
    response, passed = response_of(E1, baseband.passband), []
    for start_s in np.arange(10) * 0.015:
        priors = blind(E1, E1.satellites, reach_hz=1e3, capture_s=start_s)
        spectra = fft_search.prepare(baseband, response, priors, QUICK_S)
        peaks = [fft_search.search(spectra, prior)[0] for prior in priors]
        passed += [peak.power > threshold(peak.terms, peak.cells, 0.2) for peak in peaks]
    # Neighbouring cells are alike, so the stated rate is an upper limit.
    assert 0.05 < np.mean(passed) < 0.24


def test_a_strong_satellites_cross_correlations_are_not_satellites():
    strong, weak = (
        Channel(L1CA, L1CA.satellites[0], 54, doppler_hz=700),
        Channel(L1CA, L1CA.satellites[9], 40),
    )
    found = find(on_air([strong, weak], 0.2)[0], L1CA, L1CA.satellites, MEDIUM_S)
    assert len(found) > 10
    assert {d.satellite for d in without_cross_correlations(found)} == {strong.satellite, weak.satellite}


@pytest.mark.parametrize(("signal", "weak_dbhz"), [(L1CA, 32), (E1, 30)], ids=["L1CA", "E1"])
def test_a_satellite_is_found_below_the_cross_correlation_of_strong_ones(signal, weak_dbhz):
    strong = [Channel(L1CA, L1CA.satellites[n], 53 - n, 2e-4 * n, 700 - 930 * n) for n in range(4)]
    weak = Channel(signal, signal.satellites[9], weak_dbhz, 3e-4, 1234)
    baseband = on_air([*strong, weak], 0.4)[0]
    known, priors = find(baseband, L1CA, L1CA.satellites[:4]), blind(signal, signal.satellites[4:16])
    plain = search(baseband, priors, Effort(THREADS, DEEP_S))
    assert len(plain) > 1 and not without_cross_correlations(plain, known)
    (found,) = search_among(baseband, priors, Effort(THREADS, DEEP_S), known, Gaussian(0.0, 1.0))
    assert found.satellite == weak.satellite and chips_off(found, weak) < 0.2


def test_qzss_is_found_on_l1c_when_it_sends_no_ca():
    gps, qzss = Channel(L1CA, L1CA.satellites[0], 45), Channel(L1C, L1C.satellites[-7], 45, doppler_hz=300)
    samples = simulate_channels([gps, qzss], 0.03).samples
    found = gnssrx.acquire(samples, rate=2.4e6, signals="L1C,L1CA")
    assert set(zip(found["sat"], found["signal"], strict=True)) == {("G01", "L1CA"), ("J04", "L1C")}


def test_a_short_look_at_a_long_code_takes_parts_of_a_period_and_finds_38_dbhz():
    channels = [
        Channel(B1C, B1C.satellites[n], 38, delay_s=0.0013 * n, doppler_hz=1033 * n - 4000) for n in range(8)
    ]
    found = {d.satellite: d for d in find(on_air(channels, 0.1, 4e6)[0], B1C, B1C.satellites[:10])}
    assert len(found) >= 7
    assert all(chips_off(found[c.satellite], c) < 0.1 for c in channels if c.satellite in found)


@pytest.mark.parametrize("cn0_dbhz", [45, 37, 30])
@pytest.mark.parametrize("reach_m", [100, math.inf], ids=["taps", "fft"])
def test_the_dwell_follows_from_the_strength_expected(cn0_dbhz, reach_m):
    channel = Channel(E1, E1.satellites[5], cn0_dbhz, delay_s=0.001, doppler_hz=900)
    baseband, (prior,) = on_air([channel], 0.6)[0], blind(E1, [channel.satellite], 950, 120)
    prior = replace(prior, cn0_dbhz=cn0_dbhz)
    if math.isfinite(reach_m):
        prior = replace(prior, code_start_s=0.001 + 2e-7, reach_m=reach_m)
    assert bool(tap_count(baseband, prior)) == math.isfinite(reach_m)
    (found,) = search(baseband, [prior], Effort(THREADS))
    assert chips_off(found, channel) < 0.2


def test_taps_find_nothing_outside_their_prior():
    channel = Channel(E1, E1.satellites[5], 40, delay_s=0.001)
    prior = Prior(
        signals.Channel(channel.satellite, E1), 0.0, 0, 120, code_start_s=0.002, reach_m=100, cn0_dbhz=40
    )
    assert not search(on_air([channel], 0.1)[0], [prior], Effort(THREADS))


def test_a_dwell_of_seconds_finds_what_the_deepest_fft_search_misses():
    channel = Channel(L1CA, L1CA.satellites[5], 22, delay_s=0.0003, doppler_hz=900)
    baseband, span_hz = on_air([channel], 2.1)[0], (900, 60)
    assert not find(baseband, L1CA, [channel.satellite], 2 * DEEP_S, span_hz)
    (found,) = find(baseband, L1CA, L1CA.satellites[5:7], 2.0, span_hz)
    assert found.satellite == channel.satellite
    assert chips_off(found, channel) < 0.3


@pytest.mark.parametrize("signal", [E1, L1CA], ids=lambda signal: signal.name)
@pytest.mark.parametrize("early_chips", [1.7, -300, None])
def test_a_second_peak_is_found_beside_a_known_one_only_if_it_is_there(signal, early_chips):
    known = Channel(signal, signal.satellites[5], 47, delay_s=0.0005, doppler_hz=900)
    second = replace(known, cn0_dbhz=39, delay_s=known.delay_s - (early_chips or 0) / signal.chip_rate_hz)
    baseband = on_air([known, second] if early_chips else [known], 0.2)[0]
    prior = replace(blind(signal, [known.satellite], 900, 300)[0], besides_s=known.delay_s)
    found = search(baseband, [prior], Effort(THREADS, MEDIUM_S))
    assert [chips_off(one, second) < 0.2 for one in found if one.cn0_dbhz > 33] == [True] * bool(early_chips)
