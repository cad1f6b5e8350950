import numpy as np

from gnssrx.models.motion import Motion, antenna_dynamics, has_stayed, is_at_rest


def test_one_speed_is_rest_or_motion_according_to_its_sigma():
    velocity_m_s = np.array([0.3, 0.0, 0.0])
    assert is_at_rest(velocity_m_s, 0.2**2 * np.eye(3))
    assert not is_at_rest(velocity_m_s, 0.01**2 * np.eye(3))
    assert not is_at_rest(velocity_m_s, np.diag([0.01, 1.0, 1.0]) ** 2)


def test_noise_alone_does_not_look_like_motion():
    sigmas = np.array([0.1, 0.1, 0.4])
    noise = np.random.default_rng(0).normal(size=(10_000, 3)) * sigmas
    assert is_at_rest(noise, np.diag(sigmas**2)).all()


def test_a_centimetre_a_second_shows_over_a_stop_but_not_in_one_step():
    duration_s = np.array([1.0, 60.0])
    displacement_m = duration_s[:, None] * [0.01, 0.0, 0.0]
    covariance_m2 = duration_s[:, None, None] * 0.005**2 * np.eye(3)
    assert has_stayed(displacement_m, covariance_m2, duration_s).tolist() == [True, False]


def test_the_model_of_rest_stops_the_antenna_and_the_others_carry_it_on():
    state = np.array([1.0, 2.0, 3.0, 4.0, 0.0, 0.0])
    transition, noise = antenna_dynamics(Motion.AT_REST, 0.5)
    assert (transition @ state).tolist() == [1, 2, 3, 0, 0, 0]
    assert not noise.any()
    assert (antenna_dynamics(Motion.ON_FOOT, 0.5)[0] @ state).tolist() == [3, 2, 3, 4, 0, 0]
