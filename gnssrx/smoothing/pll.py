"""The smoothing phase-locked loop (S-PLL) of Yang and Geller: the mean of a forward and a backward loop.

The two loops see different noise and lag in opposite directions, so their mean has half the variance of
either, and no lag under a constant frequency offset. The lag of a second-order loop under a frequency ramp
has the same sign both ways and does not cancel: use a third-order loop there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Complexes, Floats
from gnssrx.errors import UsageError
from gnssrx.kernels.jit import kernel
from gnssrx.tracking.pll import loop_gains

__all__ = ["LoopPhase", "UnknownSymbols", "loop_gains", "smooth_phase"]

_NEGLIGIBLE_LOG_ODDS = -14.0  # a constellation point under a millionth as likely as the best is left out


@dataclass(frozen=True, slots=True)
class UnknownSymbols:
    """What is known of the symbols that are still on the samples."""

    points: Complexes  # the constellation, at the samples' scale
    noise_variance: float  # of a complex sample
    log_priors: Floats | None = None  # (samples, points), from a decoder; None for equally likely points
    ambiguity_rad: float = 2 * math.pi  # the least rotation that maps the constellation onto itself

    def metric_offsets(self, count: int) -> Floats:
        """The part of each point's log-probability that does not depend on the sample: 1 or `count` rows."""
        if not 0 < self.noise_variance < math.inf:
            raise UsageError(f"The noise variance is {self.noise_variance}. Give a positive number.")
        priors = self.log_priors
        if priors is None:
            priors = np.zeros((1, len(self.points)))
        elif priors.shape != (count, len(self.points)):
            raise UsageError(f"The priors have shape {priors.shape}. Give {(count, len(self.points))}.")
        return np.ascontiguousarray(priors - np.abs(self.points) ** 2 / self.noise_variance, dtype=float)


@dataclass(frozen=True, slots=True)
class LoopPhase:
    """Unwrapped phases, one for each sample."""

    forward_rad: Floats  # the first forward pass, which uses no later sample
    forward_drift_rad: Floats
    smoothed_rad: Floats
    drift_rad: Floats  # the smoothed change of phase in one sample; the given drift for a first-order loop


def smooth_phase(
    samples: Complexes,
    gains: Sequence[float],
    *,
    symbols: UnknownSymbols | None = None,
    passes: int = 3,
    start_rad: float = 0.0,
    drift_rad: float = 0.0,
    pull_in_gains: Floats | None = None,
) -> LoopPhase:
    """Estimate the phase of y[k] = s[k] exp(j phase[k]) + noise.

    Each loop measures e = Im(y conj(E[s | y]) exp(-j predicted phase)), and adds `gains` times e to its
    phase, its drift and the drift's rate: one, two or three gains make a loop of that order.

    Without `symbols`, s is 1: multiply y by the conjugate of the known or soft symbols first, and scale it to
    a mean amplitude of 1. A sample of 0 lets the loop coast. With `symbols`, E[s | y] is worked out at each
    step, without priors (NDA) or with a decoder's (CA).

    The loop runs forward and back `passes` times, each time from where it stopped, which removes the
    transient. It starts at `start_rad` with `drift_rad` a sample. The rows of `pull_in_gains` replace `gains`
    for the first samples of the first pass.
    """
    samples = np.ascontiguousarray(samples, dtype=np.complex128)
    if samples.ndim != 1 or not len(samples) or not np.isfinite(samples).all():
        raise UsageError("The loop needs a row of one or more finite samples. Put 0 where one is missing.")
    if passes < 1:
        raise UsageError(f"Cannot smooth in {passes} passes. Ask for 1 or more.")
    if not (1 <= len(gains) <= 3 and all(0 <= gain < math.inf for gain in gains)):
        raise UsageError(f"{gains} are not a loop's gains. Give one to three numbers, none of them negative.")
    pull_in = np.empty((0, 1)) if pull_in_gains is None else np.asarray(pull_in_gains)
    if pull_in.ndim != 2 or pull_in.shape[1] > 3:
        raise UsageError("The pull-in gains must have a row for each sample, of one to three gains.")
    schedule = np.zeros((len(pull_in) + 1, 3))
    schedule[:-1, : pull_in.shape[1]] = pull_in
    schedule[-1, : len(gains)] = gains
    symbols = symbols or UnknownSymbols(np.ones(1, complex), 1.0)
    points = np.ascontiguousarray(symbols.points, dtype=np.complex128)
    metric = points, symbols.metric_offsets(len(samples)), 2 / symbols.noise_variance

    state = np.array([start_rad, drift_rad, 0.0])
    tracks = np.empty((3, len(samples), 2))
    for index in range(passes):
        for direction, track in ((1, tracks[min(index, 1)]), (-1, tracks[2])):
            track[:] = _run_loop(samples, metric, schedule, direction, state)
            schedule = schedule[-1:]
    forward, backward = tracks[min(passes - 1, 1)], tracks[2]
    # If one loop has slipped, the two are whole ambiguities apart, and their plain mean would be neither.
    gap = backward[:, 0] - forward[:, 0]
    gap -= symbols.ambiguity_rad * np.round(gap / symbols.ambiguity_rad)
    drift = (forward[:, 1] + backward[:, 1]) / 2
    return LoopPhase(tracks[0, :, 0], tracks[0, :, 1], forward[:, 0] + gap / 2, drift)


@kernel
def soft_symbol(sample: complex, points: Complexes, offsets: Floats, scale: float, hard: bool) -> complex:
    """E[s | sample], or the likeliest s. `offsets` is a row of `metric_offsets`; `scale` is 2 / N."""
    if len(points) == 1:
        return points[0]
    best, likeliest = -math.inf, 0
    for i in range(len(points)):
        metric = offsets[i] + scale * (sample * points[i].conjugate()).real
        if metric > best:
            best, likeliest = metric, i
    if hard:
        return points[likeliest]
    mean, total = 0j, 0.0
    for i in range(len(points)):
        behind = offsets[i] + scale * (sample * points[i].conjugate()).real - best
        if behind > _NEGLIGIBLE_LOG_ODDS:
            weight = math.exp(behind)
            mean += weight * points[i]
            total += weight
    return mean * (1 / total)


@kernel
def _run_loop(
    samples: Complexes, metric: tuple[Complexes, Floats, float], gains: Floats, direction: int, state: Floats
) -> Floats:
    """One pass. Returns the phase and the drift at each sample, and leaves its last state in `state`."""
    (points, offsets, scale), track = metric, np.empty((len(samples), 2))
    phase, drift, rate = state[0], state[1], state[2]
    for step in range(len(samples)):
        k = step if direction > 0 else len(samples) - 1 - step
        if step:
            phase += direction * drift + rate / 2
            drift += direction * rate
        turned = samples[k] * complex(math.cos(phase), -math.sin(phase))
        mean = soft_symbol(turned, points, offsets[min(k, len(offsets) - 1)], scale, False)
        error = (turned * mean.conjugate()).imag
        row = min(step, len(gains) - 1)
        phase += gains[row, 0] * error
        drift += direction * gains[row, 1] * error
        rate += gains[row, 2] * error
        track[k, 0], track[k, 1] = phase, drift
    state[0], state[1], state[2] = phase, drift, rate
    return track
