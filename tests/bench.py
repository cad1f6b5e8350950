"""Simulated signals and skies, and the ways in which tests score them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

import gnssrx
from gnssrx.acquisition.detection import Detection
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.history import History
from gnssrx.capture.opening import open_capture
from gnssrx.models.knowledge import ANY_TUNER
from gnssrx.navigation.rinex.writer import format_navigation
from gnssrx.simulation import Scenario, simulate_samples
from gnssrx.simulation.channels import simulate_channels
from gnssrx.simulation.scenario import FrontEnd, Sky
from gnssrx.simulation.truth import observable_errors, position_errors
from gnssrx.smoothing.methods import METHODS
from gnssrx.tracking.bank import STEP_S, ChannelBank

THREADS = ThreadPoolExecutor(2)
STRONG_SKY = Sky(zenith_cn0_dbhz=46, horizon_cn0_dbhz=41)


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def baseband_of(samples, rate_hz=2.4e6, **description):
    return Baseband(History(open_capture(samples, rate=rate_hz, **description)))


def on_air(channels, duration_s, rate_hz=2.4e6, **keywords):
    """The conditioned samples of those channels, and the truth of each."""
    front_end = FrontEnd(sample_rate_hz=rate_hz, tuner_offset_hz=0)
    trial = simulate_channels(channels, duration_s, front_end=front_end, **keywords)
    return baseband_of(trial.samples, rate_hz), trial.truths


def hand_over(channel, late_chips=0.0):
    start_s = channel.delay_s + late_chips / channel.signal.chip_rate_hz
    return Detection(channel.satellite, channel.signal, channel.doppler_hz, start_s, channel.cn0_dbhz)


def track(baseband, detections, method=METHODS["ekf"]):
    """The tracker, once it has followed those detections to the end."""
    tracker = ChannelBank(baseband, ANY_TUNER, THREADS, 2, method.loop)
    tracker.start(detections)
    tracker.advance(int(baseband.end / baseband.rate_hz / STEP_S) + 2)
    tracker.finish()
    return tracker


def sky(**changes):
    """Nine strong Galileo satellites, which the quickest search finds."""
    return Scenario(**{"signals": ("E1",), "sky": STRONG_SKY} | changes)


def receive(scenario, nav_folder=None, **keywords):
    """The results and the truth. With a folder to write it in, the run gets a navigation file."""
    samples, truth = simulate_samples(scenario)
    if nav_folder:
        keywords["nav"] = write_navigation(truth, nav_folder)
    keywords = {"signals": scenario.signals, "if_hz": scenario.front_end.if_hz} | keywords
    return gnssrx.run(samples, rate=scenario.front_end.sample_rate_hz, **keywords), truth


def write_navigation(truth, folder):
    (folder / "nav.rnx").write_text(format_navigation(truth.navigation))
    return folder / "nav.rnx"


def range_errors_m(results, truth):
    return observable_errors(results.observables, truth)["pseudorange_error_m"]


def position_errors_m(results, truth):
    errors = position_errors(results.positions, truth)
    return np.linalg.norm([errors[f"{axis}_error_m"] for axis in ("east", "north", "up")], axis=0)


def channels_of(results):
    return {(channel["sat"], channel["signal"]) for channel in results.summary["channels"]}


def warnings_of(results):
    return {warning["code"]: warning["message"] for warning in results.summary["warnings"]}


def assert_same_within_sigmas(results, others):
    """Two estimators' forward passes over the same tracks."""
    assert results.tracks
    for one, other in zip(results.tracks, others.tracks, strict=True):
        for part, name, scale, sigma in (
            ("carrier", "phase_cycles", 2 * np.pi, "phase_sigma_rad"),
            ("carrier", "doppler_hz", 1, "doppler_sigma_hz"),
            ("delay", "m", 1, "sigma_m"),
        ):
            ours, theirs = getattr(one, part)[10:], getattr(other, part)[10:]
            apart = scale * (ours[f"forward_{name}"] - theirs[f"forward_{name}"])
            assert 0 < rms(apart / ours[f"forward_{sigma}"]) < 1, (one, name)


def quantised(values, counts, dtype):
    limits = np.iinfo(dtype)
    zero = (limits.min + limits.max) / 2 if limits.min == 0 else 0
    return np.rint(values * counts + zero).clip(limits.min, limits.max).astype(dtype)
