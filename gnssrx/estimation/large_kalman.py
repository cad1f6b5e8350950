"""The Kalman filter and smoother for hundreds of states, most of which are independent slow errors.

`kalman` takes one measurement at a time, which suits few states. Here a step's measurements are taken
together, in matrix products. The backward pass is that of Durbin and Koopman, "Time Series Analysis by State
Space Methods", section 4.4.
"""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.estimation.kalman import Estimate

# Doubles keep 16 digits, so a larger variance would swamp a measurement's of 1e-7. Only an outage of many
# minutes gives one, and by then the states that are scaled down have lost their ties to the others.
_LARGEST_VARIANCE = 1e9


class Dynamics(NamedTuple):
    """For each interval. The leading states move together, and each of the others by itself."""

    transition: Floats  # (intervals, leading, leading)
    process_noise: Floats
    # Shaped (intervals, states): x' = kept x + shift, plus noise of variance `added`.
    kept: Floats
    shift: Floats
    added: Floats


class Hindsight(NamedTuple):
    """What later measurements say of a state: the slope r of their log-likelihood, and its curvature N."""

    score: Floats
    curvature: Floats


class _Update(NamedTuple):
    """One step's measurements, whitened by the Cholesky factor L of their innovations' covariance."""

    whitening: Floats  # L⁻¹
    observation: Floats  # L⁻¹ H
    gain: Floats  # L⁻¹ H P
    innovation: Floats


class Filter:
    """The forward pass, from the prediction for the first step. It keeps what the backward passes need.

    `observations` is shaped (steps, measurements, states). Each of its rows, and each of the `values`, is
    divided by the measurement's sigma, so that a missing measurement is a row of zeros.
    """

    def __init__(
        self, dynamics: Dynamics, observations: Floats, values: Floats, mean: Floats, covariance: Floats
    ) -> None:
        (steps, _, size), self.dynamics = observations.shape, dynamics
        self._updates: list[_Update] = []
        self._present = np.asarray(observations.any(axis=2))
        self.means, self.covariances = np.empty((steps, size)), np.empty((steps, size, size))
        for step, present in enumerate(self._present):
            observation = observations[step, present]
            cross = observation @ covariance
            factor = np.linalg.cholesky(cross @ observation.T + np.eye(len(observation)))
            whitening = np.linalg.inv(factor)
            gain, innovation = whitening @ cross, whitening @ (values[step, present] - observation @ mean)
            self._updates.append(_Update(whitening, whitening @ observation, gain, innovation))
            self.means[step] = mean + innovation @ gain
            np.subtract(covariance, gain.T @ gain, out=self.covariances[step])
            if step < steps - 1:
                mean, covariance = self._predicted(step)

    @property
    def forward(self) -> Estimate:
        return _estimate(self.means, self.covariances)

    def smooth(self, later: Hindsight | None = None) -> tuple[Estimate, Hindsight]:
        """The smoothed states, and the hindsight on the first prediction.

        A long record can be smoothed in parts, the last first: `later` is the hindsight of the part that
        starts from this one's last forward estimate.
        """
        score, curvature = later or (np.zeros_like(self.means[0]), np.zeros_like(self.covariances[0]))
        means, covariances = np.empty_like(self.means), np.empty_like(self.covariances)
        for step in reversed(range(len(means))):
            covariance, (_, observation, gain, innovation) = self.covariances[step], self._updates[step]
            means[step] = self.means[step] + covariance @ score
            np.subtract(covariance, covariance @ curvature @ covariance, out=covariances[step])
            # With J = I - K H: r = H' S⁻¹ v + J' r, and N = H' S⁻¹ H + J' N J.
            score, turned = score + (innovation - gain @ score) @ observation, gain @ curvature
            half = observation.T @ ((turned @ gain.T + np.eye(len(gain))) / 2 @ observation - turned)
            curvature = curvature + half + half.T
            if step:
                transition, kept = self.dynamics.transition[step - 1].T, self.dynamics.kept[step - 1]
                score, curvature = (
                    _moved(transition, kept, score),
                    _moved_both_ways(transition, kept, curvature),
                )
        return _estimate(means, covariances), Hindsight(score, curvature)

    def sensitivities(self, outputs: Floats, last: int) -> tuple[Floats, Floats]:
        """How errors of the estimate at step `last` depend on each step's prediction and measurements.

        `outputs` is shaped (states, outputs). The results are (steps, states or measurements, outputs).
        """
        by_state = np.zeros((len(self.means), *outputs.shape))
        by_measurement = np.zeros((*self._present.shape, outputs.shape[1]))
        for step in reversed(range(last + 1)):
            whitening, observation, gain, _ = self._updates[step]
            by_measurement[step, self._present[step]] = whitening.T @ (gain @ outputs)
            by_state[step] = outputs = outputs - observation.T @ (gain @ outputs)
            if step:
                outputs = _moved(self.dynamics.transition[step - 1].T, self.dynamics.kept[step - 1], outputs)
        return by_state, by_measurement

    def _predicted(self, step: int) -> tuple[Floats, Floats]:
        transition, process_noise, kept, shift, added = (part[step] for part in self.dynamics)
        covariance = _moved_both_ways(transition, kept, self.covariances[step])
        covariance[: len(transition), : len(transition)] += process_noise
        covariance.flat[:: len(kept) + 1] += added
        mean, variances = (
            _moved(transition, kept, self.means[step]) + shift,
            covariance.diagonal()[: len(transition)],
        )
        if variances.max() > _LARGEST_VARIANCE:  # the dynamics are changed too, for the backward passes
            scale = np.sqrt(_LARGEST_VARIANCE / np.maximum(variances, _LARGEST_VARIANCE))
            transition *= scale[:, None]
            process_noise *= np.outer(scale, scale)
            covariance = _moved_both_ways(np.diag(scale), np.ones_like(kept), covariance)
        return mean, covariance


def _moved(transition: Floats, kept: Floats, states: Floats) -> Floats:
    """F x, for a vector or for each column of a matrix."""
    moved = (states.T * kept).T
    moved[: len(transition)] = transition @ states[: len(transition)]
    return moved


def _moved_both_ways(transition: Floats, kept: Floats, symmetric: Floats) -> Floats:
    """F P F', kept exactly symmetric."""
    moved, leading = symmetric * np.outer(kept, kept), len(transition)
    rows = _moved(transition, kept, (transition @ symmetric[:leading]).T)
    rows[:leading] = (rows[:leading] + rows[:leading].T) / 2
    moved[:, :leading], moved[:leading] = rows, rows.T
    return moved


def _estimate(means: Floats, covariances: Floats) -> Estimate:
    return Estimate(means, np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0.0), covariances)
