"""What each message's decoder adds to the share of an unknown symbol, for a CA bound without trials.

A short stretch holds few whole frames, and its middle fares better than its ends. So the gain is tabled by
duration and for each quarter of the stretch, as well as by Es/N0. `scripts/decoder-gains` makes the table.
"""

import json
import math
from functools import cache
from pathlib import Path

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.information import soft_symbol_share
from gnssrx.signals.response import DATA
from gnssrx.studies._sweep.bounds import true_snr
from gnssrx.studies._sweep.conditions import Conditions

TABLE_PATH = Path(__file__).with_name("decoder_gains.json")
DURATIONS_S = (0.1, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 10, 14, 20, 40, 200)
SNRS_DB = (-20, -10, -7, -5, -4, -3, -2.3, -1.6, -0.8, 0, 1.5, 3, 5, 8)


def tabled_share(conditions: Conditions, cn0_dbhz: float) -> Floats:
    """The mean of `decoder_share` over many trials, for each quarter of a trial."""
    if not conditions.signal.has_data:
        return np.ones(1)
    snr = true_snr(conditions, cn0_dbhz)[DATA]
    percent = np.array(_gains_percent()[conditions.signal.message_name])
    # The ends of a stretch lose a fixed time, so their cost goes with one over the duration.
    by_duration = _weights(-1 / conditions.duration_s, -1 / np.array(DURATIONS_S))
    gain = np.einsum("d,dqs,s->q", by_duration, percent, _weights(10 * math.log10(snr), np.array(SNRS_DB)))
    return np.minimum(soft_symbol_share(snr) + gain / 100, 1)


@cache
def _gains_percent() -> dict[str, list[list[list[int]]]]:
    return dict(json.loads(TABLE_PATH.read_bytes()))


def _weights(at: float, grid: Floats) -> Floats:
    """Of each point of the grid in a straight line between the two nearest."""
    return np.array([np.interp(at, grid, unit) for unit in np.eye(len(grid))])
