import math

import numpy as np
import pytest
from scipy.special import gammainccinv

from gnssrx.acquisition import fft_search, strategy
from gnssrx.acquisition.cross_correlation import without_cross_correlations
from gnssrx.acquisition.detection import Target
from gnssrx.acquisition.detector import Detector, threshold
from gnssrx.signals import B1C, E1, L1C, L1CA
from gnssrx.signals.response import response_of
from gnssrx.simulation.channels import Channel
from tests.bench import THREADS, on_air


def search(baseband, signal, satellites, dwell_s=0.008, span_hz=(-5e3, 5e3)):
    return Detector(baseband, THREADS).find([Target(s, signal, *span_hz) for s in satellites], 0, dwell_s)


def chips_off(detection, channel):
    apart_s = detection.code_start_s * channel.signal.code_rate(channel.doppler_hz) - channel.delay_s
    return abs(math.remainder(apart_s, channel.signal.code_period_s)) * channel.signal.chip_rate_hz


@pytest.mark.parametrize("signal", [E1, L1C, B1C, L1CA], ids=lambda signal: signal.name)
@pytest.mark.parametrize("rate_hz", [2.046e6, 4e6])
def test_measures_doppler_delay_and_strength(signal, rate_hz):
    channel = Channel(signal, signal.satellites[20], 43, delay_s=0.000617, doppler_hz=-2345)
    found = search(on_air([channel], 0.1, rate_hz)[0], signal, signal.satellites[19:22])
    assert [detection.satellite for detection in found] == [channel.satellite]
    assert found[0].doppler_hz == pytest.approx(channel.doppler_hz, abs=10)
    assert chips_off(found[0], channel) < 0.06
    assert found[0].cn0_dbhz == pytest.approx(43, abs=1.2)


@pytest.mark.parametrize("seed", range(6))
def test_one_period_is_enough_wherever_the_sign_changes(seed):
    channel = Channel(E1, E1.satellites[3], 46, delay_s=0.002, doppler_hz=1500, start_symbol=2 + seed)
    (found,) = search(on_air([channel], 0.004, 4e6, seed=seed)[0], E1, [channel.satellite])
    assert found.doppler_hz == pytest.approx(1500, abs=125)
    assert chips_off(found, channel) < 0.2


def test_a_deep_search_follows_the_code_through_a_wide_band():
    channel = Channel(E1, E1.satellites[5], 29, delay_s=0.003, doppler_hz=157_000)
    baseband, span_hz = on_air([channel], 0.4)[0], (143e3, 158e3)
    assert not search(baseband, E1, [channel.satellite], strategy.QUICK_S, span_hz)
    (found,) = search(baseband, E1, [channel.satellite], strategy.DEEP_S, span_hz)
    assert chips_off(found, channel) < 0.2


@pytest.mark.parametrize("terms", [1, 2, 12, 96, 1000])
@pytest.mark.parametrize(("cells", "rate"), [(4096, 0.3), (1e9, 1e-5)])
def test_the_threshold_is_the_gamma_distributions(terms, cells, rate):
    assert threshold(terms, cells, rate) == pytest.approx(gammainccinv(terms, rate / cells))


def test_noise_passes_the_threshold_no_more_often_than_stated():
    baseband = on_air([], 0.2)[0]
    response, passed = response_of(E1, baseband.passband), []
    for start_s in np.arange(10) * 0.015:
        spectra = fft_search.prepare(baseband, response, start_s, 2, 0, 0)
        peaks = [fft_search.search(spectra, Target(s, E1, -1e3, 1e3))[0] for s in E1.satellites]
        passed += [peak.power > threshold(peak.terms, peak.cells, 0.2) for peak in peaks]
    # Neighbouring cells are alike, so the stated rate is an upper limit.
    assert 0.05 < np.mean(passed) < 0.24


def test_a_strong_satellites_cross_correlations_are_not_satellites():
    strong, weak = (
        Channel(L1CA, L1CA.satellites[0], 54, doppler_hz=700),
        Channel(L1CA, L1CA.satellites[9], 40),
    )
    found = search(on_air([strong, weak], 0.2)[0], L1CA, L1CA.satellites, strategy.MEDIUM_S)
    assert len(found) > 10
    assert {d.satellite for d in without_cross_correlations(found)} == {strong.satellite, weak.satellite}


def test_qzss_is_found_on_l1c_when_it_sends_no_ca():
    gps, qzss = Channel(L1CA, L1CA.satellites[0], 45), Channel(L1C, L1C.satellites[-7], 45, doppler_hz=300)
    detector = Detector(on_air([gps, qzss], 0.03, 4e6)[0], THREADS)
    coarse = strategy.coarse_search(detector, [L1C, L1CA], 0, strategy.Effort.WIDE, print)
    found = strategy.search_sky(detector, [L1C, L1CA], coarse, 0, print)
    assert {(str(d.satellite), d.signal) for d in found} == {("G01", L1CA), ("J04", L1C)}


def test_a_short_look_at_a_long_code_takes_parts_of_a_period_and_finds_38_dbhz():
    channels = [
        Channel(B1C, B1C.satellites[n], 38, delay_s=0.0013 * n, doppler_hz=1033 * n - 4000) for n in range(8)
    ]
    found = {d.satellite: d for d in search(on_air(channels, 0.1, 4e6)[0], B1C, B1C.satellites[:10])}
    assert len(found) >= 7
    assert all(chips_off(found[c.satellite], c) < 0.1 for c in channels if c.satellite in found)
