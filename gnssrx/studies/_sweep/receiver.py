"""The receiver's own tracker and smoother, run on one trial's samples."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.history import History
from gnssrx.capture.opening import open_capture
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.runtime.parallel import open_executor
from gnssrx.runtime.spool import Spool
from gnssrx.signals import Signal
from gnssrx.signals.response import DATA
from gnssrx.smoothing import carrier as phase
from gnssrx.smoothing.code_aided import SymbolPrior
from gnssrx.smoothing.delay import delay_measurements, em_delay_step, estimate_delay
from gnssrx.smoothing.estimator import TrackEstimator
from gnssrx.smoothing.methods import Method
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.smoothing.windows import Window, read_window
from gnssrx.studies._sweep.conditions import Conditions
from gnssrx.tracking.bank import STEP_S, ChannelBank
from gnssrx.tracking.record import Ending, Track

Variant = tuple[str, str]  # a stage and an aiding

# Those of what `gnssrx run` gives, by tracker.
_SHIPPED = {
    "ekf": (("forward", "nda"), ("smoothed", "ca")),
    "sample": (("forward", "nda"), ("smoothed", "ca")),
    "pll": (("forward", "pilot"), ("smoothed", "pilot")),
}
# The block EKF is also run with less and more known of the data. No decoder helps a forward estimate.
_COMPARED = (
    ("forward", "pilot"),
    ("forward", "da"),
    ("smoothed", "pilot"),
    ("smoothed", "nda"),
    ("smoothed", "da"),
)


@dataclass(frozen=True, slots=True)
class BySymbol:
    """Estimates for the middle of each symbol. The delay is `offset_m` less the phase in metres."""

    phase_cycles: Floats
    doppler_hz: Floats
    offset_m: Floats


def for_signal(variant: Variant, signal: Signal) -> Variant:
    """Without a pilot, a loop that would ignore the data has to work on its unknown symbols."""
    stage, aiding = variant
    return stage, "nda" if aiding == "pilot" and not signal.has_pilot else aiding


def variants(name: str, signal: Signal) -> tuple[Variant, ...]:
    """The stages and aidings that are measured for a shipped tracker. The first two are what a run gives."""
    listed = _SHIPPED[name] + (_COMPARED if name == "ekf" else ())
    return tuple(dict.fromkeys(for_signal(variant, signal) for variant in listed))


def is_only_compared(name: str, stage: str, aiding: str) -> bool:
    """Whether that row is of no tracker as it runs, but of the EKF with another knowledge of the data."""
    return name == "ekf" and (stage, aiding) in _COMPARED


def track_samples(
    conditions: Conditions, samples: Complexes, detection: Detection, method: Method
) -> ChannelBank:
    """The tuner's offset is given as zero: a real run learns it from all its channels and all its length."""
    values, tuning = conditions.background.as_capture(samples) if conditions.background else (samples, {})
    source = open_capture(values, rate=conditions.sample_rate_hz, signals=[conditions.signal], **tuning)
    baseband = Baseband(History(source), filters_interference=conditions.interference == "auto")
    with open_executor(1) as inline:
        tracker = ChannelBank(baseband, Gaussian(0.0, 0.0), inline, 1, method.loop)
        tracker.start([detection])
        tracker.advance(math.ceil(conditions.duration_s / STEP_S) + 1)
        tracker.finish()
    return tracker


def unbroken_track(conditions: Conditions, tracker: ChannelBank) -> Track | None:
    """None if the receiver failed to lock, or says that it lost lock."""
    for track in tracker.tracks:
        is_whole = track.ending is Ending.END_OF_CAPTURE and len(track.record) >= conditions.symbols
        if is_whole and track.synchronised:
            return track
    return None


def estimate_track(method: Method, track: Track, spool: Spool, baseband: Baseband) -> TrackEstimate:
    """Its `track` is another, if this one had to be moved off a side peak."""
    estimator = TrackEstimator(track, method, spool, baseband=baseband)
    estimator.advance(track)
    return estimator.estimate(Gaussian(0.0, 0.0))


def by_variant(name: str, estimate: TrackEstimate, symbols: Ints) -> Iterator[tuple[str, str, BySymbol]]:
    """Each variant's stage, aiding and estimates. Only DA sees `symbols`, which start with the track."""
    track, rows = estimate.track, estimate.carrier[:]
    # A symbol takes the latest block that has ended by its own end.
    ends_s = rows["capture_s"] + track.signal.symbol_s
    blocks = estimate.delay[:][np.maximum(np.searchsorted(estimate.delay["capture_s"], ends_s) - 1, 0)]
    as_run, compared = variants(name, track.signal)[:2], variants(name, track.signal)[2:]
    for stage, aiding in as_run:
        carrier = rows[f"{stage}_phase_cycles"], rows[f"{stage}_doppler_hz"]
        yield stage, aiding, BySymbol(*carrier, estimate.origin_m + blocks[f"{stage}_m"].astype(float))

    if compared:
        window = read_window(track, 0, len(track.record))
        known = symbols[: len(rows)]
        if not track.signal.has_pilot:  # the loop may have locked half a cycle off
            known = known if window.prompt[DATA].real @ known > 0 else -known
        priors: dict[str, SymbolPrior] = {"pilot": None, "nda": 0.0, "da": np.inf * known}
        for stage, aiding in compared:
            yield stage, aiding, _with_prior(window, estimate, stage, priors[aiding])


def _with_prior(window: Window, tuned: TrackEstimate, stage: str, prior: SymbolPrior) -> BySymbol:
    """The steps of `TrackEstimator`, with its tuning and another knowledge of the data symbols."""
    around_rad = window.replica_rad
    for _ in range(1 + (stage == "smoothed")):  # the smoother goes round again, from its own phase
        measured = phase.measure_phase(window, around_rad, prior)
        passes = phase.estimate_phase(window, measured, tuned.carrier_noise)
        around_rad = passes.smoothed.state[:, 0]
    carrier = phase.kalman_posterior(window, getattr(passes, stage), prior)
    steps = em_delay_step(window, carrier, np.arange(len(around_rad)))
    measured = delay_measurements(steps, tuned.origin_m, 0.0)
    offset = getattr(estimate_delay(measured, window.step_s, tuned.delay_noise), stage)
    return BySymbol(
        window.line_cycles + carrier.state[:, 0] / math.tau,
        window.line_hz + carrier.state[:, 1] / math.tau,
        tuned.origin_m + offset.state[:, 0],
    )
