"""The conditions that the user asks for, checked. `gnssrx bound` imports this, so it imports no receiver."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from gnssrx.capture.bands import L1, band_of_signals
from gnssrx.errors import UsageError
from gnssrx.runtime.options import one_of
from gnssrx.signals import Signal, signal_named
from gnssrx.simulation.converter import MAX_BITS
from gnssrx.simulation.scenario import Oscillator
from gnssrx.studies._sweep.bounds import whitened_signal
from gnssrx.studies._sweep.conditions import Conditions
from gnssrx.studies._sweep.effects import NO_EFFECTS, Effects

if TYPE_CHECKING:
    from gnssrx.studies._sweep.background import Background

USUAL_CN0S_DBHZ = (26, 28, 30, 35, 40, 45, 50)

_MAX_SAMPLES = 50e6  # a worker holds three arrays of them
_MAX_VALUES, _MAX_POINTS = 100, 10_000
_LIMITS = {
    "cn0": (10.0, 60.0, "dB-Hz"),
    "rate": (2e6, 108e6, "Hz"),
    "phase noise": (0.0, 100.0, "rad²/s"),
    "jerk": (0.0, 1e6, "rad²/s⁵"),
    "duration": (0.5, 20.0, "s"),
    "bound's duration": (0.1, 3600.0, "s"),
    "bandwidth": (0.5, 1.0, "of the rate"),
    "bandwidth_hz": (1e6, 108e6, "Hz"),
    "echo's path": (0.0, 10_000.0, "m"),
    "echo's power": (-60.0, 0.0, "dB"),
    "echo_phase": (-360.0, 360.0, "degrees"),
    "s4": (0.0, 1.0, "(strongest)"),
    "decorrelation": (0.05, 100.0, "s"),
    "bits": (0.0, MAX_BITS, "whole bits, where 0 is no quantisation"),
    "doppler_rate": (-5000.0, 5000.0, "Hz/s"),
    "ramp_start": (0.0, 20.0, "s"),
    "h0": (0.0, 2e-18, "s"),
    "h_minus1": (0.0, 1e-16, "(it has no unit)"),
    "h_minus2": (0.0, 1e-16, "1/s"),
    "channel_value": (-1e300, 1e300, "(any unit)"),
}
# The fields of `Effects` whose keyword has no unit, and the keywords that say more about another.
_FIELDS = {
    "echo_phase": "echo_phase_deg",
    "decorrelation": "decorrelation_s",
    "doppler_rate": "doppler_rate_hz_s",
    "ramp_start": "ramp_start_s",
}
_DETAILS = {
    "echo_phase": "echo",
    "decorrelation": "s4",
    "ramp_start": "doppler_rate",
    "channel_value": "channel",
}
_USUAL_RATE_HZ, _USUAL_DURATION_S = 2.4e6, 2.0
_MAX_RATE_HZ = 50e6  # for a band as wide as L1: the receiver cuts a wider capture down, unlike the bound
_MAX_SATELLITES = 24
_LEAST_PASSED = 0.05  # of a signal's power


def checked_cn0s(cn0: float | Iterable[float]) -> tuple[float, ...]:
    return _values("cn0", cn0)


def check_satellites(satellites: int, names: Sequence[str], settings: Sequence[Conditions]) -> None:
    """`names` are those of the trackers and estimators."""
    most = min(_MAX_SATELLITES, *(len(conditions.signal.satellites) for conditions in settings))
    if not (isinstance(satellites, Integral) and 1 <= int(satellites) <= most):
        raise UsageError(f"The sweep cannot take {satellites!r} satellites. Give 1 to {most}.")
    if satellites > 1 and settings[0].background:
        raise UsageError("A background takes one test signal at a time. Leave out --satellites.")
    is_plain = list(names) == ["ekf"]
    moves = any(c.jerk_rad2_s5 or c.effects.doppler_rate_hz_s for c in settings)
    if satellites > 1 and (not is_plain or moves or any(c.has_many_peaks for c in settings)):
        raise UsageError(
            "Several satellites are followed by the joint tracker, at rest, with BOC(1,1)'s peaks at most. "
            "Leave out --tracker, --jerk, --doppler-rate, estimators and higher orders."
        )


def checked_effects(**keywords: Any) -> list[Effects]:
    """Every combination of the values of those keywords of `run_sweep` that are not None."""
    given = {name: value for name, value in keywords.items() if value is not None}
    for detail, effect in _DETAILS.items():
        if detail in given and effect not in given:
            raise UsageError(f"The {detail} has no effect without the {effect}. Give both, or neither.")
    if not callable(channel := given.pop("channel", None)) and channel is not None:
        raise UsageError(f"The channel cannot be {channel!r}. Give a function, as in docs/sweep.md.")
    lists: dict[str, Sequence[Any]] = {
        _FIELDS.get(name, name): _echoes(value) if name == "echo" else _values(name, value)
        for name, value in given.items()
    }
    if any(bits % 1 for bits in lists.get("bits", ())):
        raise UsageError(f"The bits cannot be {given['bits']!r}. Give whole numbers.")
    lists["bits"] = [int(bits) for bits in lists.get("bits", [0])]
    return [
        Effects(channel=channel, **dict(zip(lists, one, strict=True))) for one in _product(*lists.values())
    ]


def _product(*lists: Sequence[Any]) -> Iterable[tuple[Any, ...]]:
    if math.prod(map(len, lists)) > _MAX_POINTS:
        raise UsageError(f"The lists make over {_MAX_POINTS} combinations. Shorten them.")
    return itertools.product(*lists)


def _echoes(given: Any) -> list[tuple[float, float]]:
    """From "METRES:DB,...", or a list of such texts or of pairs, or one pair."""
    try:
        listed: list[Any] = (
            given.split(",") if isinstance(given, str) else list(itertools.islice(given, _MAX_VALUES + 1))
        )
        listed = [listed] if isinstance(listed[0], Real) else listed
        pairs = [map(float, one.split(":")) if isinstance(one, str) else one for one in listed]
        echoes = {(_value("echo's path", path_m), _value("echo's power", db)) for path_m, db in pairs}
    except UsageError:
        raise
    except (TypeError, ValueError, IndexError):
        raise UsageError(f"The echo cannot be {given!r:.80}. Give METRES:DB, as in 30:-6,60:-6.") from None
    if len(listed) > _MAX_VALUES:
        raise UsageError(f"The sweep takes from 1 to {_MAX_VALUES} echoes.")
    return sorted(echoes)


def checked_settings(
    signal: str | Iterable[str] | Signal,
    rate: float | Iterable[float] | None,
    phase_noise: float | Iterable[float] | None,
    jerk: float | Iterable[float],
    duration: float | None,
    bandwidth: float | None,
    bandwidth_hz: float | Iterable[float] | None,
    *,
    has_trials: bool = True,
    effects: Sequence[Effects] = (NO_EFFECTS,),
    interference: str = "auto",
    background_for: "Callable[[Signal], Background] | None" = None,
) -> list[Conditions]:
    """Without trials, neither the memory nor the receiver limits the duration and the rate."""
    interference = one_of("--interference", ("auto", "off"))(interference)
    if phase_noise is not None and any(one.h0 is not None for one in effects):
        raise UsageError("The phase noise is given twice, in rad²/s and as h0. Leave one out.")
    noises = _values("phase noise", Oscillator.phase_noise_rad2_s if phase_noise is None else phase_noise)
    own = signal if isinstance(signal, Signal) else None
    if bandwidth is not None and bandwidth_hz is not None:
        raise UsageError("The bandwidth is given twice, as a share of the rate and in hertz. Leave one out.")
    share = _value("bandwidth", 1.0 if bandwidth is None else bandwidth)
    widths_hz = () if bandwidth_hz is None else _values("bandwidth_hz", bandwidth_hz)
    signals = [signal] if isinstance(signal, Signal) else _signals(signal)
    if background_for and (bandwidth or bandwidth_hz or any(one.bits for one in effects)):
        raise UsageError(
            "A background has been through its own filter and converter. Leave out --bandwidth, "
            "--bandwidth-hz and --bits."
        )
    recorded = {each: background_for(each) for each in signals} if background_for else {}
    radios = [(each, one.storage.rate_hz, one.bandwidth_share) for each, one in recorded.items()] or [
        (each, rate_hz, each_share)
        for each in signals
        for rate_hz in ([_usual_rate_hz(each, widths_hz)] if rate is None else _values("rate", rate))
        for each_share in [width_hz / rate_hz for width_hz in widths_hz] or [share]
    ]
    longest_s = _MAX_SAMPLES / max(rate_hz for _, rate_hz, _ in radios)
    recorded_s, least_s = (
        min((one.duration_s for one in recorded.values()), default=math.inf),
        _LIMITS["duration"][0],
    )
    if duration is None:
        duration = min(_USUAL_DURATION_S, max(min(math.floor(2 * longest_s) / 2, recorded_s), least_s))
    duration_s = _value("duration" if has_trials else "bound's duration", duration)
    if has_trials and duration_s > longest_s:
        raise UsageError(
            f"A trial holds at most {_MAX_SAMPLES / 1e6:g} million samples. Lower the rate or the duration."
        )
    if duration_s > max(recorded_s, least_s):
        raise UsageError(f"The background is only {recorded_s:g} s long. Leave out --duration, or lower it.")
    if any(one.ramp_start_s >= duration_s for one in effects):
        raise UsageError(f"The ramp must start within the trial's {duration_s:g} s. Start it sooner.")
    settings, jerks = [], _values("jerk", jerk)
    for (sent, rate_hz, share), noise, each_jerk, each in _product(radios, noises, jerks, effects):
        walk = Oscillator(phase_noise_rad2_s=noise, h0=each.h0).walk_rad2_s(sent.carrier_hz)
        conditions = Conditions(
            rate_hz,
            walk,
            each_jerk,
            duration_s,
            share,
            sent.name,
            own,
            each,
            recorded.get(sent),
            interference,
        )
        settings.append(_possible(conditions, has_trials))
    return settings


def _signals(signal: str | Iterable[str]) -> list[Signal]:
    listed = list(signal) if isinstance(signal, Iterable) and not isinstance(signal, str) else [signal]
    # A comma within brackets belongs to the name.
    names = [name for text in listed for name in re.split(r",(?![^(]*\))", str(text))]
    if not 1 <= len(names) <= _MAX_VALUES:
        raise UsageError(f"The sweep takes from 1 to {_MAX_VALUES} signals.")
    return list(dict.fromkeys(signal_named(name.strip()) for name in names))


def _usual_rate_hz(signal: Signal, widths_hz: Iterable[float]) -> float:
    """An RTL-SDR's for BOC(1,1) and narrower. Else whole megahertz: no multiple of the chip rate."""
    is_narrow = signal.main_lobes_hz < _USUAL_RATE_HZ
    needed_hz = max(0 if is_narrow else 2 * signal.main_lobes_hz, 0, *widths_hz)
    return _USUAL_RATE_HZ if needed_hz <= _USUAL_RATE_HZ else 1e6 * math.ceil(1.02 * needed_hz / 1e6)


def _possible(conditions: Conditions, has_trials: bool) -> Conditions:
    signal, rate_hz = conditions.signal, conditions.sample_rate_hz
    band, width_hz = band_of_signals([signal]) or L1, conditions.bandwidth_share * rate_hz
    if conditions.bandwidth_share > 1:
        raise UsageError(
            f"A bandwidth of {width_hz:g} Hz does not fit into {rate_hz:g} samples a second. "
            "Raise the rate, or narrow the bandwidth."
        )
    is_simulated = has_trials and not conditions.background
    if is_simulated and rate_hz > (highest_hz := _MAX_RATE_HZ * band.useful_hz / L1.useful_hz):
        raise UsageError(f"The rate cannot be {rate_hz:g} for {signal.name}. Give at most {highest_hz:g} Hz.")
    if (is_simulated and width_hz < 2 * band.needed_hz) or whitened_signal(conditions).passed < _LEAST_PASSED:
        raise UsageError(
            f"A bandwidth of {width_hz:g} Hz passes next to nothing of {signal.name}, whose main lobes span "
            f"{2 * signal.main_lobes_hz:g} Hz. Raise the rate and the bandwidth, or leave them out."
        )
    return conditions


def _values(name: str, given: float | Iterable[float]) -> tuple[float, ...]:
    many = isinstance(given, Iterable) and not isinstance(given, str)
    listed = list(itertools.islice(given, _MAX_VALUES + 1)) if many else [given]  # type: ignore[arg-type]
    if not 1 <= len(listed) <= _MAX_VALUES:
        raise UsageError(f"The sweep takes from 1 to {_MAX_VALUES} values of {name}.")
    return tuple(sorted({_value(name, value) for value in listed}))


def _value(name: str, given: object) -> float:
    lowest, highest, unit = _LIMITS[name]
    if not (isinstance(given, Real) and lowest <= float(given) <= highest):
        raise UsageError(
            f"The {name} cannot be {given!r}. Give a number from {lowest:g} to {highest:g} {unit}."
        )
    return float(given)
