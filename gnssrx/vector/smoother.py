"""The joint carrier smoother: the backward pass over the EKF's steps, with the noise that EM finds there."""

from collections.abc import Sequence

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.estimation import kalman
from gnssrx.estimation.models import StateModel
from gnssrx.estimation.noise_em import tune
from gnssrx.models.motion import Motion
from gnssrx.vector import carrier_ekf as ekf
from gnssrx.vector.carrier_ekf import EPOCHS_PER_STEP, SHARED, ForwardStep, JointNoise, joint_model

# Prior: the limits for EM, from a crystal in an oven to a plain one that is being shaken.
_QUIETEST, _WILDEST = JointNoise(1e-6, 1e-5, 1e-6, 1e-3), JointNoise(1e-2, 10.0, 1.0, 1.0)
_MOST_CHANNELS = 24  # in the backward pass: more add little to the shared states, and much to its cost


def shared_phases(
    steps: Sequence[ForwardStep], noise: JointNoise, smooth: bool
) -> tuple[Floats, Floats, JointNoise]:
    """Each channel's shared phase and its rate, their variances, and the noise as EM tuned it.

    The shapes are (step, phase or rate, channel, epoch) and (step, phase or rate, channel). Without `smooth`,
    the values are the forward filter's.
    """
    information = np.sum([step.measured[1].sum(axis=0) for step in steps], axis=0)
    strongest = np.argsort(-information, kind="stable")[:_MOST_CHANNELS]
    used = np.sort(strongest[information[strongest] > 0])
    gradients = np.array([step.prompts.gradients for step in steps])
    means = np.array([step.means[:, :SHARED] for step in steps])
    states = np.concatenate((np.arange(SHARED), SHARED + used))
    covariance = np.array([step.end[1][np.ix_(states, states)] for step in steps])
    if smooth and len(used):
        noise, smoothed = _backward_pass(steps, used, states, noise)
        assert smoothed.covariance is not None
        means = smoothed.state[1:, :SHARED].reshape(means.shape)
        covariance = smoothed.covariance[1 + EPOCHS_PER_STEP // 2 :: EPOCHS_PER_STEP]

    # A faint channel's own phase is unknown, but its shared phase is within twice the usual sigma.
    variances = np.ones(gradients.shape[:3])
    if len(used):
        of_used = gradients[:, :, used][..., states]
        own = np.maximum(np.sum(of_used @ covariance[:, None] * of_used, axis=-1), 0)
        variances *= np.median(own, axis=-1, keepdims=True)
        variances[..., used] = np.minimum(own, 4 * variances[..., used])
    return gradients[..., :SHARED] @ means[:, None].swapaxes(2, 3), variances, noise


def _backward_pass(
    steps: Sequence[ForwardStep], channels: Ints, states: Ints, first: JointNoise
) -> tuple[JointNoise, kalman.Estimate]:
    """The estimate has a row for the state before the first epoch, and then one for each epoch."""
    count, (mean, covariance) = len(channels), steps[0].start
    motions = np.append(np.repeat([step.motion for step in steps], EPOCHS_PER_STEP), Motion.AT_REST)
    resets = np.zeros((len(motions), count))
    resets[:-1:EPOCHS_PER_STEP] = [ekf.UNKNOWN_PHASE_RAD2 * step.was_reset[channels] for step in steps]
    measured = np.concatenate([np.zeros((3, 1, count)), *(s.measured[..., channels] for s in steps)], axis=1)
    values, information, after_s = measured
    step_of_row = np.maximum(np.arange(len(motions)) - 1, 0) // EPOCHS_PER_STEP
    phase, rate = np.array([s.prompts.gradients[:, channels][..., states] for s in steps]).swapaxes(0, 1)
    observation = phase[step_of_row] + after_s[..., None] * rate[step_of_row]

    def run(densities: Floats) -> kalman.Passes:
        models = np.array([joint_model(count, motion, JointNoise(*densities.tolist())) for motion in Motion])
        transition, process_noise = models[motions, 0], models[motions, 1]
        process_noise[:, range(SHARED, len(states)), range(SHARED, len(states))] += resets
        model, start = StateModel(transition, process_noise, observation), covariance[np.ix_(states, states)]
        return kalman.smooth(model, kalman.Measurements(values, information), mean[states], start)

    shapes = [joint_model(count, Motion.AT_REST, JointNoise(*unit))[1] for unit in np.eye(len(first))]
    densities, passes = tune(run, *map(np.array, (shapes, first, _QUIETEST, _WILDEST)))
    return JointNoise(*densities.tolist()), passes.smoothed
