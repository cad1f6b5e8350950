"""One trial of the sweep: a random channel, received at each strength, and the errors against its truth."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Complexes, Floats
from gnssrx.constants import L1_HZ, SPEED_OF_LIGHT_M_S, WAVELENGTH_M
from gnssrx.errors import UsageError
from gnssrx.simulation.channels import Channel, ChannelTruth, simulate_channels
from gnssrx.studies._arguments import checked_estimate
from gnssrx.studies._sweep import receiver
from gnssrx.studies._sweep.bounds import decoder_share, delay_sigma_s
from gnssrx.studies._sweep.conditions import QUANTITIES, SIGNAL, Conditions
from gnssrx.tracking.record import Track

DECODER_SHARE = "decoder share"
USER_VARIANT = "smoothed", "da"  # its bound holds whatever an estimator does

_SATELLITES = 8  # few enough for the simulator to keep their waveforms
_MAX_DOPPLER_HZ, _MAX_DOPPLER_RATE_HZ_S = 4000.0, 1.0
_MESSAGE_SYMBOLS = 7500
_DETECTION_SIGMA_HZ = 5.0
_DETECTION_SNR = 20.0  # its delay is as good as this much energy allows, which is about the least it can have


@dataclass(frozen=True, slots=True)
class Block:
    """What a user's estimator is given. The arrays after `detection` have a value for each symbol.

    The replica is the tracking loop's, and the correlations with it have unit noise. All four are NaN in a
    trial that the loop lost.
    """

    samples: Complexes
    rate_hz: float
    detection: (
        Detection  # the satellite, with its Doppler and first code start as acquisition would give them
    )
    times_s: Floats  # the middle of each symbol, which is where estimates are wanted
    pilot: Complexes  # without the secondary code
    data: Complexes
    replica_phase_rad: Floats
    replica_delay_m: Floats  # the time less the time of sending, which is 0 at the first code start


Estimator = Callable[[Block], Mapping[str, ArrayLike]]


@dataclass(frozen=True, slots=True)
class Plan:
    """What is done with each simulated channel."""

    cn0s_dbhz: tuple[float, ...]
    trackers: tuple[str, ...]
    estimators: Mapping[str, Estimator]


def run_trial(plan: Plan, conditions: Conditions, rng: np.random.Generator) -> dict[Hashable, ArrayLike]:
    """RMS errors by C/N0, tracker, stage, aiding and quantity. Those of a lost track are left out.

    Signal and noise are made once and mixed for each C/N0, since making them costs more than receiving them.
    """
    channel, seed = _draw_channel(conditions, rng), int(rng.integers(1 << 63))
    doppler_hz = rng.normal(channel.doppler_hz, _DETECTION_SIGMA_HZ)
    start_s = rng.normal(channel.delay_s, delay_sigma_s(conditions, _DETECTION_SNR))
    symbol_noise = rng.standard_normal(conditions.symbols)
    truth, clean, noise = _simulate(conditions, channel, seed)
    symbols = truth.symbols[channel.start_symbol - truth.first_symbol :]

    errors: dict[Hashable, ArrayLike] = {}
    samples = np.empty_like(clean)
    for cn0_dbhz in plan.cn0s_dbhz:
        errors[cn0_dbhz, DECODER_SHARE] = decoder_share(conditions, cn0_dbhz, truth, symbol_noise)
        np.multiply(clean, np.float32(10 ** (cn0_dbhz / 20)), out=samples)
        samples += noise
        detection = Detection(channel.satellite, SIGNAL, doppler_hz, start_s, cn0_dbhz)
        tracker = receiver.track_samples(conditions, samples, detection)
        track = receiver.unbroken_track(conditions, tracker)
        for name in plan.trackers:
            if track is None:
                break
            for stage, aiding, path in receiver.estimate_paths(name, tracker, track, symbols):
                times_s, estimates = _from_path(path, track, conditions.symbols, stage)
                for quantity, error in _rms_errors(conditions, truth, times_s, estimates).items():
                    errors[cn0_dbhz, name, stage, aiding, quantity] = error
        for name, estimator in plan.estimators.items():
            block = _block(conditions, samples, detection, track)
            estimates = _checked(name, estimator(block), conditions.symbols)
            for quantity, error in _rms_errors(conditions, truth, block.times_s, estimates).items():
                errors[cn0_dbhz, name, *USER_VARIANT, quantity] = error
    return errors


def _draw_channel(conditions: Conditions, rng: np.random.Generator) -> Channel:
    """At 0 dB-Hz, and anywhere in its message."""
    return Channel(
        SIGNAL,
        SIGNAL.satellites[rng.integers(_SATELLITES)],
        cn0_dbhz=0.0,
        delay_s=rng.uniform(0.05, 0.95) * SIGNAL.symbol_s,
        doppler_hz=rng.uniform(-1, 1) * _MAX_DOPPLER_HZ,
        doppler_rate_hz_s=rng.uniform(-1, 1) * _MAX_DOPPLER_RATE_HZ_S,
        phase_rad=rng.uniform(0, math.tau),
        start_symbol=int(rng.integers(_MESSAGE_SYMBOLS)),
        real_message=True,
        jerk_rad2_s5=conditions.jerk_rad2_s5,
    )


def _simulate(
    conditions: Conditions, channel: Channel, seed: int
) -> tuple[ChannelTruth, Complexes, Complexes]:
    """The truth, the signal alone and the noise alone."""
    front_end, duration_s = conditions.front_end, conditions.duration_s
    clean = simulate_channels(
        [channel],
        duration_s,
        front_end=replace(front_end, noise=False),
        phase_noise_rad2_s=conditions.phase_noise_rad2_s,
        seed=seed,
    )
    return (
        clean.truths[0],
        clean.samples,
        simulate_channels([], duration_s, front_end=front_end, seed=seed).samples,
    )


def _block(conditions: Conditions, samples: Complexes, detection: Detection, track: Track | None) -> Block:
    sent_s = (np.arange(conditions.symbols) + 0.5) * SIGNAL.symbol_s
    times_s: Floats
    phase_rad: Floats
    delay_m: Floats
    if track is None:
        times_s = detection.code_start_s + sent_s / (1 + detection.doppler_hz / L1_HZ)
        phase_rad = delay_m = np.full(len(sent_s), np.nan)
        pilot = data = phase_rad.astype(np.complex64)
    else:
        rows = track.record[: conditions.symbols]
        times_s, pilot, data = track.times_s(rows), rows["pilot"], rows["data"]
        phase_rad, delay_m = math.tau * rows["replica_phase_cycles"], SPEED_OF_LIGHT_M_S * (times_s - sent_s)
    times_s.flags.writeable = False  # the errors are taken there; the rest is the estimator's to change
    rate_hz = conditions.sample_rate_hz
    return Block(samples.copy(), rate_hz, detection, times_s, pilot, data, phase_rad, delay_m)


def _from_path(path: receiver.Path, track: Track, count: int, stage: str) -> tuple[Floats, dict[str, Floats]]:
    """A forward estimate has seen its symbol's last sample, so it is on-line only if carried to there."""
    ahead_s = SIGNAL.symbol_s / 2 if stage == "forward" else 0.0
    cycles = (path.phase_cycles + ahead_s * path.doppler_hz)[:count]
    delay_m = path.offset_m[:count] - WAVELENGTH_M * cycles
    delay_m += SPEED_OF_LIGHT_M_S * track.first_symbol * SIGNAL.symbol_s
    estimates = math.tau * cycles, path.doppler_hz[:count], delay_m
    return track.times_s(track.record[:count]) + ahead_s, dict(zip(QUANTITIES, estimates, strict=True))


def _rms_errors(
    conditions: Conditions, truth: ChannelTruth, times_s: Floats, estimates: Mapping[str, Floats]
) -> dict[str, float]:
    """The phase may be off by one whole number of turns. A slip within the trial counts in full."""
    times_s = times_s[conditions.scored]
    true = truth.phase_rad(times_s), truth.doppler_hz(times_s), SPEED_OF_LIGHT_M_S * truth.delay_s(times_s)
    rms = {}
    for quantity, values in estimates.items():
        error = values[conditions.scored] - true[QUANTITIES.index(quantity)]
        if quantity == "phase_rad":
            error -= math.tau * np.round(np.median(error) / math.tau)
        rms[quantity] = math.sqrt(np.mean(error**2))
    return rms


def _checked(name: str, returned: object, count: int) -> dict[str, Floats]:
    if not (isinstance(returned, Mapping) and returned and set(returned) <= set(QUANTITIES)):
        raise UsageError(
            f"The estimator {name!r} must return a dict with one or more of the keys {', '.join(QUANTITIES)}."
        )
    return {quantity: checked_estimate(name, values, count) for quantity, values in returned.items()}
