"""Puts a finished track on the main peak of its correlation, by the likelihood of the whole track.

A high-order BOC has side peaks within a few per cent of the main one. The loop has to choose among them from
its first fraction of a second, and the track may hold a hundred times that evidence.
"""

from dataclasses import replace

import numpy as np

from gnssrx.arrays import Array
from gnssrx.capture.baseband import Baseband
from gnssrx.runtime.spool import RowSpan, Spool, SpooledRows
from gnssrx.signals.response import DATA, PILOT, Response
from gnssrx.tracking.correlate import PathFollower
from gnssrx.tracking.peaks import main_peak_m
from gnssrx.tracking.record import Track

_SURE_LOG_ODDS = 10.0
_REACH_PEAKS = 2.3  # searched at a time; a best peak at the end of that is the start of another search
_ROWS_AT_ONCE = 4096


def on_main_peak(track: Track, baseband: Baseband, spool: Spool) -> Track:
    """The same track if it is on the main peak; or else one whose record is correlated again there.

    The samples are read only if the record's own side taps leave a doubt. With one side peak on each side
    the loop's test is enough, and nothing is done.
    """
    response = track.response
    if len(response.side_peaks_chips) < 2:
        return track
    log_odds, snr = _evidence(track)
    if log_odds > _SURE_LOG_ODDS or snr <= 0:
        return track
    baseband = baseband.tuned_to(track.signal.carrier_hz)
    peaks_m = track.signal.chip_m * np.append(0, response.side_peaks_chips)
    path, peaks = track.path(0, len(track.record)), 0
    while abs(peaks) < len(peaks_m) - 2 or not peaks:
        around = path.delayed(np.sign(peaks) * peaks_m[abs(peaks)], track.rate_hz)
        best_m = main_peak_m(baseband, response, track.satellite, around, snr, _REACH_PEAKS * peaks_m[1])
        peaks += (step := round(best_m / peaks_m[1]))
        if abs(step) < int(_REACH_PEAKS):
            break
    if not peaks:
        return track
    return _moved(track, baseband, spool, float(np.sign(peaks) * peaks_m[abs(peaks)]), peaks % 2 / 2)


def _evidence(track: Track) -> tuple[float, float]:
    """The log-odds of the track's peak against the likelier of its two neighbours, and the mean Es/N0."""
    margins, energy = np.zeros(2), 0.0
    for first in range(0, len(track.record), _ROWS_AT_ONCE):
        rows = track.record[first : first + _ROWS_AT_ONCE]
        margins += _margins(rows, track.response)
        energy += track.mean_snr(rows) * len(rows)
    snr = energy / max(len(track.record), 1)
    return 2 * float(np.sqrt(max(snr, 0) * (track.response.share[PILOT] or 1)) * margins.min()), snr


def _margins(rows: Array, response: Response) -> Array:
    """By how much the prompts exceed the early and the late side tap, whose signs are the opposite."""
    rows = rows[~np.isnan(rows["early_side"])]
    prompt = rows["pilot" if response.share[PILOT] else "data"].real
    symbols = 1 if response.share[PILOT] else np.sign(prompt)
    return np.array([np.sum(symbols * (prompt + rows[side].real)) for side in ("early_side", "late_side")])


def _moved(track: Track, baseband: Baseband, spool: Spool, later_m: float, turn_cycles: float) -> Track:
    """With the code that much later and the carrier turned, since the peaks alternate in sign."""
    response, record = track.response, SpooledRows(spool, track.record.dtype)
    sides_m = response.side_peak_chips * track.signal.chip_m * np.array([-1, 1])
    follower = PathFollower(baseband, response, track.satellite, sides_m)
    for first in range(0, len(track.record), _ROWS_AT_ONCE):
        rows = track.record[first : first + _ROWS_AT_ONCE].copy()
        path = track.path(first, first + _ROWS_AT_ONCE).delayed(later_m, track.rate_hz)
        path = replace(path, phase_cycles=path.phase_cycles + turn_cycles)
        again = follower.correlate(path)
        rows["middle_sample"], rows["middle_fraction"] = path.middle_sample, path.middle_fraction
        rows["replica_phase_cycles"] = path.phase_cycles
        rows["pilot"], rows["data"] = again.prompt
        rows["pilot_slope"], rows["data_slope"] = again.slope_per_m
        rows["early_side"], rows["late_side"] = again.taps[PILOT if response.share[PILOT] else DATA].T
        record.append(rows)
    record.flush()
    return replace(track, record=RowSpan(record, range(len(record))))
