"""Learns the front end's filter from the satellites, and finds how much it delays each signal.

All satellites pass the same filter and each has its own echoes. So the filter is fitted to all of them at
once, each weighted by the inverse of its own noise and scatter.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.multipath.pulse import FrontEnd, TapModel
from gnssrx.multipath.rays import RayFit, unexplained
from gnssrx.multipath.stretches import SIGNIFICANT_SIGMAS
from gnssrx.signals import SIGNALS, Satellite
from gnssrx.signals.response import Response
from gnssrx.tracking.record import Track

_COEFFICIENT_VARIANCES = np.logspace(-8, -0.5, 16)  # from a filter without phase to one of a radian or so


def filter_equations(fit: RayFit) -> tuple[Floats, Floats, Floats]:
    """One stretch's information and score for the filter's coefficients, with its own rays solved out.

    The third result is how its direct delay moves with each coefficient. Real parts come before imaginary.
    """
    change = np.tensordot(fit.gains, fit.fitter.pulse.per_coefficient(fit.delays_m), 1)
    columns = np.concatenate(unexplained(fit.spanned, fit.fitter.whitened(change)))
    columns = np.concatenate((columns, 1j * columns), axis=-1)
    coupling = 2 * (np.concatenate(fit.jacobian).conj().T @ columns).real
    moves = -fit.covariance @ coupling
    information = 2 * (columns.conj().T @ columns).real + coupling.T @ moves
    score = 2 * (columns.conj().T @ fit.residuals.ravel()).real + moves.T @ fit.fitter.score(fit)
    return information, score, moves[0]


def update_front_end(front_end: FrontEnd, fits: Sequence[RayFit]) -> FrontEnd:
    """A Gauss-Newton step on the filter and all rays together. The evidence chooses the prior's variance."""
    equations = [[part / fit.misfit for part in filter_equations(fit)[:2]] for fit in fits]
    information, score = (sum(parts) for parts in zip(*equations, strict=True))
    now = np.concatenate((front_end.coefficients.real, front_end.coefficients.imag))
    scale = np.sqrt(np.tile(front_end.prior_shape, 2))
    strengths, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    pulls = vectors.T @ (scale * (score + information @ now))
    precisions = np.maximum(strengths, 0) + 1 / _COEFFICIENT_VARIANCES[:, None]
    evidence = (pulls**2 / precisions - np.log(precisions * _COEFFICIENT_VARIANCES[:, None])).sum(axis=1)
    precision, vectors = precisions[evidence.argmax()], vectors * scale[:, None]
    real, imag = np.split(vectors @ (pulls / precision), 2)
    return replace(front_end, coefficients=real + 1j * imag, covariance=vectors / precision @ vectors.T)


def group_delays_m(
    front_end: FrontEnd, tracks: Sequence[Track]
) -> tuple[dict[str, float], dict[Track, float]]:
    """The filter's delay of each signal and of each track, against the first signal's.

    A filter delays some frequencies more than others, and BOC has its power elsewhere than BPSK. A signal's
    delay counts only if it is significant. Its tracks still differ, by their Dopplers.
    """

    @cache
    def delay_and_gradient(response: Response, satellite: Satellite, doppler_hz: float) -> Floats:
        return np.append(*TapModel(response, satellite, np.zeros(1), doppler_hz).pulse(front_end).peak())

    peaks: dict[str, dict[Track, Floats]] = {}
    for track in tracks:
        middle = len(track.record) // 2
        doppler_hz = round(float(track.record[middle : middle + 1]["replica_doppler_hz"][0]), -3)
        peak = delay_and_gradient(track.response, track.satellite, doppler_hz)
        peaks.setdefault(track.signal.name, {})[track] = peak
    means = {name: np.mean([*by_track.values()], axis=0) for name, by_track in peaks.items()}
    first = means[next(name for name in (*SIGNALS, *means) if name in means)]
    by_signal_m, by_track_m = {}, dict[Track, float]()
    for name, by_track in peaks.items():
        delay_m, gradient = float(means[name][0] - first[0]), means[name][1:] - first[1:]
        is_significant = delay_m**2 > SIGNIFICANT_SIGMAS**2 * (gradient @ front_end.covariance @ gradient)
        by_signal_m[name] = delay_m * bool(is_significant)
        against_m = (first if is_significant else means[name])[0]
        by_track_m |= {track: float(peak[0] - against_m) for track, peak in by_track.items()}
    return by_signal_m, by_track_m
