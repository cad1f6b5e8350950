"""Timing loops whose detectors work on soft symbols (Nasr, Geller, Najjar Atallah and Cherif, 2016).

With x the matched filter's output at the current delay, and a the known, soft or decided symbols:

    ml               Re(conj(a[k]) x'(k))
    mueller-muller   Re(conj(a[k-1]) x(k) - conj(a[k]) x(k - 1))
    zero-crossing    Re(conj(a[k-1] - a[k]) x(k - 1/2))
    early-late       Re(conj(a[k]) (x(k + 1/2) - x(k - 1/2)))

Delays are in symbols. The bound comes from `gnssrx.bounds.soft_symbols.symbol_delay_information`.
"""

import math

import numpy as np

from gnssrx.arrays import Complexes, Floats
from gnssrx.bounds import pulse
from gnssrx.bounds.checks import require_not_negative, require_positive
from gnssrx.bounds.random_walk import steady_online_bound
from gnssrx.bounds.soft_symbols import symbol_delay_information
from gnssrx.errors import UsageError
from gnssrx.kernels.jit import kernel
from gnssrx.smoothing.pll import UnknownSymbols, soft_symbol
from gnssrx.studies.modulation import Aiding, check_aiding, decoder_priors
from gnssrx.studies.waveform import TimingBlock, interpolate

__all__ = ["DETECTORS", "detector_slope", "estimate_delay", "falling_gains", "track_delay"]

DETECTORS = ("ml", "mueller-muller", "zero-crossing", "early-late")

_SYMBOLS_TO_TUNE_ON = 64
# A gain of 1 / k would average a linear detector's outputs. These factors cost 0.1 and 0.5 dB, and make up
# for the lower slope away from lock, where unaided decisions suffer most.
_AIDED_MARGIN, _BLIND_MARGIN = 1.2, 1.5
# The delay's assumed deviation at the start. An unaided loop is more wary: a stride of half a symbol would
# lock it to the next one.
_AIDED_START_SIGMA, _BLIND_START_SIGMA = 0.2, 0.12


def detector_slope(detector: str, rolloff: float) -> float:
    """How fast a detector's mean falls as the delay passes the true one, for known symbols."""
    if detector not in DETECTORS:
        raise UsageError(f"There is no detector {detector!r}. Choose from {', '.join(DETECTORS)}.")
    if detector == "ml":
        return pulse.curvature(rolloff)
    offset = 1.0 if detector == "mueller-muller" else 0.5
    return float(-2 * pulse.derivative_taps(rolloff, 1, offset=offset)[0])


def track_delay(
    block: TimingBlock,
    gains: float | Floats,
    *,
    detector: str = "ml",
    known: bool = False,
    priors: Floats | None = None,
    hard: bool = False,
    start: float = 0.0,
    backward: bool = False,
) -> Floats:
    """One pass of a first-order loop: the delay after each symbol.

    Each step adds its gain times the detector's output over `detector_slope`, so with known symbols a gain of
    1 would remove the whole error. `gains` is one number, or one for each step in the order taken. The
    symbols are the block's own if `known`; otherwise posterior means, or the likeliest points if `hard`,
    given a decoder's log-`priors` if there are any.
    """
    count = block.filtered.count
    check_aiding("da" if known else "nda", block.symbols, block.code)
    if np.shape(gains) not in ((), (count,)) or not np.all(np.isfinite(gains) & (np.asarray(gains) >= 0)):
        raise UsageError(f"Give one gain, or one for each of the {count} symbols, and none below 0.")
    require_not_negative("The size of the starting delay", abs(start))
    return _run_loop(
        block.filtered.outputs,
        np.ascontiguousarray(block.symbols if known else [], dtype=np.complex128),
        block.modulation.points,
        UnknownSymbols(block.modulation.points, block.noise_variance, priors).metric_offsets(count),
        2 / block.noise_variance,
        hard,
        np.broadcast_to(gains, count) / detector_slope(detector, block.filtered.rolloff),
        DETECTORS.index(detector),
        float(start),
        backward,
    )


def falling_gains(
    block: TimingBlock,
    *,
    detector: str = "ml",
    known: bool = False,
    priors: Floats | None = None,
    step_variance: float = 0.0,
) -> tuple[Floats, float]:
    """Gains that fall as 1 / k, and the steady gain at which they stop if the delay is a random walk.

    Both allow for the slope that a detector loses on soft symbols, which is their share of the information.
    """
    points, rolloff = block.modulation.points, block.filtered.rolloff
    some_priors = None if priors is None else priors[:: math.ceil(len(priors) / _SYMBOLS_TO_TUNE_ON)]
    full = symbol_delay_information(points, block.noise_variance, rolloff, known=True)
    information = symbol_delay_information(points, block.noise_variance, rolloff, some_priors, known=known)
    self_noise = np.sum(pulse.derivative_taps(rolloff, 1) ** 2) / pulse.curvature(rolloff) ** 2
    is_blind = not known and priors is None
    margin = _BLIND_MARGIN if is_blind else _AIDED_MARGIN
    start_sigma = _BLIND_START_SIGMA if is_blind else _AIDED_START_SIGMA
    # The other detectors take the difference of two noisy samples.
    excess = max(2 * pulse.curvature(rolloff) / detector_slope(detector, rolloff) ** 2, 1.0)
    # The start counts for as many symbols as it takes to measure the delay equally well.
    head_start = margin * (excess / information + self_noise * full / information) / start_sigma**2
    # At high SNR the self-noise, which grows as the gain squared, sets the gain instead of the noise.
    highest = np.cbrt(step_variance / self_noise / 4)
    steady = min(steady_online_bound(information, step_variance) * full, highest)
    falling = margin * full / information / (head_start + np.arange(1, block.filtered.count + 1))
    return np.maximum(falling, steady), float(steady)


def estimate_delay(
    block: TimingBlock, aiding: Aiding, *, detector: str = "ml", gain: float | None = None, hard: bool = False
) -> Floats:
    """A constant delay's estimate after each symbol, starting from 0.

    `gain` is fixed, as in the paper; by default it falls, which comes closer to the bound. "ca" runs the loop
    without the code, decodes the block at the final delay, and runs it again on the decoder's soft symbols.
    """
    check_aiding(aiding, block.symbols, block.code)
    known = aiding == "da"
    if gain is not None:
        require_positive("gain", gain)

    def run(priors: Floats | None) -> Floats:
        gains = gain or falling_gains(block, detector=detector, known=known, priors=priors)[0]
        return track_delay(block, gains, detector=detector, known=known, priors=priors, hard=hard)

    track = run(None)
    if aiding == "ca" and block.code is not None:
        samples = block.filtered.at(track[-1])
        track = run(decoder_priors(samples, block.modulation, block.noise_variance, block.code))
    return track


@kernel
def _run_loop(
    outputs: Complexes,
    known: Complexes,
    points: Complexes,
    offsets: Floats,
    scale: float,
    hard: bool,
    gains: Floats,
    detector: int,
    delay: float,
    backward: bool,
) -> Floats:
    count, track, output, last_row = len(gains), np.empty(len(gains)), outputs[0], len(offsets) - 1
    for step in range(count):
        k = count - 1 - step if backward else step
        time = k + delay
        sample = interpolate(output, time)
        symbol = (
            known[k] if len(known) else soft_symbol(sample, points, offsets[min(k, last_row)], scale, hard)
        )
        if detector == 0:
            error = symbol.conjugate() * interpolate(outputs[1], time)
        elif detector == 3:
            error = symbol.conjugate() * (interpolate(output, time + 0.5) - interpolate(output, time - 0.5))
        else:
            earlier, row = interpolate(output, time - 1), offsets[min(k - 1, last_row)]
            before = known[k - 1] if len(known) else soft_symbol(earlier, points, row, scale, hard)
            if detector == 1:
                error = before.conjugate() * sample - symbol.conjugate() * earlier
            else:
                error = (before - symbol).conjugate() * interpolate(output, time - 0.5)
        delay += gains[step] * error.real
        track[k] = delay
    return track
