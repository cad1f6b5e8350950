"""The S-PLL of Yang and Geller as a receiver: tuned from the model, and coupled to a turbo decoder.

    y[k] = s[k] exp(j phase[k]) + noise,    phase[k] = phase[k-1] + drift + step

The loop itself is `gnssrx.smoothing.pll.smooth_phase`. The bounds are `gnssrx.bounds.random_walk` of the
information in `gnssrx.bounds.soft_symbols`.
"""

import math
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Complexes, Floats
from gnssrx.bounds.checks import require_not_negative, require_positive
from gnssrx.bounds.random_walk import steady_online_bound
from gnssrx.bounds.soft_symbols import symbol_phase_information
from gnssrx.errors import UsageError
from gnssrx.fec import turbo
from gnssrx.kernels.jit import kernel
from gnssrx.smoothing.pll import UnknownSymbols, smooth_phase
from gnssrx.studies.modulation import Aiding, Constellation, bit_llr, check_aiding, log_priors

__all__ = ["PhaseBlock", "PhaseEstimate", "estimate_phase"]

_SYMBOLS_TO_TUNE_ON = 32


@dataclass(frozen=True, slots=True)
class PhaseBlock:
    """All that a phase estimator may use. The phase starts near 0, which settles its ambiguity."""

    samples: Complexes
    modulation: Constellation
    noise_variance: float  # N0, for symbols of unit energy
    step_variance: float  # rad²
    start_variance: float  # of the first phase, in rad²
    code: turbo.TurboCode | None = None  # for code-aided estimators
    symbols: Complexes | None = None  # for data-aided estimators

    def __post_init__(self) -> None:
        require_positive("noise_variance", self.noise_variance)
        require_not_negative("step_variance", self.step_variance)
        require_not_negative("start_variance", self.start_variance)
        if self.symbols is not None and self.symbols.shape != self.samples.shape:
            raise UsageError(f"The symbols have shape {self.symbols.shape}. Give one for each sample.")


@dataclass(frozen=True, slots=True)
class PhaseEstimate:
    phase_rad: Floats
    beliefs: turbo.Beliefs | None  # the decoder's last word, if it took part


def estimate_phase(
    block: PhaseBlock,
    aiding: Aiding,
    *,
    offline: bool = True,
    drift_sigma_rad: float = 0.0,
    iterations: int = 8,
) -> PhaseEstimate:
    """The phase at each symbol: by the S-PLL (`offline`), or by its first forward pass alone.

    The gains are the Kalman filter's, for the information that this aiding has. With no `drift_sigma_rad` the
    loops are of first order, as in the paper; with it, they also learn a drift of about that size a symbol.
    "ca" starts as "nda", and runs the loops again after each of at most `iterations` turbo iterations.
    """
    check_aiding(aiding, block.symbols, block.code)
    require_not_negative("drift_sigma_rad", drift_sigma_rad)
    require_positive("iterations", iterations)
    phase = _run_loops(block, aiding == "da", None, offline, drift_sigma_rad)
    # A slip in an early pass turns the whole block. The known start gives that away, but a decoder that has
    # found its codeword knows better.
    ambiguity_rad = block.modulation.ambiguity_rad if offline and aiding != "da" else 2 * math.pi
    phase = _turned_to_zero(phase, ambiguity_rad)
    beliefs = None
    if aiding == "ca" and block.code is not None:
        for _ in range(iterations):
            llr = bit_llr(block.samples * np.exp(-1j * phase), block.modulation, block.noise_variance)
            beliefs = turbo.iterate(block.code, llr, beliefs)
            priors = log_priors(beliefs.coded_extrinsic, block.modulation.bits)
            phase = _run_loops(block, False, priors, offline, drift_sigma_rad)
            if beliefs.settled:
                break
            phase = _turned_to_zero(phase, ambiguity_rad)
    return PhaseEstimate(phase, beliefs)


def _turned_to_zero(phase_rad: Floats, ambiguity_rad: float) -> Floats:
    return phase_rad - ambiguity_rad * round(phase_rad[0] / ambiguity_rad)


def _run_loops(
    block: PhaseBlock, known: bool, priors: Floats | None, offline: bool, drift_sigma_rad: float
) -> Floats:
    points, samples, symbols = block.modulation.points, block.samples, None
    if known and block.symbols is not None:
        samples = samples * block.symbols.conj()
    else:
        symbols = UnknownSymbols(points, block.noise_variance, priors, block.modulation.ambiguity_rad)
    some_priors = None if priors is None else priors[:: math.ceil(len(priors) / _SYMBOLS_TO_TUNE_ON)]
    information = max(symbol_phase_information(points, block.noise_variance, some_priors, known=known), 1e-12)
    # A Kalman step is the error's covariance times the score, and the score is 2 / N0 times the loop's error.
    start = float(block.start_variance), drift_sigma_rad**2
    covariances = _riccati(information, block.step_variance, *start, len(samples))
    phase = smooth_phase(
        samples,
        [steady_online_bound(information, block.step_variance) * 2 / block.noise_variance],
        symbols=symbols,
        passes=3 if offline else 1,
        pull_in_gains=covariances * 2 / block.noise_variance,
    )
    return phase.smoothed_rad if offline else phase.forward_rad


@kernel
def _riccati(information: float, step_variance: float, phase: float, drift: float, count: int) -> Floats:
    """From the starting variances: each symbol's phase variance, and its covariance with the drift."""
    cross, covariances = 0.0, np.empty((count, 2))
    for k in range(count):
        kept = 1 / (1 + information * phase)
        drift -= information * kept * cross**2
        phase, cross = phase * kept, cross * kept
        covariances[k, 0], covariances[k, 1] = phase, cross
        phase, cross = phase + 2 * cross + drift + step_variance, cross + drift
    return covariances
