"""A sum of rays fitted to a stretch's snapshots, by SAGE (Fessler and Hero 1994; Fleury 1999).

Delays hold for the whole stretch, and gains are free in each snapshot. The fit treats scatter as coloured
noise, so it gives less weight to the lags where scatter lies, and its sigma counts what is left.
"""

import math
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Complexes, Floats
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.multipath.pulse import Pulse
from gnssrx.multipath.scatter import STUDENT_FREEDOM, Scatter
from gnssrx.multipath.snapshots import Snapshots
from gnssrx.multipath.stretches import FALSE_ALARM

MOST_RAYS = 4  # each has three unknowns, and the narrowest band has 11 taps
_WEAKEST_ECHO = 10 ** (-25 / 10)  # a weaker one is left to the scatter
_NEAREST_RAD = 0.3  # at the rms bandwidth. Nearer pulses correlate by over 95%, and count as one ray.
_LEAST_DIRECT = 0.25  # of the whole signal's power: what an equal echo in phase leaves to the direct ray
_MOST_DIRECT_SWING = 0.2  # Prior: a direct ray whose amplitude varies by more than this share is shadowed
# Residual power above which the rays have changed along a stretch: against the noise, and against the signal.
# Found by trial. Lower values halve more stretches, and higher ones keep poorer fits.
_WORST_MISFIT, _HARMLESS_MISFIT = 12.0, 1e-3
_MOST_UNEXPLAINED = 0.15  # of the power, by one ray: a filter whose phase is unknown leaves a third of this
_MOST_STEPS = 25  # bounds the time of a fit that does not settle
_SETTLED_LOG_ODDS = 0.01  # a step that gains less moves the delays by under 0.15 sigma


@dataclass(frozen=True, slots=True, eq=False)
class RayFit:
    """Rays at some delays. Residuals and Jacobian have the gains solved out, and the scatter whitened."""

    fitter: "RayFitter"
    delays_m: Floats  # the direct ray first
    drift_m_s: float
    gains: Complexes  # (snapshot, ray)
    cost: float  # minus the log of the posterior
    residuals: Complexes  # (snapshot, tap and then ray): the last are the gains against their prior
    jacobian: Complexes  # the same, for each delay and then the drift: what the model gains by each
    spanned: Complexes  # (snapshot, tap and then ray, ray): an orthonormal basis of what the gains can fit
    information: Floats  # Fisher's, on the delays and the drift, with their priors
    direct_noise: float  # the variance of the direct ray's gain, given the delays, over its power

    @property
    def covariance(self) -> Floats:
        return np.linalg.inv(self.information)

    @property
    def powers(self) -> Floats:
        """Of each ray, against the direct one."""
        power = (np.abs(self.gains) ** 2).sum(axis=0)
        return power / power[0]

    @property
    def has_echo(self) -> bool:
        return len(self.delays_m) > 1

    @property
    def is_steady(self) -> bool:
        """Whether the direct ray is there throughout."""
        amplitude = np.abs(self.fitter.snapshots.over_time(self.gains[:, 0]))
        return bool(amplitude.std() < _MOST_DIRECT_SWING * amplitude.mean())

    @property
    def misfit(self) -> float:
        """The residuals' power over the model's, in all snapshots or in the mean one; at least 1."""
        taps = self.residuals.shape[1] - len(self.delays_m)
        power = (np.abs(self.residuals) ** 2).sum(axis=1) / max(taps - 1.5 * len(self.delays_m), 1)
        return max(float(power[0]), float(power.mean()), 1.0)

    def explains(self, snr: float) -> bool:
        """Whether these rays fit throughout. A signal of high `snr` shows even the pulse's own errors."""
        return self.misfit < max(_WORST_MISFIT, _HARMLESS_MISFIT * snr / len(self.fitter.pulse.model.lags_m))


def unexplained(spanned: Complexes, vectors: Complexes) -> Complexes:
    """What no choice of gains can fit, of vectors shaped (snapshot, tap, any)."""
    taps = vectors.shape[1]
    left = -spanned @ (spanned[:, :taps].conj().swapaxes(1, 2) @ vectors)
    left[:, :taps] += vectors
    return left


class RayFitter:
    """The likelihood of one stretch, for a given pulse and scatter."""

    def __init__(
        self, snapshots: Snapshots, pulse: Pulse, scatter: Scatter, direct_m: float, drift_sigma_m_s: float
    ) -> None:
        self.snapshots, self.pulse, self.scatter = snapshots, pulse, scatter
        self._drift_sigma_m_s = drift_sigma_m_s
        self.nearest_m = _NEAREST_RAD / pulse.model.rms_rad_per_m
        # Noise, searched over all the delays that can be told apart, seldom gains more than this.
        self._least_log_odds = math.log(max(pulse.model.lags_m[-1] / self.nearest_m, 1) / FALSE_ALARM)
        direct = pulse.at(np.array([direct_m]))[0]
        self.power = float(
            (np.abs(snapshots.values @ direct.conj()) ** 2).sum() / np.vdot(direct, direct).real ** 2
        )
        # In the eigenvectors of the scatter's covariance, whitening is a weight for each snapshot and tap.
        rows = scatter.taps(pulse, direct_m)
        variances, vectors = np.linalg.eigh(rows.T @ rows.conj())
        self._rotation = vectors.conj()
        level = scatter.power * self.power * scatter.share(snapshots.bins, snapshots.bin_hz)
        self._weights = (1 + np.outer(level, np.maximum(variances, 0))) ** -0.5
        self._values = snapshots.values @ self._rotation * self._weights
        self._per_drift = snapshots.per_drift @ self._rotation * self._weights

    def whitened(self, rows: Complexes) -> Complexes:
        """Rows of taps with the scatter whitened, as columns for each snapshot."""
        return self._weights[:, :, None] * (rows @ self._rotation).swapaxes(-1, -2)

    def evaluate(self, delays_m: Floats, drift_m_s: float) -> RayFit:
        """The gains are linear, so they are solved exactly (variable projection)."""
        pulses, slopes = (self.whitened(rows) for rows in self.pulse.with_slope(delays_m))
        snapshot_count, taps, ray_count = pulses.shape
        prior = np.diag(np.minimum(np.arange(ray_count), 1) / math.sqrt(SURROUNDINGS.echo_power * self.power))
        design = np.concatenate((pulses, np.broadcast_to(prior, (snapshot_count, *prior.shape))), axis=1)
        spanned, triangle = np.linalg.qr(design)
        values = (self._values - drift_m_s * self._per_drift)[:, :, None]
        inverse = np.linalg.inv(triangle)
        gains = (inverse @ (spanned[:, :taps].conj().swapaxes(1, 2) @ values))[:, :, 0]
        columns = np.concatenate((values, slopes * gains[:, None], self._per_drift[:, :, None]), axis=2)
        left = unexplained(spanned, columns)
        residuals, jacobian = left[:, :, 0], left[:, :, 1:]

        flat = jacobian.reshape(-1, ray_count + 1)
        span_m = float(np.ptp(self.pulse.model.lags_m))
        # Student's t lets a disturbed ionosphere drift far more than the usual.
        drift_m2_s2 = self._drift_variance(drift_m_s)
        priors = 1 / np.append(np.full(ray_count, span_m**2), drift_m2_s2)
        information = 2 * (flat.conj().T @ flat).real + np.diag(priors)
        cost = float(np.vdot(residuals, residuals).real) + (STUDENT_FREEDOM + 1) / 2 * math.log(drift_m2_s2)
        direct_noise = (np.abs(inverse[:, 0]) ** 2).sum() / (np.abs(gains[:, 0]) ** 2).sum()
        return RayFit(
            self, delays_m, drift_m_s, gains, cost, residuals, jacobian, spanned, information, direct_noise
        )

    def _drift_variance(self, drift_m_s: float) -> float:
        return (STUDENT_FREEDOM * self._drift_sigma_m_s**2 + drift_m_s**2) / (STUDENT_FREEDOM + 1)

    def score(self, rays: RayFit) -> Floats:
        """The gradient of the log posterior in the delays and the drift."""
        score = 2 * np.einsum("stp,st->p", rays.jacobian.conj(), rays.residuals).real
        score[-1] -= rays.drift_m_s / self._drift_variance(rays.drift_m_s)
        return score

    def refine(self, delays_m: Floats, drift_m_s: float = 0.0) -> RayFit:
        """All delays together, by damped Gauss-Newton steps: moved singly, near rays take hundreds."""
        rays, damping = self.evaluate(delays_m, drift_m_s), 1e-6
        for _ in range(_MOST_STEPS):
            score = self.score(rays)
            step = np.linalg.solve(rays.information + damping * np.diag(np.diag(rays.information)), score)
            if step @ score / 2 < _SETTLED_LOG_ODDS:
                break
            trial = self.evaluate(self._kept_apart(rays.delays_m + step[:-1]), rays.drift_m_s + step[-1])
            if trial.cost >= rays.cost or not self._has_direct_ray(trial):
                damping = max(30 * damping, 1e-3)
                continue
            has_stalled = rays.cost - trial.cost < _SETTLED_LOG_ODDS
            rays, damping = trial, damping / 10
            if has_stalled:
                break
        return rays

    def _kept_apart(self, delays_m: Floats) -> Floats:
        lags_m, gaps_m = self.pulse.model.lags_m, self.nearest_m * np.arange(len(delays_m))
        return np.maximum.accumulate(np.sort(np.clip(delays_m, lags_m[0], lags_m[-1])) - gaps_m) + gaps_m

    def candidates(self, rays: RayFit) -> list[float]:
        """SAGE's step for a new ray: with the others taken out, the delays that best explain the rest.

        The others may move a little to make room, since a near echo has pulled them towards itself.
        """
        delays_m = np.arange(
            rays.delays_m[0] + self.nearest_m, self.pulse.model.lags_m[-1], self.nearest_m / 2
        )
        if not len(delays_m):
            return []
        left = unexplained(rays.spanned, self.whitened(self.pulse.at(delays_m)))
        energy = (np.abs(left) ** 2).sum(axis=1) + 1 / (SURROUNDINGS.echo_power * self.power)
        match = np.einsum("std,st->sd", left.conj(), rays.residuals)
        coupling = np.einsum("std,stp->dsp", left.conj(), rays.jacobian) / np.sqrt(energy.T)[:, :, None]
        match = (match / np.sqrt(energy)).T
        information = rays.information - 2 * (coupling.conj().swapaxes(1, 2) @ coupling).real
        score = self.score(rays) - 2 * np.einsum("dsp,ds->dp", coupling.conj(), match).real
        moved = (score * np.linalg.solve(information, score[:, :, None])[:, :, 0]).sum(axis=1) / 2
        gained = (np.abs(match) ** 2).sum(axis=1) + moved
        padded = np.pad(gained, 1)
        peaks = np.flatnonzero((gained >= padded[:-2]) & (gained > padded[2:]))
        best = peaks[np.argsort(-gained[peaks])[:2]]
        return [float(delays_m[at]) for at in best if self._log_odds(gained[at]) > self._least_log_odds / 2]

    def _log_odds(self, gained: float) -> float:
        """What a ray's likelihood gains beyond what its free gains would have taken from noise."""
        count = len(self._values)
        return gained - count - count * math.log(gained / count) if gained > count else 0.0

    def fit(self, direct_m: float, most_rays: int = MOST_RAYS) -> RayFit:
        """Adds one ray at a time, for as long as each is significant."""
        rays = self.refine(np.array([direct_m]))
        # No pulse's error or scatter is as strong as a repeater's copy, so that always gets a ray.
        left = np.vdot(rays.residuals[0], rays.residuals[0]).real / np.vdot(*self._values[[0, 0]]).real
        most_rays = max(most_rays, 1 + (left > _MOST_UNEXPLAINED))
        while len(rays.delays_m) < min(most_rays, len(self.pulse.model.lags_m) // 2):
            trials = [
                self.refine(self._kept_apart(np.append(rays.delays_m, delay_m)), rays.drift_m_s)
                for delay_m in self.candidates(rays)
            ]
            plausible = (t for t in trials if self._has_direct_ray(t) and t.powers.min() > _WEAKEST_ECHO)
            best = min(plausible, key=lambda trial: trial.cost, default=None)
            if best is None or self._log_odds((rays.cost - best.cost) / best.misfit) < self._least_log_odds:
                break
            rays = best
        return rays

    def _has_direct_ray(self, rays: RayFit) -> bool:
        """The carrier follows the strongest ray within a chip, so the path holds only if that is first."""
        near = rays.powers[rays.delays_m < rays.delays_m[0] + self.pulse.model.response.signal.chip_m]
        return bool(near.max() <= 1 and np.abs(rays.gains[0, 0]) ** 2 > _LEAST_DIRECT * self.power)


def direct_bound_m2(pulse: Pulse, delays_m: Floats, gains: Complexes) -> float:
    """The Cramér-Rao bound on the first ray's delay, with all delays and gains unknown.

    `gains` are shaped (snapshot, ray). It counts noise alone: no scatter, and no prior.
    """
    pulses, slopes = pulse.with_slope(delays_m)
    left = slopes @ np.linalg.qr(pulses.T, "complete")[0][:, len(pulses) :].conj()
    information = 2 * (left.conj() @ left.T * (gains.conj().T @ gains)).real
    return float(np.linalg.pinv(information, hermitian=True)[0, 0])
