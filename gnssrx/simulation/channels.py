"""Signals with a stated delay, Doppler and strength and no orbit, for Monte Carlo trials."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.gps_time import GpsTime
from gnssrx.navigation.messages import encode
from gnssrx.signals import Satellite, Signal
from gnssrx.simulation.constellations import lone_navigation
from gnssrx.simulation.passband import Passband
from gnssrx.simulation.radio import Arrival, Radio
from gnssrx.simulation.scenario import (
    Echo,
    FrontEnd,
    Oscillator,
    Ramp,
    Scenario,
    Scintillation,
    tuned_carrier_hz,
)
from gnssrx.simulation.schema import refuse
from gnssrx.simulation.scintillation import Fading
from gnssrx.simulation.seeds import random_stream
from gnssrx.simulation.waveform import Waveform, modulated_waveform

# Symbol 0 is sent at this time on the signal's own scale: a multiple of every frame's length and of 30 s.
_SYMBOL_ZERO = GpsTime(2369, 295_200.0)
_MAX_DOPPLER_HZ = 300e3
_MAX_JERK_RAD2_S5 = 1e6
_NO_RAMP = Ramp(rate_hz_s=0.0)


@dataclass(frozen=True, slots=True)
class Channel:
    """A signal at the first sample. Its code follows its carrier."""

    signal: Signal
    satellite: Satellite
    cn0_dbhz: float
    delay_s: float = 0.0  # until the leading edge of symbol number `start_symbol`
    doppler_hz: float = 0.0
    doppler_rate_hz_s: float = 0.0
    phase_rad: float = 0.0  # of the main pilot
    start_symbol: int = 0  # counted from the start of the secondary code
    real_message: bool = False  # navigation frames that decode, in place of random symbols
    jerk_rad2_s5: float = 0.0  # the density of white jerk, which makes the Doppler rate a random walk
    echoes: tuple[Echo, ...] = ()  # their `satellites` are not read; the truth is the direct signal's
    scintillation: Scintillation | None = None  # its phase counts as the signal's, and moves no code
    ramp: Ramp = _NO_RAMP  # adds to the steady Doppler rate for a while


@dataclass(frozen=True, slots=True)
class ChannelTruth:
    """A channel at any time in the capture, which is a sample's number over the sample rate."""

    channel: Channel
    symbols: Ints  # +1 and -1, from before the first sample to after the last
    first_symbol: int  # the number of symbols[0]; may be negative
    knots_s: Floats
    clock_lead_s: Floats  # the crystal's phase noise as a time error, straight between the knots
    wander_cycles: Floats  # what the jerk and the ramp have added by each knot
    wander_hz: Floats  # with the flicker and the walk of the crystal's frequency
    fading: Fading | None

    def phase_rad(self, capture_s: Floats) -> Floats:
        """The main pilot's unwrapped phase, with its noise. The IF and the tuner's offset come on top."""
        faded_rad = math.tau * self.fading.cycles_at(capture_s) if self.fading else 0.0
        return self._unfaded_rad(capture_s) + faded_rad

    def _unfaded_rad(self, capture_s: Floats) -> Floats:
        lead_s = np.interp(capture_s, self.knots_s, self.clock_lead_s)
        cycles = _doppler_cycles(self, capture_s - lead_s) - self.channel.signal.carrier_hz * lead_s
        return self.channel.phase_rad + 2 * np.pi * cycles

    def doppler_hz(self, capture_s: Floats) -> Floats:
        """The rate of the phase without its random walk and its scintillation."""
        steady_hz = self.channel.doppler_hz + self.channel.doppler_rate_hz_s * capture_s
        return steady_hz + np.interp(capture_s, self.knots_s, self.wander_hz)

    def delay_s(self, capture_s: Floats) -> Floats:
        """The signal at time t is the one sent t - delay(t) after the leading edge of `start_symbol`."""
        return self.channel.delay_s - (self._unfaded_rad(capture_s) - self.channel.phase_rad) / (
            2 * np.pi * self.channel.signal.carrier_hz
        )


@dataclass(frozen=True, slots=True)
class Trial:
    samples: Complexes  # complex64
    truths: tuple[ChannelTruth, ...]  # in the order of the channels
    passband: Passband  # its `transfer` shapes both signals and noise
    noise_density: float  # N0 in the passband, in squared sample values per hertz
    carrier_hz: float  # what lies at the IF: the carrier of the narrowest band that holds the signals


def simulate_channels(
    channels: Sequence[Channel],
    duration_s: float,
    *,
    front_end: FrontEnd | None = None,
    phase_noise_rad2_s: float = 0.0,
    h_minus1: float = 0.0,
    h_minus2: float = 0.0,
    seed: int = 0,
) -> Trial:
    """Sample the channels through one radio, on one thread. The default one is flawless, at 2.4 MS/s."""
    front_end = front_end or FrontEnd(tuner_offset_hz=0)
    oscillator = Oscillator(
        error_ppm=0,
        drift_ppm_s=0,
        phase_noise_rad2_s=phase_noise_rad2_s,
        h_minus1=h_minus1,
        h_minus2=h_minus2,
    )
    echoes = tuple(echo for channel in channels for echo in channel.echoes)
    fades = tuple(channel.scintillation for channel in channels if channel.scintillation)
    # Making it checks the values.
    Scenario(
        duration_s=duration_s,
        seed=seed,
        front_end=front_end,
        oscillator=oscillator,
        echoes=echoes,
        scintillations=fades,
    )
    if front_end.drops:
        refuse("front_end.drops", "is for scenarios with orbits. Cut the samples out of the array instead")
    carrier_hz = tuned_carrier_hz([channel.signal for channel in channels], front_end)
    radio = Radio(front_end, oscillator, duration_s, seed, carrier_hz)
    clocks = [radio.clock(block) for block in range(radio.block_count)]
    knots_s, lead_s = (
        np.concatenate([clocks[0][row][:1], *(clock[row][1:] for clock in clocks)]) for row in (0, 1)
    )
    truths = tuple(
        ChannelTruth(
            channel,
            *_symbols(channel, number, duration_s, seed),
            knots_s,
            lead_s,
            *_wander(channel, number, knots_s, radio),
            _fading(channel, number, duration_s, seed),
        )
        for number, channel in enumerate(channels)
    )
    has_echoes = any(truth.channel.echoes for truth in truths)
    waveforms = [_waveform(truth, radio, has_echoes) for truth in truths]

    def antenna(times_s: Floats) -> list[Arrival]:
        pairs = zip(truths, waveforms, strict=True)
        return [ray for truth, waveform in pairs for ray in _arrivals(truth, waveform, times_s, carrier_hz)]

    return Trial(radio.samples(antenna, threads=1), truths, radio.passband, radio.noise_density, carrier_hz)


def _doppler_cycles(truth: ChannelTruth, true_s: Floats) -> Floats:
    steady = (truth.channel.doppler_hz + truth.channel.doppler_rate_hz_s * true_s / 2) * true_s
    return steady + np.interp(true_s, truth.knots_s, truth.wander_cycles)


def _wander(channel: Channel, number: int, knots_s: Floats, radio: Radio) -> tuple[Floats, Floats]:
    """White jerk and the ramp, in cycles and in hertz. The crystal's wander is in the hertz alone."""
    if not 0 <= channel.jerk_rad2_s5 <= _MAX_JERK_RAD2_S5:
        refuse(f"The jerk of {channel.satellite}", f"must be from 0 to {_MAX_JERK_RAD2_S5:g} rad²/s⁵")
    step_s = knots_s[1] - knots_s[0]
    kick_hz_s = math.sqrt(channel.jerk_rad2_s5 * step_s) / math.tau
    rate_hz_s = random_stream(radio.seed, "jerk", number).normal(0, kick_hz_s, len(knots_s)).cumsum()
    wander_hz = step_s * (rate_hz_s.cumsum() - rate_hz_s)
    times_s, lead_s = radio.wander
    crystal_hz = -channel.signal.carrier_hz * np.interp(knots_s, times_s, np.gradient(lead_s, times_s))
    cycles = step_s * (wander_hz.cumsum() - wander_hz / 2) + channel.ramp.cycles(knots_s)
    return cycles, wander_hz + crystal_hz + channel.ramp.doppler_hz(knots_s)


def _fading(channel: Channel, number: int, duration_s: float, seed: int) -> Fading | None:
    if channel.scintillation is None:
        return None
    return Fading.draw(channel.scintillation, duration_s, random_stream(seed, "scintillation", number))


def _symbols(channel: Channel, number: int, duration_s: float, seed: int) -> tuple[Ints, int]:
    rate_hz_s = abs(channel.doppler_rate_hz_s) + abs(channel.ramp.rate_hz_s)
    if not abs(channel.doppler_hz) + rate_hz_s * duration_s <= _MAX_DOPPLER_HZ:
        refuse(f"The Doppler of {channel.satellite}", f"is too large. Keep it within ±{_MAX_DOPPLER_HZ:g} Hz")
    signal = channel.signal
    if channel.satellite not in signal.satellites:
        refuse(str(channel.satellite), f"does not send {signal.name}. Use one such as {signal.satellites[0]}")
    first_symbol = channel.start_symbol - math.ceil(channel.delay_s / signal.symbol_s) - 1
    count = math.ceil(duration_s * (1 + _MAX_DOPPLER_HZ / signal.carrier_hz) / signal.symbol_s) + 4
    if not (channel.real_message and signal.has_data):
        bits = random_stream(seed, "symbols", number).integers(2, size=count, dtype=np.int8)
        return 1 - 2 * bits, first_symbol
    whole_s, skipped = divmod(first_symbol, round(1 / signal.symbol_s))
    first = _SYMBOL_ZERO + (signal.time_lag_s + whole_s)
    navigation = lone_navigation(channel.satellite, first, seed)
    symbols = encode(signal, navigation.ephemerides[0], navigation, first, skipped + count)
    return symbols[skipped:], first_symbol


def _waveform(truth: ChannelTruth, radio: Radio, has_echoes: bool) -> Waveform:
    channel = truth.channel
    carrier_hz = radio.centre_hz + (channel.signal.carrier_hz - radio.carrier_hz)
    return modulated_waveform(
        channel.signal, channel.satellite, truth.symbols, truth.first_symbol, radio.passband, carrier_hz,
        channel.doppler_hz, has_echoes,
    )  # fmt: skip


def _arrivals(truth: ChannelTruth, waveform: Waveform, times_s: Floats, tuned_hz: float) -> list[Arrival]:
    channel = truth.channel
    cycles = _doppler_cycles(truth, times_s)
    lead_s = (channel.start_symbol - truth.first_symbol) * channel.signal.symbol_s - channel.delay_s
    cn0_hz = np.full(len(times_s), 10 ** (channel.cn0_dbhz / 10))
    sent_s = lead_s + times_s + cycles / channel.signal.carrier_hz
    beside_hz = channel.signal.carrier_hz - tuned_hz
    direct = Arrival(waveform, sent_s, cycles + channel.phase_rad / math.tau + beside_hz * times_s, cn0_hz)
    direct = direct.faded(truth.fading, times_s)
    return [direct, *(direct.reflected(echo, times_s, beside_hz) for echo in channel.echoes)]
