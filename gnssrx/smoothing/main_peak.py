"""Puts a finished track on the main peak of its correlation, by the likelihood of the whole track.

A high-order BOC has side peaks within a few per cent of the main one. Pull-in has to choose among them from
a fraction of a second, and the track may hold a hundred times that evidence.
"""

from dataclasses import replace

import numpy as np

from gnssrx.capture.baseband import Baseband
from gnssrx.runtime.spool import RowSpan, Spool, SpooledRows
from gnssrx.tracking.correlate import PathFollower
from gnssrx.tracking.peaks import main_peak_m, neighbour_log_odds, pieces
from gnssrx.tracking.record import RECORD, Track

_SURE_LOG_ODDS = 10.0  # a wrong peak is left unexamined about once in 20,000 tracks
_REACH_PEAKS = 2.3  # searched to each side at a time, which takes in the tops of two peaks


def on_main_peak(track: Track, baseband: Baseband, spool: Spool) -> Track:
    """The same track if it is on the main peak, or else one whose record is correlated again there.

    The samples are read only if the record's own side taps leave a doubt. With one side peak on each side
    the loop's test is enough, and nothing is done.
    """
    response, record = track.response, track.record
    if len(response.side_peaks_chips) < 2 or not len(record):
        return track
    energy = sum(track.mean_snr(rows := record[piece]) * len(rows) for piece in pieces(len(record)))
    snr = energy / len(record)
    if snr <= 0 or neighbour_log_odds(record, response, snr).max() < -_SURE_LOG_ODDS:
        return track
    peaks_m = track.signal.chip_m * np.append(0, response.side_peaks_chips)
    path, peaks, later_m = track.path(0, len(record)), 0, 0.0
    while True:
        around = path.delayed(later_m, track.rate_hz)
        best_m = main_peak_m(baseband, response, track.satellite, around, snr, _REACH_PEAKS * peaks_m[1])
        peaks += (step := round(best_m / peaks_m[1]))
        later_m = np.sign(peaks) * peaks_m[abs(peaks)]
        # A best peak at the end of the reach may not be the top, so the search goes on from there.
        if abs(step) < int(_REACH_PEAKS) or not 0 < abs(peaks) < len(peaks_m) - 2:
            return _moved(track, baseband, spool, later_m, peaks % 2 / 2) if peaks else track


def _moved(track: Track, baseband: Baseband, spool: Spool, later_m: float, turn_cycles: float) -> Track:
    """The track with a later code and a turned carrier, since the peaks alternate in sign."""
    follower, record = PathFollower(baseband, track.response, track.satellite), SpooledRows(spool, RECORD)
    for piece in pieces(len(track.record)):
        path, old = track.path(piece.start, piece.stop).delayed(later_m, track.rate_hz), track.record[piece]
        rows = follower.rows(replace(path, phase_cycles=path.phase_cycles + turn_cycles))
        rows["doubt"], rows["disturbed"] = old["doubt"], old["disturbed"]
        record.append(rows)
    record.flush()
    return replace(track, record=RowSpan(record, range(len(record))))
