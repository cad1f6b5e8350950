"""Bound, sigma and measured error, side by side, for the closing table, the verdict and the figures.

A bound is what noise allows, and a sigma is what the estimator expects of itself. A Kalman filter's sigma
equals its bound whatever happens, so only an error that was measured is evidence of anything.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gnssrx.plots.true_errors import range_rms_m
from gnssrx.results.folder import Results
from gnssrx.results.verdict import ChannelSummary, known
from gnssrx.results.words import cell


class Accuracy(NamedTuple):
    """`low` and `high` hold the error 95 times in 100. What is not known is NaN."""

    bound: float
    sigma: float
    error: float
    low: float
    high: float

    @property
    def is_upper_limit(self) -> bool:
        """The error is too small for its measurement to tell it from none."""
        return self.low == 0 and self.high > 0

    @property
    def error_cell(self) -> str:
        return f"<{cell(self.high)}" if self.is_upper_limit else cell(self.error)


def range_accuracy(channel: ChannelSummary) -> Accuracy:
    """In metres. The error is measured against the fix that the other satellites make."""
    keys = "pseudorange_bound", "pseudorange_sigma", "range_error", "range_error_low", "range_error_high"
    return Accuracy(*(known(channel, f"{key}_m") for key in keys))


def true_range_accuracy(results: Results, channel: ChannelSummary) -> Accuracy:
    """`range_accuracy` with the true error, which needs no interval."""
    error_m = range_rms_m(results, channel["sat"], channel["signal"])
    return range_accuracy(channel)._replace(error=error_m, low=error_m, high=error_m)


def phase_accuracy(channel: ChannelSummary) -> Accuracy:
    """In radians. The error is measured from the residuals that pilot and data have in common."""
    keys = "bound", "sigma", "error", "error_low", "error_high"
    return Accuracy(*(known(channel, f"phase_{key}_rad") for key in keys))


def measured_only(accuracies: Iterable[Accuracy]) -> list[Accuracy]:
    return [each for each in accuracies if math.isfinite(each.error) and each.bound != 0]


def pooled(accuracies: list[Accuracy]) -> Accuracy:
    """The RMS of each figure. The limits are as wide as if all the channels erred together."""
    return Accuracy(*np.sqrt(np.mean(np.square(accuracies), axis=0)).tolist())
