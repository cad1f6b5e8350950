"""The trackers that users choose between. A new one is a loop, its estimators, and a line in METHODS."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.errors import GnssrxError, UsageError
from gnssrx.estimation.kalman import Estimate, Passes
from gnssrx.runtime.user_code import describe_fault, load_class
from gnssrx.smoothing.carrier import CarrierPasses, CarrierPosterior, kalman_passes
from gnssrx.smoothing.classical import delay_lock_loop, pll_passes
from gnssrx.smoothing.delay import DelayMeasurements
from gnssrx.smoothing.sample_ekf import sample_passes
from gnssrx.smoothing.windows import Window, running_mean
from gnssrx.tracking.custom import CustomLoop, Tracker
from gnssrx.tracking.ekf import CarrierNoise, EkfLoop
from gnssrx.tracking.loop import Lock, LoopFactory, LoopRun
from gnssrx.tracking.pll import PllLoop
from gnssrx.tracking.record import Track

_CARRIER_MEMORY_S, _DELAY_MEMORY_S = 1.0, 5.0  # of a user's tracker's sigma: several times a usual loop's


@dataclass(frozen=True, slots=True)
class Method:
    """A closed loop that makes the record, the estimators that work on the record, and what they support."""

    name: str
    loop: LoopFactory = field(compare=False)
    carrier: Callable[[Window, CarrierNoise], CarrierPasses]  # given the noise that EM has found
    # Code less carrier, forward and smoothed, given the step and the Kalman passes. None keeps those passes.
    delay: Callable[[DelayMeasurements, float, Passes], tuple[Estimate, Estimate]] | None = None
    supports_smoothing: bool = True
    # A baseline or a user's tracker is to be judged as it is, so it gets neither of these by default.
    supports_multipath: bool = False
    supports_vector_tracking: bool = False
    needs_samples: bool = False  # `carrier` reads the samples again
    tracker: type[Tracker] | None = None  # the user's class, if it is one
    files: tuple[Path, ...] = ()  # that it was loaded from


_ekf_method = partial(Method, loop=EkfLoop, supports_multipath=True, supports_vector_tracking=True)
METHODS = {
    "ekf": _ekf_method("ekf", carrier=kalman_passes),
    "sample": _ekf_method("sample", carrier=sample_passes, needs_samples=True),
    "pll": Method("pll", PllLoop, pll_passes, delay_lock_loop),
}


def method_for(tracker: str | type[Tracker] | Method) -> Method:
    """The method of a shipped tracker's name, of a user's class, or of a MODULE:CLASS, which is imported.

    So a name from a results folder must be looked up in METHODS, and never come here.
    """
    if isinstance(tracker, Method):
        return tracker
    if isinstance(tracker, str) and tracker.lower() in METHODS:
        return METHODS[tracker.lower()]
    if isinstance(tracker, str) and ":" in tracker:
        own, files = load_class(tracker)
        if not callable(getattr(own, "update", None)):
            raise UsageError(f"{tracker} is no tracker. Give it a method `update(self, symbol)`.")
        return replace(method_for(own), loop=partial(_NamedLoop, own), files=tuple(files))
    if not (isinstance(tracker, type) and callable(getattr(tracker, "update", None))):
        raise UsageError(
            f"There is no tracker {tracker!r:.80}. Choose from {', '.join(METHODS)}, MODULE:CLASS; the last "
            "names your own. From Python, give a class with an `update` method, and not an instance of it."
        )
    name = str(vars(tracker).get("name", tracker.__name__))  # a subclass is another tracker
    if name in METHODS:
        raise UsageError(f"{name!r} is a shipped tracker's name. Give your tracker another.")
    loop = partial(CustomLoop, tracker)
    return Method(name, loop, _own_carrier, _own_delay, supports_smoothing=False, tracker=tracker)


class _NamedLoop(CustomLoop):
    """A fault in a tracker that was given by name is the user's to mend, and is reported as theirs."""

    def __init__(self, tracker: type[Tracker], track: Track, lock: Lock) -> None:
        with self._blaming(tracker):
            super().__init__(tracker, track, lock)

    def __call__(self, run: LoopRun) -> tuple[int, int]:
        with self._blaming(type(self._tracker)):
            return super().__call__(run)

    @staticmethod
    @contextmanager
    def _blaming(tracker: type) -> Iterator[None]:
        try:
            yield
        except GnssrxError:
            raise
        except Exception as error:
            fault = (
                describe_fault(error)
                or f"{error}. It needs __init__(self, channel) and update(self, symbol)."
            )
            raise UsageError(f"The tracker {tracker.__name__} failed: {fault}") from error


def _own_carrier(window: Window, noise: CarrierNoise) -> CarrierPasses:
    """A user's tracker's estimate is its replica, which was set before its own symbol's noise came."""
    doppler_rad_s = math.tau * (window.path.doppler_hz - window.line_hz)
    width = round(_CARRIER_MEMORY_S / window.step_s)
    rate_rad_s2 = running_mean(np.diff(doppler_rad_s, prepend=doppler_rad_s[0]), width) / window.step_s
    state = np.column_stack((window.replica_rad, doppler_rad_s, rate_rad_s2))
    variance = _mean_squared_error(state, kalman_passes(window, noise).smoothed, width)
    own = CarrierPosterior(state, variance, prior=0.0, own_gain_rad2=np.zeros(len(state)))
    return CarrierPasses(own, own, lambda *_unused: own)


def _own_delay(measured: DelayMeasurements, step_s: float, kalman: Passes) -> tuple[Estimate, Estimate]:
    state = np.outer(measured.replica_m, [1.0, 0, 0])
    own = Estimate(state, _mean_squared_error(state, kalman.smoothed, math.ceil(_DELAY_MEMORY_S / step_s)))
    return own, own


def _mean_squared_error(state: Floats, smoothed: Estimate | CarrierPosterior, width: int) -> Floats:
    """The smoother's variance, plus an estimate's mean squared distance from the smoother.

    This holds for any estimate, since the smoother's error is uncorrelated with all that the samples give.
    """
    squares = (state - smoothed.state) ** 2
    return smoothed.variance + np.column_stack([running_mean(column, width) for column in squares.T])
