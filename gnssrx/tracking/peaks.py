"""The likelihood of the delay, which tells the main peak of a BOC correlation from its side peaks."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from gnssrx.arrays import Floats, Rows
from gnssrx.capture.baseband import Baseband
from gnssrx.signals import Satellite
from gnssrx.signals.path import Path
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.tracking.correlate import PathFollower
from gnssrx.tracking.record import main_role, prompts
from gnssrx.tracking.scores import either_sign, log_likelihood

_TAPS_PER_PEAK = 4  # from one peak to the next: enough for a cubic spline to follow the correlation
_STEPS_PER_TAP = 16  # of that spline, so that the grid misses a peak's height by under 0.1%
_SYMBOLS_AT_ONCE = 1000  # bounds the memory


def pieces(symbols: int) -> Iterator[slice]:
    """Consecutive slices that cover a track, each small enough to hold in memory."""
    return (slice(first, first + _SYMBOLS_AT_ONCE) for first in range(0, symbols, _SYMBOLS_AT_ONCE))


def delay_log_likelihood(correlations: Iterable[Floats], response: Response, snr: float) -> Floats:
    """The log-likelihood of each delay, from in-phase correlations shaped (pilot or data, symbol, delay).

    `snr` is Es/N0. The peaks alternate in sign, so the carrier may be half a cycle from the replica's: the
    pilot has one unknown sign for the whole track, and the data has one for each symbol.
    """
    amplitudes, pilot, data = np.sqrt(snr * response.share), 0.0, 0.0
    for piece in correlations:
        pilot += log_likelihood(piece[PILOT].sum(axis=0), amplitudes[PILOT])
        data += either_sign(log_likelihood(piece[DATA], amplitudes[DATA])).sum(axis=0)
    return np.asarray(either_sign(pilot) + data)


def neighbour_log_odds(record: Rows, response: Response, snr: float) -> Floats:
    """The log-odds that the main peak is the next one earlier, and later, from the record's side taps."""
    role = main_role(response)

    def correlations(piece: slice) -> Floats:
        rows = record[piece]
        rows = rows[~np.isnan(rows["early_side"])]
        taps = np.zeros((2, len(rows), 3))
        taps[role] = np.column_stack((prompts(rows)[role], rows["early_side"], rows["late_side"])).real
        return taps

    by_peak = delay_log_likelihood(map(correlations, pieces(len(record))), response, snr)
    return by_peak[1:] - by_peak[0]


def main_peak_m(
    baseband: Baseband, response: Response, satellite: Satellite, path: Path, snr: float, reach_m: float
) -> float:
    """How much later than a path that is locked on any peak the main peak lies, within `reach_m`."""
    from scipy.interpolate import CubicSpline  # slow to import

    reach = math.ceil(_TAPS_PER_PEAK * reach_m / (response.side_peak_chips * response.signal.chip_m))
    taps_m = np.linspace(-reach_m, reach_m, 2 * reach + 1)
    delays_m = np.linspace(-reach_m, reach_m, 2 * reach * _STEPS_PER_TAP + 1)
    interpolation = CubicSpline(taps_m, np.eye(len(taps_m)))(delays_m).T
    follower = PathFollower(baseband, response, satellite, taps_m)
    correlations = (follower.taps(path[piece]).real @ interpolation for piece in pieces(len(path)))
    return float(delays_m[delay_log_likelihood(correlations, response, snr).argmax()])
