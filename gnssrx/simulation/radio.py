"""The radio: its crystal, tuner, noise and faults turn arriving signals into blocks of samples."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.simulation.converter import ChannelInput, UserChannel, quantise, through_channel
from gnssrx.simulation.jammers import jammer_samples
from gnssrx.simulation.noise import add_noise
from gnssrx.simulation.passband import Passband
from gnssrx.simulation.scenario import Echo, FrontEnd, Oscillator
from gnssrx.simulation.scintillation import Fading
from gnssrx.simulation.seeds import random_stream
from gnssrx.simulation.waveform import KNOT_SAMPLES, Waveform, add_waveform

_BLOCK_KNOTS = 256
_BLOCK_SAMPLES = _BLOCK_KNOTS * KNOT_SAMPLES
_MAX_THREADS = 16
_WANDER_STEP_S = 1e-3  # the frequency's flicker and walk hold still for this long: no symbol is shorter


@dataclass(frozen=True, slots=True)
class Arrival:
    """A waveform as it reaches the antenna, at each of some instants."""

    waveform: Waveform
    sent_s: Floats  # from the start of the waveform
    cycles: Floats  # carrier phase against a perfect oscillator at the radio's `carrier_hz`
    cn0_hz: Floats

    def faded(self, fading: Fading | None, times_s: Floats) -> "Arrival":
        if fading is None:
            return self
        cycles, cn0_hz = self.cycles + fading.cycles_at(times_s), self.cn0_hz * fading.power_at(times_s)
        return replace(self, cycles=cycles, cn0_hz=cn0_hz)

    def reflected(self, echo: Echo, times_s: Floats, beside_hz: float) -> "Arrival":
        """Its echo. The phase is stated at the radio's carrier, and this signal's lies `beside_hz` above."""
        delay_s = echo.extra_path_m / SPEED_OF_LIGHT_M_S
        cycles = echo.phase_deg / 360 + times_s / echo.fading_period_s - beside_hz * delay_s
        gain = 10 ** (echo.power_db / 10)
        return Arrival(self.waveform, self.sent_s - delay_s, self.cycles + cycles, self.cn0_hz * gain)


Antenna = Callable[[Floats], Sequence[Arrival]]
"""Gives what arrives at true times, counted from the first sample."""


def steady_lead_s(oscillator: Oscillator, sampled_s: Floats) -> Floats:
    """How far the sample clock is ahead of true time when it reads `sampled_s`, phase noise aside."""
    return 1e-6 * (oscillator.error_ppm + oscillator.drift_ppm_s * sampled_s / 2) * sampled_s


@dataclass(frozen=True)
class Radio:
    """Each block depends on the seed and its number alone, so threads cannot change the samples."""

    front_end: FrontEnd
    oscillator: Oscillator
    duration_s: float
    seed: int
    carrier_hz: float  # what lies at the IF
    channel: UserChannel | None = None
    channel_value: float = 0.0

    @cached_property
    def passband(self) -> Passband:
        return Passband.of(self.front_end)

    @property
    def noise_density(self) -> float:
        """N0 in the passband, in squared counts per hertz."""
        return 2 * self.front_end.noise_counts**2 / self.passband.noise_bandwidth_hz

    @property
    def sampled_count(self) -> int:
        """Dropped samples included."""
        return round(self.duration_s * self.front_end.sample_rate_hz)

    @property
    def kept_count(self) -> int:
        return self.sampled_count - sum(stop - start for start, stop in self.dropped)

    @property
    def block_count(self) -> int:
        return -(-self.sampled_count // _BLOCK_SAMPLES)

    @cached_property
    def dropped(self) -> list[tuple[int, int]]:
        """Ranges of sample numbers, in order and apart."""
        ranges: list[tuple[int, int]] = []
        for drop in sorted(self.front_end.drops, key=lambda drop: drop.at_s):
            start = round(drop.at_s * self.front_end.sample_rate_hz)
            stop = min(start + drop.samples, self.sampled_count)
            if ranges and start <= ranges[-1][1]:
                ranges[-1] = ranges[-1][0], max(ranges[-1][1], stop)
            elif start < stop:
                ranges.append((start, stop))
        return ranges

    @property
    def mean_error_ppm(self) -> float:
        return self.oscillator.error_ppm + self.oscillator.drift_ppm_s * self.duration_s / 2

    @property
    def centre_hz(self) -> float:
        """Where a carrier without Doppler lies in the capture, on average."""
        return (
            self.front_end.if_hz
            + self.front_end.tuner_offset_hz
            - 1e-6 * self.mean_error_ppm * self.carrier_hz
        )

    @cached_property
    def _noise_key(self) -> int:
        return int(random_stream(self.seed, "noise").integers(1 << 63))

    @cached_property
    def _walk_at_blocks(self) -> Floats:
        steps = random_stream(self.seed, "phase noise").normal(0, math.sqrt(_BLOCK_KNOTS), self.block_count)
        return np.concatenate([[0], np.cumsum(steps)])

    @cached_property
    def wander(self) -> tuple[Floats, Floats]:
        """Times, and the clock's lead by then from the flicker and the random walk of its frequency.

        Each is white noise integrated to a fractional order (Kasdin and Walter, 1992).
        """
        levels = {3: self.oscillator.h_minus1, 4: self.oscillator.h_minus2}  # by the lead's power of 1/f
        if not any(levels.values()):
            return np.array([0.0, 1.0]), np.zeros(2)
        from scipy.signal import fftconvolve  # slow to import

        steps = np.arange(1, math.ceil(self.duration_s / _WANDER_STEP_S) + 2)
        ratio = np.zeros(len(steps))  # the fractional frequency
        for power, level in levels.items():
            deviation = math.sqrt(level / 2 * math.tau ** (power - 2) * _WANDER_STEP_S ** (power - 3))
            white = random_stream(self.seed, "frequency noise", power).normal(0, deviation, len(steps))
            ratio += fftconvolve(white, np.cumprod(np.append(1, 1 + (power / 2 - 2) / steps)))[: len(steps)]
        return _WANDER_STEP_S * np.append(0, steps), _WANDER_STEP_S * np.append(0, ratio.cumsum())

    def clock(self, block: int) -> tuple[Floats, Floats]:
        """The sample clock's reading at a block's knots, and how far it is then ahead of true time."""
        knot_s = KNOT_SAMPLES / self.front_end.sample_rate_hz
        sampled_s = (block * _BLOCK_KNOTS + np.arange(_BLOCK_KNOTS + 1)) * knot_s
        # A Brownian bridge between the block's ends: one random walk, without holding all of it.
        steps = random_stream(self.seed, "phase noise within", block).standard_normal(_BLOCK_KNOTS)
        start, end = self._walk_at_blocks[block : block + 2]
        steps += (end - start - steps.sum()) / _BLOCK_KNOTS
        walk = start + np.concatenate([[0], np.cumsum(steps)])
        walk_rad = walk * math.sqrt(self.oscillator.walk_rad2_s(self.carrier_hz) * knot_s)
        lead_s = steady_lead_s(self.oscillator, sampled_s) + walk_rad / (2 * np.pi * self.carrier_hz)
        return sampled_s, lead_s + np.interp(sampled_s, *self.wander)

    def block(self, antenna: Antenna, block: int) -> Complexes:
        """One block's samples, in counts."""
        front_end = self.front_end
        start = block * _BLOCK_SAMPLES
        count = min(_BLOCK_SAMPLES, self.sampled_count - start)
        knots = -(-count // KNOT_SAMPLES)
        sampled_s, lead_s = (values[: knots + 1] for values in self.clock(block))
        tuner_cycles = (front_end.if_hz + front_end.tuner_offset_hz) * sampled_s - self.carrier_hz * lead_s

        parts = np.zeros((2, knots * KNOT_SAMPLES), np.float32)
        for arrival in antenna(sampled_s - lead_s):
            amplitude = np.sqrt(arrival.cn0_hz * self.noise_density)
            add_waveform(parts, arrival.waveform, arrival.sent_s, arrival.cycles + tuner_cycles, amplitude)
        noise = np.zeros_like(parts) if self.channel else parts
        if front_end.noise:
            add_noise(noise, self.passband, front_end.noise_counts, self._noise_key, start)
        samples = _complex(parts[:, :count])
        if self.channel:
            rate_hz, rng = front_end.sample_rate_hz, random_stream(self.seed, "channel", block)
            times_s = (start + np.arange(count)) / rate_hz
            given = ChannelInput(
                samples, _complex(noise[:, :count]), times_s, rate_hz, self.channel_value, rng
            )
            samples = through_channel(self.channel, given)
        for jammer in front_end.jammers:
            times_s = (start + np.arange(count)) / front_end.sample_rate_hz
            if jammer.start_s <= times_s[-1] and times_s[0] < jammer.end_s:
                size = _above_noise(front_end, jammer.power_db)
                samples += size * jammer_samples(jammer, self.passband, times_s)
        _add_faults(samples, front_end, sampled_s[:-1])
        if front_end.bits:
            quantise(samples.view(np.float32), front_end.bits, front_end.noise_counts)
        lost = [
            slice(max(a - start, 0), b - start) for a, b in self.dropped if a < start + count and b > start
        ]
        for stretch in reversed(lost):
            samples = np.delete(samples, stretch)
        return samples

    def blocks(
        self, antenna: Antenna, threads: int | None, convert: Callable[[Complexes], Array] = np.asarray
    ) -> Iterator[Array]:
        """Every block in order, each passed through `convert`, with only a few in memory at a time."""

        def make(block: int) -> Array:
            return convert(self.block(antenna, block))

        threads = threads or min(os.cpu_count() or 1, _MAX_THREADS)
        if threads == 1:
            yield from map(make, range(self.block_count))
            return
        with ThreadPoolExecutor(threads) as pool:
            pending: deque[Future[Array]] = deque()
            for block in range(self.block_count):
                pending.append(pool.submit(make, block))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    def samples(self, antenna: Antenna, threads: int | None) -> Complexes:
        """The whole capture in memory."""
        samples, filled = np.empty(self.kept_count, np.complex64), 0
        for block in self.blocks(antenna, threads):
            samples[filled : filled + len(block)] = block
            filled += len(block)
        return samples


def _complex(parts: Floats) -> Complexes:
    samples = np.empty(parts.shape[1], np.complex64)
    samples.real, samples.imag = parts
    return samples


def _above_noise(front_end: FrontEnd, power_db: float) -> float:
    """The amplitude, in counts, of a carrier that much stronger than all the noise."""
    return math.sqrt(2) * front_end.noise_counts * math.pow(10, power_db / 20)


def _add_faults(samples: Complexes, front_end: FrontEnd, knots_s: Floats) -> None:
    for tone in front_end.tones:
        amplitude = _above_noise(front_end, tone.power_db)
        within_s = np.arange(KNOT_SAMPLES) / front_end.sample_rate_hz
        at_knots, within = (np.exp(2j * np.pi * tone.frequency_hz * s) for s in (knots_s, within_s))
        wave = np.outer((amplitude * at_knots).astype(np.complex64), within.astype(np.complex64))
        samples += wave.reshape(-1)[: len(samples)]
    if front_end.iq_gain_db or front_end.iq_phase_deg:
        gain, skew_rad = 10 ** (front_end.iq_gain_db / 20), math.radians(front_end.iq_phase_deg)
        samples.imag = gain * (math.cos(skew_rad) * samples.imag + math.sin(skew_rad) * samples.real)
    if front_end.mirrored:
        np.conjugate(samples, out=samples)
    if front_end.dc_i_counts or front_end.dc_q_counts:
        samples += complex(front_end.dc_i_counts, front_end.dc_q_counts)
