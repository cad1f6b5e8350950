"""Figures that are drawn from the samples, not from results: the capture, and the search's surface."""

from contextlib import closing
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from gnssrx.arrays import Floats
from gnssrx.capture.conditioning.spectrum import power_density
from gnssrx.capture.history import History
from gnssrx.capture.opening import Capture, open_capture
from gnssrx.capture.reading import as_samples, in_counts, spread_looks
from gnssrx.errors import CaptureError, UsageError
from gnssrx.plots import style
from gnssrx.plots.channel_panels import TIME_LABEL
from gnssrx.plots.panel import add_legend
from gnssrx.plots.scales import linear_limits
from gnssrx.receiver.surface import SearchSurface
from gnssrx.runtime.keywords import also_takes, keywords_of

_COLUMNS, _BINS = 400, 512  # about a pixel each
_LOOK_SAMPLES = 1 << 15  # at most, for each column: 127 averages, and a long file is not read whole
_SAMPLES_SHOWN = 200  # more would merge into a band
_POINTS_SHOWN = 30  # on each side of a peak: ten chips or so
_DENSITY_LABEL = "Density (dB counts²/Hz)"


@also_takes(keywords_of(open_capture))
def draw_capture(capture: Capture, **keywords: Any) -> Figure:
    """A file's or an array's samples, spectrum, spectrogram and level. The keywords are those of `run`."""
    with closing(open_capture(capture, **keywords)) as source:
        if not source.seekable:
            raise UsageError("Live input cannot be drawn. Pass what gnssrx.read_samples reads of it.")
        return capture_figure(History(source), source.info.inverted)


def capture_figure(history: History, inverted: bool, remark: str = "") -> Figure:
    """The spectra are against radio frequency, so a mirrored capture is put right in them."""
    history.read((history.end or 1) - 1, 1)  # a stream may end sooner than it was to be cut
    info, total = history.source.info, (history.end or 0) - history.earliest
    if total < 2:
        raise CaptureError(f"{info.name} holds too few samples to draw. Check that the recording ran.")
    length = min(max(total // _COLUMNS, 2 * _BINS), _LOOK_SAMPLES)
    times_s, densities, deviations, peaks = [], [], [], []
    for first, counts in spread_looks(history, _COLUMNS, length):
        frequency_hz, density = power_density(as_samples(counts), info.sample_rate_hz, _BINS)
        rows = np.ascontiguousarray(counts.T, np.float64)
        times_s.append((first + len(counts) / 2) / info.sample_rate_hz)
        densities.append(density)
        deviations.append(rows.std(axis=1))
        peaks.append(np.abs(rows).max())
    stored_hz, spectra = -info.if_hz if info.inverted and info.is_complex else info.if_hz, np.array(densities)
    if not info.is_complex:  # one side holds it all: that of the carrier
        kept = frequency_hz * (stored_hz or 1) >= 0
        frequency_hz, spectra = frequency_hz[kept], 2 * spectra[:, kept]
    radio_mhz = (info.carrier_hz + (frequency_hz - stored_hz) * (-1 if inverted else 1)) / 1e6
    spectra = np.maximum(spectra, 1e-9 * spectra.max() + 1e-30)  # silence has a logarithm too
    span_s = history.earliest / info.sample_rate_hz, (history.earliest + total) / info.sample_rate_hz

    with style.styled_figure(2, 2, size_in=(11, 7)) as (figure, (samples, spectrum, level, spectrogram)):
        title = f"{info.name}: {info.sample_format} at {info.sample_rate_hz / 1e6:.7g} MS/s{remark}"
        figure.suptitle(style.literal(title), x=0.01, horizontalalignment="left")
        _draw_samples(samples, history, history.earliest + total // 2)
        _draw_spectrum(spectrum, radio_mhz, spectra, info.carrier_hz / 1e6)
        for name, row, line in zip(
            _part_names(info.is_complex), np.transpose(deviations), "-:", strict=False
        ):
            level.plot(times_s, row, line, label=f"deviation of {name}")
        level.plot(times_s, peaks, color=style.GREY, linewidth=0.7, label="largest value")
        level.set(title="Level", xlabel=TIME_LABEL, ylabel="Level (counts)", xlim=span_s, ylim=(0, None))
        add_legend(level)
        spectra_db = 10 * np.log10(spectra.T)
        lowest_db, highest_db = linear_limits(np.quantile(spectra_db, [0.02, 0.9999]), least_span=10)
        image = spectrogram.imshow(
            spectra_db, origin="lower", aspect="auto", extent=(*span_s, radio_mhz[0], radio_mhz[-1]),
            vmin=lowest_db, vmax=highest_db,
        )  # fmt: skip
        spectrogram.set(title="Spectrogram", xlabel=TIME_LABEL, ylabel="Frequency (MHz)")
        spectrogram.set_ylim(radio_mhz.min(), radio_mhz.max())
        spectrogram.grid(False)
        figure.colorbar(image, label=_DENSITY_LABEL)
    return figure


def _part_names(is_complex: bool) -> tuple[str, ...]:
    return ("I", "Q") if is_complex else ("the samples",)


def _draw_samples(axes: Axes, history: History, start: int) -> None:
    info, counts = history.source.info, in_counts(history.read(start, _SAMPLES_SHOWN)[1])
    for name, values in zip(_part_names(info.is_complex), counts.T, strict=True):
        axes.plot(1e6 * np.arange(len(values)) / info.sample_rate_hz, values, linewidth=0.8, label=name)
    title = f"Samples at {start / info.sample_rate_hz:.4g} s"
    axes.set(title=title, xlabel="Time (µs)", ylabel="Value (counts)", xmargin=0)
    add_legend(axes)


def _draw_spectrum(axes: Axes, radio_mhz: Floats, spectra: Floats, carrier_mhz: float) -> None:
    """The quietest times show the noise under a jammer that comes and goes."""
    by_power = spectra[spectra.sum(axis=1).argsort()]
    tenth = -(-len(spectra) // 10)
    for label, part, colour in (
        ("loudest tenth", by_power[-tenth:], style.ORANGE),
        ("quietest tenth", by_power[:tenth], style.SKY),
        ("mean", spectra, style.BLACK),
    ):
        axes.plot(radio_mhz, 10 * np.log10(part.mean(axis=0)), color=colour, linewidth=0.9, label=label)
    axes.axvline(carrier_mhz, color=style.GREY, linewidth=0.9, linestyle="--", label="carrier")
    axes.set(title="Spectrum", xlabel="Frequency (MHz)", ylabel=_DENSITY_LABEL, xmargin=0)
    add_legend(axes)


def draw_search(surface: SearchSurface) -> Figure:
    """What `gnssrx.search_surface` gives, with cuts through its highest cell."""
    power, delays, doppler_khz = surface.power, surface.code_delay_samples, surface.doppler_hz / 1e3
    row, column = np.unravel_index(power.argmax(), power.shape)
    # A peak is narrower than a pixel, so each pixel shows the highest of its cells.
    pooled = np.maximum.reduceat(power, np.arange(0, len(delays), -(-len(delays) // _COLUMNS)), axis=1)
    near, label = slice(max(column - _POINTS_SHOWN, 0), column + _POINTS_SHOWN + 1), "Power over the mean"
    half_step_khz = (doppler_khz[1] - doppler_khz[0]) / 2
    edges_khz = doppler_khz[0] - half_step_khz, doppler_khz[-1] + half_step_khz
    layout = {"size_in": (11, 7), "width_ratios": (3, 1), "height_ratios": (2, 1)}
    with style.styled_figure(2, 2, **layout) as (figure, (whole, by_doppler, by_delay, peak)):
        title = f"{surface.sat} {surface.signal}, {1e3 * surface.dwell_s:.0f} ms: "
        figure.suptitle(title + ("found" if surface.was_found else "not found"), x=0.01, ha="left")
        image = whole.imshow(
            pooled, origin="lower", aspect="auto", interpolation="nearest", cmap="magma_r",
            norm=PowerNorm(0.5), extent=(delays[0], delays[-1], *edges_khz),
        )  # fmt: skip
        whole.plot(delays[column], doppler_khz[row], "o", markersize=22, fillstyle="none", color=style.BLUE)
        whole.set(xlabel="Code delay (samples)", ylabel="Doppler (kHz)")
        whole.grid(False)
        figure.colorbar(image, label=label, location="top", shrink=0.4, aspect=30, anchor=(1, 0))
        by_doppler.plot(power[:, column], doppler_khz)
        by_doppler.set(title=f"At {delays[column]:.1f} samples", xlabel=label, xlim=(0, None), ylim=edges_khz)
        by_delay.plot(delays, power[row], linewidth=0.7)
        by_delay.set(title=f"At {surface.doppler_hz[row]:.0f} Hz", ylabel=label, xlim=whole.get_xlim())
        peak.plot(delays[near], power[row, near], marker=".")
        peak.set_title("The highest cell")
        for axes in (by_delay, peak):
            axes.set(xlabel="Code delay (samples)", ylim=(0, None))
    return figure
