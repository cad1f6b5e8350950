"""Scatter: echoes too weak or too near to be fitted as rays, modelled as Gaussian noise in the taps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.multipath.pulse import Pulse
from gnssrx.multipath.stretches import LONGEST_STRETCH_S, SIGNIFICANT_SIGMAS

if TYPE_CHECKING:
    from gnssrx.multipath.rays import RayFit

_POWER_SPREAD = 0.5  # Prior: of the log of a satellite's scatter about the sky's, as the scale of Student's t
STUDENT_FREEDOM = 4  # the usual choice for a prior with heavy tails and a finite variance
_DELAY_SPREAD = 0.8  # Prior: the rest is log-normal in delay, and this is the sigma of the logarithm
_QUADRATURE_SIGMAS = np.linspace(-2.5, 2.5, 17)
_DELAY_WEIGHTS = np.exp(-(_QUADRATURE_SIGMAS**2) / 2) / np.exp(-(_QUADRATURE_SIGMAS**2) / 2).sum()
# The hypotheses that the likelihood chooses from. Near, strong scatter looks much like far, weak scatter, so
# the grids must be fine: median delays lie half a sigma apart, about the usual echo's.
_MEDIAN_DELAYS_M = SURROUNDINGS.echo_delay_m * np.exp(_DELAY_SPREAD / 2 * np.arange(-3, 3))
_POWERS = np.logspace(-6.5, -1.25, 22)  # from none that any track shows, to a quarter of the direct amplitude
_FADINGS_HZ = np.logspace(-3, 0, 7)  # from steady over the longest stretch, to the fastest that blocks follow
_MEDIAN_SQUARE = NormalDist().inv_cdf(0.75) ** 2 / 2  # of the real part of complex noise of unit variance


@dataclass(frozen=True, slots=True)
class Scatter:
    power: float = 0.0  # against the direct ray's
    delay_m: float = SURROUNDINGS.echo_delay_m  # the median, behind the direct ray
    fading_hz: float = 1 / LONGEST_STRETCH_S  # where its spectrum has fallen to a half

    def share(self, bins: Ints, bin_hz: float) -> Floats:
        """The share of its power in each snapshot: a Lorentzian, integrated over each frequency bin."""
        low, high = (np.maximum(bins + side, 0) * bin_hz / self.fading_hz for side in (-0.5, 0.5))
        return (np.arctan(high) - np.arctan(low)) / (np.pi / 2)

    def taps(self, pulse: Pulse, direct_m: float) -> Complexes:
        """Rows whose outer products add up to the covariance of scatter of unit power."""
        delays_m = np.append(
            self.delay_m * np.exp(_DELAY_SPREAD * _QUADRATURE_SIGMAS), SURROUNDINGS.ground_delay_m
        )
        rows = pulse.at(direct_m + delays_m)
        return (
            rows
            * np.sqrt(np.append((1 - SURROUNDINGS.ground_share) * _DELAY_WEIGHTS, SURROUNDINGS.ground_share))[
                :, None
            ]
        )


# Prior: a cluttered place has scatter of -20 dB, near the antenna. More is a wall's echo that was missed.
STRONGEST_SCATTER = Scatter(power=0.01, delay_m=SURROUNDINGS.echo_delay_m * math.exp(-_DELAY_SPREAD))


def _log_likelihood(fit: "RayFit", medians_m: Floats) -> Floats:
    """Of the scatter, shaped (median delay, fading, power), from what the rays cannot explain.

    The direct ray's delay hides scatter that is in phase with that ray. The part in quadrature, and the part
    that changes with time, show how much there is.
    """
    fitter, snapshots = fit.fitter, fit.fitter.snapshots
    pulses, slopes = fitter.pulse.with_slope(fit.delays_m)
    outside = np.linalg.qr(pulses.T, "complete")[0][:, len(pulses) :].conj()
    values = (snapshots.slowest[0] - fit.drift_m_s * snapshots.slowest[1]) @ outside

    def real(rows: Complexes) -> Floats:
        return np.concatenate((rows.real, rows.imag), axis=-1)

    # In real terms, the mean snapshot loses one more direction to the direct ray's delay.
    kept = np.linalg.qr(real(slopes[:1] * fit.gains[0, 0] @ outside).T, "complete")[0][:, 1:]
    bins = np.arange(len(values))
    shares = np.array([Scatter(fading_hz=hz).share(bins, snapshots.bin_hz) for hz in _FADINGS_HZ])
    total = np.zeros((len(medians_m), len(_FADINGS_HZ), len(_POWERS)))
    for median_m, of_median in zip(medians_m, total, strict=True):
        scatter = Scatter(delay_m=median_m).taps(fitter.pulse, fit.delays_m[0]) @ outside
        rows = real(np.concatenate((scatter, 1j * scatter)))
        for part, seen, share in (
            (rows @ kept, real(values[:1]) @ kept, shares[:, :1]),
            (rows, real(values[1:]), shares[:, 1:]),
        ):
            variances, vectors = np.linalg.eigh(part.T @ part)
            shown = variances > 1e-2 / fitter.power  # elsewhere, no scatter rises above the noise
            levels = fitter.power * share[:, None, :, None] * _POWERS[:, None, None] * variances[shown]
            squares = (seen @ vectors) ** 2
            # Other satellites' codes add an error in all directions alike, which is no scatter.
            squares = squares[:, shown] / max(np.median(squares) / _MEDIAN_SQUARE if squares.size else 1, 1)
            of_median += (squares * levels / (1 + levels) - np.log1p(levels) / 2).sum(axis=(2, 3))
    return total


def _power_prior(sky_powers: Floats) -> Floats:
    """The probability of a satellite's scatter power, shaped (the sky's power, the satellite's)."""
    apart = np.log(_POWERS / sky_powers[:, None]) / _POWER_SPREAD
    weights = (1 + apart**2 / STUDENT_FREEDOM) ** (-(STUDENT_FREEDOM + 1) / 2)
    return weights / weights.sum(axis=1, keepdims=True)


def sky_scatter(fits: Sequence["RayFit"]) -> Scatter:
    """The likeliest scatter of a typical satellite, with each satellite's own power integrated out."""
    own = np.array([_log_likelihood(fit, _MEDIAN_DELAYS_M) for fit in fits])
    peak = own.max(axis=-1, keepdims=True)
    total = (np.log(np.exp(own - peak) @ _power_prior(_POWERS).T) + peak).sum(axis=0)
    delay, fading, power = np.unravel_index(total.argmax(), total.shape)
    is_there = total.max() - total[..., 0].max() > SIGNIFICANT_SIGMAS**2 / 2
    return Scatter(float(_POWERS[power] * is_there), float(_MEDIAN_DELAYS_M[delay]), _FADINGS_HZ.item(fading))


def satellite_scatter(fit: "RayFit", sky: Scatter) -> Scatter:
    """One satellite's power and fading, as the geometric means of their posterior about the sky's."""
    log_posterior = _log_likelihood(fit, np.array([sky.delay_m]))[0]
    log_posterior += np.log(_power_prior(np.array([sky.power])))
    log_posterior -= np.log(_FADINGS_HZ / sky.fading_hz)[:, None] ** 2 / 2
    weights = np.exp(log_posterior - log_posterior.max())
    power, fading_hz = (
        math.exp(np.average(np.log(values), weights=weights.sum(axis=axis)))
        for axis, values in enumerate((_POWERS, _FADINGS_HZ))
    )
    return replace(sky, power=power, fading_hz=fading_hz)
