"""Works through a track in overlapping windows, so that memory does not grow with the recording."""

from functools import partial
from itertools import zip_longest

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.navigation import messages
from gnssrx.navigation.frames import Decoded, Frame
from gnssrx.runtime.spool import Spool, SpooledRows
from gnssrx.signals.response import PILOT
from gnssrx.smoothing import delay, tables
from gnssrx.smoothing.carrier import tune_carrier
from gnssrx.smoothing.code_aided import symbol_llr
from gnssrx.smoothing.delay_errors import DelayFit
from gnssrx.smoothing.errors import delay_error_to_bound
from gnssrx.smoothing.joint import joint_carrier_and_delay, one_iteration
from gnssrx.smoothing.main_peak import on_main_peak
from gnssrx.smoothing.methods import Method
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.smoothing.windows import Window, read_window
from gnssrx.tracking.ekf import CarrierNoise
from gnssrx.tracking.monitors import SLIP_LOG_ODDS
from gnssrx.tracking.record import Track

_BLOCK_S = 0.1  # of one EM step: short against any change of code less carrier
_SHORT_TRACK_S = 5.0  # a shorter track has a block for each symbol, so that pilot and data can be compared
_LONGEST_FRAME_S = 18.0  # of the navigation messages: CNAV-2 (IS-GPS-800) and B-CNAV1
_WINDOW_S = 2 * _LONGEST_FRAME_S  # a window starts where such a frame does
_OVERLAP_S = 6.0  # worked on before and after each window and thrown away, so that the filters have settled
# While a track is still running:
_LAG_S = 1.0  # a longer lag smooths more, and delays the fix
MEMORY_S = 120.0  # of blocks and frames that are kept in use, so that an estimate's cost does not grow
_RETUNE_S = 10.0  # between tunings, which cost far more than the filters
_DECODE_S = 2.0  # between decodings while the first ephemeris is awaited: the length of the shortest frame


class TrackEstimator:
    """Estimates one track, as far as its record reaches.

    A track that has ended gets whole windows, with every iteration and bound. A track whose end is not known
    when its estimator is made is smoothed with a fixed lag. With `baseband`, the samples can be read again.
    """

    def __init__(
        self,
        track: Track,
        method: Method,
        spool: Spool,
        smooth: bool = True,
        baseband: Baseband | None = None,
    ) -> None:
        self.track = on_main_peak(track, baseband, spool) if smooth and baseband and track.ending else track
        self.carrier, self.blocks = SpooledRows(spool, tables.CARRIER), SpooledRows(spool, tables.BLOCK)
        self.frames: dict[tuple[int, str], Frame] = {}
        self.noises: list[CarrierNoise] = []  # by tuning
        self.slips_s: list[float] = []
        self._method, self._spool, self._baseband = method, spool, baseband
        self._stage, self._has_fixed_lag = tables.STAGES[smooth], track.ending is None
        is_short = track.ending and len(track.record) < self._symbols(_SHORT_TRACK_S)
        self._block_symbols = 1 if is_short else self._symbols(_BLOCK_S)
        self._first_block = -round(MEMORY_S / _BLOCK_S) if self._has_fixed_lag else 0
        self._polarities: set[bool] = set()  # whether each decoding found the symbols inverted
        self._em_moves_m: tuple[float, ...] = ()
        self._recent_llr: Floats = np.zeros(0)
        self._delay_noise: delay.DelayNoise | None = None
        self._phase_origin_m: float | None = None
        self._due_s: dict[str, float] = {}  # the track's age at which each occasional job is next done

    def advance(self, track: Track) -> None:
        """Estimate what is new in the track as it now stands. Once it has ended, that is all the rest."""
        track = self.track = self.track if self.track.ending else track
        size, overlap = self._symbols(_WINDOW_S), self._symbols(_OVERLAP_S)
        lead, lag = (overlap // 2, self._symbols(_LAG_S)) if self._has_fixed_lag else (overlap, overlap)
        while (start := len(self.carrier)) < (rows := len(track.record)):
            stop = start + size - (track.first_symbol + start) % size
            if track.ending and rows <= stop + size // 2:
                stop = rows
            elif stop + lag > rows:
                stop = rows - lag - (track.first_symbol + rows - lag) % self._block_symbols
                if stop <= start:
                    return
            first = max(start - lead, 0)
            window = read_window(track, first, stop + lag, self._baseband)
            self._estimate_window(window, slice(start - first, stop - first))
        if track.ending:
            self.carrier.flush()
            self.blocks.flush()

    def offset_slope(self) -> tuple[float, float]:
        """The drift of code less carrier in m/s, and its variance. The tuner's offset is found from these."""
        return delay.offset_slope(self.blocks[self._first_block :][self._stage])

    def estimate(self, tuner: Gaussian[float], with_errors: bool = False) -> TrackEstimate:
        """Smooth code less carrier along the track, given the tuner's offset, and gather all estimates."""
        track, stage, blocks = self.track, self._stage, self.blocks[self._first_block :]
        step_s, wavelength_m = self._block_symbols * track.signal.symbol_s, track.channel.wavelength_m
        raw = delay.delay_measurements(blocks[stage], 0.0, tuner_m_s := tuner.mean * wavelength_m)
        origin_m = float(np.average(raw.values, weights=raw.information))
        if self._phase_origin_m is None or not self._has_fixed_lag:
            self._phase_origin_m = origin_m
        measured = {s: delay.delay_measurements(blocks[s], origin_m, tuner_m_s) for s in ("forward", stage)}
        if self._is_due("delay tuning", _RETUNE_S) or self._delay_noise is None:
            self._delay_noise = delay.tune_delay(measured[stage], step_s, tuner.sigma * wavelength_m)
        fits = [
            DelayFit(self._method, s, offsets, step_s, self._delay_noise) for s, offsets in measured.items()
        ]
        rows = tables.delay_rows(blocks, fits, delay.calm_drift_m_s(tuner.sigma * wavelength_m), with_errors)
        polarities = {False} if track.synchronised and track.response.share[PILOT] else self._polarities
        return TrackEstimate(
            track=track,
            stage=stage,
            carrier=self.carrier,
            delay=self._spool.keep(rows),
            origin_m=origin_m,
            phase_origin_m=self._phase_origin_m,
            carrier_noise=CarrierNoise(*np.mean(self.noises, axis=0).tolist()),
            delay_noise=self._delay_noise,
            drift_m_s=float(fits[-1].kalman.smoothed.state[:, 1].mean()),
            half_cycle=min(polarities) if len(polarities) == 1 else None,
            slips_s=tuple(self.slips_s),
            error_to_bound=delay_error_to_bound(blocks[stage], blocks[f"information_{stage}"]),
            em_moves_m=self._em_moves_m,
            tuner_offset_hz=tuner.mean,
        )

    def _symbols(self, span_s: float) -> int:
        return round(span_s / self.track.signal.symbol_s)

    def _is_due(self, job: str, every_s: float) -> bool:
        """Whether to do a costly job now. With a fixed lag it is done now and then, more often at first."""
        age_s = len(self.carrier) * self.track.signal.symbol_s
        if self._has_fixed_lag and age_s < self._due_s.get(job, 0.0):
            return False
        self._due_s[job] = age_s + min(every_s, age_s / 2)
        return True

    def _estimate_window(self, window: Window, kept: slice) -> None:
        if self._is_due("carrier tuning", _RETUNE_S):
            noise = tune_carrier(window, self.noises[-1] if self.noises else None)
            self.noises = [noise] if self._has_fixed_lag else [*self.noises, noise]
        passes = self._method.carrier(window, self.noises[-1])
        decode = partial(self._decode, window.path.symbol[0])
        starts = np.union1d([0, kept.start], np.flatnonzero(window.path.symbol % self._block_symbols == 0))
        # A forward estimate cannot iterate. Its loop has fed each EM step into the next symbol instead.
        stages = {"forward": one_iteration(window, passes.forward, starts)}
        if self._stage == "smoothed" and self._has_fixed_lag:
            stages["smoothed"] = one_iteration(window, passes.smoothed, starts)
        elif self._stage == "smoothed":
            stages["smoothed"] = joint_carrier_and_delay(window, passes, decode, starts)
        last = stages[self._stage]
        if self._has_fixed_lag:
            self._decode_recent(window, kept, symbol_llr(window, last.carrier.phase_rad))
        else:
            self._keep_frames(decoded := last.decoded or decode(symbol_llr(window, last.carrier.phase_rad)))
            stages[self._stage] = last._replace(decoded=decoded)

        self._em_moves_m = tuple(map(max, zip_longest(self._em_moves_m, last.moves_m, fillvalue=0.0)))
        time_s, done = window.time_s[kept], len(self.carrier)
        in_doubt = self.track.record[done : done + len(time_s)]["doubt"] > SLIP_LOG_ODDS
        self.slips_s += time_s[in_doubt | np.isin(time_s, last.carrier.slips_s)].tolist()
        prior = tables.forward_prior(self._method, window)
        is_kept = (starts >= kept.start) & (starts < kept.stop)
        self.carrier.append(tables.carrier_rows(stages, self.noises[-1], prior, is_first=not done)[kept])
        self.blocks.append(tables.block_rows(stages, prior, starts)[is_kept])

    def _decode(self, first_symbol: int, llr: Floats) -> Decoded:
        known = llr if self.track.synchronised else np.zeros(len(llr))  # frames need the symbols' numbers
        return messages.decode(self.track.signal, self.track.satellite, known, first_symbol)

    def _keep_frames(self, decoded: Decoded) -> None:
        frames = self.frames | {(frame.first_symbol, frame.kind): frame for frame in decoded.frames}
        # One window may end inside a frame and give its head, and the next give all of it.
        whole = {
            f.first_symbol: f.symbol_count for f in sorted(frames.values(), key=lambda f: f.symbol_count)
        }
        self.frames = {key: f for key, f in frames.items() if f.symbol_count == whole[f.first_symbol]}
        self._polarities |= set() if decoded.inverted is None else {decoded.inverted}

    def _decode_recent(self, window: Window, kept: slice, llr: Floats) -> None:
        """A fixed lag's windows are shorter than a frame, so earlier symbols are decoded with them."""
        earlier, is_young = self._recent_llr, len(self.carrier) < self._symbols(_WINDOW_S)
        every_s = (_DECODE_S if is_young else _OVERLAP_S) - _LAG_S / 2
        if self._is_due("decoding", every_s) or self.track.ending:
            first_symbol = window.path.symbol[kept.start] - len(earlier)
            self._keep_frames(self._decode(first_symbol, np.append(earlier, llr[kept.start :])))
            self.frames = dict(sorted(self.frames.items())[-round(MEMORY_S / _DECODE_S) :])
        self._recent_llr = np.append(earlier, llr[kept])[-self._symbols(_LONGEST_FRAME_S + _OVERLAP_S) :]
