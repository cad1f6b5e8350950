"""Forward-backward estimation of a delay that follows a random walk (Nasr and others, 2018).

Delays are in symbols. The loops are those of `gnssrx.studies.timing_detectors`, with the ML detector. The
bounds are `gnssrx.bounds.random_walk` of the information in `gnssrx.bounds.soft_symbols`.
"""

from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.bounds import pulse
from gnssrx.bounds.checks import require_not_negative, require_positive
from gnssrx.errors import UsageError
from gnssrx.studies.modulation import Aiding, Constellation, check_aiding, decoder_priors
from gnssrx.studies.timing_detectors import falling_gains, track_delay
from gnssrx.studies.waveform import TimingBlock

__all__ = ["Passes", "closed_form_mse", "estimate_delay", "forward_backward"]

_SELF_NOISE_REACH = 12  # symbols; the pulse's slope is negligible beyond


@dataclass(frozen=True, slots=True)
class Passes:
    """The delay, or its MSE, by each route."""

    first_forward: Floats  # uses no later symbol
    forward: Floats  # the last forward pass
    backward: Floats  # the last backward pass
    smoothed: Floats  # the mean of those two


def forward_backward(
    block: TimingBlock,
    gain: float,
    *,
    known: bool = False,
    priors: Floats | None = None,
    passes: int = 3,
    pull_in_gains: Floats | None = None,
) -> Passes:
    """Run a loop from 0, forward and back `passes` times, each time from where it stopped (eq. 23 to 25).

    `pull_in_gains` replaces `gain` in the first forward pass. See `track_delay` for the other parameters.
    """
    require_positive("passes", passes)
    first = track_delay(block, gain if pull_in_gains is None else pull_in_gains, known=known, priors=priors)
    forward = first
    for index in range(passes):
        backward = track_delay(block, gain, known=known, priors=priors, start=forward[-1], backward=True)
        if index < passes - 1:
            forward = track_delay(block, gain, known=known, priors=priors, start=backward[0])
    return Passes(first, forward, backward, (forward + backward) / 2)


def estimate_delay(
    block: TimingBlock, aiding: Aiding, step_variance: float, *, offline: bool = True
) -> Floats:
    """The delay at each symbol, with gains that suit the model: smoothed (`offline`), or forward only.

    "ca" starts as "nda", and feeds the decoder's output back twice. Unknown symbols look the same a whole
    symbol away, so without them the delay is taken to start within half a symbol of 0.
    """
    check_aiding(aiding, block.symbols, block.code)
    known = aiding == "da"

    def run(priors: Floats | None) -> Floats:
        pull_in, gain = falling_gains(block, known=known, priors=priors, step_variance=step_variance)
        if not offline:
            return track_delay(block, pull_in, known=known, priors=priors)
        delay = forward_backward(block, gain, known=known, priors=priors, pull_in_gains=pull_in).smoothed
        return delay if known else delay - round(delay[0])

    delay = run(None)
    if aiding == "ca" and block.code is not None:
        for _ in range(2):
            samples = block.filtered.at(delay)
            delay = run(decoder_priors(samples, block.modulation, block.noise_variance, block.code, 4))
    return delay


def closed_form_mse(
    modulation: Constellation,
    noise_variance: float,
    rolloff: float,
    step_variance: float,
    start_mse: float,
    gain: float,
    count: int,
    positions: Ints,
    *,
    passes: int = 3,
    white_self_noise: bool = False,
) -> Passes:
    """The MSE of `forward_backward` on known symbols at `positions` of a block, from the linearised loop.

    Each estimate is a sum of the detector's readings under geometric weights w, plus a share c of the start:

        MSE[k] = c^2 start_mse + step_variance sum over j of (sum over i >= j of w[i] - [j <= k])^2
               + N0 / (2 b) |w|^2 + u / b^2 sum over m >= 1 of g'(m)^2 sum over i of (w[i] - w[i + m])^2

    Here b = -g''(0) and u = E[Re(conj(a) a')^2] for two symbols. The last term is the self-noise: two symbols
    disturb each other's readings by opposite amounts, so it nearly cancels. The paper takes it as white,
    which `white_self_noise` repeats, and which overstates it many times.
    """
    require_positive("noise_variance", noise_variance)
    require_not_negative("step_variance", step_variance)
    require_not_negative("start_mse", start_mse)
    require_positive("passes", passes)
    if not 0 < gain < 2:
        raise UsageError(f"A loop with gain {gain} does not settle. Give a gain between 0 and 2.")
    positions = np.asarray(positions)
    if not np.all((positions >= 0) & (positions < count)):
        raise UsageError(f"A position lies outside the block. Give symbols 0 to {count - 1}.")
    curvature, slope = pulse.curvature(rolloff), pulse.derivative_taps(rolloff, 1)
    pair = np.mean((modulation.points[:, None] * modulation.points.conj()).real ** 2) / curvature**2

    def mse(weights: Floats) -> Floats:
        start, readings = weights[:, -1], weights[:, :-1]
        lag = np.cumsum(readings[:, ::-1], axis=1)[:, ::-1] - (np.arange(count) <= positions[:, None])
        total = start**2 * start_mse + step_variance * np.sum(lag[:, 1:] ** 2, axis=1)
        total += noise_variance / (2 * curvature) * np.sum(readings**2, axis=1)
        for m in range(1, _SELF_NOISE_REACH + 1):
            felt = 2 * readings**2 if white_self_noise else (readings - np.roll(readings, m, axis=1)) ** 2
            total += pair * slope[m] ** 2 * felt.sum(axis=1)
        return total

    first, forward, backward = _weights(gain, count, positions, passes)
    return Passes(mse(first), mse(forward), mse(backward), mse((forward + backward) / 2))


def _weights(gain: float, count: int, positions: Ints, passes: int) -> tuple[Floats, Floats, Floats]:
    """For the first, the last forward and the last backward pass: (positions, each reading and the start)."""

    def one_pass(start: Floats, at: Ints, backward: bool) -> Floats:
        age = (at[:, None] - np.arange(count)) * (-1 if backward else 1)
        weights = np.outer((1 - gain) ** (count - at if backward else at + 1), start)
        weights[:, :-1] += np.where(age >= 0, gain * (1 - gain) ** np.abs(age), 0)
        return weights

    starts = [np.append(np.zeros(count), 1.0)]
    for index in range(2 * passes - 1):
        backward = index % 2 == 1
        starts.append(one_pass(starts[-1], np.array([0 if backward else count - 1]), backward)[0])
    first, forward = (one_pass(start, positions, False) for start in (starts[0], starts[-2]))
    return first, forward, one_pass(starts[-1], positions, True)
