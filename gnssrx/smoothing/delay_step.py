"""The EM step for the delay (Vilà-Valls 2012, eq. 49), on blocks of the record.

What it measures is the code's range less the carrier's. That stays put while the range itself races, so the
paper's constant delay holds for a block and far beyond.
"""

import numpy as np

from gnssrx.arrays import Array, Floats, Ints
from gnssrx.bounds.information import delay_information
from gnssrx.constants import SPEED_OF_LIGHT_M_S, WAVELENGTH_M
from gnssrx.signals.response import DATA, PILOT
from gnssrx.smoothing.carrier import Prior, soft_symbols, usable_snr
from gnssrx.smoothing.linear import Estimate
from gnssrx.smoothing.window import Window

DELAY_STEP = np.dtype(
    [
        ("capture_s", np.float64),  # the mean time, weighted as the offset is
        ("offset_m", np.float64),
        ("information_per_m2", np.float64),
        ("pilot_minus_data_m", np.float64),
        ("difference_information_per_m2", np.float64),
    ]
)


def measure_delay(window: Window, carrier: Estimate, prior: Prior, block_starts: Ints) -> Array:
    """A DELAY_STEP row for each block: a Newton step from the replica's delay, given the carrier's posterior.

    The posterior mean of exp(-j phase) turns each slope, and shrinks it by exp(-variance / 2).
    """
    response, phase_rad = window.response, carrier.state[:, 0]
    amplitude = np.array(
        [window.amplitude(PILOT), window.amplitude(DATA) * soft_symbols(window, phase_rad, prior)]
    )
    amplitude *= np.exp(-carrier.variance[:, 0] / 2)
    steepness = (response.curvature_per_m2 / response.slope_noise_per_m2)[:, None]
    score = 2 * steepness * amplitude * (window.slope_per_m * window.turn_to(phase_rad)).real
    information = 2 * steepness * response.curvature_per_m2[:, None] * amplitude**2 + 1e-15

    sent_s = (window.first_symbol + np.arange(len(phase_rad)) + 0.5) * response.signal.symbol_s
    replica_m = SPEED_OF_LIGHT_M_S * (window.time_s - sent_s)
    replica_m += WAVELENGTH_M * (window.line_cycles + phase_rad / (2 * np.pi))
    origin_m, origin_s = replica_m[0], window.time_s[0]
    weight = information.sum(axis=0)

    def by_block(values: Floats) -> Floats:
        return np.add.reduceat(values, block_starts, axis=-1)

    steps = np.empty(len(block_starts), DELAY_STEP)
    scores, weights = by_block(score), by_block(information)
    steps["information_per_m2"] = total = weights.sum(axis=0)
    steps["capture_s"] = origin_s + by_block(weight * (window.time_s - origin_s)) / total
    steps["offset_m"] = origin_m + (by_block(weight * (replica_m - origin_m)) + scores.sum(axis=0)) / total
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
