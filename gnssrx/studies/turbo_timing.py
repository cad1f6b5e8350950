"""Maximum-likelihood delay inside a turbo decoder's loop, for square QAM (Bellili and others, 2017).

Delays are in symbols. `llr` is always the decoder's extrinsic LLR of each sent bit. The bound is one over
`gnssrx.bounds.soft_symbols.block_delay_information`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from gnssrx.arrays import Complexes, Floats
from gnssrx.bounds.checks import require_positive
from gnssrx.errors import UsageError
from gnssrx.fec import turbo
from gnssrx.studies.modulation import check_aiding, log_priors, soft_symbols
from gnssrx.studies.waveform import OVERSAMPLING, TimingBlock

__all__ = [
    "ca_ml",
    "decision_directed",
    "feedforward_ml",
    "log_likelihood",
    "nda_ml",
    "oerder_meyr",
    "sp_em",
    "turbo_delay",
]

_TOLERANCE = 1e-4
_LONGEST_STEP = 0.1
_MOST_STEPS = 30
_GRID = np.arange(OVERSAMPLING) / OVERSAMPLING - 0.5


def log_likelihood(block: TimingBlock, delay: float, llr: Floats | None = None) -> tuple[float, float, float]:
    """The log-likelihood of eq. 44, up to a constant, and its first two derivatives in the delay.

    A square QAM is two independent PAM signals, so a symbol costs 2 sqrt(M) terms instead of M.
    """
    return _log_likelihood(block, delay, _level_offsets(block, llr))


def nda_ml(block: TimingBlock) -> float:
    """The ML delay for unknown symbols, near [-1/2, 1/2): Newton's method from the best point of a grid."""
    offsets = _level_offsets(block, None)
    start = max(_GRID, key=lambda delay: _log_likelihood(block, delay, offsets)[0])
    return _newton(lambda delay: _log_likelihood(block, delay, offsets)[1:], start)


def ca_ml(block: TimingBlock, llr: Floats, start: float) -> float:
    """The paper's estimator: Newton's method on the likelihood under the decoder's priors."""
    offsets = _level_offsets(block, llr)
    return _newton(lambda delay: _log_likelihood(block, delay, offsets)[1:], start)


def sp_em(block: TimingBlock, llr: Floats, start: float) -> float:
    """Sum-product EM: alternate posterior mean symbols with the delay that is best for them."""
    priors = log_priors(llr, block.modulation.bits)
    return _alternate(block, lambda x: soft_symbols(x, block.modulation, block.noise_variance, priors), start)


def decision_directed(block: TimingBlock, llr: Floats, start: float) -> float:
    """Alternate the likeliest symbols with the delay that is best for them."""
    points = block.modulation.points
    offsets = block.noise_variance * log_priors(llr, block.modulation.bits) - np.abs(points) ** 2

    def likeliest(samples: Complexes) -> Complexes:
        return points[np.argmax(offsets + 2 * (samples[:, None] * points.conj()).real, 1)]

    return _alternate(block, likeliest, start)


def turbo_delay(
    block: TimingBlock,
    refine: Callable[[TimingBlock, Floats, float], float] = ca_ml,
    *,
    start: float | None = None,
    iterations: int = 8,
) -> tuple[float, turbo.Beliefs]:
    """Take turns at one turbo iteration and `refine(block, llr, delay)`, from `start` or else `nda_ml`.

    Returns the delay and the decoder's last beliefs.
    """
    check_aiding("ca", block.symbols, block.code)
    require_positive("iterations", iterations)
    assert block.code is not None
    delay, beliefs = nda_ml(block) if start is None else start, None
    for _ in range(iterations):
        beliefs = turbo.iterate(block.code, block.bit_llr(delay), beliefs)
        delay = refine(block, beliefs.coded_extrinsic, delay)
        if beliefs.settled:
            break
    assert beliefs is not None
    return delay, beliefs


def oerder_meyr(block: TimingBlock) -> float:
    """The phase of the squared output's symbol-rate line: -arg(sum of |x(t)|^2 exp(-2 pi j t)) / 2 pi."""
    power = (np.abs(block.filtered.outputs[0]) ** 2).reshape(-1, OVERSAMPLING).sum(axis=0)
    return float(-np.angle(np.fft.rfft(power)[1]) / (2 * np.pi))


def feedforward_ml(block: TimingBlock) -> float:
    """The low-SNR form of ML (Moeneclaey and de Jonghe): the delay whose samples have the most energy."""
    energy = np.array([np.sum(np.abs(block.filtered.at(delay)) ** 2) for delay in _GRID])
    best = int(np.argmax(energy))
    before, peak, after = energy.take([best - 1, best, best + 1], mode="wrap")
    return float(_GRID[best] + (after - before) / (2 * (2 * peak - before - after)) / OVERSAMPLING)


def _level_offsets(block: TimingBlock, llr: Floats | None) -> Floats:
    """The part of each level's log-probability that is free of the sample: (levels, I and Q parts)."""
    levels, bits = block.modulation.levels, block.modulation.bits
    if levels is None:
        raise UsageError(f"This estimator is for square QAM, not {block.modulation.name}. Use QPSK or a QAM.")
    offsets = -(levels[:, None] ** 2) / block.noise_variance
    if llr is None:
        return offsets
    if llr.shape != (block.filtered.count * bits,):
        raise UsageError(f"The LLRs have shape {llr.shape}. Give {block.filtered.count * bits} of them.")
    return offsets + log_priors(llr, bits // 2).T


def _log_likelihood(block: TimingBlock, delay: float, offsets: Floats) -> tuple[float, float, float]:
    assert block.modulation.levels is not None
    levels = block.modulation.levels * 2 / block.noise_variance
    sample, slope, bend = (block.filtered.at(delay, order).view(float) for order in range(3))
    metrics = offsets + levels[:, None] * sample
    best = metrics.max(axis=0)
    weights = np.exp(np.maximum(metrics - best, -200))
    total = weights.sum(axis=0)
    mean = levels @ weights / total
    variance = levels**2 @ weights / total - mean**2
    return float(np.sum(best + np.log(total))), float(mean @ slope), float(variance @ slope**2 + mean @ bend)


def _alternate(block: TimingBlock, detect: Callable[[Complexes], Complexes], delay: float) -> float:
    def derivatives(symbols: Complexes, delay: float) -> tuple[float, float]:
        slope, bend = (float(np.vdot(symbols, block.filtered.at(delay, order)).real) for order in (1, 2))
        return slope, bend

    for _ in range(_MOST_STEPS):
        delay, before = _newton(partial(derivatives, detect(block.filtered.at(delay))), delay), delay
        if abs(delay - before) < _TOLERANCE:
            break
    return delay


def _newton(derivatives: Callable[[float], tuple[float, float]], delay: float) -> float:
    """Climb to the nearest maximum. Where the curve is not concave, Newton's step would go downhill."""
    longest, previous = _LONGEST_STEP, 0.0
    for _ in range(_MOST_STEPS):
        slope, bend = derivatives(delay)
        if slope * previous < 0:
            longest /= 2
        step = min(max(-slope / bend, -longest), longest) if bend < 0 else float(np.sign(slope)) * longest
        delay, previous = delay + step, slope
        if abs(step) < _TOLERANCE:
            break
    return float(delay)
