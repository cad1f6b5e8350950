"""Figures of the recording itself."""

import numpy as np
from matplotlib.axes import Axes

from gnssrx.constants import L1_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.plots import style
from gnssrx.plots.channel_panels import TIME_LABEL
from gnssrx.plots.history import capture_span_s, has_samples
from gnssrx.plots.overlay import overlays
from gnssrx.plots.panel import add_colour_bar, add_legend, add_note, drawing_on
from gnssrx.plots.scales import finite, linear_limits
from gnssrx.results.folder import Results

_SPECTRUM_FLOOR_DB = -40.0
_FEW_LEVELS = 16


def _without_samples(ax: Axes | None) -> Axes:
    with drawing_on(ax) as axes:
        add_note(axes, "Results from a RINEX file have no samples")
    return axes


@overlays()
def plot_spectrum(results: Results, ax: Axes | None = None) -> Axes:
    """The power spectrum with the band that the receiver used. Mirrored I/Q is put right."""
    if not has_samples(results):
        return _without_samples(ax)
    capture = results.summary["capture"]
    frequency_mhz = np.array(capture["spectrum"]["frequency_hz"], float) / 1e6
    density_db = np.array(capture["spectrum"]["density_db"], float)
    if results.summary["inverted"] and frequency_mhz[0] < 0:
        frequency_mhz, density_db = -frequency_mhz[::-1], density_db[::-1]
    carrier_mhz = capture["if_hz"] / 1e6
    # Results that do not name their carrier are from when there was only L1.
    carrier = f"{capture.get('carrier_hz', L1_HZ) / 1e6:.10g} MHz"
    band_mhz = carrier_mhz + np.array([-0.5, 0.5]) * capture["bandwidth_hz"] / 1e6
    with drawing_on(ax) as axes:
        axes.axvspan(*band_mhz, color=style.SKY, alpha=0.22, lw=0, label="band used")
        axes.axvline(carrier_mhz, color=style.GREY, linewidth=0.9, linestyle="--", label=carrier)
        axes.plot(frequency_mhz, density_db, color=style.BLUE, linewidth=1)
        axes.set(xlabel="Frequency in the capture (MHz)", ylabel="Density over the median (dB)")
        axes.set_xlim(frequency_mhz[0], frequency_mhz[-1])
        axes.set_ylim(linear_limits(finite(density_db.clip(_SPECTRUM_FLOOR_DB)), least_span=10))
        add_legend(axes)
    return axes


@overlays("apart")
def plot_spectrogram(results: Results, ax: Axes | None = None) -> Axes:
    """Power against frequency and time, with the jammed stretches marked. It is kept only for jamming."""
    with drawing_on(ax) as axes:
        axes.set(xlabel=TIME_LABEL, ylabel="Frequency from the carrier (MHz)")
        if not (spectrogram := results.summary.get("spectrogram")):
            add_note(axes, "A spectrogram is kept only where there is jamming")
            return axes
        offset_mhz = np.array(spectrogram["offset_hz"], float) / 1e6
        level_db = np.array([row or [None] * len(offset_mhz) for row in spectrogram["level_db"]], float)
        lowest_mhz, highest_mhz = offset_mhz[[0, -1]] + np.array([-0.5, 0.5]) * np.diff(offset_mhz)[0]
        image = axes.imshow(
            level_db.T, origin="lower", aspect="auto", interpolation="nearest", cmap="magma_r", vmin=0,
            vmax=finite(level_db).max(initial=10),
            extent=(0, len(level_db) * spectrogram["step_s"], lowest_mhz, highest_mhz),
        )  # fmt: skip
        axes.grid(False)
        axes.set_xlim(capture_span_s(results))
        add_colour_bar(axes, image, "Over the clean noise (dB)")
        spans_s = [(span["start_s"], span["stop_s"], np.nan) for span in results.summary.get("jamming", ())]
        axes.plot(
            np.ravel(spans_s), np.full(3 * len(spans_s), 1.035), color=style.VERMILION, linewidth=3,
            solid_capstyle="butt", marker="|", transform=axes.get_xaxis_transform(), clip_on=False,
            label="jammed",
        )  # fmt: skip
    return axes


@overlays()
def plot_histogram(results: Results, ax: Axes | None = None) -> Axes:
    """How the samples' values are spread, beside a Gaussian of the same mean and power."""
    if not has_samples(results):
        return _without_samples(ax)
    levels = results.summary["capture"]["levels"]
    values, percent = np.array(levels["histogram_values"]), 100 * np.array(levels["histogram_shares"])
    step = np.diff(values).min() if len(values) > 1 else 1.0
    with drawing_on(ax) as axes:
        axes.set(xlabel="Sample value (counts)", ylabel="Share (%)")
        if len(values) <= _FEW_LEVELS:
            axes.bar(values, percent, 0.5 * step, color=style.BLUE)
            axes.set_xlim(values[0] - step, values[-1] + step)
            axes.set_xticks(values[:: 1 + len(values) // 9])
            return axes
        edges = values[:, None] + step * np.array([-0.5, -0.5, 0.5, 0.5])
        heights = percent[:, None] * np.array([0, 1, 1, 0])
        axes.fill(edges.ravel(), heights.ravel(), color=style.BLUE, linewidth=0, label="samples")
        deviation = np.sqrt(levels["standard_deviation"] ** 2 + np.var(levels["mean"]))
        bell = np.exp(-0.5 * ((values - np.mean(levels["mean"])) / deviation) ** 2)
        axes.plot(
            values, 100 * step * bell / (deviation * np.sqrt(2 * np.pi)), color=style.ORANGE, label="Gaussian"
        )
        axes.set_ylim(bottom=0)
        add_legend(axes)
    return axes


@overlays()
def plot_clock(results: Results, ax: Axes | None = None) -> Axes:
    """The crystal's frequency error at each fix, and the gaps where samples were lost."""
    positions = results.positions
    error_ppm = 1e6 * positions["clock_drift_m_s"] / SPEED_OF_LIGHT_M_S
    with drawing_on(ax) as axes:
        axes.set(xlabel=TIME_LABEL, ylabel="Clock error (ppm)", xlim=capture_span_s(results))
        axes.plot(positions["capture_s"], error_ppm, color=style.BLUE, marker="o", markersize=2)
        if len(known_ppm := finite(error_ppm)):
            axes.set_ylim(linear_limits(known_ppm, least_span=0.04))
        else:
            axes.set_yticks([])
            add_note(axes, "Only a fix shows the clock's error")
        if gaps_s := [gap["capture_s"] for gap in results.summary["gaps"]]:
            axes.vlines(gaps_s, 0, 1, style.VERMILION, transform=axes.get_xaxis_transform(), label="gap")
            add_legend(axes)
    return axes
