"""Gray-mapped constellations, and turbo-coded blocks of their symbols. An LLR is positive for logic 0."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Literal, get_args

import numpy as np

from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.bounds.checks import require_positive
from gnssrx.errors import UsageError
from gnssrx.fec import turbo

__all__ = [
    "Aiding",
    "Constellation",
    "Frame",
    "bit_llr",
    "complex_noise",
    "constellation",
    "decoder_priors",
    "log_priors",
    "random_frame",
    "soft_symbols",
]

Aiding = Literal["da", "ca", "nda"]
"""Known symbols, symbols weighted by a decoder, or unknown symbols."""
AIDINGS: tuple[Aiding, ...] = get_args(Aiding)

_PSK_BITS = {"BPSK": 1, "8-PSK": 3}
_QAM_BITS = {"QPSK": 2, "16-QAM": 4, "64-QAM": 6, "256-QAM": 8}


@dataclass(frozen=True, slots=True, eq=False)
class Constellation:
    """Points of unit mean energy. A point's index, written in binary, is the bits that it carries."""

    name: str
    points: Complexes
    ambiguity_rad: float  # the least rotation that maps the points onto themselves
    levels: Floats | None  # of one axis of a square QAM, whose first bits set I and whose last bits set Q

    @property
    def bits(self) -> int:
        return len(self.points).bit_length() - 1


@dataclass(frozen=True, slots=True)
class Frame:
    """What was sent."""

    message: Ints
    labels: Ints  # indices into the constellation
    symbols: Complexes


@cache
def constellation(name: str) -> Constellation:
    """BPSK, QPSK, 8-PSK, 16-QAM, 64-QAM or 256-QAM."""
    for known, bits in (_PSK_BITS | _QAM_BITS).items():
        if str(name).upper().replace("-", "") != known.replace("-", ""):
            continue
        if known in _PSK_BITS:
            step = 2 * math.pi / 2**bits
            return Constellation(known, np.round(np.exp(1j * step * _gray_places(bits)), 15), step, None)
        levels = 2 ** (bits // 2) - 1 - 2.0 * _gray_places(bits // 2)
        levels /= np.sqrt(2 * np.mean(levels**2))
        return Constellation(known, (levels[:, None] + 1j * levels).ravel(), math.pi / 2, levels)
    raise UsageError(f"There is no constellation {name!r}. Choose from {', '.join(_PSK_BITS | _QAM_BITS)}.")


def check_aiding(aiding: str, symbols: Complexes | None, code: turbo.TurboCode | None) -> None:
    """Refuse an aiding that does not exist, or for which a block lacks the means."""
    if aiding not in AIDINGS:
        raise UsageError(f"There is no aiding {aiding!r}. Choose 'da', 'ca' or 'nda'.")
    if aiding == "da" and symbols is None:
        raise UsageError("A data-aided estimate needs the symbols. Put them in the block, or choose 'nda'.")
    if aiding == "ca" and code is None:
        raise UsageError("A code-aided estimate needs the code. Put it in the block, or choose 'nda'.")


def random_frame(modulation: Constellation, code: turbo.TurboCode, rng: np.random.Generator) -> Frame:
    """Draw a message, encode it and map it."""
    if len(code.sent) % modulation.bits:
        raise UsageError(f"The code's length must be a multiple of {modulation.bits} for {modulation.name}.")
    message = rng.integers(2, size=code.message_length)
    bits = turbo.encode(code, message).reshape(-1, modulation.bits)
    labels = bits @ (1 << np.arange(modulation.bits)[::-1])
    return Frame(message, labels, modulation.points[labels])


def variance_at(snr_db: float) -> float:
    """N0 for symbols of unit energy."""
    return 10 ** (-snr_db / 10)


def complex_noise(count: int, variance: float, rng: np.random.Generator) -> Complexes:
    """White circular Gaussian noise."""
    require_positive("noise_variance", variance)
    return rng.normal(0, math.sqrt(variance / 2), 2 * count).view(np.complex128)


def log_priors(llr: Floats, bits: int) -> Floats:
    """The log-probability of each label, up to a constant, from the LLRs of its bits: (symbols, 2^bits)."""
    return -llr.reshape(-1, bits) @ _label_bits(bits).T


def bit_llr(samples: Complexes, modulation: Constellation, noise_variance: float) -> Floats:
    """The exact LLR of each bit, from its symbol's sample alone."""
    if modulation.levels is None:
        weights = _weights(samples, modulation.points, noise_variance)
    else:
        axes = np.stack([samples.real, samples.imag], axis=-1).ravel()
        weights = _weights(axes, modulation.levels, noise_variance)
    bits = _label_bits(len(weights).bit_length() - 1).T
    return np.log(((1 - bits) @ weights) / (bits @ weights)).T.ravel()


def soft_symbols(
    samples: Complexes, modulation: Constellation, noise_variance: float, priors: Floats | None = None
) -> Complexes:
    """E[symbol | sample], given each symbol's `log_priors` if there are any."""
    weights = _weights(samples, modulation.points, noise_variance, priors)
    return (modulation.points.real @ weights + 1j * (modulation.points.imag @ weights)) / weights.sum(axis=0)


def decoder_priors(
    samples: Complexes,
    modulation: Constellation,
    noise_variance: float,
    code: turbo.TurboCode,
    iterations: int = 8,
) -> Floats:
    """Decode a block, and return what the other symbols say of each one, as `log_priors`."""
    beliefs = turbo.decode(code, bit_llr(samples, modulation, noise_variance), iterations)
    return log_priors(beliefs.coded_extrinsic, modulation.bits)


def _weights(
    samples: Complexes | Floats,
    points: Complexes | Floats,
    noise_variance: float,
    priors: Floats | None = None,
) -> Floats:
    """Each point's posterior, shaped (points, samples) and scaled so that the largest is 1."""
    require_positive("noise_variance", noise_variance)
    metrics = (2 * (points.conj()[:, None] * samples).real - np.abs(points[:, None]) ** 2) / noise_variance
    if priors is not None:
        metrics += priors.T
    return np.exp(np.maximum(metrics - metrics.max(axis=0), -200))


def _gray_places(bits: int) -> Ints:
    """Where each label stands in a row in which neighbours differ by one bit."""
    place = np.arange(2**bits)
    return np.argsort(place ^ (place >> 1))


@cache
def _label_bits(bits: int) -> Floats:
    return (np.arange(2**bits)[:, None] >> np.arange(bits)[::-1] & 1).astype(float)
