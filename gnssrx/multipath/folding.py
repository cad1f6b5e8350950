"""Many taps for little more than the price of one: add up the code periods first, and correlate the sum.

Along a known path, periods that meet the samples at the same fraction of a sample hold the same waveform.
With their carriers and signs taken off they can be added sample by sample.
"""

import cmath
import math

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats, Ints
from gnssrx.capture.conditioning.balance import LEVEL_COUNTS
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.kernels.jit import kernel
from gnssrx.signals.correlator import PROMPT, correlate_span, make_carrier, table_offset, workspace
from gnssrx.signals.path import Path
from gnssrx.signals.replica import Replica, build_replica
from gnssrx.signals.response import DATA, PILOT
from gnssrx.smoothing.tables import SHAPE
from gnssrx.tracking.record import Track

_CHUNK = 2048  # the sums of this many samples stay in the first-level cache


class FoldingCorrelator:
    """Correlates a track's signal at many taps, along parts of a path that are under a second long."""

    def __init__(self, track: Track, first_part: Path, lags_m: Floats) -> None:
        self._response, self._rate_hz = response, rate_hz = track.response, track.rate_hz
        code_doppler_hz = float(first_part.code_doppler_hz.mean())
        self._replica = build_replica(response, track.satellite, rate_hz, code_doppler_hz, with_slope=False)
        signs = [track.signal.secondary_signs(track.satellite, part) for part in response.components]
        self._secondary = np.stack(signs, axis=-1)
        self._row_m = self._replica.sample_m / len(self._replica.table)
        self._lag_rows = np.rint(lags_m / self._row_m).astype(np.int64)  # rounded to the replica's table

    def correlate(self, samples: Ints, first_sample: int, path: Path, soft_symbols: Floats) -> Array:
        """A SHAPE row for each tap, from samples that cover the path. Data count as far as they are sure."""
        signal, replica = self._response.signal, self._replica
        codes, rows = signal.codes_per_symbol, len(replica.table)

        def each_period(by_symbol: Floats) -> Floats:
            return np.repeat(by_symbol, codes)

        code_rate = 1 + path.code_doppler_hz / signal.carrier_hz
        period = each_period(signal.code_period_s * self._rate_hz / code_rate)
        from_middle = np.tile(np.arange(codes) - (codes - 1) / 2, len(path)) * period
        centre = each_period(path.middle_sample - first_sample + path.middle_fraction) + from_middle
        first, stop = np.ceil(centre - period / 2), np.ceil(centre + period / 2)
        # Each period is rounded to the table. Carrying the errors forward makes them average zero.
        wanted = (first - centre + replica.period_samples / 2) * rows
        steps = np.diff(np.rint(np.cumsum(wanted)), prepend=0)
        late_m = (wanted - steps) * self._row_m
        stretch_m = (period.mean() - replica.period_samples) * replica.sample_m

        cycles_per_sample = path.doppler_hz / self._rate_hz
        shared_cycles_per_sample = float(cycles_per_sample.mean())
        centre_cycles = each_period(path.phase_cycles % 1) + each_period(cycles_per_sample) * from_middle
        first_cycles = centre_cycles - shared_cycles_per_sample * (centre - first)
        signs = self._secondary[path.symbol % len(self._secondary)]
        signs[soft_symbols < 0] *= np.where(replica.roles == DATA, -1, 1).astype(signs.dtype)
        signs = signs.reshape(len(period), -1)

        bits = 1 << np.arange(len(replica.roles))
        groups = (steps.astype(np.int64) << len(bits)) + (signs != signs[:, :1]) @ bits
        order = np.argsort(groups, kind="stable")
        by_role = _fold_and_correlate(
            samples,
            replica,
            groups[order],
            np.array([first, stop], np.int64).T[order],
            (signs[:, 0] * np.exp(-2j * np.pi * first_cycles))[order],
            shared_cycles_per_sample,
            self._lag_rows,
        )
        weights = np.sqrt(self._response.share)
        if weights[PILOT]:
            weights[DATA] *= np.abs(soft_symbols).mean()
        time_s = (path.middle_sample + path.middle_fraction) / self._rate_hz
        path_m = SPEED_OF_LIGHT_M_S * (time_s - (path.symbol + 0.5) * signal.symbol_s)
        path_m += signal.wavelength_m * path.phase_cycles
        shape = np.zeros(len(self._lag_rows), SHAPE)
        shape["capture_s"], shape["span_s"] = time_s.mean(), len(path) * signal.symbol_s
        shape["lag_m"], shape["path_m"] = self._lag_rows * self._row_m, path_m.mean() + late_m.mean()
        wander_m = path_m - np.linspace(path_m[0], path_m[-1], len(path_m))  # the line is the tuner's offset
        shape["jitter_m2"] = wander_m.var() + late_m.var() + stretch_m**2 / 12
        shape["correlation"] = weights @ by_role / math.sqrt(len(period) * (weights @ weights))
        return shape


@kernel
def _add_turned(in_phase: Ints, quadrature: Ints, turn: complex, real: Floats, imag: Floats) -> None:
    cos, sin = np.float32(turn.real), np.float32(turn.imag)
    for n in range(len(in_phase)):
        i, q = np.float32(in_phase[n]), np.float32(quadrature[n])
        real[n] += i * cos - q * sin
        imag[n] += i * sin + q * cos


@kernel
def _round_to_counts(values: Floats, scale: np.float32, counts: Ints) -> None:
    most = np.float32(127)
    for n in range(len(values)):
        value = values[n] * scale
        value = value if value < most else most  # `min` keeps NaN, and that does not vectorise
        counts[n] = np.int32(np.rint(value if value > -most else -most))


@kernel
def _to_counts(real: Floats, imag: Floats, counts: Ints) -> float:
    """Fill the int8 rows that the correlator reads, and return what one count stands for."""
    power = np.float32(1e-9)
    for n in range(len(real)):
        power += real[n] * real[n] + imag[n] * imag[n]
    scale = np.float32(LEVEL_COUNTS / math.sqrt(power / (2 * len(real))))
    _round_to_counts(real, scale, counts[0])
    _round_to_counts(imag, scale, counts[1])
    return 1 / float(scale)


@kernel
def _fold_and_correlate(
    samples: Ints,
    replica: Replica,
    groups: Ints,
    spans: Ints,
    turns: Complexes,
    cycles_per_sample: float,
    lag_rows: Ints,
) -> Complexes:
    """Sums shaped (pilot or data, tap), over periods that come sorted by group.

    A group is the step into the replica's table, and below that a bit for each component: set where its
    sign differs from the first one's.
    """
    components, tap_count = len(replica.roles), len(lag_rows)
    by_role = np.zeros((2, tap_count), np.complex128)
    slots = components * tap_count
    offsets, sums = np.zeros(slots + slots % 2, np.int64), np.zeros(slots + slots % 2, np.complex128)
    real, imag = np.empty(_CHUNK, np.float32), np.empty(_CHUNK, np.float32)
    counts, table, work = np.zeros((2, _CHUNK), np.int8), replica.table.reshape(-1), workspace()
    make_carrier(cycles_per_sample, work)
    length = (spans[:, 1] - spans[:, 0]).max()
    begin = 0
    while begin < len(groups):
        end = np.searchsorted(groups, groups[begin], side="right")
        step = groups[begin] >> components
        for slot in range(slots):
            row = step - lag_rows[slot // components]
            offsets[slot] = table_offset(replica, row, slot % components, PROMPT)
        for start in range(0, length, _CHUNK):
            count = min(_CHUNK, length - start)
            real[:], imag[:] = 0, 0
            for period in range(begin, end):
                low = spans[period, 0] + start
                high = max(min(low + count, spans[period, 1]), low)
                _add_turned(samples[0, low:high], samples[1, low:high], turns[period], real, imag)
            unit = _to_counts(real[:count], imag[:count], counts)
            correlate_span(counts, 0, count, 0.0, cycles_per_sample, work, table, offsets, sums)
            turn = unit * cmath.exp(-2j * math.pi * start * cycles_per_sample)
            for slot in range(slots):
                component = slot % components
                weight = replica.weights[component, PROMPT] * (1 - 2 * (groups[begin] >> component & 1))
                by_role[replica.roles[component], slot // components] += sums[slot] * turn * weight
                offsets[slot] += _CHUNK
        begin = end
    return by_role
