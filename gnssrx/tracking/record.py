"""The correlation record, which is all that later stages need of the samples, and the track that holds it."""

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Self

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Array, Complexes, Floats, Rows
from gnssrx.runtime.spool import RowSpan
from gnssrx.signals import Channel, Satellite, Signal
from gnssrx.signals.path import Path
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.tracking.scores import delay_score

RECORD = np.dtype(
    [
        # Where the middle of the replica's symbol lay, in baseband samples, and the replica's carrier there.
        ("middle_sample", np.int64),
        ("middle_fraction", np.float64),
        ("replica_phase_cycles", np.float64),
        ("replica_doppler_hz", np.float64),
        # The prompts in noise of unit variance, without the secondary code. A data bit 0 is positive.
        ("pilot", np.complex64),
        ("data", np.complex64),
        # The prompts' derivatives in the replica's delay, per metre.
        ("pilot_slope", np.complex64),
        ("data_slope", np.complex64),
        # The main component's correlation at the nearest BOC side peaks; NaN where it was not taken.
        ("early_side", np.complex64),
        ("late_side", np.complex64),
        ("doubt", np.float32),  # the lock test's cumulative sum: the log-odds that lock has been lost
        ("disturbed", np.bool_),  # the prompt has just moved further than noise explains
    ],
    align=True,
)
GUIDE = np.dtype([("phase_variance_rad2", np.float32), ("rate_variance_rad2_s2", np.float32)])
"""A row for each symbol: how well vector tracking knew the replica's phase, and the rate of that phase."""

_STRENGTH_SYMBOLS = 25  # averaged for a quick C/N0: more would be steadier, and slower to show a fade


def main_role(response: Response) -> int:
    """The component that the loops lock to: PILOT, or DATA for a signal without a pilot."""
    return PILOT if response.share[PILOT] else DATA


def prompts(rows: Array) -> Complexes:
    """The prompts of some rows of the record, shaped (pilot or data, row)."""
    return np.array([rows["pilot"], rows["data"]])


def slopes(rows: Array) -> Complexes:
    """The slopes of some rows of the record, shaped (pilot or data, row)."""
    return np.array([rows["pilot_slope"], rows["data_slope"]])


class Ending(StrEnum):
    """Why a track stops."""

    END_OF_CAPTURE = "end_of_capture"
    FADED = "faded"
    PHASE_LOST = "phase_lost"  # the signal is still there
    SIDE_PEAK = "side_peak"
    GAP = "gap"  # samples were lost
    FREQUENCY_STEP = "frequency_step"  # every carrier moved by the same frequency at once
    DROPPED = "dropped"  # to keep up with a radio


@dataclass(frozen=True, eq=False, slots=True)
class Track:
    """One unbroken stretch of lock on one signal of one satellite.

    The record grows while the signal is being tracked. A track that has ended never changes.
    """

    satellite: Satellite
    response: Response
    rate_hz: float
    first_symbol: int  # modulo the length of the secondary code, the index of its chip
    synchronised: bool  # False if the capture ended before the secondary code or the bit edge was certain
    record: Rows
    ending: Ending | None = None  # None while it is being tracked
    ended_s: float | None = None  # when the cause of the ending struck; the record stops a little earlier
    guide: Rows | None = None  # GUIDE rows, if vector tracking steered the replica
    origin: object = field(default_factory=object, repr=False)  # identifies it before and after its ending
    # The times of the first and the last row are cached, since reading a row may mean reading the disk.
    _ends_s: dict[str, tuple[int, float]] = field(default_factory=dict, init=False, repr=False)

    @property
    def signal(self) -> Signal:
        return self.response.signal

    @property
    def channel(self) -> Channel:
        return Channel(self.satellite, self.signal)

    @property
    def is_guided(self) -> bool:
        return self.guide is not None

    def times_s(self, rows: Array) -> Floats:
        """Capture time at the middle of each symbol."""
        return (rows["middle_sample"] + rows["middle_fraction"]) / self.rate_hz

    @property
    def start_s(self) -> float:
        return self._middle_s("first", 0) - self.signal.symbol_s / 2

    @property
    def stop_s(self) -> float:
        return self._middle_s("last", len(self.record) - 1) + self.signal.symbol_s / 2

    def _middle_s(self, end: str, row: int) -> float:
        known = self._ends_s.get(end)
        if known is None or known[0] != row:
            known = self._ends_s[end] = row, float(self.times_s(self.record[row : row + 1])[0])
        return known[1]

    def part(self, first_row: int, stop_row: int) -> Self:
        """Some of the rows, as a track of their own."""
        span = range(len(self.record))[first_row:stop_row]
        record, guide = RowSpan(self.record, span), None if self.guide is None else RowSpan(self.guide, span)
        first_symbol = self.first_symbol + first_row
        return replace(self, first_symbol=first_symbol, record=record, guide=guide, origin=object())

    def path(self, first_row: int, stop_row: int) -> Path:
        """Where the replica was in a range of rows."""
        rows = self.record[first_row:stop_row]
        doppler_hz = code_doppler_hz = rows["replica_doppler_hz"]
        if len(rows) > 1:
            # The tuner's offset is in the carrier and not in the code, so the code's mean rate is measured.
            code_rate = (len(rows) - 1) * self.signal.symbol_s / np.ptp(self.times_s(rows))
            code_doppler_hz = doppler_hz - doppler_hz.mean() + (code_rate - 1) * self.signal.carrier_hz
        symbols = self.first_symbol + first_row + np.arange(len(rows))
        middle = rows["middle_sample"], rows["middle_fraction"]
        return Path(symbols, *middle, rows["replica_phase_cycles"], doppler_hz, code_doppler_hz)

    def detection_at(self, time_s: float) -> Detection:
        """The signal as a search would have found it at `time_s`, or at the nearer end of the track."""
        stop = max(self.row_at(min(time_s, self.stop_s)), min(_STRENGTH_SYMBOLS, len(self.record)))
        rows, symbol_s = self.record[max(stop - _STRENGTH_SYMBOLS, 0) : stop], self.signal.symbol_s
        cn0_dbhz = 10 * math.log10(max(self.mean_snr(rows) / symbol_s, 1.0))
        doppler_hz = float(rows["replica_doppler_hz"][-1])
        # A symbol's length is measured, since the Doppler holds the tuner's offset and the code does not.
        middles_s = self.times_s(rows)
        start_s = float(middles_s[-1] - (np.diff(middles_s).mean() if len(rows) > 1 else symbol_s) / 2)
        return Detection(self.satellite, self.signal, doppler_hz, start_s, cn0_dbhz)

    def mean_snr(self, rows: Array) -> float:
        """Es/N0 of pilot and data together, from the power above the noise."""
        power = np.abs(rows["pilot"]) ** 2 + np.abs(rows["data"]) ** 2
        return float(power.mean()) - int(np.count_nonzero(self.response.share))

    def delay_errors_m(self, rows: Array) -> Floats:
        """How much later than the replica the code was in each row. Each prompt is the phase reference."""
        response = self.response
        shape = response.curvature_per_m2[:, None], response.slope_noise_per_m2[:, None]
        score, information = delay_score(slopes(rows) * prompts(rows).conj(), 1.0, 0.0, *shape)
        return np.sum(score, axis=0) / (self.mean_snr(rows) * response.share @ information)

    def row_at(self, time_s: float) -> int:
        """The number of rows whose middle is before `time_s`."""
        guess = int((time_s - self.start_s) / (self.stop_s - self.start_s) * len(self.record))
        low = min(max(guess - 8, 0), len(self.record))
        return low + int(np.searchsorted(self.times_s(self.record[low : low + 16]), time_s))
