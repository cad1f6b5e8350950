import numpy as np
import pytest

from gnssrx.bounds.hybrid import state_bounds
from gnssrx.bounds.joint import joint_bounds
from gnssrx.estimation.models import StateModel, integrated_white_noise, polynomial_transition


def test_equals_the_inverse_of_the_whole_information_matrix():
    steps, satellites, walk_rad2 = 30, 5, 0.02
    information = np.random.default_rng(0).uniform(0.5, 3, steps)
    # The unknowns: the shared phase at each half step, and the constant of every satellite but the first.
    nodes = 2 * steps + 1
    seen = np.array(
        [
            [np.append(np.eye(nodes)[k], np.eye(satellites)[s, 1:]) for s in range(satellites)]
            for k in range(nodes)
        ]
    )
    measured = np.einsum("k,ksi,ksj->ij", information, seen[1::2], seen[1::2])
    changes = np.diff(np.eye(nodes, nodes + satellites - 1), axis=0)
    covariance = np.linalg.inv(measured + changes.T @ changes / walk_rad2)
    expected = np.diag(seen[2::2, 2] @ covariance @ seen[2::2, 2].T)
    half_step = StateModel(np.eye(1), np.array([[walk_rad2]]), np.ones(1))
    _, offline = joint_bounds(half_step, information, np.ones(steps, int), satellites)
    assert offline[:, 0] == pytest.approx(expected)


def test_stretches_joined_by_doubling_equal_the_recursion_step_by_step():
    noise = 300 * integrated_white_noise(3, 1e-3) + np.diag([1e-4, 0, 0])
    half_step = StateModel(polynomial_transition(3, 1e-3), noise, np.eye(3)[0])
    information, steps = np.array([2.0, 0.5, 0.0, 7.0, 1.0]), np.array([5, 1, 64, 1000, 37])
    by_node = np.zeros(2 * steps.sum() + 1)
    by_node[1::2] = np.repeat(information, steps)
    expected, ends = state_bounds(half_step, by_node), 2 * steps.cumsum()
    online, offline = joint_bounds(half_step, information, steps)
    assert online == pytest.approx(expected.online[ends], rel=1e-6)
    assert offline == pytest.approx(expected.offline[ends], rel=1e-6)
