"""Figures, the live view and the report.

Each `plot_` function takes results and an optional matplotlib `Axes`, and returns the axes that it drew on.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gnssrx.plots.accuracy_figures import (
        plot_accuracy,
        plot_convergence,
        plot_phase_accuracy,
        plot_residuals,
    )
    from gnssrx.plots.capture_figures import plot_clock, plot_histogram, plot_spectrogram, plot_spectrum
    from gnssrx.plots.channel_figures import (
        plot_cn0,
        plot_constellation,
        plot_delay,
        plot_delay_error,
        plot_doppler,
        plot_phase_error,
    )
    from gnssrx.plots.echo_figures import plot_echoes, plot_filter, plot_rays
    from gnssrx.plots.overview_figures import plot_acquisition, plot_status, plot_strength, plot_timeline
    from gnssrx.plots.position_figures import (
        plot_position,
        plot_position_error,
        plot_position_history,
        plot_sky,
    )
    from gnssrx.plots.report import write_report
    from gnssrx.plots.true_errors import with_true_errors

__all__ = [
    "plot_accuracy",
    "plot_acquisition",
    "plot_clock",
    "plot_cn0",
    "plot_constellation",
    "plot_convergence",
    "plot_delay",
    "plot_delay_error",
    "plot_doppler",
    "plot_echoes",
    "plot_filter",
    "plot_histogram",
    "plot_phase_accuracy",
    "plot_phase_error",
    "plot_position",
    "plot_position_error",
    "plot_position_history",
    "plot_rays",
    "plot_residuals",
    "plot_sky",
    "plot_spectrogram",
    "plot_spectrum",
    "plot_status",
    "plot_strength",
    "plot_timeline",
    "with_true_errors",
    "write_report",
]

# Imported on first use: while the window is open, the receiver's own process does without matplotlib.
_HOMES = (
    "true_errors",
    "capture_figures",
    "overview_figures",
    "accuracy_figures",
    "position_figures",
    "channel_figures",
    "echo_figures",
    "report",
)


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if found := getattr(importlib.import_module(f"gnssrx.plots.{home}"), name, None):
            return found
    raise AttributeError(f"module 'gnssrx.plots' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
