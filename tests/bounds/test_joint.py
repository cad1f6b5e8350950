import numpy as np
import pytest

from gnssrx.bounds.joint import joint_bounds
from gnssrx.estimation.models import StateModel


def test_equals_the_inverse_of_the_whole_information_matrix():
    steps, satellites, walk_rad2 = 30, 5, 0.02
    information = np.random.default_rng(0).uniform(0.5, 3, steps)
    # The unknowns: the shared phase at each step, and the constant of every satellite but the first.
    seen = np.array(
        [
            np.append(np.eye(steps)[k], np.eye(satellites)[s, 1:])
            for k in range(steps)
            for s in range(satellites)
        ]
    )
    changes = np.diff(np.eye(steps, steps + satellites - 1), axis=0)
    whole = seen.T @ (np.repeat(information, satellites)[:, None] * seen) + changes.T @ changes / walk_rad2
    expected = np.diag(seen @ np.linalg.inv(whole) @ seen.T)[2::satellites]
    model = StateModel(np.eye(1), np.array([[walk_rad2]]), np.ones(1))
    assert joint_bounds(model, information, satellites).offline[:, 0] == pytest.approx(expected)
