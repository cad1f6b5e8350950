"""Fisher information on phase and delay when the symbols are known (DA), unknown (NDA) or soft (CA).

A symbol is one of `points`, seen in complex noise of variance N0. `log_priors`, shaped (symbols, points),
holds a decoder's extrinsic beliefs up to a constant; None means equally likely points. Symbols are taken as
independent given their priors, as behind a long interleaver. Delays are in symbols, and the pulse is a raised
cosine. A Cramér-Rao bound is one over the information of a block.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gnssrx.arrays import Complexes, Floats
from gnssrx.bounds import pulse
from gnssrx.bounds.checks import require_positive
from gnssrx.errors import UsageError

__all__ = ["block_delay_information", "symbol_delay_information", "symbol_phase_information"]

# The trapezoid rule converges geometrically on these smooth integrands. Both are in noise deviations.
_NODE_SPACING = 0.6
_NODE_REACH = 5.5
_CERTAIN = 1 - 1e-7
_LARGEST_BATCH = 30_000


def symbol_phase_information(
    points: Complexes, noise_variance: float, log_priors: Floats | None = None, *, known: bool = False
) -> float:
    """The mean information of one symbol on the phase: E[(2 / N0 Im(y conj(E[s | y])))^2], in 1/rad².

    For `known` symbols it is 2 Es / N0.
    """
    priors = _probabilities(points, noise_variance, log_priors)
    full = 2 * np.mean(np.abs(points) ** 2) / noise_variance
    return float(full if known else full - _uncertainty(points, noise_variance, priors).phase_loss.mean())


def symbol_delay_information(
    points: Complexes,
    noise_variance: float,
    rolloff: float,
    log_priors: Floats | None = None,
    *,
    known: bool = False,
) -> float:
    """The mean information of one symbol on the delay, for any PSK or QAM (Nasr and others, 2016 and 2018).

        J = b Es / v - trace(M (S sum g'(n)^2 + v b I)) / v^2

    Here v = N0 / 2, b = -g''(0), S is the 2 x 2 second moment of a symbol's real and imaginary parts, and M
    their mean posterior covariance, which is 0 for `known` symbols. This corrects the papers' sign of g''(0),
    and keeps the cross term between neighbours that the later paper drops.
    """
    priors = _probabilities(points, noise_variance, log_priors)
    variance, curvature = noise_variance / 2, pulse.curvature(rolloff)
    moment = _outer(_plane(points)).mean(axis=0)
    full = curvature * np.trace(moment) / variance
    if known:
        return float(full)
    slope_moment = moment * np.sum(pulse.derivative_taps(rolloff, 1) ** 2) + variance * curvature * np.eye(2)
    unsure = _uncertainty(points, noise_variance, priors).covariance.mean(axis=0)
    return float(full - np.sum(unsure * slope_moment) / variance**2)


def block_delay_information(
    points: Complexes, noise_variance: float, rolloff: float, log_priors: Floats
) -> float:
    """The information of a cyclic block on its delay, given each symbol's priors (Bellili and others, 2017).

        I = sum over k of (b E|a[k]|^2 - m[k] . sum over l != k of g''(k - l) m[l]) / v
            - sum over k of trace(M[k] R[k]) / v^2

    m[k] is a symbol's prior mean, and R[k] the second moment of the matched filter's slope; the rest is as in
    `symbol_delay_information`. For square QAM this is their eq. 71 and 72 with two signs corrected. Priors
    of 0 and -inf give the DA information of that very sequence.
    """
    priors = _probabilities(points, noise_variance, log_priors)
    variance, curvature = noise_variance / 2, pulse.curvature(rolloff)
    slope, bend = (pulse.derivative_taps(rolloff, order, len(priors)) for order in (1, 2))
    bend[0] = 0
    mean = priors @ _plane(points)
    moment = np.tensordot(priors, _outer(_plane(points)), 1)
    slope_moment = (
        _cyclic_filter(slope**2, moment - _outer(mean))
        + _outer(_cyclic_filter(slope, mean))
        + variance * curvature * np.eye(2)
    )
    full = curvature * np.einsum("kii", moment).sum() - np.sum(mean * _cyclic_filter(bend, mean))
    unsure = _uncertainty(points, noise_variance, priors).covariance
    return float(full / variance - np.sum(unsure * slope_moment) / variance**2)


@dataclass(frozen=True, slots=True)
class _Uncertainty:
    """What stays unknown of each symbol after its own sample, averaged over that sample."""

    covariance: Floats  # (symbols, 2, 2)
    phase_loss: Floats  # DA information less this symbol's


def _uncertainty(points: Complexes, noise_variance: float, priors: Floats) -> _Uncertainty:
    nodes, mass = _quadrature(tuple(points), noise_variance)
    plane = _plane(points)
    covariance, phase_loss = np.zeros((len(priors), 2, 2)), np.zeros(len(priors))
    unsure = np.flatnonzero(priors.max(axis=1) < _CERTAIN)
    for rows in np.array_split(unsure, 1 + len(unsure) * len(nodes) // _LARGEST_BATCH):
        prior = priors[rows]
        root_density = np.sqrt(prior @ mass + 1e-300)
        # E[s | y] at each node, times the root of the node's probability.
        mean = (prior[:, None] * plane.T).reshape(-1, len(points)) @ mass
        mean = mean.reshape(len(rows), 2, len(nodes)) / root_density[:, None]
        covariance[rows] = np.tensordot(prior, _outer(plane), 1) - mean @ mean.transpose(0, 2, 1)
        score = nodes.imag * mean[:, 0] - nodes.real * mean[:, 1]
        kept = np.einsum("kn,kn->k", score, score) * (2 / noise_variance) ** 2
        phase_loss[rows] = 2 * prior @ np.abs(points) ** 2 / noise_variance - kept
    # Where nothing is lost, rounding must not put the bound below the DA bound.
    covariance[np.einsum("kii->k", covariance) < 1e-12] = 0
    return _Uncertainty(covariance, np.maximum(phase_loss, 0))


@lru_cache(maxsize=8)
def _quadrature(points: tuple[complex, ...], noise_variance: float) -> tuple[Complexes, Floats]:
    """The nodes of a square lattice that lie near a point, and each one's probability given each point."""
    centres = np.array(points)[:, None]
    spacing, reach = _NODE_SPACING * np.sqrt(noise_variance / 2), _NODE_REACH / _NODE_SPACING + 1
    side = np.arange(-int(reach), int(reach) + 1)
    square = (side + 1j * side[:, None]).ravel()
    nodes = spacing * np.unique(np.round(centres / spacing) + square[np.abs(square) <= reach])
    # Capped, because subnormal numbers are slow.
    mass = np.exp(-np.minimum(np.abs(nodes - centres) ** 2 / noise_variance, 200))
    return nodes, mass / mass.sum(axis=1, keepdims=True)


def _probabilities(points: Complexes, noise_variance: float, log_priors: Floats | None) -> Floats:
    require_positive("noise_variance", noise_variance)
    if log_priors is None:
        log_priors = np.zeros((1, len(points)))
    if log_priors.shape[1:] != (len(points),) or not np.isfinite(log_priors.max(axis=1)).all():
        raise UsageError(f"Give log_priors a row of {len(points)} log-probabilities for each symbol.")
    weights = np.exp(np.maximum(log_priors - log_priors.max(axis=1, keepdims=True), -200))
    return weights / weights.sum(axis=1, keepdims=True)


def _plane(points: Complexes) -> Floats:
    return np.stack([points.real, points.imag], axis=-1)


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None, :]


def _cyclic_filter(taps: Floats, values: Floats) -> Floats:
    return np.fft.irfft(np.fft.rfft(values.T) * np.fft.rfft(taps), len(taps)).T
