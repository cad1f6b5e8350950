"""Echoes among clean satellites, behind a filter with phase, against the simulator's truth."""

import math
from dataclasses import replace

import numpy as np
import pytest

import gnssrx
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import UsageError
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.multipath.stage import MultipathStage
from gnssrx.multipath.summary import echo_notices
from gnssrx.runtime.spool import Spool
from gnssrx.signals import E1, E5A, L1CA, Satellite
from gnssrx.simulation.channels import Channel, simulate_channels
from gnssrx.simulation.scenario import AnalogFilter, Echo, FrontEnd
from gnssrx.smoothing.estimator import TrackEstimator
from gnssrx.smoothing.methods import METHODS
from tests.bench import THREADS, baseband_of, hand_over, track

NO_OFFSET = Gaussian(0.0, 0.0)
RADIO = FrontEnd(tuner_offset_hz=0, analog_filter=AnalogFilter(kind="butterworth", order=5, bandwidth_hz=2e6))


class Bench:
    """Channels that have been tracked and smoothed with one ray each."""

    def __init__(self, channels, duration_s, front_end=RADIO, seed=1):
        self.trial = simulate_channels(channels, duration_s, front_end=front_end, seed=seed)
        self.baseband = baseband_of(
            self.trial.samples, front_end.sample_rate_hz, signals=[channels[0].signal]
        )
        self.tracks = track(self.baseband, [hand_over(channel) for channel in channels]).tracks
        self.estimates = {}
        for one in self.tracks:
            estimator = TrackEstimator(one, METHODS["ekf"], Spool())
            estimator.advance(one)
            self.estimates[one] = estimator.estimate(NO_OFFSET)

    def stage(self, mode="auto", taps=None):
        return MultipathStage(mode, taps, THREADS, Spool(), self.baseband)

    def refine(self, mode="auto", taps=None):
        return self.stage(mode, taps).remove_echoes(self.estimates, NO_OFFSET)

    def errors(self, estimates):
        """By satellite: of the range in metres, less the clean ones, and of the phase in radians."""
        ranges_m, phases_rad, clean = {}, {}, []
        for one, estimate in estimates.items():
            truth = next(truth for truth in self.trial.truths if truth.channel.satellite == one.satellite)
            name, path, rows = (
                str(one.satellite),
                estimate.path(0, len(estimate.carrier)),
                estimate.carrier[:],
            )
            time_s = (path.middle_sample + path.middle_fraction) / one.rate_hz
            late_s = (time_s - truth.delay_s(time_s)) % one.signal.symbol_s - one.signal.symbol_s / 2
            ranges_m[name] = SPEED_OF_LIGHT_M_S * late_s.mean()
            apart_rad = math.tau * rows["smoothed_phase_cycles"] - truth.phase_rad(rows["capture_s"])
            phases_rad[name] = np.sqrt(np.mean((np.angle(np.exp(2j * apart_rad)) / 2) ** 2))
            clean += [ranges_m[name]] * (not truth.channel.echoes and one.signal is not L1CA)
        return {name: value - np.mean(clean) for name, value in ranges_m.items()}, phases_rad


def sky_with(*echoes, cn0_dbhz=45):
    """Galileo satellites with those echoes, then three clean ones, and one of GPS."""
    rng = np.random.default_rng(5)
    galileo = [(E1, Satellite("E", number + 1), own) for number, own in enumerate([*echoes, (), (), ()])]
    return [
        Channel(signal, satellite, cn0_dbhz, rng.uniform(0, 4e-3), rng.uniform(-3e3, 3e3), echoes=own)
        for signal, satellite, own in (*galileo, (L1CA, Satellite("G", 7), ()))
    ]


def echo(period_s=math.inf, phase_deg=0.0):
    return (Echo(power_db=-6, extra_path_m=60, fading_period_s=period_s, phase_deg=phase_deg),)


@pytest.fixture(scope="module")
def echoed():
    """E01's echo stands still and in phase, E02's turns slowly, and E03's fast."""
    return Bench(sky_with(echo(), echo(7.0), echo(0.8), cn0_dbhz=48), 8)


@pytest.fixture(scope="module")
def refined(echoed):
    return echoed.refine()


def by_satellite(estimates):
    return {str(one.satellite): estimate for one, estimate in estimates.items()}


@pytest.mark.parametrize("sat", ["E01", "E02", "E03"])
def test_an_echo_is_found_and_the_direct_ray_lies_within_its_bound(echoed, refined, sat):
    channel, estimate = refined.channels[sat, "E1"], by_satellite(refined.estimates)[sat]
    (found,) = channel["echoes"]
    assert found["delay_m"] == pytest.approx(60, abs=3 * float(estimate.rays["delay_sigma_m"][1]) + 1)
    assert found["power_db"] == pytest.approx(-6, abs=2)
    bound_m, sigma_m = (estimate.delay[name].mean() for name in ("bound_rays_m", "smoothed_sigma_m"))
    assert estimate.delay["smoothed_bound_m"].mean() < bound_m <= sigma_m < 2.5
    assert abs(echoed.errors(refined.estimates)[0][sat]) < 3 * math.hypot(bound_m, 0.1)


def test_an_echo_that_stands_still_was_metres_off_and_unseen(echoed):
    off = echoed.refine("off")
    assert echoed.errors(off.estimates)[0]["E01"] > 10
    assert not off.channels["E01", "E1"]["multipath"]
    assert not any(len(estimate.shape) for estimate in off.estimates.values())


def test_only_the_echoed_satellites_are_marked(refined):
    assert {sat for (sat, _), channel in refined.channels.items() if channel["multipath"]} == {
        "E01",
        "E02",
        "E03",
    }
    assert [notice.code for notice in refined.notices] == ["multipath"]


def test_the_phase_becomes_the_direct_rays(echoed, refined):
    before, after = (
        echoed.errors(estimates)[1]["E02"] for estimates in (echoed.estimates, refined.estimates)
    )
    assert before > 0.15
    assert after < 0.07


def test_the_learnt_phase_is_the_filters_and_makes_the_signals_agree(echoed, refined):
    (front_end,) = refined.summary["front_ends"]
    frequency_hz = np.array(front_end["frequency_hz"])
    true_deg = np.degrees(np.unwrap(np.angle(echoed.trial.passband.transfer(frequency_hz))))
    middle, used = (np.abs(frequency_hz) <= share * frequency_hz[-1] for share in (0.5, 0.85))
    true_deg -= np.polyval(np.polyfit(frequency_hz[middle], true_deg[middle], 1), frequency_hz)
    assert np.abs(true_deg[used]).max() > 20
    assert np.abs(front_end["phase_deg"] - true_deg)[used].max() < 3
    assert echoed.errors(echoed.estimates)[0]["G07"] < -10
    assert abs(echoed.errors(refined.estimates)[0]["G07"]) < 1


def test_stored_taps_give_the_same_rays_without_the_samples(echoed, refined):
    stored = {one: replace(e, shape=refined.estimates[one].shape[:]) for one, e in echoed.estimates.items()}
    again = MultipathStage("auto", None, THREADS, Spool(), None).remove_echoes(stored, NO_OFFSET)
    assert again.channels == refined.channels


def test_a_stream_gives_the_same_ranges_along_the_loops_paths(echoed, refined, monkeypatch):
    monkeypatch.setattr(echoed.baseband.history, "memory_s", 8.0)
    stage = MultipathStage("auto", None, THREADS, Spool(), echoed.baseband, lambda: tracks)
    for share in (0.3, 0.31, 0.7):
        tracks = [
            replace(t, record=t.record[: int(share * len(t.record))], ending=None) for t in echoed.tracks
        ]
        stage.advance(8 * share, is_last=False)
    tracks = echoed.tracks
    stage.advance(8, is_last=True)
    monkeypatch.setattr(echoed.baseband, "read", None)  # the samples are gone
    streamed = stage.remove_echoes(echoed.estimates, NO_OFFSET)
    assert echoed.errors(streamed.estimates)[0] == pytest.approx(echoed.errors(refined.estimates)[0], abs=1)


def test_a_file_is_not_read_until_the_smoothed_paths_are_known(echoed, monkeypatch):
    reads = []
    monkeypatch.setattr(echoed.baseband, "read", lambda *span: reads.append(span))
    MultipathStage("on", None, THREADS, Spool(), echoed.baseband, lambda: echoed.tracks).advance(
        8, is_last=True
    )
    assert not reads


def test_the_fit_leaves_only_noise_in_the_taps(refined):
    rows = by_satellite(refined.estimates)["E02"].shape[:]
    assert np.mean(np.abs(rows["correlation"] - rows["fitted"]) ** 2) < 2.5
    assert np.mean(np.abs(rows["correlation"] - rows["direct"]) ** 2) > 100


def test_a_ten_times_faster_code_resolves_an_echo_of_12_m():
    near = (Echo(power_db=-6, extra_path_m=12, fading_period_s=math.inf),)
    channels = [
        Channel(E5A, Satellite("E", n), 50, 2e-4 * n, 900.0 * n - 2200, echoes=near * (n == 1))
        for n in range(1, 5)
    ]
    bench = Bench(channels, 0.6, FrontEnd(sample_rate_hz=20e6, tuner_offset_hz=0))
    refined = bench.refine("on")
    assert [channel["rays"] for _, channel in sorted(refined.channels.items())] == [2, 1, 1, 1]
    assert bench.errors(bench.estimates)[0]["E01"] > 2
    assert abs(bench.errors(refined.estimates)[0]["E01"]) < 0.6


@pytest.fixture(scope="module")
def clean():
    return Bench(sky_with(), 6, FrontEnd(tuner_offset_hz=0))


@pytest.mark.parametrize("mode", ["auto", "on"])
def test_a_clean_sky_gets_no_echo_and_keeps_its_sigmas(clean, mode):
    refined = clean.refine(mode)
    assert not refined.notices
    for one, estimate in refined.estimates.items():
        assert (estimate.delay["rays"] == 1).all()
        assert np.array_equal(
            estimate.delay["smoothed_sigma_m"], clean.estimates[one].delay["smoothed_sigma_m"]
        )
        covered_s = estimate.shape["span_s"][estimate.shape["lag_m"] == 0].sum()
        assert (covered_s > 5.9) if mode == "on" else (covered_s < 2.1)


def test_more_taps_are_kept_for_whole_tracks(clean):
    for estimate in clean.refine("off", taps=41).estimates.values():
        rows = estimate.shape[:].reshape(-1, 41)
        assert rows["span_s"][:, 0].sum() > 5.9
        assert abs(rows["lag_m"][0, np.abs(rows["correlation"]).mean(axis=0).argmax()]) < 1


def test_two_satellites_are_too_few_to_learn_the_pulse(clean):
    refined = clean.stage("on").remove_echoes(dict([*clean.estimates.items()][:2]), NO_OFFSET)
    assert [notice.code for notice in refined.notices] == ["no_pulse"]


@pytest.mark.parametrize("options", [{"multipath": "yes"}, {"taps": 2}, {"taps": 1000}, {"taps": 7.5}])
def test_refuses_impossible_options(options):
    with pytest.raises(UsageError, match=r"--multipath|taps"):
        gnssrx.run(np.zeros(100_000, np.complex64), rate=2.4e6, **options)


@pytest.mark.parametrize(("rays", "echo_m", "warns"), [(1, 0.6, False), (1, 3.0, True), (2, 0.6, True)])
def test_an_open_skys_own_multipath_is_no_warning(rays, echo_m, warns):
    channels = {("G14", "L1CA"): {"multipath": True, "rays": rays, "echo_m": echo_m}}
    assert bool(echo_notices(channels)) == warns


def point_sampled_ca(duration_s, rate_hz, count=8):
    """As some simulators write it: square chips, no filter and no noise."""
    rng = np.random.default_rng(3)
    samples = np.zeros(round(duration_s * rate_hz), np.complex64)
    satellites = [(L1CA.satellites[n], rng.uniform(-3500, 3500), rng.uniform(0, 20460)) for n in range(count)]
    bits = rng.choice([-1, 1], (count, int(50 * duration_s) + 3))
    for start in range(0, len(samples), 1 << 17):
        time_s = np.arange(start, min(start + (1 << 17), len(samples))) / rate_hz
        for (satellite, doppler_hz, first_chip), own in zip(satellites, bits, strict=True):
            chips = (first_chip + time_s * (L1CA.chip_rate_hz * L1CA.code_rate(doppler_hz))).astype(np.int32)
            sent = L1CA.components[0].code(satellite.prn)[chips % 1023] * own[chips // 20460].astype(
                np.float32
            )
            angle = (math.tau * doppler_hz * time_s).astype(np.float32)
            samples[start : start + len(time_s)] += sent * (np.cos(angle) + np.complex64(1j) * np.sin(angle))
    return samples


def test_noise_free_point_sampled_ca_has_ripple_but_no_echo():
    results = gnssrx.run(point_sampled_ca(9, 2.6e6), rate=2.6e6, signals="L1CA")
    assert len(results.summary["channels"]) == 8
    assert not any(channel["multipath"] for channel in results.summary["channels"])
    assert max(one.delay["smoothed_sigma_m"].max() for one in results.tracks) < 1


def test_a_poor_fit_that_found_an_echo_is_kept_in_place_of_one_ray(echoed, monkeypatch):
    monkeypatch.setattr("gnssrx.multipath.rays.RayFit.explains", lambda *_: False)
    assert abs(echoed.errors(echoed.refine().estimates)[0]["E01"]) < 3


def test_no_ray_is_fitted_while_a_jammer_is_weighted_down(echoed):
    refined = echoed.stage("on").remove_echoes(echoed.estimates, NO_OFFSET, jammed_s=[(2.0, 6.0)])
    assert not any(len(estimate.rays) for estimate in refined.estimates.values())


@pytest.mark.parametrize("sat", ["E01", "E02", "E03"])
def test_the_raw_code_is_the_direct_rays_and_holds_only_noise(refined, sat):
    delay = by_satellite(refined.estimates)[sat].delay[:]
    thermal_m = np.sum(delay["measured_sigma_m"] ** -2.0) ** -0.5
    rows = delay[np.isfinite(delay["raw_m"])]
    apart_m, weights = rows["raw_m"] - rows["smoothed_m"], rows["raw_sigma_m"] ** -2.0
    assert abs(np.average(apart_m, weights=weights)) < 0.01
    assert 0.3 < np.mean(weights * apart_m**2) ** 0.5 < 1.2
    assert 0.8 < weights.sum() ** -0.5 / thermal_m < 2
