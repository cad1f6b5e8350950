"""The EM step for the delay (Vilà-Valls 2012), on blocks of the record.

What it measures is the code's range less the carrier's. That stays put while the range itself races, so the
paper's constant delay holds for a block and far beyond.
"""

import numpy as np

from gnssrx.arrays import Array, Floats, Ints
from gnssrx.bounds.information import delay_information
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals.response import DATA, PILOT
from gnssrx.smoothing.carrier import CarrierPosterior
from gnssrx.smoothing.code_aided import Prior, expected_prompts, usable_snr
from gnssrx.smoothing.windows import Window

DELAY_STEP = np.dtype(
    [
        ("capture_s", np.float64),  # the mean time, weighted as the offset is
        ("offset_m", np.float64),
        ("replica_m", np.float64),  # the offset of the replica itself, at the block's last symbol
        ("information_per_m2", np.float64),
        ("pilot_minus_data_m", np.float64),
        ("difference_information_per_m2", np.float64),
    ]
)


def expected_carrier(window: Window, carrier: CarrierPosterior) -> Array:
    """The E step: the posterior mean of exp(-j phase), which uncertainty shrinks by exp(-variance / 2)."""
    return window.turn_to(carrier.phase_rad) * np.exp(-carrier.variance_rad2 / 2).astype(np.float32)


def replica_offset_m(window: Window, carrier: CarrierPosterior) -> Floats:
    """The code's range less the carrier's, for the replica that the window's correlations are against."""
    signal = window.response.signal
    sent_s = (window.first_symbol + np.arange(len(window.time_s)) + 0.5) * signal.symbol_s
    cycles = window.line_cycles + carrier.phase_rad / (2 * np.pi)
    return SPEED_OF_LIGHT_M_S * (window.time_s - sent_s) + window.delay_m + signal.wavelength_m * cycles


def em_delay_step(window: Window, carrier: CarrierPosterior, block_starts: Ints) -> Array:
    """One EM iteration (eq. 49), as a DELAY_STEP row for each block.

    The M step is Newton's on 2 Re(y* d(delay) t) - |d(delay)|², from the window's own delay. Here y* d is the
    correlation, whose slope the record holds, and t is the expected carrier.
    """
    response, carrier_mean = window.response, expected_carrier(window, carrier)
    amplitude = expected_prompts(window, carrier.phase_rad, carrier.prior)
    steepness = (response.curvature_per_m2 / response.slope_noise_per_m2)[:, None]
    score = 2 * steepness * amplitude * (window.slope_per_m * carrier_mean).real
    information = 2 * steepness * response.curvature_per_m2[:, None] * (amplitude * np.abs(carrier_mean)) ** 2
    information += 1e-15

    replica_m = replica_offset_m(window, carrier)
    origin_m, origin_s = replica_m[0], window.time_s[0]
    weight = information.sum(axis=0)

    def by_block(values: Floats) -> Floats:
        return np.add.reduceat(values, block_starts, axis=-1)

    steps = np.empty(len(block_starts), DELAY_STEP)
    scores, weights = by_block(score), by_block(information)
    steps["information_per_m2"] = total = weights.sum(axis=0)
    steps["capture_s"] = origin_s + by_block(weight * (window.time_s - origin_s)) / total
    steps["offset_m"] = origin_m + (by_block(weight * (replica_m - origin_m)) + scores.sum(axis=0)) / total
    steps["replica_m"] = replica_m[np.append(block_starts[1:], len(replica_m)) - 1]
    steps["pilot_minus_data_m"] = scores[PILOT] / weights[PILOT] - scores[DATA] / weights[DATA]
    steps["difference_information_per_m2"] = weights[PILOT] * weights[DATA] / total
    return steps


def bound_information(window: Window, prior: Prior, block_starts: Ints) -> Floats:
    """The Fisher information of each block in 1/m², from C/N0 and bandwidth alone."""
    snr = usable_snr(window, prior)
    per_s2 = sum(
        delay_information(snr[role], window.response.rms_bandwidth_hz[role]) for role in (PILOT, DATA)
    )
    return np.add.reduceat(per_s2, block_starts) / SPEED_OF_LIGHT_M_S**2
