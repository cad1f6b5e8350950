"""Works through a track in overlapping windows, so that memory does not grow with the recording."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gnssrx.arrays import Array, Floats
from gnssrx.bounds.hybrid import Bounds, state_bounds
from gnssrx.bounds.information import phase_information
from gnssrx.navigation import messages
from gnssrx.navigation.frames import Decoded, Frame
from gnssrx.signals.response import PILOT
from gnssrx.smoothing import carrier, classical
from gnssrx.smoothing.carrier import Prior
from gnssrx.smoothing.delay_step import bound_information, measure_delay
from gnssrx.smoothing.linear import Estimate
from gnssrx.smoothing.tables import BLOCK, CARRIER
from gnssrx.smoothing.window import Window, read_window
from gnssrx.spool import Spool, SpooledRows
from gnssrx.tracking.kalman import CarrierNoise, carrier_model
from gnssrx.tracking.monitors import SLIP_DOUBT
from gnssrx.tracking.record import Track

TrackerName = Literal["ekf", "sample", "pll"]
ForwardFilter = Callable[[Track, Window, CarrierNoise], Estimate]

_BLOCK_S = 0.1
_SHORT_TRACK_S = 5.0  # has a block for each symbol, so that pilot and data can still be compared
_LONGEST_FRAME_S = 18.0
_WINDOW_S = 2 * _LONGEST_FRAME_S  # and it starts where such a frame does
_OVERLAP_S = 6.0  # worked on before and after each window, and thrown away: that hides the seams
LIVE_LAG_S = 1.0


@dataclass(frozen=True, slots=True)
class Method:
    """How to estimate."""

    smooth: bool = True
    classical: bool = False
    forward_filter: ForwardFilter | None = None  # in place of the block EKF's forward pass
    keep_up: bool = False  # work right up to a fixed lag behind a growing track, in place of whole windows


@dataclass(frozen=True, slots=True)
class CarrierStages:
    """A window's carrier, with what was known of the symbols at each stage."""

    noise: CarrierNoise
    forward: Estimate
    forward_prior: Prior
    smoothed: Estimate | None
    smoothed_prior: Prior
    decoded: Decoded
    slips_s: Sequence[float] = ()


def estimate_carrier(
    track: Track, window: Window, method: Method, first_noise: CarrierNoise, decode: carrier.Decoder
) -> CarrierStages:
    noise, passes = carrier.tune_carrier(window, 0.0, first_noise)
    forward, smoothed = passes.forward, passes.smoothed
    prior: Prior = 0.0
    slips_s: list[float] = []
    if method.classical:
        forward, smoothed = classical.phase_lock_loop(window, noise)
        by_stage = [classical.put_back_slips(window, stage) for stage in (forward, smoothed)]
        slips_s = by_stage[method.smooth].tolist()
        prior = None if window.response.share[PILOT] else 0.0
    elif method.forward_filter:
        forward = method.forward_filter(track, window, noise)
    if method.smooth and not method.classical:
        aided = carrier.smooth_with_decoder(window, noise, smoothed, decode)
        return CarrierStages(
            noise, forward, prior, aided.estimate, aided.decoded.extrinsic_llr, aided.decoded
        )
    decoded = decode(carrier.symbol_llr(window, (smoothed if method.smooth else forward).state[:, 0]))
    return CarrierStages(noise, forward, prior, smoothed if method.smooth else None, prior, decoded, slips_s)


def carrier_bounds(window: Window, noise: CarrierNoise, prior: Prior, bayesian: bool = False) -> Bounds:
    information = phase_information(carrier.usable_snr(window, prior).sum(axis=0))
    start = 1 / carrier.START_VARIANCE if bayesian else None
    return state_bounds(carrier_model(window.step_s, noise), information, start)


class TrackEstimator:
    """Gathers a track's carrier, delay steps and frames. `update` may be called while the track grows."""

    def __init__(self, track: Track, method: Method, spool: Spool) -> None:
        self.track, self.method = track, method
        self.carrier = SpooledRows(spool, CARRIER)
        self.blocks = SpooledRows(spool, BLOCK)
        self.frames: dict[tuple[int, str], Frame] = {}
        self.noises: list[CarrierNoise] = []  # by window
        self.polarities: set[bool] = (
            set()
        )  # whether the symbols were inverted, by the windows that could tell
        self.slips_s: list[float] = []
        symbol_s = track.signal.symbol_s
        is_short = track.ending is not None and len(track.record) * symbol_s < _SHORT_TRACK_S
        self.block_symbols = 1 if is_short else round(_BLOCK_S / symbol_s)
        self._earlier_llr: Floats = np.zeros(0)

    def update(self) -> None:
        """Do every window that the record now covers; all the rest too, once the track has ended."""
        track, keep_up = self.track, self.method.keep_up
        size, overlap, lag = (
            round(span_s / track.signal.symbol_s)
            for span_s in (_WINDOW_S, _OVERLAP_S, LIVE_LAG_S if keep_up else _OVERLAP_S)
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
            self._estimate(read_window(track, first, stop + lag), slice(start - first, stop - first))
        if track.ending:
            self.carrier.flush()
            self.blocks.flush()

    def _estimate(self, window: Window, kept: slice) -> None:
        track = self.track
        # A short window borrows earlier soft symbols, so that the decoder still sees whole frames.
        earlier = self._earlier_llr[: max(len(self._earlier_llr) - kept.start, 0)]

        def decode(llr: Floats) -> Decoded:
            if not track.synchronised:
                return Decoded((), np.zeros(len(llr)), 0, None)
            joined, first_symbol = np.concatenate((earlier, llr)), window.first_symbol - len(earlier)
            whole = messages.decode(track.signal, track.satellite, joined, first_symbol)
            return Decoded(
                whole.frames, whole.extrinsic_llr[len(earlier) :], whole.failed_frames, whole.inverted
            )

        stages = estimate_carrier(
            track, window, self.method, self.noises[-1] if self.noises else CarrierNoise(), decode
        )
        self.noises.append(stages.noise)
        self.frames |= {(frame.first_symbol, frame.kind): frame for frame in stages.decoded.frames}
        self.polarities |= {stages.decoded.inverted} - {None}  # type: ignore[arg-type]
        if self.method.keep_up:
            llr = carrier.symbol_llr(window, (stages.smoothed or stages.forward).state[:, 0])[kept]
            memory = round((_LONGEST_FRAME_S + _OVERLAP_S) / track.signal.symbol_s)
            self._earlier_llr = np.concatenate((self._earlier_llr, llr))[-memory:]

        first_row = len(self.carrier)
        in_doubt = track.record[first_row : first_row + kept.stop - kept.start]["doubt"] > SLIP_DOUBT
        slipped = np.isin(window.time_s[kept], stages.slips_s)
        self.slips_s += window.time_s[kept][in_doubt | slipped].tolist()
        self.carrier.append(_carrier_rows(window, stages, is_first=first_row == 0)[kept])
        self.blocks.append(self._block_rows(window, stages, kept))

    def _block_rows(self, window: Window, stages: CarrierStages, kept: slice) -> Array:
        symbols = window.first_symbol + np.arange(len(window.time_s))
        starts = np.union1d([0, kept.start], np.flatnonzero(symbols % self.block_symbols == 0))
        blocks = np.zeros(len(starts), BLOCK)
        blocks["end_s"] = window.time_s[np.append(starts[1:], len(symbols)) - 1] + window.step_s / 2
        blocks["forward"] = measure_delay(window, stages.forward, stages.forward_prior, starts)
        blocks["information_forward"] = bound_information(window, 0.0, starts)
        if stages.smoothed:
            blocks["smoothed"] = measure_delay(window, stages.smoothed, stages.smoothed_prior, starts)
            blocks["information_nda"] = blocks["information_forward"]
            for name, prior in (
                ("smoothed", stages.decoded.extrinsic_llr),
                ("pilot", None),
                ("da", math.inf),
            ):
                blocks[f"information_{name}"] = bound_information(window, prior, starts)
        return blocks[(starts >= kept.start) & (starts < kept.stop)]


def _carrier_rows(window: Window, stages: CarrierStages, is_first: bool) -> Array:
    rows = np.empty(len(window.time_s), CARRIER)
    rows["capture_s"], rows["cn0_dbhz"] = window.time_s, window.cn0_dbhz
    last = stages.smoothed or stages.forward
    rows["soft_symbol"] = carrier.soft_symbols(window, last.state[:, 0], stages.decoded.extrinsic_llr)

    def write(stage: str, estimate: Estimate, bounds: Floats) -> None:
        rows[f"{stage}_phase_cycles"] = window.line_cycles + estimate.state[:, 0] / math.tau
        rows[f"{stage}_doppler_hz"] = window.line_hz + estimate.state[:, 1] / math.tau
        rows[f"{stage}_doppler_rate_hz_s"] = estimate.state[:, 2] / math.tau
        for kind, variance in (("sigma", estimate.variance), ("bound", bounds)):
            rows[f"{stage}_phase_{kind}_rad"] = np.sqrt(variance[:, 0])
            rows[f"{stage}_doppler_{kind}_hz"] = np.sqrt(variance[:, 1]) / math.tau

    nda = carrier_bounds(window, stages.noise, 0.0)
    write("forward", stages.forward, nda.online)
    if not stages.smoothed:
        for name in CARRIER.names or ():
            if name.startswith(("smoothed", "phase_bound")):
                rows[name] = np.nan
        return rows

    # Strong symbols are as good as known, and a prior is soon forgotten: most windows need two recursions.
    is_strong = (carrier.usable_snr(window, 0.0).sum(axis=0) > 0.995 * window.snr).all()
    extrinsic = stages.decoded.extrinsic_llr
    aided, known = (
        nda if is_strong else carrier_bounds(window, stages.noise, p) for p in (extrinsic, math.inf)
    )
    bayesian = carrier_bounds(window, stages.noise, extrinsic, bayesian=True) if is_first else aided
    write("smoothed", stages.smoothed, aided.offline)
    pilot = carrier_bounds(window, stages.noise, None)
    for kind, bounds in (("pilot", pilot), ("nda", nda), ("da", known), ("bayesian", bayesian)):
        rows[f"phase_bound_{kind}_rad"] = np.sqrt(bounds.offline[:, 0])
    return rows
