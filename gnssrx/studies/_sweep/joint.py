"""Trials of several satellites on one clock, at rest: the joint tracker against the joint bound."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gnssrx import signals
from gnssrx.arrays import Complexes, Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.history import History
from gnssrx.capture.opening import open_capture
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.estimation.modular import Modular
from gnssrx.gps_time import GpsTime
from gnssrx.models.knowledge import Knowledge
from gnssrx.models.range_model import range_model
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.runtime.parallel import open_executor
from gnssrx.runtime.spool import Spool
from gnssrx.simulation.channels import Channel, ChannelTruth
from gnssrx.smoothing.methods import METHODS
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.studies._sweep.conditions import QUANTITIES, Conditions
from gnssrx.studies._sweep.receiver import estimate_track
from gnssrx.studies._sweep.scoring import error_statistics, pooled
from gnssrx.studies._sweep.trial import DECODER_SHARE, draw_channel, simulate
from gnssrx.vector.loop import VectorLoop
from gnssrx.vector.tracks import detected_tracks
from gnssrx.vector.vector_pass import VectorPass

JOINT = "joint", "smoothed", "nda"  # the tracker, stage and aiding of its rows
_START_SIGMA_HZ, _START_SIGMA_M = 3.0, 5.0  # of the clock, and of each axis of the place: a joint search's


def run_joint_trial(
    cn0s_dbhz: Sequence[float], satellites: int, conditions: Conditions, rng: np.random.Generator
) -> dict[Hashable, ArrayLike]:
    """RMS errors over the satellites, named as in `run_trial`. There are none if any one is lost."""
    signal, seed = conditions.signal, int(rng.integers(1 << 63))
    chosen = rng.choice(len(signal.satellites), satellites, replace=False)
    channels = [draw_channel(signal, signal.satellites[index], rng) for index in chosen]
    direction = rng.normal(size=(satellites, 3))
    direction[:, 2] = np.abs(direction[:, 2])
    direction /= np.linalg.norm(direction, axis=1)[:, None]
    late_s = rng.normal(0, _START_SIGMA_M) / SPEED_OF_LIGHT_M_S
    start = Knowledge(
        range_model(NavigationData(), None),
        time=Modular(0) + (signal.time_lag_s + late_s),
        place=Gaussian(rng.normal(0, _START_SIGMA_M, 3), np.zeros(3)),
        crystal=Gaussian(rng.normal(0, _START_SIGMA_HZ) / signal.carrier_hz, 0.0),
        tuner=Gaussian(0.0, 0.0),
    )
    truths, clean, noise = simulate(conditions, channels, seed)

    errors: dict[Hashable, ArrayLike] = {}
    for cn0_dbhz in cn0s_dbhz:
        samples = np.float32(10 ** (cn0_dbhz / 20)) * clean + noise
        conditions.effects.in_the_radio(samples, noise, conditions.sample_rate_hz, seed)
        estimates = _receive(conditions, samples, channels, direction, start)
        by_satellite = [_errors(conditions, estimates.get(t.channel.satellite), t) for t in truths]
        if all(by_satellite):
            errors |= {(cn0_dbhz, *JOINT, name): error for name, error in pooled(by_satellite).items()}
        errors[cn0_dbhz, DECODER_SHARE] = 1.0  # the CA bound is not shown
    return errors


def _receive(
    conditions: Conditions,
    samples: Complexes,
    channels: Sequence[Channel],
    direction: Floats,
    start: Knowledge,
) -> dict[Any, TrackEstimate]:
    """The receiver knows the orbits, as it does on a recording; not the place, the clock or any phase."""
    signal, spool = conditions.signal, Spool()
    orbits = [(channel.delay_s, channel.doppler_hz, channel.doppler_rate_hz_s) for channel in channels]
    delay_s, doppler_hz, rate_hz_s = np.array(orbits).T

    def predict(time: GpsTime, position_m: Floats) -> tuple[Floats, Floats, Floats]:
        time_s = time - GpsTime(0, signal.time_lag_s)
        cycles = time_s * (doppler_hz + rate_hz_s * time_s / 2)
        range_m = SPEED_OF_LIGHT_M_S * delay_s - signal.wavelength_m * cycles - direction @ position_m
        return range_m, -signal.wavelength_m * (doppler_hz + rate_hz_s * time_s), direction

    capture = open_capture(samples, rate=conditions.sample_rate_hz, signals=[signal])
    baseband = Baseband(History(capture), filters_interference=conditions.interference == "auto")
    keys = [signals.Channel(one.satellite, signal) for one in channels]
    with open_executor(1) as inline:
        run = VectorPass(VectorLoop(baseband, keys, predict, start, {}, inline), spool, smooth=True)
        while run.loop.time_s < conditions.duration_s - 1e-6 and not run.loop.carrier.is_lost:
            run.step()
        run.finish()
    tracks = detected_tracks(run, is_at_end=True)
    return {track.satellite: estimate_track(METHODS["ekf"], track, spool, baseband) for track in tracks}


def _errors(conditions: Conditions, estimate: TrackEstimate | None, truth: ChannelTruth) -> dict[str, float]:
    """Statistics over the scored symbols; none if the track does not hold them all."""
    scored, signal = conditions.scored, conditions.signal
    first = scored.start - estimate.track.first_symbol if estimate else -1
    stop = first + scored.stop - scored.start
    if estimate is None or first < 0 or stop > len(estimate.carrier):
        return {}
    rows, path = estimate.carrier[first:stop], estimate.path(first, stop)
    phase_rad = math.tau * rows["smoothed_phase_cycles"] - truth.phase_rad(rows["capture_s"])
    doppler_hz = rows["smoothed_doppler_hz"] - truth.doppler_hz(rows["capture_s"])
    time_s = (path.middle_sample + path.middle_fraction) / estimate.track.rate_hz
    delay_m = SPEED_OF_LIGHT_M_S * (time_s - truth.delay_s(time_s) - (path.symbol + 0.5) * signal.symbol_s)
    pairs = zip(QUANTITIES, (phase_rad, doppler_hz, delay_m), strict=True)
    return {name: value for pair in pairs for name, value in error_statistics(*pair, signal).items()}
