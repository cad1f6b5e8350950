"""The receiver's own tracker and smoother, run on one trial's samples."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gnssrx.acquisition.calibration import Calibration
from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.history import History
from gnssrx.capture.opening import open_capture
from gnssrx.parallel import open_executor
from gnssrx.smoothing import carrier
from gnssrx.smoothing.delay import TunerOffset, estimate_delay
from gnssrx.smoothing.delay_step import measure_delay
from gnssrx.smoothing.estimator import Method, TrackEstimator
from gnssrx.smoothing.linear import Measurements
from gnssrx.smoothing.sample_ekf import sample_ekf
from gnssrx.smoothing.track_estimate import TrackEstimate, finish_track
from gnssrx.smoothing.window import Window, read_window
from gnssrx.studies._sweep.conditions import Conditions
from gnssrx.tracking.record import Ending, Track
from gnssrx.tracking.tracker import STEP_S, Tracker

# The stage and aiding of what `gnssrx run` gives, by tracker.
SHIPPED = {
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
class Path:
    """Estimates for the middle of each symbol. The delay is `offset_m` less the phase in metres."""

    phase_cycles: Floats
    doppler_hz: Floats
    offset_m: Floats


def variants(tracker: str) -> tuple[tuple[str, str], ...]:
    """The stages and aidings that are measured for a tracker."""
    return SHIPPED[tracker] + (_COMPARED if tracker == "ekf" else ())


def track_samples(conditions: Conditions, samples: Complexes, detection: Detection) -> Tracker:
    """The tuner's offset is given as zero: a real run learns it from all its channels and all its length."""
    baseband = Baseband(History(open_capture(samples, rate=conditions.sample_rate_hz)))
    with open_executor(1) as inline:
        tracker = Tracker(baseband, Calibration(tuner_sigma_hz=0), inline, 1)
        tracker.start([detection])
        tracker.advance(math.ceil(conditions.duration_s / STEP_S) + 1)
        tracker.finish()
    return tracker


def unbroken_track(conditions: Conditions, tracker: Tracker) -> Track | None:
    """None if the receiver failed to lock, or says that it lost lock."""
    for track in tracker.tracks:
        is_whole = track.ending is Ending.END_OF_CAPTURE and len(track.record) >= conditions.symbols
        if is_whole and track.synchronised:
            return track
    return None


def estimate_paths(
    name: str, tracker: Tracker, track: Track, symbols: Ints
) -> Iterator[tuple[str, str, Path]]:
    """Each variant's stage, aiding and estimates. Only DA sees `symbols`, which start with the track."""
    forward_filter = partial(sample_ekf, tracker.baseband) if name == "sample" else None
    estimator = TrackEstimator(
        track, Method(classical=name == "pll", forward_filter=forward_filter), tracker.spool
    )
    estimator.update()
    estimate = finish_track(estimator, TunerOffset(0.0, 0.0))
    rows = estimate.carrier[:]
    # A symbol takes the latest block that has ended by its own end.
    ends_s = rows["capture_s"] + track.signal.symbol_s
    blocks = estimate.delay[np.maximum(np.searchsorted(estimate.delay["capture_s"], ends_s) - 1, 0)]
    for stage, aiding in SHIPPED[name]:
        offset_m = estimate.origin_m + blocks[f"{stage}_m"].astype(np.float64)
        yield stage, aiding, Path(rows[f"{stage}_phase_cycles"], rows[f"{stage}_doppler_hz"], offset_m)

    if variants(name) != SHIPPED[name]:
        window = read_window(track, 0, len(track.record))
        priors: dict[str, carrier.Prior] = {"pilot": None, "nda": 0.0, "da": np.inf * symbols[: len(rows)]}
        for stage, aiding in _COMPARED:
            yield stage, aiding, _with_prior(window, estimate, stage, priors[aiding])


def _with_prior(window: Window, tuned: TrackEstimate, stage: str, prior: carrier.Prior) -> Path:
    """The steps of `TrackEstimator`, with its tuning and another knowledge of the data symbols."""
    around_rad = window.replica_rad
    for _ in range(1 + (stage == "smoothed")):  # the smoother goes round again, from its own phase
        passes = carrier.estimate_phase(
            window, carrier.measure_phase(window, around_rad, prior), tuned.carrier_noise
        )
        around_rad = passes.smoothed.state[:, 0]
    phase = getattr(passes, stage)
    steps = measure_delay(window, phase, prior, np.arange(len(around_rad)))
    measured = Measurements(steps["offset_m"] - tuned.origin_m, steps["information_per_m2"])
    offset = getattr(estimate_delay(measured, window.step_s, tuned.delay_noise), stage)
    return Path(
        window.line_cycles + phase.state[:, 0] / math.tau,
        window.line_hz + phase.state[:, 1] / math.tau,
        tuned.origin_m + offset.state[:, 0],
    )
