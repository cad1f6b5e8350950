"""The phase error of an estimate, measured without truth.

Pilot and data see the same tracking error through independent noise, so the mean product of their residuals
is that error's variance, whatever the tracker. It cannot see a whole cycle slipped, or an echo.
"""

import math
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.signals.response import DATA, PILOT
from gnssrx.smoothing.carrier import CarrierPosterior
from gnssrx.smoothing.code_aided import expected_prompts, usable_snr
from gnssrx.smoothing.windows import Window

_BATCHES = 30


class MeasuredError(NamedTuple):
    """An RMS error and its 95% interval. All are NaN where it cannot be measured."""

    rms: float
    low: float
    high: float


def phase_error_variance(window: Window, carrier: CarrierPosterior, block_starts: Ints) -> Floats:
    """An unbiased reading of each block's mean squared error in rad², which noise may make negative.

    An estimate that has used a symbol has followed that symbol's noise, which lowers the product of the
    residuals by its own gain. That is added back. NaN without a pilot, or without a signal.
    """
    if not window.response.share.all():
        return np.full(len(block_starts), np.nan)
    prior = 0.0 if carrier.prior is None else carrier.prior
    quadrature = (window.prompt * window.turn_to(carrier.phase_rad)).imag
    residual_rad = expected_prompts(window, carrier.phase_rad, prior) * quadrature / usable_snr(window, prior)
    square_rad2 = residual_rad[PILOT] * residual_rad[DATA] + carrier.own_gain_rad2
    square_rad2[np.isnan(window.cn0_dbhz)] = np.nan
    return np.add.reduceat(square_rad2, block_starts) / np.diff(block_starts, append=len(square_rad2))


def measured_error(variances: Floats) -> MeasuredError:
    """From such readings in order of time. The interval is by batch means, since slow errors span blocks."""
    known = variances[np.isfinite(variances)].astype(np.float64)
    batches = min(_BATCHES, len(known))
    if batches < 5:
        return MeasuredError(math.nan, math.nan, math.nan)
    means = [batch.mean() for batch in np.array_split(known, batches)]
    student_t = 1.96 + 3 / (batches - 1)  # its 97.5% point, to 3%
    mean, reach = float(known.mean()), student_t * float(np.std(means, ddof=1)) / math.sqrt(batches)
    # A variance cannot be negative, so a negative mean is no evidence for a tighter upper limit than zero's.
    limits = mean, mean - reach, max(mean, 0) + reach
    return MeasuredError(*(math.sqrt(max(variance, 0)) for variance in limits))
