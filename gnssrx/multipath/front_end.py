"""Learns the front end's filter from the satellites, in turn with their rays and the sky's scatter.

All satellites pass the same filter and each has its own echoes. So the filter is fitted to all of them at
once, each weighted by the inverse of its own noise and scatter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from operator import itemgetter
from typing import Self

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.multipath.pulse import FrontEnd, Pulse, TapModel
from gnssrx.multipath.rays import MOST_RAYS, RayFit, RayFitter, unexplained
from gnssrx.multipath.scatter import STRONGEST_SCATTER, Scatter, satellite_scatter, sky_scatter
from gnssrx.multipath.snapshots import Snapshots
from gnssrx.multipath.stretches import SIGNIFICANT_SIGMAS
from gnssrx.signals import SIGNALS, Satellite
from gnssrx.signals.response import Response
from gnssrx.tracking.record import Track

_COEFFICIENT_VARIANCES = np.logspace(-8, -0.5, 16)  # from a filter without phase to one of a radian or so
# Gauss-Newton steps on the filter: from no phase at all, and then in each later phase. More cost time.
_ROUGH_STEPS, _LATER_STEPS = 4, 2


@dataclass(frozen=True, slots=True, eq=False)
class SharedModel:
    """What all satellites of a band have in common."""

    front_end: FrontEnd
    drift_sigma_m_s: float  # of code against carrier, from the ionosphere and the tuner
    scatter: Scatter = field(default_factory=Scatter)  # of a typical satellite

    @classmethod
    def rough(cls, stretches: Sequence[Snapshots], drift_sigma_m_s: float) -> Self:
        """From one ray each, and no scatter: until the pulse is roughly right, its misfit looks like scatter.

        A satellite with an echo fits badly, and so counts for little.
        """
        model = cls(FrontEnd.for_taps(stretches[0].model), drift_sigma_m_s)
        for _ in range(_ROUGH_STEPS):
            fits = [model.fit(snapshots.mean_only(), most_rays=1) for snapshots in stretches]
            model = replace(model, front_end=_update_front_end(model.front_end, fits))
        return model

    def improved(self, stretches: Sequence[Snapshots]) -> Self:
        """First with one ray each, so that echoes count as scatter; then with as many rays as each needs.

        The rays are chosen against the strongest scatter. Weak ones would absorb what is to be measured.
        """
        model, means = self, [snapshots.mean_only() for snapshots in stretches]
        for used, most_rays in [(means, 1)] * _LATER_STEPS + [(stretches, MOST_RAYS)] * _LATER_STEPS:
            fits = [model.fit(snapshots, most_rays, STRONGEST_SCATTER) for snapshots in used]
            model = replace(model, front_end=_update_front_end(model.front_end, fits))
            model = replace(model, scatter=sky_scatter([model._refit(fit, Scatter()) for fit in fits]))
        return model

    def fit(
        self, snapshots: Snapshots, most_rays: int = MOST_RAYS, background: Scatter | None = None
    ) -> RayFit:
        """Chooses rays against a background, by default the sky's scatter, and fits them with their own."""
        background = background or replace(
            self.scatter, power=min(self.scatter.power, STRONGEST_SCATTER.power)
        )
        pulse = snapshots.model.pulse(self.front_end)
        direct_m = -pulse.peak()[0]
        chosen = RayFitter(snapshots, pulse, background, direct_m, self.drift_sigma_m_s).fit(
            direct_m, most_rays
        )
        if not background.power:
            return chosen
        # Scatter is measured on a fit that allowed for none. A fit that allowed for much lets the delays
        # stray, and their error would look like more scatter.
        bare = self._refit(chosen, Scatter())
        return self._refit(chosen, satellite_scatter(bare, self.scatter)) if self.scatter.power else bare

    def _refit(self, fit: RayFit, scatter: Scatter) -> RayFit:
        snapshots = fit.fitter.snapshots
        pulse = snapshots.model.pulse(self.front_end)
        fitter = RayFitter(snapshots, pulse, scatter, fit.delays_m[0], self.drift_sigma_m_s)
        return fitter.refine(fit.delays_m, fit.drift_m_s)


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


def _gain_and_delay(pulse: Pulse) -> Floats:
    """How a pulse's gain, phase and delay change with the real and imaginary parts of the coefficients.

    The rays can make up for these three, so only the prior would set them. Behind a filter with much phase it
    would move them further than a linear step holds, and the misfit would look like scatter. They are held.
    """
    model = pulse.model
    gain, slope = model.spectrum @ pulse.basis, (1j * model.spectrum * model.rad_per_m) @ pulse.basis
    rows = np.array([gain, 1j * gain, slope / model.rms_rad_per_m])
    return np.concatenate((rows.real, -rows.imag), axis=1)


def _update_front_end(front_end: FrontEnd, fits: Sequence[RayFit]) -> FrontEnd:
    """A Gauss-Newton step on the filter and all rays together. The evidence chooses the prior."""
    equations = [[part / fit.misfit for part in filter_equations(fit)[:2]] for fit in fits]
    information, score = (sum(parts) for parts in zip(*equations, strict=True))
    now = np.concatenate((front_end.coefficients.real, front_end.coefficients.imag))
    held, choices = _gain_and_delay(fits[0].fitter.pulse), []
    for shape in front_end.prior_shapes:
        scale = np.sqrt(np.tile(shape, 2))
        free = scale[:, None] * np.linalg.svd(held * scale)[2][len(held) :].T
        strengths, vectors = np.linalg.eigh(free.T @ information @ free)
        vectors = free @ vectors
        pulls = vectors.T @ (score + information @ now)
        precisions = np.maximum(strengths, 0) + 1 / _COEFFICIENT_VARIANCES[:, None]
        evidence = (pulls**2 / precisions - np.log(precisions * _COEFFICIENT_VARIANCES[:, None])).sum(axis=1)
        choices.append((evidence.max(), precisions[evidence.argmax()], vectors, pulls))
    _, precision, vectors, pulls = max(choices, key=itemgetter(0))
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
        doppler_hz = round(float(track.record[middle : middle + 1]["replica_doppler_hz"][0]), -2)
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
