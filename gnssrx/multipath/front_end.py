"""What all satellites share: the front end's filter, and how much scatter the place has.

All satellites pass the same filter and each has its own echoes. So the filter is fitted to all of them at
once, each weighted by the inverse of its own noise and scatter: the cleanest teach the most.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gnssrx.arrays import Complexes, Floats
from gnssrx.multipath.pulse import FrontEnd
from gnssrx.multipath.rays import MOST_RAYS, RayFitter, Rays, Scatter, misfit
from gnssrx.multipath.snapshots import Snapshots

_COEFFICIENT_VARIANCES = np.logspace(-8, -0.5, 16)  # from a filter without phase to one of a radian or so
_SCATTER_POWERS = np.logspace(-6.5, -1.25, 22)
# Surroundings as near as a yard's, or as far as a square's.
_PROFILES = tuple(Scatter(delay_m=delay_m) for delay_m in (12.0, 24.0, 48.0))
_FADING_HZ = (0.001, 0.005, 0.025, 0.25)  # from the ground, as a satellite rises, to a walk
_SCATTER_SPREAD = 0.5  # of the log of a satellite's scatter about the sky's, as the scale of Student's t
# More scatter than this is a wall's echo that was missed, and must not hide others.
_BUSY = Scatter(power=0.01, delay_m=12.0, fading_hz=0.005)
_SCATTER_LOG_ODDS = 4.0  # what the sky's scatter must gain to be believed
_MEDIAN_SQUARE = 0.2275  # of the real part of complex noise of unit variance
_FIRST_ROUNDS, _SINGLE_RAY_ROUNDS, _ROUNDS = 3, 2, 2


@dataclass(frozen=True, slots=True, eq=False)
class View:
    """One window of one track."""

    snapshots: Snapshots
    drift_sigma_m_s: float


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    fitter: RayFitter
    rays: Rays


@dataclass(frozen=True, slots=True, eq=False)
class Sky:
    front_end: FrontEnd
    scatter: Scatter = field(default_factory=Scatter)  # of a typical satellite

    def fit(self, view: View, most_rays: int = MOST_RAYS, background: Scatter | None = None) -> Fit:
        """Rays are chosen against a background, which is the sky's scatter unless another is given. Then they
        are fitted with the satellite's own."""
        background = background or replace(self.scatter, power=min(self.scatter.power, _BUSY.power))
        chosen = _fit(view, self.front_end, background, most_rays)
        if not background.power:
            return chosen
        # Scatter is measured on a fit that allowed for none. One that allowed for much lets the delays stray,
        # and their error would pass for more.
        bare = _refit(view, self.front_end, Scatter(), chosen.rays)
        if not self.scatter.power:
            return bare
        return _refit(view, self.front_end, _own_scatter(bare, self.scatter), chosen.rays)


def _fit(view: View, front_end: FrontEnd, scatter: Scatter, most_rays: int) -> Fit:
    pulse = view.snapshots.model.pulse(front_end)
    direct_m = -pulse.peak()[0]
    fitter = RayFitter(view.snapshots, pulse, scatter, direct_m, view.drift_sigma_m_s)
    return Fit(fitter, fitter.fit(direct_m, most_rays))


def _refit(view: View, front_end: FrontEnd, scatter: Scatter, rays: Rays) -> Fit:
    pulse = view.snapshots.model.pulse(front_end)
    fitter = RayFitter(view.snapshots, pulse, scatter, rays.delays_m[0], view.drift_sigma_m_s)
    return Fit(fitter, fitter.refine(rays.delays_m, rays.drift_m_s))


def first_front_end(views: Sequence[View]) -> FrontEnd:
    """From one ray each, and no scatter: until the pulse is roughly right, its misfit would pass for that.

    A satellite with an echo fits badly, and so counts for little.
    """
    means = [replace(view, snapshots=view.snapshots.mean_only()) for view in views]
    front_end = FrontEnd.for_taps(views[0].snapshots.model)
    for _ in range(_FIRST_ROUNDS):
        front_end = update_front_end(front_end, [_fit(view, front_end, Scatter(), 1) for view in means])
    return front_end


def shows_echo(view: View, front_end: FrontEnd) -> bool:
    return len(_fit(view, front_end, Scatter(), 2).rays.delays_m) > 1


def learn_sky(views: Sequence[View]) -> Sky:
    """First with one ray each, so that echoes count as scatter; then with as many as each satellite needs.

    Those are chosen as if the place were busy. Weak rays would soak up the scatter that is to be measured.
    """
    sky = Sky(first_front_end(views))
    means = [replace(view, snapshots=view.snapshots.mean_only()) for view in views]
    for used, most_rays in [(means, 1)] * _SINGLE_RAY_ROUNDS + [(views, MOST_RAYS)] * _ROUNDS:
        fits = [sky.fit(view, most_rays, _BUSY) for view in used]
        front_end = update_front_end(sky.front_end, fits)
        fits = [_refit(v, front_end, Scatter(), f.rays) for v, f in zip(used, fits, strict=True)]
        sky = Sky(front_end, estimate_scatter(fits))
    return sky


def _as_real(columns: Complexes) -> Floats:
    """Columns that complex coefficients multiply, for their real parts and then their imaginary parts."""
    return np.concatenate((columns, 1j * columns), axis=-1)


def filter_equations(fit: Fit) -> tuple[Floats, Floats, Floats]:
    """The information and score that one window gives the front end's coefficients, with its own rays
    solved out; and how its direct delay moves with each coefficient."""
    fitter, rays = fit.fitter, fit.rays
    change = np.tensordot(rays.gains, fitter.pulse.per_coefficient(rays.delays_m), 1)
    columns = _as_real(np.concatenate(rays.unexplained(fitter.whitened(change))))
    coupling = 2 * (np.concatenate(rays.jacobian).conj().T @ columns).real
    moves = -rays.covariance @ coupling
    information = 2 * (columns.conj().T @ columns).real + coupling.T @ moves
    score = 2 * (columns.conj().T @ rays.residuals.ravel()).real + moves.T @ fitter.score(rays)
    return information, score, moves[0]


def update_front_end(front_end: FrontEnd, fits: Sequence[Fit]) -> FrontEnd:
    """A Gauss-Newton step on the filter and all rays together. The evidence chooses how far it may stray."""
    equations = [[part / misfit(fit.rays) for part in filter_equations(fit)[:2]] for fit in fits]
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


def scatter_likelihood(fit: Fit, profile: Scatter, fadings_hz: Sequence[float]) -> Floats:
    """Its log, shaped (fading, power), from what the rays cannot explain.

    The direct ray's delay hides scatter that is in phase with it. What is in quadrature, and what changes
    with time, shows how much there is.
    """
    fitter, rays, snapshots = fit.fitter, fit.rays, fit.fitter.snapshots
    pulses, slopes = fitter.pulse.with_slope(rays.delays_m)
    outside = np.linalg.qr(pulses.T, "complete")[0][:, len(pulses) :].conj()
    values = (snapshots.slowest[0] - rays.drift_m_s * snapshots.slowest[1]) @ outside
    scatter = profile.taps(fitter.pulse, rays.delays_m[0]) @ outside

    def real(rows: Complexes) -> Floats:
        return np.concatenate((rows.real, rows.imag), axis=-1)

    # In real terms, the mean snapshot loses one more direction to the direct ray's delay.
    rows = real(np.concatenate((scatter, 1j * scatter)))
    moved = real(slopes[:1] * rays.gains[0, 0] @ outside)
    kept = np.linalg.qr(moved.T, "complete")[0][:, 1:]
    bins = np.arange(len(values))
    total = np.zeros((len(fadings_hz), len(_SCATTER_POWERS)))
    shares = np.array(
        [Scatter(fading_hz=fading_hz).share(bins, snapshots.bin_hz) for fading_hz in fadings_hz]
    )
    for part, seen, share in (
        (rows @ kept, real(values[:1]) @ kept, shares[:, :1]),
        (rows, real(values[1:]), shares[:, 1:]),
    ):
        variances, vectors = np.linalg.eigh(part.T @ part)
        shown = variances > max(1e-2 / fitter.power, 0)
        levels = fitter.power * share[:, None, :, None] * _SCATTER_POWERS[:, None, None] * variances[shown]
        squares = (seen @ vectors) ** 2
        # Other satellites' codes add an error in all directions alike, which is no scatter.
        squares = squares[:, shown] / max(np.median(squares) / _MEDIAN_SQUARE if squares.size else 1, 1)
        total += (squares * levels / (1 + levels) - np.log1p(levels) / 2).sum(axis=(2, 3))
    return total


def _spread(sky_powers: Floats) -> Floats:
    """The log of the prior on a satellite's scatter, shaped (the sky's power, its own)."""
    apart = np.log(_SCATTER_POWERS / sky_powers[:, None]) / _SCATTER_SPREAD
    weights = (1 + apart**2 / 4) ** -2.5
    return np.log(weights / weights.sum(axis=1, keepdims=True))


def estimate_scatter(fits: Sequence[Fit]) -> Scatter:
    """The likeliest scatter for the whole sky, with each satellite's own power integrated out."""
    own = np.array([[scatter_likelihood(fit, p, _FADING_HZ) for p in _PROFILES] for fit in fits])
    peak = own.max(axis=-1, keepdims=True)
    total = (np.log(np.exp(own - peak) @ np.exp(_spread(_SCATTER_POWERS)).T) + peak).sum(axis=0)
    profile, fading, power = np.unravel_index(total.argmax(), total.shape)
    is_there = total.max() - total[..., 0].max() > _SCATTER_LOG_ODDS
    return replace(
        _PROFILES[profile], power=float(_SCATTER_POWERS[power] * is_there), fading_hz=_FADING_HZ[fading]
    )


def _own_scatter(fit: Fit, sky: Scatter) -> Scatter:
    """The geometric mean of the posterior, for its power and its fading."""
    log_posterior = scatter_likelihood(fit, sky, _FADING_HZ) + _spread(np.array([sky.power]))
    log_posterior -= np.log(np.divide(_FADING_HZ, sky.fading_hz))[:, None] ** 2 / 2
    weights = np.exp(log_posterior - log_posterior.max())
    power, fading_hz = (
        math.exp(np.average(np.log(values), weights=weights.sum(axis=axis)))
        for axis, values in enumerate((_SCATTER_POWERS, np.array(_FADING_HZ)))
    )
    return replace(sky, power=power, fading_hz=fading_hz)
