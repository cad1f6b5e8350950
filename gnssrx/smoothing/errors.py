"""The errors of an estimate, measured without truth by comparing the pilot with the data component.

The two see the same phase error through independent noise, so the mean product of their residuals
is that error's variance, whatever the tracker. It cannot see a whole cycle slipped, or multipath.
"""

import math
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Array, Floats, Ints
from gnssrx.bounds.information import phase_information
from gnssrx.signals.response import DATA, PILOT
from gnssrx.smoothing.carrier import CarrierPosterior
from gnssrx.smoothing.code_aided import expected_prompts, usable_snr
from gnssrx.smoothing.delay_errors import has_pilot_and_data
from gnssrx.smoothing.windows import Window
from gnssrx.tracking.scores import phase_score

_BATCHES = 30  # more give a steadier interval, and fewer stay independent under slow errors


class MeasuredError(NamedTuple):
    """An RMS error and its 95% interval. All are NaN where it cannot be measured."""

    rms: float
    low: float
    high: float
    variance: float  # as it was read, which noise may have made negative


def phase_error_variance(window: Window, carrier: CarrierPosterior, block_starts: Ints) -> Floats:
    """An unbiased reading of each block's mean squared error in rad², which noise may make negative.

    An estimate that has used a symbol has followed that symbol's noise, which lowers the product of the
    residuals by its own gain. That is added back. NaN without a pilot, or without a signal.
    """
    if not window.response.share.all():
        return np.full(len(block_starts), np.nan)
    prior = 0.0 if carrier.prior is None else carrier.prior
    prompt = window.prompt * window.turn_to(carrier.phase_rad)
    score, _ = phase_score(prompt, expected_prompts(window, carrier.phase_rad, prior))
    residual_rad = score / phase_information(usable_snr(window, prior))
    square_rad2 = residual_rad[PILOT] * residual_rad[DATA] + carrier.own_gain_rad2
    square_rad2[np.isnan(window.cn0_dbhz)] = np.nan
    return np.add.reduceat(square_rad2, block_starts) / np.diff(block_starts, append=len(square_rad2))


def measured_error(variances: Floats) -> MeasuredError:
    """The RMS of such readings. Its interval is by batch means, since slow errors span several blocks."""
    known = variances[np.isfinite(variances)].astype(np.float64)
    batches = min(_BATCHES, len(known))
    if batches < 5:
        return MeasuredError(math.nan, math.nan, math.nan, math.nan)
    means = [batch.mean() for batch in np.array_split(known, batches)]
    student_t = 1.96 + 3 / (batches - 1)  # its 97.5% point, to 3%
    mean, reach = float(known.mean()), student_t * float(np.std(means, ddof=1)) / math.sqrt(batches)
    # A variance cannot be negative, so a negative mean is no evidence for a tighter upper limit than zero's.
    rms, low, high = (math.sqrt(max(variance, 0)) for variance in (mean, mean - reach, max(mean, 0) + reach))
    return MeasuredError(rms, low, high, mean)


def delay_error_to_bound(steps: Array, bound_information_per_m2: Floats) -> float:
    """The delay's thermal error, as the scatter of pilot less data shows it, over the bound; or NaN."""
    if not has_pilot_and_data(steps):
        return math.nan
    scatter = np.mean(steps["pilot_minus_data_m"] ** 2 * steps["difference_information_per_m2"])
    return math.sqrt(scatter * bound_information_per_m2.sum() / steps["information_per_m2"].sum())
