import numpy as np
import pytest

import gnssrx
from gnssrx.simulation import simulate_samples
from gnssrx.simulation.scenario import Drop, FrontEnd, Oscillator, Sky, Tone
from tests.bench import channels_of, position_errors_m, range_errors_m, receive, rms, sky, warnings_of

WITH_GPS = "E1", "L1CA"


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(("error_ppm", "tuner_offset_hz"), [(6.9, -62), (47, -220), (-100, 750)])
def test_copes_with_a_cheap_dongle(error_ppm, tuner_offset_hz, mirrored):
    scenario = sky(
        duration_s=3,
        signals=WITH_GPS,
        oscillator=Oscillator(error_ppm=error_ppm, drift_ppm_s=0.01, phase_noise_rad2_s=0.3),
        front_end=FrontEnd(
            sample_rate_hz=2.048e6,
            tuner_offset_hz=tuner_offset_hz,
            mirrored=mirrored,
            dc_i_counts=12,
            iq_phase_deg=3,
            tones=(Tone(frequency_hz=300e3, power_db=10),),
        ),
    )
    results, truth = receive(scenario, signals="E1")
    assert channels_of(results) == {channel for channel in truth.channels if channel[1] == "E1"}
    assert rms(range_errors_m(results, truth)) < 0.7
    assert results.summary["tuner_offset_hz"] == pytest.approx(tuner_offset_hz, abs=2)
    assert results.summary["inverted"] == mirrored
    assert warnings_of(results).keys() - {"no_fix"} == {"tone", *["inverted"] * mirrored}


@pytest.mark.parametrize("lost", [131_072, 9600, 240_000, 3_120_000])
def test_measures_a_gap_and_carries_nothing_across_it(lost):
    front_end = FrontEnd(drops=(Drop(at_s=12.4, samples=lost),))
    results, truth = receive(sky(duration_s=28, front_end=front_end))
    (gap,), observables = results.summary["gaps"], results.observables
    assert gap["capture_s"] == pytest.approx(12.4, abs=0.05)
    assert gap["samples"] == pytest.approx(lost, abs=2)
    assert np.abs(range_errors_m(results, truth)).max() < 1
    resumed_s = observables["capture_s"][observables["capture_s"] > 12.4].min()
    assert resumed_s < 13.5
    assert list(observables["lli"][observables["capture_s"] == resumed_s]) == [1] * len(truth.channels)


def test_a_far_off_satellites_cross_correlation_does_not_mislead_the_search():
    bright = Sky(zenith_cn0_dbhz=54, horizon_cn0_dbhz=46)
    results, truth = receive(
        sky(duration_s=0.3, signals=WITH_GPS, sky=bright, oscillator=Oscillator(error_ppm=43)), signals="E1"
    )
    assert channels_of(results) == {channel for channel in truth.channels if channel[1] == "E1"}


def test_one_sample_lost_at_4_msps_is_a_gap():
    front_end = FrontEnd(sample_rate_hz=4e6, drops=(Drop(at_s=1, samples=1),))
    results, _ = receive(sky(duration_s=2, front_end=front_end))
    assert [gap["capture_s"] for gap in results.summary["gaps"]] == pytest.approx([1], abs=0.05)
    assert len(results.tracks) == 18


def test_an_ephemeris_is_pieced_together_between_gaps():
    drops = tuple(Drop(at_s=at_s, samples=131_072) for at_s in (8.6, 13.1, 19.1, 25.1))
    results, truth = receive(sky(duration_s=32, front_end=FrontEnd(drops=drops)))
    assert {str(e.satellite) for e in results.navigation.ephemerides if e.message == "INAV"} == {
        sat for sat, _ in truth.channels
    }
    assert rms(position_errors_m(results, truth)) < 1


@pytest.mark.parametrize("lost", [131_072, 240_000])
def test_a_gap_that_no_message_spans_has_no_size(lost):
    results, _ = receive(sky(duration_s=2, front_end=FrontEnd(drops=(Drop(at_s=1, samples=lost),))))
    assert [gap["samples"] for gap in results.summary["gaps"]] == [None]


@pytest.mark.parametrize("start", ["zeros", "nan", "wandering"])
def test_a_bad_first_second_loses_no_satellite(start):
    samples, truth = simulate_samples(sky(duration_s=4))
    if start == "wandering":
        samples[:2_400_000] *= np.exp(2j * np.pi * 5e4 * np.linspace(-1, 0, 2_400_000) ** 2)
    else:
        samples[:2_400_000] = 0 if start == "zeros" else np.nan
    results = gnssrx.run(samples, rate=2.4e6, signals="E1")
    assert channels_of(results) == set(truth.channels)
    assert min(channel["locked_s"] for channel in results.summary["channels"]) > 2.5
    assert np.nanmax(np.abs(range_errors_m(results, truth))) < 2


def test_real_samples_and_off_centre_tuning_give_the_same_ranges():
    front_end = FrontEnd(sample_rate_hz=12e6, if_hz=3e6, bandwidth_hz=11.5e6)
    samples, truth = simulate_samples(sky(duration_s=0.6, front_end=front_end))
    spectrum = np.fft.fft(samples)
    spectrum[len(spectrum) // 2 :] = 0
    for capture in (samples, np.fft.ifft(spectrum).real.astype(np.float32)):
        results = gnssrx.run(capture, rate=12e6, center_hz=1572.42e6, signals="E1")
        assert channels_of(results) == set(truth.channels)
        assert rms(range_errors_m(results, truth) / results.observables["pseudorange_sigma_m"]) < 1.8


def test_names_the_rate_when_the_wrong_one_is_given():
    samples, _ = simulate_samples(sky(duration_s=0.02, signals=WITH_GPS))
    assert "--rate 2.4e6" in warnings_of(gnssrx.run(samples, rate=2.048e6, signals="L1CA"))["no_satellite"]
