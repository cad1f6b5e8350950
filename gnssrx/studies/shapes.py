"""A signal's waveform, spectrum, autocorrelation and RMS bandwidth, and their plots.

A signal is named as for `gnssrx sweep --signal`. `part` is "pilot" or "data" for that part alone. All but the
waveform are for a random code, and a `bandwidth_hz` is the two-sided width of an ideal filter.
"""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.arrays import Complexes, Floats
from gnssrx.bounds.checks import require_positive
from gnssrx.errors import UsageError
from gnssrx.signals import Component, Satellite, Signal, signal_named

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "autocorrelation",
    "plot_autocorrelation",
    "plot_spectrum",
    "plot_waveform",
    "rms_bandwidth_hz",
    "spectrum",
    "waveform",
]

_POINTS_PER_CHIP_RATE = 64
_MAX_BANDWIDTH_HZ = 1e9
_PLOT_POINTS = 2001
_PLOT_RANGE_DB = 45


def waveform(
    signal: str, times_s: ArrayLike, *, part: str | None = None, sat: str | None = None
) -> Complexes:
    """The unfiltered baseband signal, of unit power with all its parts. Every data symbol is +1.

    Time 0 is the start of the secondary code. `sat` picks the codes; by default the first satellite's.
    """
    record, components = _parts(signal, part)
    satellite = record.satellites[0] if sat is None else Satellite.parse(sat)
    if satellite not in record.satellites:
        raise UsageError(f"{satellite} does not send {record.name}. Use one such as {record.satellites[0]}.")
    whole, within = np.divmod(np.asarray(times_s, float) * record.chip_rate_hz, 1)
    period, chip = np.divmod(whole.astype(np.int64), record.code_chips)
    total = np.zeros(within.shape, complex)
    for component in components:
        secondary = component.secondary_chips(satellite)
        for subcarrier in component.subcarriers:
            level = np.take(subcarrier.levels, (within * len(subcarrier.levels)).astype(int), mode="clip")
            weight = component.chip_weights(satellite, subcarrier)[chip] * secondary[period % len(secondary)]
            total += component.amplitude * weight * level
    return total


def spectrum(signal: str, frequency_hz: ArrayLike, *, part: str | None = None) -> Floats:
    """The power spectral density in 1/Hz, at offsets from the carrier. Its integral is 1."""
    record, components = _parts(signal, part)
    per_chip = np.asarray(frequency_hz, float) / record.chip_rate_hz
    densities = [component.power_spectrum(per_chip.ravel()) for component in components]
    return _by_power(components, densities).reshape(per_chip.shape) / record.chip_rate_hz


def autocorrelation(
    signal: str, lag_chips: ArrayLike, bandwidth_hz: float | None = None, *, part: str | None = None
) -> Floats:
    """1 at lag 0. Without a filter it is exact, and behind one it is the transform of the spectrum."""
    record, components = _parts(signal, part)
    lags = np.asarray(lag_chips, float)
    if bandwidth_hz is None:
        return _by_power(components, [_chip_correlation(component, lags) for component in components])
    frequency_hz, weights = _passed(signal, bandwidth_hz, part, np.abs(lags).max(initial=1.0))
    turn_rad = math.tau * frequency_hz / record.chip_rate_hz
    return np.reshape([np.cos(turn_rad * lag) @ weights for lag in lags.flat], lags.shape)


def rms_bandwidth_hz(signal: str, bandwidth_hz: float, *, part: str | None = None) -> float:
    """The Gabor bandwidth of what the filter passes. The delay's bound is 1 / (2 pi this sqrt(2 E/N0))."""
    frequency_hz, weights = _passed(signal, bandwidth_hz, part)
    return math.sqrt(weights @ frequency_hz**2)


def plot_waveform(signals: str | Iterable[str], chips: float = 8, ax: "Axes | None" = None) -> "Axes":
    """The first chips of each signal's pilot, or of its data if it has none: the part that is in phase."""
    require_positive("chips", chips)
    along = np.linspace(0, chips, 10 * _PLOT_POINTS, endpoint=False)
    curves = {}
    for signal in _signals(signals):
        part = "pilot" if signal.has_pilot else None
        curves[signal.name] = along, waveform(signal.name, along / signal.chip_rate_hz, part=part).real
    return _plot(curves, ax, "Time (chips)", "Amplitude")


def plot_spectrum(
    signals: str | Iterable[str], bandwidth_hz: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Over that two-sided width; by default, one that shows every signal's main lobes and some more."""
    records = _signals(signals)
    if bandwidth_hz is None:
        bandwidth_hz = max(16e6, *(2.5 * record.main_lobes_hz for record in records))
    require_positive("bandwidth_hz", bandwidth_hz)
    frequency_hz = np.linspace(-0.5, 0.5, _PLOT_POINTS) * bandwidth_hz
    decibels = {record.name: 10 * np.log10(spectrum(record.name, frequency_hz) + 1e-20) for record in records}
    curves = {name: (frequency_hz / 1e6, values) for name, values in decibels.items()}
    ax = _plot(curves, ax, "Offset (MHz)", "Power density (dB/Hz)")
    top = max(values.max() for values in decibels.values())
    ax.set_ylim(top - _PLOT_RANGE_DB, top + 3)
    return ax


def plot_autocorrelation(
    signals: str | Iterable[str], bandwidth_hz: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Against metres, so that signals of different chip rates can be compared."""
    lags = np.linspace(-1.2, 1.2, _PLOT_POINTS)  # in chips
    curves = {
        s.name: (lags * s.chip_m, autocorrelation(s.name, lags, bandwidth_hz)) for s in _signals(signals)
    }
    return _plot(curves, ax, "Lag (m)", "Autocorrelation")


def _parts(signal: str, part: str | None) -> tuple[Signal, list[Component]]:
    record = signal_named(str(signal))
    names = ["pilot" if component.is_pilot else "data" for component in record.components]
    if part is not None and part not in names:
        known = " or ".join(map(repr, dict.fromkeys(names)))
        raise UsageError(f"{record.name} has no part {part!r}. Give {known}, or leave it out.")
    return record, [c for c, name in zip(record.components, names, strict=True) if part in (None, name)]


def _by_power(components: list[Component], values: list[Floats]) -> Floats:
    """Components have codes of their own or lie in quadrature, so their powers add."""
    return np.average(values, axis=0, weights=[abs(component.amplitude) ** 2 for component in components])


def _chip_correlation(component: Component, lag_chips: Floats) -> Floats:
    """A chip is level within each slot, so its correlation is straight between whole numbers of slots."""
    slots = math.lcm(*(len(subcarrier.levels) for subcarrier in component.subcarriers))
    shapes = [
        s.weight * np.outer(s.chip_pattern, np.repeat(s.levels, slots // len(s.levels)))
        for s in component.subcarriers
    ]
    at_slots = np.mean([np.correlate(chip, chip, "full") for chip in np.sum(shapes, axis=0)], axis=0) / slots
    return np.interp(np.abs(lag_chips) * slots, np.arange(slots + 1), np.append(at_slots[slots - 1 :], 0))


def _passed(
    signal: str, bandwidth_hz: float, part: str | None, reach_chips: float = 1.0
) -> tuple[Floats, Floats]:
    """Frequencies from 0 to the filter's edge, and each one's share of the power, by Simpson's rule."""
    if not 0 < bandwidth_hz <= _MAX_BANDWIDTH_HZ:
        raise UsageError(f"The bandwidth cannot be {bandwidth_hz} Hz. Give a two-sided width up to 1e9.")
    chip_rates = bandwidth_hz / 2 / signal_named(str(signal)).chip_rate_hz
    pairs = math.ceil(max(chip_rates, 1) * (_POINTS_PER_CHIP_RATE / 2 + 4 * reach_chips))
    frequency_hz = np.linspace(0, bandwidth_hz / 2, 2 * pairs + 1)
    weights = spectrum(signal, frequency_hz, part=part) * np.array([1, *[4, 2] * (pairs - 1), 4, 1])
    return frequency_hz, weights / weights.sum()


def _signals(names: str | Iterable[str]) -> list[Signal]:
    signals = [signal_named(str(name)) for name in ([names] if isinstance(names, str) else names)]
    if not signals:
        raise UsageError("There is nothing to draw. Name a signal, such as 'BOC(1,1)', or a list of them.")
    return signals


def _plot(
    curves: Mapping[str, tuple[Floats, Floats]], ax: "Axes | None", x_label: str, y_label: str
) -> "Axes":
    from gnssrx.plots.panel import add_legend, drawing_on

    with drawing_on(ax) as axes:
        for name, (x, y) in curves.items():
            axes.plot(x, y, label=name)
        axes.set(xlabel=x_label, ylabel=y_label)
        add_legend(axes, rows=math.ceil(len(curves) / 3))
    return axes
