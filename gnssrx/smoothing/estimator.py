"""Works through a track in overlapping windows, so that memory does not grow with the recording."""

import math
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from gnssrx.arrays import Array, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.navigation import messages
from gnssrx.navigation.frames import Decoded, Frame
from gnssrx.runtime.spool import Spool, SpooledRows
from gnssrx.smoothing.carrier import (
    DOPPLER,
    DOPPLER_RATE,
    PHASE,
    CarrierPosterior,
    carrier_bounds,
    tune_carrier,
)
from gnssrx.smoothing.code_aided import soft_symbols, symbol_llr, usable_snr
from gnssrx.smoothing.em_delay import bound_information, em_delay_step
from gnssrx.smoothing.errors import phase_error_variance
from gnssrx.smoothing.joint import Coupled, Decoder, take_turns
from gnssrx.smoothing.methods import METHODS, Method
from gnssrx.smoothing.tables import BLOCK, CARRIER
from gnssrx.smoothing.windows import Window, read_window
from gnssrx.tracking.ekf import CarrierNoise
from gnssrx.tracking.monitors import SLIP_LOG_ODDS
from gnssrx.tracking.record import Track

_BLOCK_S = 0.1
_SHORT_TRACK_S = 5.0  # has a block for each symbol, so that pilot and data can still be compared
_LONGEST_FRAME_S = 18.0
_WINDOW_S = 2 * _LONGEST_FRAME_S  # and it starts where such a frame does
_OVERLAP_S = 6.0  # worked on before and after each window, and thrown away: that hides the seams
LIVE_LAG_S, LIVE_TUNE_EVERY_S, _LIVE_OVERLAP_S = 1.0, 10.0, 3.0
_LIVE_FRAMES = 90  # three minutes of the shortest: a running fix need not read hours of them again
_LIVE_DECODE_EVERY_S, _YOUNG_S = (2.0, _OVERLAP_S), 40.0  # while a track is young, and later


@dataclass(frozen=True, slots=True)
class Plan:
    """How to estimate."""

    method: Method = METHODS["ekf"]
    smooth: bool = True
    keep_up: bool = False  # work right up to a fixed lag behind a growing track, in place of whole windows
    baseband: Baseband | None = None  # if the samples can be read again


class TrackEstimator:
    """Gathers a track's carrier, delay steps and frames. `update` may be called while the track grows."""

    def __init__(self, track: Track, plan: Plan, spool: Spool) -> None:
        self.track, self.plan, self.spool = track, plan, spool
        self.carrier = SpooledRows(spool, CARRIER)
        self.blocks = SpooledRows(spool, BLOCK)
        self.frames: dict[tuple[int, str], Frame] = {}
        self.noises: list[CarrierNoise] = []  # by window
        self.polarities: set[bool | None] = set()  # whether each window found the symbols inverted
        self.em_moves_m: list[float] = []  # by iteration: the furthest that it moved any block's delay
        self.slips_s: list[float] = []
        symbol_s = track.signal.symbol_s
        is_short = track.ending is not None and len(track.record) * symbol_s < _SHORT_TRACK_S
        self.block_symbols = 1 if is_short else round(_BLOCK_S / symbol_s)
        self._recent_llr: Floats = np.zeros(0)
        self._tuned_s = self._decoded_s = -math.inf

    def update(self) -> None:
        """Do every window that the record now covers; all the rest too, once the track has ended."""
        track, keep_up = self.track, self.plan.keep_up
        size, overlap, lag = (
            round(span_s / track.signal.symbol_s)
            for span_s in (_WINDOW_S, *((_LIVE_OVERLAP_S, LIVE_LAG_S) if keep_up else (_OVERLAP_S,) * 2))
        )
        while (start := len(self.carrier)) < len(track.record):
            stop = start + size - (track.first_symbol + start) % size
            if track.ending and len(track.record) <= stop + size // 2:
                stop = len(track.record)
            elif stop + lag > len(track.record):
                stop = len(track.record) - lag
                stop -= (track.first_symbol + stop) % self.block_symbols
                if not keep_up or stop <= start:
                    return
            first = max(start - overlap, 0)
            window = read_window(track, first, stop + lag, self.plan.baseband)
            (self._preview if keep_up else self._estimate)(window, slice(start - first, stop - first))
        if track.ending:
            self.carrier.flush()
            self.blocks.flush()

    def _estimate(self, window: Window, kept: slice) -> None:
        self.noises.append(tune_carrier(window, self.noises[-1] if self.noises else None))
        passes, decode = self.plan.method.carrier(window, self.noises[-1]), self._decoder(window.first_symbol)
        # A forward estimate cannot go back. Its loop has fed each EM step into the next symbol instead.
        coupled = take_turns(window, passes, decode, self._starts(window, kept)) if self.plan.smooth else None
        decoded = coupled.decoded if coupled else decode(symbol_llr(window, passes.forward.phase_rad))
        self._note(decoded)
        moves_m = zip_longest(self.em_moves_m, coupled.moves_m.tolist() if coupled else (), fillvalue=0.0)
        self.em_moves_m = [max(pair) for pair in moves_m]
        self._store(window, kept, passes.forward, coupled, decoded.extrinsic_llr)

    def _preview(self, window: Window, kept: slice) -> None:
        """For a running fix: one pass each way and one EM step, with tuning and decoding now and then."""
        now_s, age_s = float(window.time_s[-1]), len(self.carrier) * window.step_s
        if now_s >= self._tuned_s + min(LIVE_TUNE_EVERY_S, age_s / 2):
            self.noises[:] = [tune_carrier(window, self.noises[-1] if self.noises else None)]
            self._tuned_s = now_s
        passes, coupled = self.plan.method.carrier(window, self.noises[-1]), None
        unknown = Decoded((), np.zeros(len(window.time_s)), 0, None)
        if self.plan.smooth:
            steps = em_delay_step(window, passes.smoothed, self._starts(window, kept))
            coupled = Coupled(window, passes.smoothed, unknown, steps, np.zeros(0))

        # Earlier soft symbols go with these, so that the decoder sees whole frames.
        llr = symbol_llr(window, (coupled.carrier if coupled else passes.forward).phase_rad)
        memory, earlier = round((_LONGEST_FRAME_S + _OVERLAP_S) / window.step_s), self._recent_llr
        due_s = self._decoded_s + _LIVE_DECODE_EVERY_S[age_s > _YOUNG_S] - LIVE_LAG_S / 2
        if self.track.ending or now_s > due_s:
            decode = self._decoder(window.first_symbol + kept.start - len(earlier))
            self._note(decode(np.concatenate((earlier, llr[kept.start :]))))
            self.frames, self._decoded_s = dict(sorted(self.frames.items())[-_LIVE_FRAMES:]), now_s
        self._recent_llr = np.concatenate((earlier, llr[kept]))[-memory:]
        self._store(window, kept, passes.forward, coupled, unknown.extrinsic_llr)

    def _starts(self, window: Window, kept: slice) -> Ints:
        """Of the window's blocks."""
        symbols = window.first_symbol + np.arange(len(window.time_s))
        return np.union1d([0, kept.start], np.flatnonzero(symbols % self.block_symbols == 0))

    def _decoder(self, first_symbol: int) -> Decoder:
        track = self.track
        if not track.synchronised:
            return lambda llr: Decoded((), np.zeros(len(llr)), 0, None)
        return lambda llr: messages.decode(track.signal, track.satellite, llr, first_symbol)

    def _note(self, decoded: Decoded) -> None:
        self.frames |= {(frame.first_symbol, frame.kind): frame for frame in decoded.frames}
        self.polarities.add(decoded.inverted)

    def _store(
        self, window: Window, kept: slice, forward: CarrierPosterior, coupled: Coupled | None,
        extrinsic_llr: Floats,
    ) -> None:  # fmt: skip
        track, starts, all_bounds = self.track, self._starts(window, kept), not self.plan.keep_up
        last_window, last = (coupled.window, coupled.carrier) if coupled else (window, forward)
        first_row = len(self.carrier)
        in_doubt = track.record[first_row : first_row + kept.stop - kept.start]["doubt"] > SLIP_LOG_ODDS
        slipped = np.isin(window.time_s[kept], last.slips_s)
        self.slips_s += window.time_s[kept][in_doubt | slipped].tolist()
        rows = _carrier_rows(last_window, self.noises[-1], forward, coupled, first_row == 0, all_bounds)
        rows["soft_symbol"] = soft_symbols(last_window, last.phase_rad, extrinsic_llr)
        self.carrier.append(rows[kept])
        blocks = _block_rows(window, forward, coupled, starts, all_bounds)
        self.blocks.append(blocks[(starts >= kept.start) & (starts < kept.stop)])


def _block_rows(
    window: Window, forward: CarrierPosterior, coupled: Coupled | None, starts: Ints, all_bounds: bool
) -> Array:
    blocks = np.zeros(len(starts), BLOCK)
    blocks["end_s"] = window.time_s[np.append(starts[1:], len(window.time_s)) - 1] + window.step_s / 2
    blocks["forward"] = em_delay_step(window, forward, starts)
    blocks["forward_phase_error_rad2"] = phase_error_variance(window, forward, starts)
    window = coupled.window if coupled else window
    blocks["information_forward"] = blocks["information_nda"] = bound_information(window, 0.0, starts)
    if coupled:
        blocks["smoothed"] = coupled.delay_steps
        blocks["smoothed_phase_error_rad2"] = phase_error_variance(window, coupled.carrier, starts)
        blocks["information_smoothed"] = blocks["information_nda"]
    if coupled and all_bounds:
        for name, prior in (("smoothed", coupled.decoded.extrinsic_llr), ("pilot", None), ("da", math.inf)):
            blocks[f"information_{name}"] = bound_information(window, prior, starts)
    return blocks


def _carrier_rows(
    window: Window, noise: CarrierNoise, forward: CarrierPosterior, coupled: Coupled | None, is_first: bool,
    all_bounds: bool,
) -> Array:  # fmt: skip
    rows = np.empty(len(window.time_s), CARRIER)
    rows["capture_s"], rows["cn0_dbhz"] = window.time_s, window.cn0_dbhz

    def write(stage: str, carrier: CarrierPosterior, bounds: Floats) -> None:
        rows[f"{stage}_phase_cycles"] = window.line_cycles + carrier.phase_rad / math.tau
        rows[f"{stage}_doppler_hz"] = window.line_hz + carrier.state[:, DOPPLER] / math.tau
        rows[f"{stage}_doppler_rate_hz_s"] = carrier.state[:, DOPPLER_RATE] / math.tau
        for kind, variance in (("sigma", carrier.variance), ("bound", bounds)):
            rows[f"{stage}_phase_{kind}_rad"] = np.sqrt(variance[:, PHASE])
            rows[f"{stage}_doppler_{kind}_hz"] = np.sqrt(variance[:, DOPPLER]) / math.tau

    nda = carrier_bounds(window, noise, 0.0)
    write("forward", forward, nda.online)
    if not (coupled and all_bounds):
        for name in CARRIER.names or ():
            if name.startswith(("smoothed", "phase_bound")):
                rows[name] = np.nan
        if coupled:
            write("smoothed", coupled.carrier, nda.offline)
        return rows

    # Strong symbols are as good as known, so their three bounds are one. The prior changes the bound only in
    # the first window, so later ones reuse the hybrid bound.
    is_strong = (usable_snr(window, 0.0).sum(axis=0) > 0.995 * window.snr).all()
    extrinsic = coupled.decoded.extrinsic_llr
    aided, known = (nda if is_strong else carrier_bounds(window, noise, p) for p in (extrinsic, math.inf))
    bayesian = carrier_bounds(window, noise, extrinsic, bayesian=True) if is_first else aided
    write("smoothed", coupled.carrier, aided.offline)
    pilot = carrier_bounds(window, noise, None)
    for kind, bounds in (("pilot", pilot), ("nda", nda), ("da", known), ("bayesian", bayesian)):
        rows[f"phase_bound_{kind}_rad"] = np.sqrt(bounds.offline[:, PHASE])
    return rows
