"""Each thing that can strike a whole capture is followed, and gets its own name."""

import numpy as np
import pytest

import gnssrx
from gnssrx.simulation import simulate_samples
from gnssrx.simulation.scenario import Blockage, Drop, FrontEnd, Oscillator, Receiver, Segment
from tests.bench import position_errors_m, range_errors_m, receive, rms, sky, warnings_of, write_navigation

RATE_HZ = 2.4e6
HINTS = {"time": "2025-06-04T10:00:32Z", "near": (43.7, 1.3)}


@pytest.fixture(scope="module")
def calm(tmp_path_factory):
    samples, truth = simulate_samples(sky(duration_s=3))
    return samples, truth, write_navigation(truth, tmp_path_factory.mktemp("calm"))


def run(samples, **keywords):
    return gnssrx.run(samples, rate=RATE_HZ, signals="E1", interval=0.1, **keywords)


def causes_of(results):
    return {event["cause"] for channel in results.summary["channels"] for event in channel["events"]} - {None}


@pytest.mark.parametrize("step_hz", [5, -40, 200, -3000])
def test_a_step_of_the_tuner_is_named_and_costs_only_its_moment(calm, step_hz):
    samples, truth, _ = calm
    since_s = np.maximum(np.arange(len(samples)) / RATE_HZ - 1.53, 0)
    results = run(samples * np.exp(2j * np.pi * step_hz * since_s).astype(np.complex64))
    (step,) = results.summary["frequency_steps"]
    assert step["capture_s"] == pytest.approx(1.53, abs=0.03)
    assert step["step_hz"] == pytest.approx(step_hz, abs=2)
    assert step["tuner_offset_hz"] == pytest.approx(-62 + step_hz, abs=3)
    assert warnings_of(results).keys() == {"frequency_step", "no_fix"}
    assert causes_of(results) == {"frequency_step", "end_of_capture"}
    assert min(channel["locked_s"] for channel in results.summary["channels"]) > 2.8
    assert rms(range_errors_m(results, truth)) < 0.7


def test_a_small_step_of_the_crystal_cuts_no_track(calm):
    samples, truth, _ = calm
    # The sample clock steps with the carriers, so each later sample is taken a little further on.
    since = np.maximum(np.arange(len(samples)) - 1.53 * RATE_HZ, 0)
    slope = np.fft.ifft(np.fft.fft(samples) * (2j * np.pi * np.fft.fftfreq(len(samples))).astype("c8"))
    stepped = samples + 6 / 1575.42e6 * since * slope
    results = run((stepped * np.exp(2j * np.pi * 6 * since / RATE_HZ)).astype(np.complex64))
    assert len(results.tracks) == len(truth.channels)
    assert not results.summary["frequency_steps"]


def bobbing(samples, stride_hz):
    """Each stride lifts the antenna by some 4 cm each way, which turns all carriers nearly alike."""
    time_s = np.arange(len(samples)) / RATE_HZ
    return samples * np.exp(1.2j * np.sin(2 * np.pi * stride_hz * time_s)).astype(np.complex64)


@pytest.mark.parametrize("stride_hz", [1.6, 1.75, 1.9])
def test_a_walkers_stride_is_no_step_of_the_radio(calm, stride_hz):
    samples, truth, _ = calm
    results = run(bobbing(samples, stride_hz))
    assert not results.summary["frequency_steps"]
    assert len(results.tracks) == len(truth.channels)


def retuned(samples, at_s, step_hz):
    since_s = np.maximum(np.arange(len(samples), dtype=np.float32) / RATE_HZ - at_s, 0)
    return samples * np.exp(2j * np.pi * step_hz * since_s)


def test_a_small_step_of_the_tuner_is_found_on_a_walk():
    samples, _ = simulate_samples(sky(duration_s=7))
    (step,) = run(retuned(bobbing(samples, 1.75), 3.5, 6)).summary["frequency_steps"]
    assert step["capture_s"] == pytest.approx(3.5, abs=0.05)
    assert step["step_hz"] == pytest.approx(6, abs=1.5)


@pytest.fixture(scope="module")
def plain_crystal():
    """The crystal drifts by 80 Hz/s, and its phase noise costs C/A its lock every second or so."""
    crystal = Oscillator(drift_ppm_s=0.05, phase_noise_rad2_s=20)
    return simulate_samples(sky(duration_s=5, signals=("E1", "L1CA"), oscillator=crystal))[0]


@pytest.mark.parametrize("steps_hz", [[], [12]])
def test_a_plain_crystal_neither_makes_a_step_nor_hides_the_tuners(plain_crystal, steps_hz):
    results = gnssrx.run(retuned(plain_crystal, 2.5, sum(steps_hz)), rate=RATE_HZ, signals=("E1", "L1CA"))
    steps = results.summary["frequency_steps"]
    assert [step["step_hz"] for step in steps] == pytest.approx(steps_hz, abs=3)
    assert [step["capture_s"] for step in steps] == pytest.approx([2.5] * len(steps_hz), abs=0.4)
    assert "phase_lost" in causes_of(results)
    assert ("frequency_step" in causes_of(results)) == bool(steps_hz)


@pytest.mark.parametrize(("rate_hz", "lost"), [(12e6, -1), (16e6, 1)])
def test_one_sample_that_the_loops_ride_through_is_a_gap_of_that_size(tmp_path, rate_hz, lost):
    samples, truth = simulate_samples(sky(duration_s=1.6, front_end=FrontEnd(sample_rate_hz=rate_hz)))
    at, nav = round(0.81 * rate_hz), write_navigation(truth, tmp_path)
    damaged = np.concatenate((samples[:at], samples[at + lost :]))
    results = gnssrx.run(damaged, rate=rate_hz, signals="E1", nav=nav, interval=0.1, **HINTS)
    assert results.summary["gaps"] == [{"capture_s": pytest.approx(0.81, abs=0.03), "samples": lost}]
    assert warnings_of(results).keys() == {"gap"}
    assert rms(range_errors_m(results, truth)) < 0.7


def test_a_blocked_sky_is_no_gap_and_one_clock_runs_through_it(tmp_path):
    blockages = Blockage(start_s=1, end_s=1.1), Blockage(start_s=1.7, end_s=3.2), Blockage(start_s=3.85)
    results, truth = receive(sky(duration_s=4, blockages=blockages), tmp_path, interval=0.1, **HINTS)
    assert not results.summary["gaps"]
    assert causes_of(results) == {"faded"}
    assert np.ptp(results.observables["gps_tow_s"] - results.observables["capture_s"]) < 1e-9
    assert np.count_nonzero(np.isclose(results.observables["capture_s"], 3.5, atol=0.01)) == len(
        truth.channels
    )


def test_samples_lost_under_a_blocked_sky_are_still_a_gap():
    front_end = FrontEnd(drops=(Drop(at_s=1.2, samples=131_072),))
    results, truth = receive(
        sky(duration_s=3, blockages=(Blockage(start_s=0.8, end_s=1.7),), front_end=front_end)
    )
    assert len(results.summary["gaps"]) == 1
    assert len(results.tracks) == 2 * len(truth.channels)


def test_four_lost_milliseconds_show_in_the_secondary_code_though_c_a_rides_through():
    front_end = FrontEnd(drops=(Drop(at_s=0.23, samples=9600),))
    results, _ = receive(sky(duration_s=0.7, signals=("E1", "L1CA"), front_end=front_end))
    assert [gap["capture_s"] for gap in results.summary["gaps"]] == pytest.approx([0.23], abs=0.03)


def test_a_jolt_is_neither_a_gap_nor_a_step_of_the_radio():
    jolts = (Segment(duration_s=1.2), Segment(duration_s=0.04, acceleration_m_s2=100))
    results, _ = receive(sky(duration_s=2.5, receiver=Receiver(segments=jolts)))
    assert not {"gap", "frequency_step"} & (causes_of(results) | warnings_of(results).keys())
    assert min(channel["locked_s"] for channel in results.summary["channels"]) > 2


def test_a_repeated_block_is_called_that_and_gives_no_epoch_twice(calm):
    samples, _, nav = calm
    results = run(np.concatenate((samples[:3_600_000], samples[3_000_001:])), nav=nav, **HINTS)
    assert [gap["samples"] for gap in results.summary["gaps"]] == [-599_999]
    assert "599999 samples were repeated" in warnings_of(results)["gap"]
    assert "USB" not in warnings_of(results)["gap"]
    assert np.diff(results.positions["gps_tow_s"]).min() > 0.09


def test_place_and_time_are_carried_over_a_block_lost_every_half_second(tmp_path):
    drops = tuple(Drop(at_s=0.25 + 0.5 * n, samples=131_072) for n in range(1, 6))
    results, truth = receive(
        sky(duration_s=3.3, front_end=FrontEnd(drops=drops)), tmp_path, interval=0.1, **HINTS
    )
    assert [gap["samples"] for gap in results.summary["gaps"]] == [131_072] * 5
    assert len(results.positions["capture_s"]) == len(np.unique(results.observables["capture_s"])) >= 24
    assert position_errors_m(results, truth).max() < 5
