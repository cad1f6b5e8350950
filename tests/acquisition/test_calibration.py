from functools import cache

import numpy as np
import pytest

import gnssrx
from gnssrx.acquisition.calibration import calibrate, is_beyond_rounding
from gnssrx.acquisition.dwell import QUICK_S
from gnssrx.acquisition.search import Effort, search
from gnssrx.signals import Channel, Satellite
from gnssrx.signals.catalog import L1CA
from gnssrx.signals.prior import Prior
from gnssrx.simulation import simulate_samples
from gnssrx.simulation.scenario import FrontEnd, Oscillator
from tests.bench import THREADS, baseband_of, rms, sky

RATE_HZ, CARRIER_HZ = 2.4e6, L1CA.carrier_hz
EFFORT = Effort(THREADS, may_be_mirrored=True)


@cache
def recorded(crystal_ppm=0.0, tuner_hz=0.0):
    radio = {"oscillator": Oscillator(error_ppm=crystal_ppm), "front_end": FrontEnd(tuner_offset_hz=tuner_hz)}
    return simulate_samples(sky(duration_s=0.5, signals=("L1CA",), **radio))


def first_look(samples, truth, centre_hz=0.0, rate_hz=RATE_HZ, if_hz=0.0):
    baseband = baseband_of(samples, rate_hz, if_hz=if_hz)
    priors = [Prior(Channel(Satellite.parse(sat), L1CA), 0.0, centre_hz, 6e3) for sat, _ in truth.channels]
    return baseband, search(baseband, priors, Effort(THREADS, QUICK_S, may_be_mirrored=True))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("crystal_ppm", "if_hz", "rate_ppm"),
    [(0, 3e3, 0), (0, -160e3, 0), (0, 0, -2), (0, 0, 100), (60, 38e3, 0), (60, 0, -100)],
)
def test_a_wrong_if_or_rate_is_measured_and_told_from_a_mirror(crystal_ppm, if_hz, rate_ppm, sign):
    samples, truth = recorded(crystal_ppm)
    centre_hz = -sign * crystal_ppm * 1e-6 * CARRIER_HZ - if_hz
    stored, rate_hz = samples if sign > 0 else samples.conj(), RATE_HZ * (1 + 1e-6 * rate_ppm)
    tuner, is_mirrored = calibrate(*first_look(stored, truth, centre_hz, rate_hz, if_hz), EFFORT)
    assert is_mirrored == (sign < 0)
    assert tuner.mean == pytest.approx(-sign * if_hz - 1e-6 * rate_ppm * CARRIER_HZ, abs=3 * tuner.sigma)
    assert tuner.sigma < 150
    assert is_beyond_rounding(tuner)


def test_one_satellite_whose_offset_mimics_a_mirror_is_checked_against_others():
    samples, truth = recorded()
    lone = max(first_look(samples, truth)[1], key=lambda one: abs(one.doppler_hz))
    if_hz = 2 * lone.doppler_hz
    baseband, found = first_look(samples, truth, -if_hz, if_hz=if_hz)
    tuner, is_mirrored = calibrate(baseband, [one for one in found if one.channel == lone.channel], EFFORT)
    assert not is_mirrored
    assert tuner.mean == pytest.approx(-if_hz, abs=3 * tuner.sigma)


@pytest.mark.parametrize("tuner_hz", [-640.0, 640.0])
@pytest.mark.parametrize("duration_s", [0.5, 0.04])
def test_a_tuners_rounding_is_no_fault(tuner_hz, duration_s):
    samples, truth = recorded(tuner_hz=tuner_hz)
    tuner, is_mirrored = calibrate(*first_look(samples[: round(duration_s * RATE_HZ)], truth), EFFORT)
    assert tuner.mean == pytest.approx(tuner_hz, abs=3 * tuner.sigma)
    assert not is_mirrored
    assert not is_beyond_rounding(tuner)


@pytest.mark.parametrize("if_hz", [0.0, 38e3])
@pytest.mark.parametrize("gaps", [{0.2: 1}, {0.03: 20}, {0.39: 131_072}, {0.1: 10, 0.3: 10}])
def test_a_gap_between_the_looks_does_not_pass_for_an_offset(gaps, if_hz):
    samples, truth = recorded()
    lost = np.concatenate([round(at_s * RATE_HZ) + np.arange(count) for at_s, count in gaps.items()])
    tuner, is_mirrored = calibrate(*first_look(np.delete(samples, lost), truth, -if_hz, if_hz=if_hz), EFFORT)
    assert tuner.mean == pytest.approx(-if_hz, abs=3 * tuner.sigma)
    assert tuner.sigma < 250
    assert not is_mirrored


def test_the_stages_alone_follow_a_capture_whose_rate_is_wrong():
    samples, truth = recorded()
    described = {"rate": RATE_HZ * (1 + 1e-4)}
    tracks = gnssrx.track(samples, gnssrx.acquire(samples, signals="L1CA", **described), **described)
    assert len(tracks) == len(truth.channels)
    for one in tracks:  # a search for a lost signal starts from here, and reaches some 60 m
        half_bit_s = one.times_s(one.record[:])[-1] - one.detection_at(np.inf).code_start_s
        assert half_bit_s == pytest.approx(0.01 / (1 + 1e-4), abs=5e-8)
    delays = [one.delay for one in gnssrx.estimate(tracks)]
    assert rms(np.concatenate([delay["measured_m"] for delay in delays])) < 10
