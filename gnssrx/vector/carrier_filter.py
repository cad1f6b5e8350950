"""Runs the joint carrier EKF: pulls it in, chooses its model of motion, and notices when it has lost lock."""

import copy
import math

import numpy as np

from gnssrx.arrays import Bools, Complexes, Floats
from gnssrx.models.motion import Motion, is_at_rest
from gnssrx.signals.response import PILOT
from gnssrx.vector import carrier_ekf as ekf
from gnssrx.vector.amplitudes import CERTAIN, RunningMeans, sum_by_channel, without_data
from gnssrx.vector.carrier_ekf import CLOCK, DISPLACEMENT, DRIFT, EPOCH_S, SHARED, STEP_S, VELOCITY, Prompts

PULL_IN_S = 0.6  # longer would be more sensitive, but a crystal's phase does not stay straight for longer
_PULL_IN_REACH_M_S = 3.0  # 16 Hz on L1. Further off, the square of a 20 ms symbol nears its alias at 25 Hz
# The sigmas at the start: of a moving antenna's velocity, and of the clock's drift and its change in 1 s.
_VELOCITY_SIGMA_M_S, _DRIFT_SIGMA_M_S = 0.5, 0.3
_CHANGE_OF_MOTION_LOG_ODDS = 8.0  # Page's threshold: at least exp(8) steps, ten minutes, to a false change
_LOST_SIGMA_M_S = 1.5  # in velocity or drift: that error turns an L1 phase by a radian in one epoch
# Lock is lost if this many strong channels keep, on average, under this share of their amplitude in phase.
# One or two may do so through multipath alone.
_FEWEST_STRONG, _LEAST_COHERENCE = 3, 0.35


class CarrierFilter:
    """`share` is of each channel's power, by (pilot or data, channel). A velocity of zero means at rest."""

    def __init__(self, share: Floats, velocity_m_s: Floats, drift_m_s: float) -> None:
        self.motion = Motion.ON_FOOT if velocity_m_s.any() else Motion.AT_REST
        self.means = RunningMeans(share)
        self.snr: Floats = np.zeros(share.shape[1])  # each channel's Es/N0 in the last step
        mean, variance = np.zeros((2, SHARED + share.shape[1]))
        mean[VELOCITY], mean[DRIFT], mean[CLOCK] = velocity_m_s, drift_m_s, -drift_m_s * EPOCH_S / 2
        variance[VELOCITY] = _VELOCITY_SIGMA_M_S**2 * velocity_m_s.any()
        variance[DRIFT:SHARED], variance[SHARED:] = _DRIFT_SIGMA_M_S**2, ekf.UNKNOWN_PHASE_RAD2
        self._mean, self._covariance = mean, np.diag(variance)  # at the middle of the last epoch
        self._motion_cusums = np.zeros(len(Motion))
        self._was_seen = np.zeros(share.shape[1], np.bool_)
        self.steps, self._has_left_lock = 0, False

    @property
    def is_lost(self) -> bool:
        variance = np.diag(self._covariance)
        return self._has_left_lock or max(*variance[VELOCITY], variance[DRIFT]) > _LOST_SIGMA_M_S**2

    def mean_after(self, ahead_s: float) -> Floats:
        """The states that long after the end of the last step, at their present rates."""
        mean = self._mean.copy()
        mean[DISPLACEMENT] += (ahead_s + EPOCH_S / 2) * mean[VELOCITY]
        mean[CLOCK] += (ahead_s + EPOCH_S / 2) * mean[DRIFT]
        return mean

    def pull_in(self, prompts: Prompts) -> None:
        """Find the clock's drift at which all channels together add up best, over PULL_IN_S."""
        channel, count, values = prompts.channel, len(self.snr), self._coasted(prompts)
        rad_per_m_s = prompts.gradients[1, channel, DRIFT] * _since_last_epoch_s(prompts)
        plain = without_data(values, self.means.has_pilot[channel])
        power = np.bincount(channel, np.abs(plain) ** 2, count) + 1e-9

        def significance(offset_m_s: float) -> float:
            turned = plain * np.exp(-1j * offset_m_s * rad_per_m_s * self.means.order[channel])
            return float(np.sum(np.abs(sum_by_channel(channel, turned, count)) ** 2 / power))

        step_m_s = math.tau / 10 / np.abs(rad_per_m_s).max(initial=1)  # a tenth of a cycle by the end
        offset_m_s = max(np.arange(-_PULL_IN_REACH_M_S, _PULL_IN_REACH_M_S, step_m_s), key=significance)
        self._mean[DRIFT] += offset_m_s
        self.means.add(channel, values * np.exp(-1j * offset_m_s * rad_per_m_s), PULL_IN_S)

    def step(self, prompts: Prompts) -> ekf.ForwardStep:
        """The amplitudes must be known before the EKF can run, so they come from a coasting shared phase."""
        channel, trial = prompts.channel, copy.copy(self.means)
        trial.add(channel, self._coasted(prompts), STEP_S)
        self.snr = trial.snr()
        self.amplitudes = np.sqrt(self.snr * trial.share)  # (pilot or data, channel), in unit noise
        was_reset = self._reset_own_phases(self.means if self.steps else trial)
        step = self._likeliest_step(prompts, was_reset)
        (self._mean, self._covariance), self.motion = step.end, step.motion

        shared_rad = step.predicted_rad - step.means[prompts.epoch, SHARED + channel]
        self.means.add(channel, prompts.values * np.exp(-1j * shared_rad), STEP_S)
        self._has_left_lock = self.steps > ekf.STEPS_PER_S and self._is_incoherent(prompts, step)
        self.steps += 1
        return step

    def _coasted(self, prompts: Prompts) -> Complexes:
        """The prompts without the phase that the shared states would have if they went on as they are."""
        phase_rad, rate_rad_s = (prompts.gradients[..., :SHARED] @ self._mean[:SHARED])[:, prompts.channel]
        angle_rad = prompts.known_rad + phase_rad + rate_rad_s * _since_last_epoch_s(prompts)
        return prompts.values * np.exp(-1j * angle_rad)

    def _reset_own_phases(self, means: RunningMeans) -> Bools:
        """Set the own phase of each channel that has just appeared or is far off. Returns the latter."""
        error_rad, is_far_off = means.phase_error_rad(self._mean[SHARED:])
        is_new = (self.snr > 0) & ~self._was_seen
        self._mean = self._mean + np.pad(error_rad * (is_new | is_far_off), (SHARED, 0))
        was_reset, self._was_seen = is_far_off & self._was_seen, self._was_seen | is_new
        return was_reset

    def _likeliest_step(self, prompts: Prompts, was_reset: Bools) -> ekf.ForwardStep:
        """By the present model of motion, unless Page's sum shows that a neighbouring one predicts better."""
        start = self._mean, self._covariance
        may_rest = is_at_rest(self._mean[VELOCITY], self._covariance[VELOCITY, VELOCITY])
        steps = {
            motion: ekf.forward_step(start, motion, prompts, self.amplitudes, was_reset)
            for motion in Motion
            if abs(motion - self.motion) <= 1 and (motion != Motion.AT_REST or may_rest)
        }
        likelihoods = np.array([steps[m].log_likelihood if m in steps else -np.inf for m in Motion])
        self._motion_cusums = np.maximum(self._motion_cusums + likelihoods - likelihoods[self.motion], 0)
        if self._motion_cusums.max() < _CHANGE_OF_MOTION_LOG_ODDS:
            return steps[self.motion]
        best, self._motion_cusums = Motion(int(self._motion_cusums.argmax())), np.zeros(len(Motion))
        return steps[best]

    def _is_incoherent(self, prompts: Prompts, step: ekf.ForwardStep) -> bool:
        """Whether the strong channels have all left their predicted phases, as they do over lost samples."""
        channel, has_pilot, amplitudes = prompts.channel, self.means.has_pilot, self.amplitudes
        plain = without_data(prompts.values * np.exp(-1j * step.predicted_rad), has_pilot[channel])
        rows, power = np.bincount(channel, minlength=len(has_pilot)), (amplitudes**2).max(axis=0)
        is_strong = rows * power > CERTAIN
        expected = (rows * np.where(has_pilot, amplitudes[PILOT], power))[is_strong]
        coherence = sum_by_channel(channel, plain, len(has_pilot)).real[is_strong] / expected
        return len(coherence) >= _FEWEST_STRONG and bool(coherence.mean() < _LEAST_COHERENCE)


def _since_last_epoch_s(prompts: Prompts) -> Floats:
    return (prompts.epoch + 1) * EPOCH_S + prompts.after_epoch_s
