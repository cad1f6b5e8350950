"""One trial of the sweep: a random channel, received at each strength, and the errors against its truth."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Array, Complexes, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import UsageError
from gnssrx.signals import Satellite, Signal
from gnssrx.simulation.channels import Channel, ChannelTruth, simulate_channels
from gnssrx.smoothing.methods import METHODS, Method
from gnssrx.studies._arguments import checked_estimate
from gnssrx.studies._sweep import receiver
from gnssrx.studies._sweep.bounds import decoder_share, delay_prior
from gnssrx.studies._sweep.conditions import QUANTITIES, Conditions
from gnssrx.studies._sweep.kept_errors import AGAINST_TIME, against_time
from gnssrx.studies._sweep.receiver import Variant
from gnssrx.studies._sweep.scoring import POWER, SLIPS, error_statistics
from gnssrx.tracking.record import Ending, Track, prompts
from gnssrx.tracking.scintillation import binned, power_moments

DECODER_SHARE = "decoder share"
SIDE_PEAK = "side peak"  # stands among the quantities: 1 for a trial that ended on one, or else 0

_SATELLITES = 8  # few enough for the simulator to keep their waveforms
_MAX_DOPPLER_HZ, _MAX_DOPPLER_RATE_HZ_S = 4000.0, 1.0
_MESSAGE_SYMBOLS = 7500
_DETECTION_SIGMA_HZ = 5.0
_MIXED_AT_ONCE = 1 << 16


@dataclass(frozen=True, slots=True)
class Block:
    """What a user's estimator is given. The arrays after `detection` have a value for each symbol.

    The replica is the tracking loop's, and the correlations with it have unit noise. All four are NaN in a
    trial that the loop lost.
    """

    samples: Complexes
    rate_hz: float
    detection: Detection  # the satellite, its Doppler and its first code start, as acquisition gives them
    times_s: Floats  # where estimates are wanted: the middle of each symbol, or its end for forward ones
    pilot: Complexes  # without the secondary code
    data: Complexes
    replica_phase_rad: Floats
    replica_delay_m: Floats  # the time less the time of sending, which is 0 at the first code start


Estimator = Callable[[Block], Mapping[str, ArrayLike]]
Estimates = tuple[Floats, Mapping[str, Floats]]  # times, and each quantity's values there


@dataclass(frozen=True, slots=True)
class Plan:
    """What is done with each simulated channel."""

    cn0s_dbhz: tuple[float, ...]
    trackers: Mapping[str, Method]
    estimators: Mapping[str, Estimator]
    own_variants: Mapping[str, Variant]  # what the user's trackers and estimators say that they are
    keeps_errors: bool = False  # against time too

    def variants(self, name: str, conditions: Conditions) -> tuple[Variant, ...]:
        if name in self.own_variants:
            return (receiver.for_signal(self.own_variants[name], conditions.signal),)
        return receiver.variants(name, conditions.signal)


def run_trial(plan: Plan, conditions: Conditions, rng: np.random.Generator) -> dict[Hashable, ArrayLike]:
    """RMS errors by C/N0, tracker, stage, aiding and quantity. Those of a lost track are left out.

    Signal and noise are made once and mixed for each C/N0, since making them costs more than receiving them.
    """
    background = conditions.background
    satellites = (background.absent if background else conditions.signal.satellites)[:_SATELLITES]
    channel = draw_channel(conditions.signal, satellites[rng.integers(len(satellites))], rng)
    symbol, seed = int(rng.integers(_MESSAGE_SYMBOLS)), int(rng.integers(1 << 63))
    channel = replace(channel, start_symbol=symbol, real_message=True, jerk_rad2_s5=conditions.jerk_rad2_s5)
    doppler_hz = rng.normal(channel.doppler_hz, _DETECTION_SIGMA_HZ)
    start_s = channel.delay_s + delay_prior(conditions).draw_m(rng) / SPEED_OF_LIGHT_M_S
    symbol_noise = rng.standard_normal(conditions.symbols)
    (truth,), clean, noise = simulate(conditions, [channel], seed)

    errors: dict[Hashable, ArrayLike] = {}
    samples = np.empty_like(clean)
    for cn0_dbhz in plan.cn0s_dbhz:
        errors[cn0_dbhz, DECODER_SHARE] = decoder_share(conditions, cn0_dbhz, truth, symbol_noise)
        _mix(clean, 10 ** (cn0_dbhz / 20), noise, samples)
        conditions.effects.in_the_radio(samples, noise, conditions.sample_rate_hz, seed)
        detection = Detection(channel.satellite, channel.signal, doppler_hz, start_s, cn0_dbhz)
        for key, error in _receive(plan, conditions, truth, samples, detection):
            errors[cn0_dbhz, *key] = error
    return errors


def _mix(clean: Complexes, amplitude: float, noise: Complexes, out: Complexes) -> None:
    """In pieces that stay in the processor's cache between the two steps."""
    clean_iq, noise_iq, out_iq = (values.view(np.float32) for values in (clean, noise, out))
    for first in range(0, len(out_iq), _MIXED_AT_ONCE):
        piece = slice(first, first + _MIXED_AT_ONCE)
        np.multiply(clean_iq[piece], np.float32(amplitude), out=out_iq[piece])
        out_iq[piece] += noise_iq[piece]


def _receive(
    plan: Plan, conditions: Conditions, truth: ChannelTruth, samples: Complexes, detection: Detection
) -> Iterator[tuple[tuple[str, ...], ArrayLike]]:
    """Each error, under its tracker, stage, aiding and quantity."""

    true_values: dict[bytes, Mapping[str, Floats]] = {}

    def scored(*key: str, at: Estimates, ahead_s: float = 0.0) -> Iterator[tuple[tuple[str, ...], ArrayLike]]:
        times_s, estimates = at[0], conditions.effects.carried(*at, ahead_s)
        if (when := times_s.tobytes()) not in true_values:  # most variants share their times
            true_values[when] = _true_values(truth, times_s)
        by_symbol = {quantity: each - true_values[when][quantity] for quantity, each in estimates.items()}
        yield from (((*key, name), error) for name, error in _errors(conditions, by_symbol).items())
        for quantity, error in by_symbol.items() if plan.keeps_errors else ():
            yield (*key, AGAINST_TIME + quantity), against_time(quantity, error, conditions)

    symbols, count = truth.symbols[truth.channel.start_symbol - truth.first_symbol :], conditions.symbols
    tracks = {}
    for name, method in plan.trackers.items():
        bank = receiver.track_samples(conditions, samples, detection, method)
        tracks[name] = track = receiver.unbroken_track(conditions, bank)
        if conditions.effects.s4 or conditions.effects.channel:
            yield (name, POWER), power_moments(binned(bank.tracks, 0.0, conditions.duration_s)[0])
        if track is None:
            if any(lost.ending in (Ending.FADED, Ending.PHASE_LOST) for lost in bank.tracks):
                yield from (((name, *variant, SLIPS), 1.0) for variant in plan.variants(name, conditions))
            if any(lost.ending is Ending.SIDE_PEAK for lost in bank.tracks):
                yield from (((name, *variant, SIDE_PEAK), 1.0) for variant in plan.variants(name, conditions))
        elif name in plan.own_variants:
            at, ahead_s = _from_replica(track, count), -track.signal.symbol_s / 2
            yield from scored(name, *plan.variants(name, conditions)[0], at=at, ahead_s=ahead_s)
        else:
            estimate = receiver.estimate_track(method, track, bank.spool, bank.baseband)
            for stage, aiding, path in receiver.by_variant(name, estimate, symbols):
                at, ahead_s = (
                    _from_path(path, estimate.track, count, stage),
                    _ahead_s(track.signal.symbol_s, stage),
                )
                yield from scored(name, stage, aiding, at=at, ahead_s=ahead_s)

    if plan.estimators and "ekf" not in tracks:
        bank = receiver.track_samples(conditions, samples, detection, METHODS["ekf"])
        tracks["ekf"] = receiver.unbroken_track(conditions, bank)
    for name, estimator in plan.estimators.items():
        ((stage, aiding),) = plan.variants(name, conditions)
        block = _block(conditions, samples, detection, tracks["ekf"], stage)
        yield from scored(name, stage, aiding, at=(block.times_s, _checked(name, estimator(block), count)))


def draw_channel(signal: Signal, satellite: Satellite, rng: np.random.Generator) -> Channel:
    """A channel at 0 dB-Hz, with a random delay and carrier."""
    return Channel(
        signal,
        satellite,
        cn0_dbhz=0.0,
        delay_s=rng.uniform(0.05, 0.95) * signal.symbol_s,
        doppler_hz=rng.uniform(-1, 1) * _MAX_DOPPLER_HZ,
        doppler_rate_hz_s=rng.uniform(-1, 1) * _MAX_DOPPLER_RATE_HZ_S,
        phase_rad=rng.uniform(0, math.tau),
    )


def simulate(
    conditions: Conditions, channels: Sequence[Channel], seed: int
) -> tuple[Sequence[ChannelTruth], Complexes, Complexes]:
    """The truths, the signals alone and the noise alone."""
    run = partial(simulate_channels, duration_s=conditions.duration_s, seed=seed)
    effects = conditions.effects
    clean = run(
        [effects.on_the_way(channel) for channel in channels],
        front_end=replace(conditions.front_end, noise=False),
        phase_noise_rad2_s=conditions.phase_noise_rad2_s,
        h_minus1=effects.h_minus1,
        h_minus2=effects.h_minus2,
    )
    if conditions.background:
        return clean.truths, *conditions.background.signal_and_noise(clean.samples, clean.noise_density, seed)
    return clean.truths, clean.samples, run([], front_end=conditions.front_end).samples


def _block(
    conditions: Conditions, samples: Complexes, detection: Detection, track: Track | None, stage: str
) -> Block:
    signal, count = conditions.signal, conditions.symbols
    ahead_s = _ahead_s(signal.symbol_s, stage)
    times_s: Floats
    phase_rad: Floats
    delay_m: Floats
    if track is None:
        sent_s = (np.arange(count) + 0.5) * signal.symbol_s + ahead_s
        times_s = detection.code_start_s + sent_s / signal.code_rate(detection.doppler_hz)
        phase_rad = delay_m = np.full(count, np.nan)
        pilot = data = phase_rad.astype(np.complex64)
    else:
        rows = track.record[:count]
        times_s, replica = _replica(track, rows, ahead_s)
        (pilot, data), phase_rad, delay_m = prompts(rows), replica["phase_rad"], replica["delay_m"]
    times_s.flags.writeable = False  # the errors are taken there; the rest is the estimator's to change
    rate_hz = conditions.sample_rate_hz
    samples = conditions.background.storage.centred(samples) if conditions.background else samples.copy()
    return Block(samples, rate_hz, detection, times_s, pilot.copy(), data.copy(), phase_rad, delay_m)


def _ahead_s(symbol_s: float, stage: str) -> float:
    """A forward estimate has seen its symbol's last sample, so it is on-line only if carried to there."""
    return symbol_s / 2 if stage == "forward" else 0.0


def _replica(track: Track, rows: Array, ahead_s: float) -> Estimates:
    """The replica of the track's first rows, that long after the middle of each."""
    signal, middles_s, doppler_hz = track.signal, track.times_s(rows), rows["replica_doppler_hz"]
    sent_s = (np.arange(len(rows)) + 0.5) * signal.symbol_s
    delay_m = SPEED_OF_LIGHT_M_S * (middles_s - sent_s) - signal.wavelength_m * ahead_s * doppler_hz
    phase_rad = math.tau * (rows["replica_phase_cycles"] + ahead_s * doppler_hz)
    return middles_s + ahead_s, dict(zip(QUANTITIES, (phase_rad, doppler_hz, delay_m), strict=True))


def _from_replica(track: Track, count: int) -> Estimates:
    """A user's tracker is scored on the replica that it has set, at the start of the next symbol.

    The last symbol has no next one, and is never among those that are scored.
    """
    times_s, replica = _replica(track, track.record[:count], -track.signal.symbol_s / 2)
    return times_s[1:], {quantity: values[1:] for quantity, values in replica.items()}


def _from_path(path: receiver.BySymbol, track: Track, count: int, stage: str) -> Estimates:
    signal = track.signal
    ahead_s = _ahead_s(signal.symbol_s, stage)
    cycles = (path.phase_cycles + ahead_s * path.doppler_hz)[:count]
    delay_m = path.offset_m[:count] - signal.wavelength_m * cycles
    delay_m += SPEED_OF_LIGHT_M_S * track.first_symbol * signal.symbol_s
    estimates = math.tau * cycles, path.doppler_hz[:count], delay_m
    return track.times_s(track.record[:count]) + ahead_s, dict(zip(QUANTITIES, estimates, strict=True))


def _true_values(truth: ChannelTruth, times_s: Floats) -> dict[str, Floats]:
    true = truth.phase_rad(times_s), truth.doppler_hz(times_s), SPEED_OF_LIGHT_M_S * truth.delay_s(times_s)
    return dict(zip(QUANTITIES, true, strict=True))


def _errors(conditions: Conditions, by_symbol: Mapping[str, Floats]) -> dict[str, float]:
    """Each quantity's statistics, and whether the delay ended on a side peak."""
    errors = {}
    for quantity, values in by_symbol.items():
        error = values[conditions.scored]
        if quantity == "delay_m":
            errors[SIDE_PEAK] = float(abs(error[-1]) > conditions.peak_spacing_m / 2)
        errors |= error_statistics(quantity, error, conditions.signal)
    return errors


def _checked(name: str, returned: object, count: int) -> dict[str, Floats]:
    if not (isinstance(returned, Mapping) and returned and set(returned) <= set(QUANTITIES)):
        raise UsageError(
            f"The estimator {name!r} must return a dict with one or more of the keys {', '.join(QUANTITIES)}."
        )
    return {quantity: checked_estimate(name, values, count) for quantity, values in returned.items()}
