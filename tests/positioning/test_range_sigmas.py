"""Ranges' sigmas against errors that the test puts in."""

import numpy as np
import pytest

from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.solver import solve
from tests.bench import rms
from tests.positioning.journeys import NAVIGATION, by_elevation, resting, travel

pytestmark = pytest.mark.filterwarnings("error")
EPOCHS = PositioningOptions.of(motion="epoch")


@pytest.fixture(scope="module")
def clean():
    return travel(resting, 8, lasting_m=0)


def scattered(clean, cn0_dbhz, size_m, seed):
    """The table with a lasting error for each satellite, and those errors."""
    number = np.unique(clean["sat"], return_inverse=True)[1]
    error_m = np.random.default_rng(seed).normal(0, size_m, number.max() + 1)[number]
    return clean | {"pseudorange_m": clean["pseudorange_m"] + error_m, "cn0_dbhz": cn0_dbhz}, error_m


@pytest.mark.parametrize("jammed_db", [0, 8])
def test_an_open_sky_keeps_its_sigmas_whatever_its_orbits_errors(clean, jammed_db):
    table, _ = scattered(clean, clean["cn0_dbhz"] - jammed_db * (clean["capture_s"] > 2.5), 0.4, 0)
    assert (solve(table, NAVIGATION, EPOCHS).geometry["pseudorange_sigma_m"] == 0.2).all()


@pytest.mark.parametrize("size_m", [0.3, 1.5])
def test_indoors_the_sigmas_take_the_size_that_the_residuals_show(clean, size_m):
    ratios = []
    for seed in range(6):
        table, error_m = scattered(clean, clean["cn0_dbhz"] - 24, size_m, seed)
        ratios += [*error_m / solve(table, NAVIGATION, EPOCHS).geometry["pseudorange_sigma_m"]]
    assert 0.5 < rms(ratios) < 1.2
    assert np.mean(np.abs(ratios) > 3) < 0.01


@pytest.mark.parametrize(("status", "loss_db"), [("blocked", 12), ("outlier", 0)])
def test_a_rejected_ranges_sigma_covers_its_error_and_grows_only_once(clean, status, loss_db):
    spoilt = clean["sat"] == by_elevation(clean)[1]
    table = clean | {
        "pseudorange_m": clean["pseudorange_m"] + 56 * spoilt,
        "cn0_dbhz": clean["cn0_dbhz"] - loss_db * spoilt,
    }
    first = solve(table, NAVIGATION)
    assert set(first.geometry["status"][spoilt]) == {status}
    assert first.geometry["pseudorange_sigma_m"] == pytest.approx(np.where(spoilt, 56, 0.2), rel=0.05)
    again = solve(table | first.geometry, NAVIGATION)
    assert again.geometry["pseudorange_sigma_m"] == pytest.approx(first.geometry["pseudorange_sigma_m"])
    assert again.positions["x_m"] == pytest.approx(first.positions["x_m"], abs=1e-6)
