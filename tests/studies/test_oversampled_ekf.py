import numpy as np
import pytest

from gnssrx.errors import UsageError
from gnssrx.studies._experiments.oversampled_ekf import Case, draw_block
from gnssrx.studies.modulation import complex_noise
from gnssrx.studies.oversampled_ekf import BocModel, delay_cost, em_delay, fitz, m_sequence, track_carrier


def test_the_code_has_the_two_valued_autocorrelation_of_an_m_sequence():
    chips = m_sequence()
    assert {chips @ np.roll(chips, shift) for shift in range(1, 511)} == {-1}


@pytest.mark.parametrize(
    ("snr_db", "oversampling", "expected"),
    [(0, 1, 0.152), (0, 2, 0.149), (0, 4, 0.144), (-10, 1, 0.307), (-10, 2, 0.299), (-10, 4, 0.276)],
)
def test_ekf_error_matches_an_independent_simulation(snr_db, oversampling, expected):
    rng, errors = np.random.default_rng(0), []
    for _ in range(200):
        block, phase = draw_block(Case(snr_db, oversampling).model, 0, rng)
        errors.append((track_carrier(block).phase_rad - phase)[-100 * oversampling :: oversampling])
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    ("case", "papers"), [(Case(0), 0.01), (Case(0, chips=50), 0.0309), (Case(-10), 0.033)]
)
def test_em_delay_is_as_good_as_the_papers_table(case, papers):
    rng = np.random.default_rng(1)
    delays = np.array([em_delay(draw_block(case.model, 0.25, rng)[0], 0.5, (0, 0.5))[-1] for _ in range(200)])
    assert 0.75 * papers < np.sqrt(np.mean((delays - 0.25) ** 2)) < 1.15 * papers


@pytest.mark.parametrize("oversampling", [1, 2, 4])
def test_an_em_step_finds_the_costs_maximum(oversampling):
    block, _ = draw_block(Case(0, oversampling, chips=100).model, -0.1, np.random.default_rng(2))
    delays = np.linspace(-0.6, 0.7, 651)
    best = delays[np.argmax(delay_cost(block, track_carrier(block), delays))]
    assert em_delay(block, 0, (-0.6, 0.7), 1)[0] == pytest.approx(best, abs=0.002)


def test_fitz_nears_the_bound_on_a_clean_tone():
    rng, k = np.random.default_rng(3), np.arange(100)
    drifts = [fitz(np.exp(0.21j * k) + complex_noise(100, 0.1, rng), 50, 0.2)[1] for _ in range(500)]
    assert np.mean((np.array(drifts) - 0.21) ** 2) == pytest.approx(6 * 0.1 / 100**3, rel=0.2)


@pytest.mark.parametrize("parameters", [(3, 1, 0.1), (2, -1, 0.1), (2, 1, -0.1)])
def test_refuses_an_impossible_model(parameters):
    with pytest.raises(UsageError):
        BocModel(m_sequence(), *parameters)
