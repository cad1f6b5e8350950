"""What acquisition should find, from the truth of a simulated capture."""

from typing import NamedTuple

import numpy as np

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals import signal_named


class Sighting(NamedTuple):
    """A signal as acquisition should find it, once IF and a mirrored spectrum are put right."""

    doppler_hz: float  # with the crystal's error and the tuner's offset
    code_delay_samples: float  # to the next start of a code period
    cn0_dbhz: float  # NaN while it is blocked


def sighting(truth, sat, signal, capture_s=0.0):
    time_s = truth.true_time_s(np.array(capture_s))
    pseudorange_m, _, doppler_hz = truth.observed(sat, signal, time_s)
    sent = signal_named(signal)
    ratio = (1 + doppler_hz / sent.carrier_hz) * (1 - 1e-6 * truth.clock_ppm_at(time_s))
    sent_s = truth.start.tow_s % 1 + time_s - pseudorange_m / SPEED_OF_LIGHT_M_S
    rows = truth.rows(sat, signal)
    return Sighting(
        float((ratio - 1) * sent.carrier_hz + truth.tuner_offset_hz),
        float(-sent_s % sent.code_period_s / ratio * truth.sample_rate_hz),
        float(rows["cn0_dbhz"][np.argmin(np.abs(truth.since_start_s(rows["gps_tow_s"]) - time_s))]),
    )
