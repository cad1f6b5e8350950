"""The conditions that the user asks for, checked. `gnssrx bound` imports this, so it imports no receiver."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

from gnssrx.capture.bands import L1, band_of_signals
from gnssrx.errors import UsageError
from gnssrx.signals import Signal, signal_named
from gnssrx.studies._sweep.bounds import whitened_signal
from gnssrx.studies._sweep.conditions import Conditions

_MAX_SAMPLES = 50e6  # a worker holds three arrays of them
_MAX_VALUES = 100
_LIMITS = {
    "cn0": (10.0, 60.0, "dB-Hz"),
    "rate": (2e6, 108e6, "Hz"),
    "phase noise": (0.0, 100.0, "rad²/s"),
    "jerk": (0.0, 1e6, "rad²/s⁵"),
    "duration": (0.5, 20.0, "s"),
    "bound's duration": (0.1, 3600.0, "s"),
    "bandwidth": (0.5, 1.0, "of the rate"),
    "bandwidth_hz": (1e6, 108e6, "Hz"),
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
    is_plain = list(names) == ["ekf"]
    if satellites > 1 and (not is_plain or any(c.jerk_rad2_s5 or c.has_many_peaks for c in settings)):
        raise UsageError(
            "Several satellites are followed by the joint tracker, at rest, with BOC(1,1)'s peaks at most. "
            "Leave out --tracker, --jerk, estimators and higher orders."
        )


def checked_settings(
    signal: str | Iterable[str] | Signal,
    rate: float | Iterable[float] | None,
    phase_noise: float | Iterable[float],
    jerk: float,
    duration: float | None,
    bandwidth: float | None,
    bandwidth_hz: float | Iterable[float] | None,
    *,
    has_trials: bool = True,
) -> list[Conditions]:
    """Without trials, neither the memory nor the receiver limits the duration and the rate."""
    own = signal if isinstance(signal, Signal) else None
    if bandwidth is not None and bandwidth_hz is not None:
        raise UsageError("The bandwidth is given twice, as a share of the rate and in hertz. Leave one out.")
    share = _value("bandwidth", 1.0 if bandwidth is None else bandwidth)
    widths_hz = () if bandwidth_hz is None else _values("bandwidth_hz", bandwidth_hz)
    radios = [
        (each.name, rate_hz, each_share)
        for each in ([signal] if isinstance(signal, Signal) else _signals(signal))
        for rate_hz in ([_usual_rate_hz(each, widths_hz)] if rate is None else _values("rate", rate))
        for each_share in [width_hz / rate_hz for width_hz in widths_hz] or [share]
    ]
    longest_s = _MAX_SAMPLES / max(rate_hz for _, rate_hz, _ in radios)
    if duration is None:
        duration = min(_USUAL_DURATION_S, max(math.floor(2 * longest_s) / 2, _LIMITS["duration"][0]))
    duration_s = _value("duration" if has_trials else "bound's duration", duration)
    if has_trials and duration_s > longest_s:
        raise UsageError(
            f"A trial holds at most {_MAX_SAMPLES / 1e6:g} million samples. Lower the rate or the duration."
        )
    return [
        _possible(
            Conditions(rate_hz, noise, _value("jerk", jerk), duration_s, each_share, name, own), has_trials
        )
        for name, rate_hz, each_share in radios
        for noise in _values("phase noise", phase_noise)
    ]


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
    if has_trials and rate_hz > (highest_hz := _MAX_RATE_HZ * band.useful_hz / L1.useful_hz):
        raise UsageError(f"The rate cannot be {rate_hz:g} for {signal.name}. Give at most {highest_hz:g} Hz.")
    if width_hz < 2 * band.needed_hz or whitened_signal(conditions).passed < _LEAST_PASSED:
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
