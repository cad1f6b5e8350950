from dataclasses import replace

import numpy as np
import pytest

from gnssrx.bounds.random_walk import random_walk_bounds
from gnssrx.bounds.soft_symbols import symbol_phase_information
from gnssrx.errors import UsageError
from gnssrx.studies._experiments.smoothing_pll import Case, draw_block
from gnssrx.studies.smoothing_pll import estimate_phase

MIDDLE = slice(200, 664)


def mse(case, aiding, trials=60, **options):
    blocks = (draw_block(case, np.random.default_rng(seed)) for seed in range(trials))
    return np.mean(
        [(estimate_phase(b, aiding, **options).phase_rad - phase)[MIDDLE] ** 2 for b, _, phase in blocks]
    )


def bounds(case, known):
    block = draw_block(case, np.random.default_rng(0))[0]
    information = symbol_phase_information(block.modulation.points, block.noise_variance, known=known)
    return random_walk_bounds(information, case.step_variance, case.count, unknown_drift=case.drift_rad != 0)


@pytest.mark.parametrize(
    ("case", "aiding"),
    [
        (Case("QPSK", 5), "da"),
        (Case("BPSK", 5), "nda"),
        (Case("QPSK", 7), "nda"),
        (Case("16-QAM", 14), "nda"),
    ],
)
def test_both_routes_reach_their_bounds_3_db_apart(case, aiding):
    online, offline, bound = mse(case, aiding, offline=False), mse(case, aiding), bounds(case, aiding == "da")
    assert online == pytest.approx(bound.online[MIDDLE].mean(), rel=0.2)
    assert offline == pytest.approx(bound.offline[MIDDLE].mean(), rel=0.2)
    assert 10 * np.log10(online / offline) == pytest.approx(3, abs=0.6)


def test_the_decoder_brings_unknown_symbols_down_to_known_ones():
    case = Case("16-QAM", 8.5)
    da, ca, nda = (mse(case, aiding, 15) for aiding in ("da", "ca", "nda"))
    assert ca == pytest.approx(da, rel=0.1)
    assert nda > 1.5 * ca


def test_a_drift_biases_only_the_first_order_forward_loop():
    case = Case("QPSK", 5, drift_rad=0.004)
    bound = bounds(case, True)
    assert mse(case, "da", offline=False) > 4 * bound.online[MIDDLE].mean()
    assert mse(case, "da", offline=False, drift_sigma_rad=0.01) < 1.2 * bound.online[MIDDLE].mean()
    assert mse(case, "da") < 1.2 * bound.offline[MIDDLE].mean()


@pytest.mark.parametrize(
    ("change", "aiding"),
    [({}, "blind"), ({"code": None}, "ca"), ({"symbols": None}, "da"), ({"step_variance": -1}, "nda")],
)
def test_refuses_what_it_cannot_do(change, aiding):
    block = draw_block(Case("QPSK", 5, 72), np.random.default_rng(0))[0]
    with pytest.raises(UsageError):
        estimate_phase(replace(block, **change), aiding)


@pytest.mark.parametrize("aiding", ["nda", "ca"])
def test_a_slip_in_an_early_pass_does_not_turn_the_start_of_the_block(aiding):
    case = Case("QPSK", 2, 72, 0.06**2, 0.1**2)
    blocks = [draw_block(case, np.random.default_rng(seed))[0] for seed in range(60)]
    assert max(abs(estimate_phase(block, aiding).phase_rad[0]) for block in blocks) <= np.pi / 4


def test_a_decoder_that_has_found_its_codeword_overrules_the_start():
    block, _, phase = draw_block(Case("QPSK", 4, 72, 0.03**2, 0.2**2), np.random.default_rng([0, 1339]))
    assert phase[0] > 0.7
    assert np.abs(estimate_phase(block, "ca").phase_rad - phase).max() < 0.4
