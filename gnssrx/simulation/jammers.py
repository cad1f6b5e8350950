"""Swept and pulsed jammers, as the front end's filter leaves them."""

import math
from functools import lru_cache

import numpy as np
import scipy.fft

from gnssrx.arrays import Complexes, Floats
from gnssrx.simulation.passband import Passband
from gnssrx.simulation.scenario import Jammer

_POINTS_PER_CYCLE = 16  # at the filter's edge, where linear interpolation then errs by 2%
_LEAST_POINTS = 4096


def jammer_samples(jammer: Jammer, passband: Passband, times_s: Floats) -> Complexes:
    """Of unit amplitude before the filter."""
    period = _filtered_period(jammer, passband)
    whole, fraction = np.divmod(times_s / jammer.period_s % 1 * (len(period) - 1), 1)
    index = whole.astype(np.int64)
    envelope = period[index] + fraction.astype(np.float32) * (period[index + 1] - period[index])
    turns = _residual_hz(jammer) * times_s
    return envelope * np.exp(2j * np.pi * turns) * ((times_s >= jammer.start_s) & (times_s < jammer.end_s))


def _residual_hz(jammer: Jammer) -> float:
    """The part of its frequency that does not repeat with the period."""
    return math.remainder(jammer.frequency_hz, 1 / jammer.period_s)


@lru_cache(maxsize=8)
def _filtered_period(jammer: Jammer, passband: Passband) -> Complexes:
    """One period and the first point of the next. It is periodic, so the filter weights its lines."""
    reach_hz = jammer.sweep_hz / 2 + abs(jammer.frequency_hz)
    rate_hz = max(4 * reach_hz, _POINTS_PER_CYCLE * passband.bandwidth_hz / 2)
    points = scipy.fft.next_fast_len(max(math.ceil(rate_hz * jammer.period_s), _LEAST_POINTS))
    time_s, on_s = jammer.period_s * (np.arange(points) + 0.5) / points, jammer.duty * jammer.period_s
    cycles = time_s * (jammer.frequency_hz - _residual_hz(jammer) + jammer.sweep_hz * (time_s / on_s - 1) / 2)
    lines = scipy.fft.fft((np.exp(2j * np.pi * cycles) * (time_s < on_s)).astype(np.complex64))
    lines *= passband.transfer(np.fft.fftfreq(points, jammer.period_s / points) + _residual_hz(jammer))
    period = scipy.fft.ifft(lines)
    return np.append(period, period[:1])
