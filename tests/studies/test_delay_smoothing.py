import numpy as np
import pytest

from gnssrx.bounds.random_walk import random_walk_bounds
from gnssrx.errors import UsageError
from gnssrx.studies._experiments.timing_blocks import Link, draw_block
from gnssrx.studies.delay_smoothing import closed_form_mse, estimate_delay, forward_backward
from gnssrx.studies.modulation import constellation

COUNT, STEP_SIGMA, START_SIGMA = 400, 1e-3, 0.04


def blocks(link, trials):
    rng = np.random.default_rng(0)
    for _ in range(trials):
        delay = np.cumsum(np.append(rng.normal(0, START_SIGMA), rng.normal(0, STEP_SIGMA, COUNT - 1)))
        yield draw_block(link, delay, rng)[0], delay


@pytest.mark.parametrize(("name", "gain", "passes"), [("BPSK", 0.02, 3), ("16-QAM", 0.005, 1)])
def test_closed_form_mse_agrees_with_simulation_unless_self_noise_is_taken_as_white(name, gain, passes):
    positions, routes = np.array([20, 100, 200, 380]), ("first_forward", "forward", "backward", "smoothed")
    errors = []
    for block, delay in blocks(Link(name, 10, COUNT), 800):
        tracks = forward_backward(block, gain, known=True, passes=passes)
        errors.append([(getattr(tracks, route) - delay)[positions] for route in routes])
    simulated = np.mean(np.square(errors), axis=0)
    model = constellation(name), 0.1, 0.3, STEP_SIGMA**2, START_SIGMA**2, gain, COUNT, positions
    theory = closed_form_mse(*model, passes=passes)
    assert simulated == pytest.approx(np.array([getattr(theory, route) for route in routes]), rel=0.2)
    assert closed_form_mse(*model, passes=passes, white_self_noise=True).backward[2] > 2 * simulated[2, 2]


@pytest.mark.parametrize("aiding", ["da", "ca"])
def test_smoothing_gains_3_db_and_nears_the_bound(aiding):
    link, middle = Link("16-QAM", 9, COUNT), slice(150, 250)
    errors = [
        [
            (estimate_delay(block, aiding, STEP_SIGMA**2, offline=offline) - delay)[middle]
            for offline in (False, True)
        ]
        for block, delay in blocks(link, 200)
    ]
    online, offline = np.mean(np.square(errors), axis=(0, 2))
    bounds = random_walk_bounds(link.information(known=True), STEP_SIGMA**2, COUNT)
    assert 10 * np.log10(online / offline) == pytest.approx(3, abs=0.8)
    assert offline == pytest.approx(bounds.offline[middle].mean(), rel=0.25)


@pytest.mark.parametrize(("step_variance", "gain", "position"), [(-1, 0.1, 0), (0, 2.5, 0), (0, 0.1, 10)])
def test_refuses_impossible_parameters(step_variance, gain, position):
    with pytest.raises(UsageError):
        closed_form_mse(constellation("BPSK"), 0.1, 0.3, step_variance, 0, gain, 10, np.array([position]))
