"""What to simulate. Each field is a key of a scenario file, and `Scenario()` is the demo."""

import math
import re
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta

from gnssrx.arrays import Floats
from gnssrx.capture.bands import band_of_signals
from gnssrx.errors import ScenarioError, UsageError
from gnssrx.runtime.text import decode_text, read_limited
from gnssrx.signals import SIGNALS, Satellite, Signal, parse_signals
from gnssrx.simulation.converter import MAX_BITS, UserChannel
from gnssrx.simulation.schema import checked_fields, refuse

FORMAT_VERSION = 1
_MAX_FILE_BYTES = 1 << 20
_MAX_KEY_PARTS = 8  # no key has over three, and tomllib's memory grows with the square of their number
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = rf"(?m)(?:^[ \t\[]*+|[{{,][ \t]*+)(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{_MAX_KEY_PARTS}}}"
_MAX_DURATION_S = 3600
_MAX_CLOCK_PPM = 200
_MAX_SPEED_M_S = 1000
_MAX_RATE_HZ = 120e6
_MAX_JAMMER_LINES = 1e6
_MAX_RAMP_HZ = 10e3  # for an hour, that moves a range by a third of the way to the satellite
_LOWEST_HIGH_PASS_HZ = 1e5  # a lower edge rings for so long that the noise's filter would take minutes
_USUAL_SIGNALS = ("E1", "L1C", "B1C", "L1CA")

Time = Annotated[float, Meta(ge=0, le=_MAX_DURATION_S)]
Cn0 = Annotated[float, Meta(ge=0, le=90)]
Bandwidth = Annotated[float, Meta(ge=1e6, le=_MAX_RATE_HZ)]
Multiple = Annotated[float, Meta(ge=0, le=5)]
Offset = Annotated[float, Meta(ge=-_MAX_RATE_HZ / 2, le=_MAX_RATE_HZ / 2)]


@dataclass(frozen=True, kw_only=True)
class Sky:
    """The satellites' orbits and strength, and the atmosphere."""

    elevation_mask_deg: Annotated[float, Meta(ge=1, le=89)] = 8.0
    zenith_cn0_dbhz: Cn0 = 45.0
    horizon_cn0_dbhz: Cn0 = 36.0
    ionosphere: Literal["ntcm", "klobuchar", "none"] = "ntcm"
    troposphere: bool = True
    troposphere_mapping: Literal["standard", "flat"] = "standard"  # over a curved Earth, or 1/sin
    navigation_file: Path | None = None  # RINEX orbits, in place of the nominal constellations
    realistic: bool = False  # whether the ionosphere and the orbits differ from what is broadcast
    # Multiples of the realistic sizes. Each is 1 by default if `realistic`, and else 0.
    ionosphere_error: Multiple | None = None
    orbit_error: Multiple | None = None  # with the satellites' clocks and code biases

    def multiple(self, error: float | None) -> float:
        """One of those two, whether stated or not."""
        return float(self.realistic) if error is None else error


@dataclass(frozen=True, kw_only=True)
class Segment:
    """A stretch of the journey. After the last one, speed and heading stay as they are."""

    duration_s: Time
    acceleration_m_s2: Annotated[float, Meta(ge=-100, le=100)] = 0.0
    turn_deg_s: Annotated[float, Meta(ge=-180, le=180)] = 0.0  # positive to the right


@dataclass(frozen=True, kw_only=True)
class Receiver:
    """Where the antenna starts, and how it moves at that height."""

    latitude_deg: Annotated[float, Meta(ge=-90, le=90)] = 43.56
    longitude_deg: Annotated[float, Meta(ge=-180, le=360)] = 1.48
    height_m: Annotated[float, Meta(ge=-500, le=50_000)] = 200.0
    speed_m_s: Annotated[float, Meta(ge=0, le=_MAX_SPEED_M_S)] = 0.0
    heading_deg: Annotated[float, Meta(ge=-360, le=360)] = 0.0
    segments: tuple[Segment, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Oscillator:
    """The one crystal that drives both tuner and ADC."""

    error_ppm: Annotated[float, Meta(ge=-_MAX_CLOCK_PPM, le=_MAX_CLOCK_PPM)] = 0.8  # positive when fast
    drift_ppm_s: Annotated[float, Meta(ge=-1, le=1)] = 0.0002
    phase_noise_rad2_s: Annotated[float, Meta(ge=0, le=1000)] = 0.05  # random walk of the carrier's phase
    # The fractional frequency's one-sided density is h0 + h_minus1 / f + h_minus2 / f².
    h0: Annotated[float, Meta(ge=0, le=2e-17)] | None = None  # the same random walk, in place of the above
    h_minus1: Annotated[float, Meta(ge=0, le=1e-16)] = 0.0
    h_minus2: Annotated[float, Meta(ge=0, le=1e-16)] = 0.0

    def walk_rad2_s(self, carrier_hz: float) -> float:
        """The phase's random walk, whichever way it is stated."""
        return self.phase_noise_rad2_s if self.h0 is None else (math.tau * carrier_hz) ** 2 * self.h0 / 2


@dataclass(frozen=True, kw_only=True)
class Tone:
    frequency_hz: Offset
    power_db: Annotated[float, Meta(ge=-60, le=60)]  # above all the noise


@dataclass(frozen=True, kw_only=True)
class Jammer:
    """A carrier that sweeps upwards, or pulses, or both, once in each period. It passes the filter."""

    power_db: Annotated[float, Meta(ge=-60, le=80)]  # above all the noise, while it is on and in the passband
    frequency_hz: Offset = 0.0  # the middle of the sweep, from the centre of the capture
    sweep_hz: Annotated[float, Meta(ge=0, le=100e6)] = 0.0  # from end to end
    period_s: Annotated[float, Meta(ge=1e-6, le=0.1)] = 10e-6
    duty: Annotated[float, Meta(ge=0.001, le=1)] = 1.0  # the part of each period for which it is on
    start_s: Time = 0.0
    end_s: Time = _MAX_DURATION_S


@dataclass(frozen=True, kw_only=True)
class AnalogFilter:
    """A low-pass filter on I and on Q, or a tuner's band-pass. Its group delay grows towards its edges."""

    kind: Literal["butterworth", "chebyshev", "bessel"] = "butterworth"
    order: Annotated[int, Meta(ge=1, le=10)] = 5
    # Two-sided, at -3 dB or at the end of the ripple. Without it, the front end's bandwidth.
    bandwidth_hz: Bandwidth | None = None
    ripple_db: Annotated[float, Meta(ge=0.01, le=3)] = 0.5  # Chebyshev's
    # Not 0: a low-pass and a high-pass at this IF. A negative one puts the low-pass's edge below the centre.
    tuner_if_hz: Offset = 0.0
    high_pass_order: Annotated[int, Meta(ge=1, le=10)] = 3


@dataclass(frozen=True, kw_only=True)
class Drop:
    """Samples that never reach the file."""

    at_s: Time
    samples: Annotated[int, Meta(ge=1, le=10**12)]


@dataclass(frozen=True, kw_only=True)
class FrontEnd:
    """The radio. Counts are those of an 8-bit converter."""

    sample_rate_hz: Annotated[float, Meta(ge=2e6, le=_MAX_RATE_HZ)] = 2.4e6
    bandwidth_hz: Bandwidth | None = None  # two-sided, at -6 dB; by default 92% of the rate
    # The width in which the gain falls from 0.9 to 0.1; by default 5% of the bandwidth.
    edge_hz: Annotated[float, Meta(ge=2e4, le=_MAX_RATE_HZ / 4)] | None = None
    analog_filter: AnalogFilter | None = None  # in series with that filter, which has no phase
    if_hz: Offset = 0.0
    tuner_offset_hz: Annotated[float, Meta(ge=-1e4, le=1e4)] = -62.0  # shifts every carrier, and no code
    noise_counts: Annotated[float, Meta(ge=0.01, le=1000)] = 16.0  # standard deviation of I, and of Q
    noise: bool = True  # False leaves it out, and the signals keep their size
    dc_i_counts: Annotated[float, Meta(ge=-128, le=128)] = 0.0
    dc_q_counts: Annotated[float, Meta(ge=-128, le=128)] = 0.0
    iq_gain_db: Annotated[float, Meta(ge=-6, le=6)] = 0.0  # of Q over I
    iq_phase_deg: Annotated[float, Meta(ge=-45, le=45)] = 0.0
    mirrored: bool = False
    bits: Annotated[int, Meta(ge=0, le=MAX_BITS)] = (
        0  # of I and of Q, before the file's own; 0 is not quantised
    )
    tones: tuple[Tone, ...] = ()
    jammers: tuple[Jammer, ...] = ()
    drops: tuple[Drop, ...] = ()

    @property
    def passband_hz(self) -> float:
        """The bandwidth, whether stated or not."""
        return self.bandwidth_hz or 0.92 * self.sample_rate_hz


@dataclass(frozen=True, kw_only=True)
class Level:
    """A C/N0 in place of the one by elevation: straight lines between the points, and level outside them."""

    satellites: tuple[str, ...] = ()  # all of them when empty, here and below
    cn0_dbhz: tuple[Cn0, ...]
    times_s: tuple[Time, ...] = (0.0,)


@dataclass(frozen=True, kw_only=True)
class Blockage:
    """No signal for a while. One that starts at 0 makes a satellite appear late."""

    satellites: tuple[str, ...] = ()
    start_s: Time = 0.0
    end_s: Time = _MAX_DURATION_S


@dataclass(frozen=True, kw_only=True)
class Drift:
    """Code and carrier part at this rate, half each way, as under a thickening ionosphere."""

    satellites: tuple[str, ...] = ()
    rate_m_s: Annotated[float, Meta(ge=-10, le=10)]


@dataclass(frozen=True, kw_only=True)
class Echo:
    """A reflection, whose phase against the direct signal turns once in each fading period."""

    satellites: tuple[str, ...] = ()
    power_db: Annotated[float, Meta(ge=-60, le=20)] = -10.0
    extra_path_m: Annotated[float, Meta(ge=0, le=10_000)] = 30.0
    fading_period_s: Annotated[float, Meta(ge=0.01)] = 60.0  # infinite if it stands still
    phase_deg: Annotated[float, Meta(ge=-360, le=360)] = 0.0  # at the first sample


@dataclass(frozen=True, kw_only=True)
class Scintillation:
    """Fading in amplitude and phase. Each satellite has a draw of its own, which its signals share."""

    satellites: tuple[str, ...] = ()
    s4: Annotated[float, Meta(ge=0, le=1)]  # the power's standard deviation over its mean
    decorrelation_s: Annotated[float, Meta(ge=0.05, le=100)] = 0.5
    extra_phase_rad: Annotated[float, Meta(ge=0, le=10)] = 0.0  # RMS of a phase that comes with no fading


@dataclass(frozen=True, kw_only=True)
class Ramp:
    """The Doppler at the tuned carrier changes at this rate for a while, and the code follows."""

    satellites: tuple[str, ...] = ()
    rate_hz_s: Annotated[float, Meta(ge=-5000, le=5000)]
    start_s: Time = 0.0
    end_s: Time = _MAX_DURATION_S

    def doppler_hz(self, times_s: Floats) -> Floats:
        return self.rate_hz_s * (times_s.clip(self.start_s, self.end_s) - self.start_s)

    def cycles(self, times_s: Floats) -> Floats:
        """The integral of that Doppler."""
        return self.doppler_hz(times_s) * (times_s - (times_s.clip(max=self.end_s) + self.start_s) / 2)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A recording to simulate. Raises ScenarioError for a value that is impossible."""

    duration_s: Annotated[float, Meta(ge=0.001, le=_MAX_DURATION_S)] = 36.0
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0
    # UTC. Two seconds before the I/NAV pages with the ephemeris, which is then complete after 16 s.
    start: datetime = datetime(2025, 6, 4, 10, 0, 31, tzinfo=UTC)
    signals: tuple[str, ...] = _USUAL_SIGNALS
    satellites: tuple[str, ...] = ()  # all that are in view when empty
    sky: Sky = Sky()
    receiver: Receiver = Receiver()
    oscillator: Oscillator = Oscillator()
    front_end: FrontEnd = FrontEnd()
    levels: tuple[Level, ...] = ()
    blockages: tuple[Blockage, ...] = ()
    drifts: tuple[Drift, ...] = ()
    echoes: tuple[Echo, ...] = ()
    scintillations: tuple[Scintillation, ...] = ()
    ramps: tuple[Ramp, ...] = ()
    channel: UserChannel | None = None  # in Python only: no file can name code to run
    channel_value: float = 0.0

    def __post_init__(self) -> None:
        vars(self).update(checked_fields(Scenario, vars(self)))
        _check_radio(self.front_end, self.oscillator, self.duration_s)
        _check_names(self)
        _check_times(self)
        _check_speed(self.receiver)

    @property
    def sent_signals(self) -> tuple[Signal, ...]:
        """Those named, with the sidebands that they are made of. One radio cannot hear `all`: it means L1."""
        named = parse_signals(self.signals)
        if named == parse_signals(None):
            return parse_signals(_USUAL_SIGNALS)
        return parse_signals([*named, *(sideband for signal in named for sideband in signal.sidebands)])

    @property
    def carrier_hz(self) -> float:
        return tuned_carrier_hz(self.sent_signals, self.front_end)

    def named_satellites(self) -> Iterator[tuple[str, str]]:
        """Each satellite's name in any list, after that list's key."""
        yield from (("satellites", name) for name in self.satellites)
        for key in ("levels", "blockages", "drifts", "echoes", "scintillations", "ramps"):
            for number, effect in enumerate(getattr(self, key), 1):
                yield from ((f"{key}[{number}].satellites", name) for name in effect.satellites)


def tuned_carrier_hz(signals: Sequence[Signal], front_end: FrontEnd) -> float:
    """What lies at the IF: the carrier of the narrowest band that holds the signals."""
    band = band_of_signals(signals or parse_signals(_USUAL_SIGNALS))
    if band is None:
        refuse("signals", "lie in bands too far apart for one radio. Name those of L1, or those of E5")
    needed_hz = 2 * (band.needed_hz + abs(front_end.if_hz))
    if needed_hz > front_end.passband_hz:
        cause = f"passes too little of the {band.name} band, which these signals need"
        refuse("front_end", f"{cause}. Raise the sample rate and the bandwidth to over {needed_hz:g}")
    return band.carrier_hz


def _check_radio(front_end: FrontEnd, oscillator: Oscillator, duration_s: float) -> None:
    """Refuse settings that are possible one by one, but not together."""
    rate_hz, passband_hz = front_end.sample_rate_hz, front_end.passband_hz
    if passband_hz > rate_hz:
        refuse("front_end.bandwidth_hz", f"is more than the sample rate. Use at most {rate_hz:g}")
    if (front_end.edge_hz or 0) > passband_hz / 4:
        refuse("front_end.edge_hz", f"is over a quarter of the bandwidth. Use at most {passband_hz / 4:g}")
    if abs(front_end.if_hz) > passband_hz / 2:
        refuse("front_end.if_hz", f"lies outside the filter. Keep it within ±{passband_hz / 2:g}")
    if analog := front_end.analog_filter:
        least_hz = (analog.bandwidth_hz or passband_hz) / 2 + _LOWEST_HIGH_PASS_HZ
        if 0 < abs(analog.tuner_if_hz) < least_hz:
            key = "front_end.analog_filter.tuner_if_hz"
            refuse(key, f"leaves no room for the high-pass's edge. Keep it at least {least_hz:g} from 0")
    for number, tone in enumerate(front_end.tones, 1):
        if abs(tone.frequency_hz) > rate_hz / 2:
            key = f"front_end.tones[{number}].frequency_hz"
            refuse(key, f"lies outside the capture. Keep it within ±{rate_hz / 2:g}")
    for number, jammer in enumerate(front_end.jammers, 1):
        longest_s = _MAX_JAMMER_LINES / (jammer.sweep_hz + 2 * abs(jammer.frequency_hz) + rate_hz)
        if jammer.period_s > longest_s:
            key = f"front_end.jammers[{number}].period_s"
            refuse(key, f"is too long for so wide a sweep and capture. Use at most {longest_s:.2g}")
        if jammer.end_s <= jammer.start_s:
            refuse(f"front_end.jammers[{number}].end_s", "must be later than start_s")
    if oscillator.h0 is not None and oscillator.phase_noise_rad2_s not in (0, Oscillator.phase_noise_rad2_s):
        refuse("oscillator.h0", "is the same noise as phase_noise_rad2_s. Leave one out")
    if abs(oscillator.error_ppm + oscillator.drift_ppm_s * duration_s) > _MAX_CLOCK_PPM:
        refuse("oscillator.drift_ppm_s", f"takes the crystal past {_MAX_CLOCK_PPM} ppm. Use a smaller drift")


def _check_names(scenario: Scenario) -> None:
    try:
        parse_signals(scenario.signals)
    except UsageError:
        refuse("signals", f"must name one or more of {', '.join(SIGNALS)}, and nothing else")
    tuned_carrier_hz(scenario.sent_signals, scenario.front_end)
    for key, name in scenario.named_satellites():
        try:
            Satellite.parse(name)
        except UsageError:
            refuse(key, f"holds {name[:20]!r}. Name satellites as in RINEX: E07, G18, C21 or J02")


def _check_times(scenario: Scenario) -> None:
    if not 2007 <= scenario.start.year <= 2077:
        refuse("start", "must lie in the years 2007 to 2077, which every system's week number can hold")
    for number, level in enumerate(scenario.levels, 1):
        if not level.cn0_dbhz or len(level.times_s) != len(level.cn0_dbhz):
            refuse(f"levels[{number}].times_s", "must hold one time for each value of cn0_dbhz")
        if sorted(level.times_s) != list(level.times_s):
            refuse(f"levels[{number}].times_s", "goes backwards. Put the times in order")
    for key in ("blockages", "ramps"):
        for number, effect in enumerate(getattr(scenario, key), 1):
            if effect.end_s <= effect.start_s:
                refuse(f"{key}[{number}].end_s", "must be later than start_s")
    for name in {"", *(name for ramp in scenario.ramps for name in ramp.satellites)}:
        ramps = [ramp for ramp in scenario.ramps if not ramp.satellites or name in ramp.satellites]
        moved_hz = [r.rate_hz_s * max(min(r.end_s, scenario.duration_s) - r.start_s, 0) for r in ramps]
        if sum(map(abs, moved_hz)) > _MAX_RAMP_HZ:
            refuse("ramps", f"move a Doppler by over {_MAX_RAMP_HZ:g} Hz in all. Make them slower or shorter")


def _check_speed(receiver: Receiver) -> None:
    speed_m_s = receiver.speed_m_s
    for number, segment in enumerate(receiver.segments, 1):
        speed_m_s += segment.acceleration_m_s2 * segment.duration_s
        if abs(speed_m_s) > _MAX_SPEED_M_S:
            key = f"receiver.segments[{number}].acceleration_m_s2"
            refuse(key, f"takes the speed past {_MAX_SPEED_M_S} m/s. Make it smaller or shorter")


def load_scenario(path: str | PathLike[str]) -> Scenario:
    """Read a TOML scenario. Keys that it leaves out keep the demo's values."""
    path = Path(path)
    try:
        table = _read_toml(path)
        version = table.pop("format_version", FORMAT_VERSION)
        if type(version) is not int or version != FORMAT_VERSION:
            refuse("format_version", f"is not {FORMAT_VERSION}. Correct it, or upgrade gnssrx to read it")
        values = checked_fields(Scenario, table)
        if (sky := values.get("sky")) and sky.navigation_file:
            values["sky"] = replace(sky, navigation_file=path.parent / sky.navigation_file)
        return Scenario(**values)
    except ScenarioError as error:
        raise ScenarioError(f"{path}: {error}") from None


def _read_toml(path: Path) -> dict[str, object]:
    too_large = ScenarioError("a scenario is at most 1 MiB. Give a TOML file; the capture goes after -o.")
    try:
        text = decode_text(read_limited(path, _MAX_FILE_BYTES, too_large))
        if deep := re.search(_DEEP_KEY, text):
            line = text.count("\n", 0, deep.end()) + 1
            refuse(f"the key on line {line}", f"has over {_MAX_KEY_PARTS} parts. None needs more than three")
        return tomllib.loads(text)
    except OSError as error:
        raise ScenarioError(f"{error.strerror}. Give the path of a TOML scenario.") from None
    except RecursionError:
        raise ScenarioError("it is nested too deeply. No key needs more than a list of tables.") from None
    except ValueError as error:
        raise ScenarioError(f"{error}. Correct the TOML there.") from None
