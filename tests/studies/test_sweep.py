import math

import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import UsageError
from gnssrx.studies import run_sweep
from gnssrx.studies._sweep.bounds import true_bounds
from gnssrx.studies._sweep.conditions import Conditions


def pick(table, column="rmse", **wanted):
    return table[column][np.all([table[name] == value for name, value in wanted.items()], axis=0)]


def ratios(table, **wanted):
    return pick(table, **wanted) / pick(table, "bound", **wanted)


def moving_average(block):
    phase_rad, taps = block.replica_phase_rad + np.angle(block.pilot), np.hanning(15)
    return {"phase_rad": np.convolve(phase_rad, taps / taps.sum(), "same"), "delay_m": block.replica_delay_m}


@pytest.fixture(scope="module")
def table():
    estimators = {"mine": moving_average, "gives up": lambda block: {"doppler_hz": np.nan}}
    return run_sweep(
        cn0=[12, 28, 45], duration=1, trials=30, tracker="ekf,pll", estimators=estimators, threads=1
    )


@pytest.mark.parametrize(
    ("quantity", "tolerance"), [("phase_rad", 0.1), ("doppler_hz", 0.4), ("delay_m", 0.4)]
)
def test_the_receiver_is_near_its_bounds(table, quantity, tolerance):
    assert ratios(table, cn0_dbhz=45, tracker="ekf", quantity=quantity) == pytest.approx(
        [1] * 7, abs=tolerance
    )


def test_smoothing_gains_3_db_in_phase_and_the_data_3_db_in_delay(table):
    forward, smoothed = (
        pick(table, cn0_dbhz=45, tracker="ekf", quantity="phase_rad", aiding="da", stage=stage)[0]
        for stage in ("forward", "smoothed")
    )
    assert 20 * math.log10(forward / smoothed) == pytest.approx(3.4, abs=0.7)
    da, ca, nda, pilot = (
        pick(table, "bound", cn0_dbhz=28, tracker="ekf", quantity="delay_m", stage="smoothed", aiding=aiding)[
            0
        ]
        for aiding in ("da", "ca", "nda", "pilot")
    )
    assert da < ca < nda < pilot == pytest.approx(da * math.sqrt(2), rel=0.02)


def test_the_classical_loops_and_a_users_estimator_are_a_little_worse(table):
    assert ratios(table, cn0_dbhz=45, tracker="pll", quantity="phase_rad") == pytest.approx(
        [1.2] * 2, abs=0.2
    )
    assert ratios(table, cn0_dbhz=45, tracker="pll", quantity="delay_m") == pytest.approx([1] * 2, abs=0.4)
    phase, delay = ratios(table, cn0_dbhz=45, tracker="mine")
    assert 1.1 < phase < 1.6
    assert 1 < delay < 5


def test_lost_trials_keep_their_rows(table):
    is_lost = (table["cn0_dbhz"] == 12) | (table["tracker"] == "gives up")
    assert np.array_equal(table["lost"], 30 * is_lost)
    assert np.array_equal(np.isnan(table["rmse"]), is_lost)
    assert len(pick(table, cn0_dbhz=12)) == len(pick(table, cn0_dbhz=45)) == 21 + 6 + 2 + 1


def test_a_moving_receiver_is_followed_by_both_filters():
    table = run_sweep(cn0=45, jerk=3000, duration=0.5, trials=4, tracker="sample,ekf", threads=1)
    assert ratios(table, quantity="phase_rad") == pytest.approx([1] * 9, abs=0.3)
    sample, block = (pick(table, tracker=name, stage="forward", aiding="nda") for name in ("sample", "ekf"))
    assert sample == pytest.approx(block, rel=0.15)
    assert (sample != block).all()


def test_a_point_depends_neither_on_the_workers_nor_on_the_other_points():
    alone = run_sweep(cn0=40, duration=0.5, trials=2, threads=1)
    among = run_sweep(cn0=[35, 40], phase_noise=[0.05, 1], duration=0.5, trials=2, threads=2)
    # A kernel that was just compiled rounds a little differently from the one that a worker loads.
    assert pick(among, cn0_dbhz=40, phase_noise_rad2_s=0.05) == pytest.approx(alone["rmse"], rel=1e-3)
    assert (run_sweep(cn0=40, duration=0.5, trials=2, threads=1, seed=1)["rmse"] != alone["rmse"]).all()


def test_the_bounds_agree_with_closed_forms():
    conditions, cn0_hz = Conditions(4e6, 0.5, 0.0, 20.0, 1.0), 1e4
    bounds = true_bounds(conditions, 40, np.ones(conditions.symbols))
    # Wiener's filter and smoother for a random walk, and a straight line through that walk.
    online_rad2 = math.sqrt(0.5 / (2 * cn0_hz))
    assert bounds["forward", "da", "phase_rad"] ** 2 == pytest.approx(online_rad2, rel=0.01)
    assert bounds["smoothed", "da", "phase_rad"] ** 2 == pytest.approx(online_rad2 / 2, rel=0.01)
    assert (math.tau * bounds["smoothed", "da", "doppler_hz"]) ** 2 == pytest.approx(
        1.25 * 0.5 / 20, rel=0.01
    )

    chip_rates = np.linspace(1e-3, 2e6 / 1.023e6, 1001)
    boc = (np.sin(np.pi * chip_rates / 2) ** 2 / chip_rates) ** 2
    rms_hz = 1.023e6 * math.sqrt(np.average(chip_rates**2, weights=boc))
    delay_m = SPEED_OF_LIGHT_M_S / (math.tau * rms_hz * math.sqrt(2 * cn0_hz * 20))
    assert bounds["smoothed", "da", "delay_m"] == pytest.approx(delay_m, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cn0": []}, "from 1 to 100 values"),
        ({"cn0": "30,40"}, "Give a number"),
        ({"cn0": [30, math.nan]}, "cn0 cannot be nan"),
        ({"phase_noise": -1}, "phase noise cannot be -1"),
        ({"rate": 2.4}, "rate cannot be 2.4"),
        ({"rate": 40e6, "duration": 2}, "50 million samples"),
        ({"tracker": "fll"}, "Choose from ekf"),
        ({"signal": "BOC(1,3)"}, "half cycles"),
        ({"signal": "BOC(10,5)", "rate": 2.4e6}, "next to nothing"),
        ({"signal": "E5", "rate": 30e6}, "next to nothing"),
        ({"rate": 60e6}, "at most 5e"),
        ({"rate": 2.4e6, "bandwidth_hz": 4e6}, "does not fit"),
        ({"bandwidth": 0.9, "bandwidth_hz": 2e6}, "given twice"),
        ({"trials": 0}, "1 or more"),
        ({"estimators": {"ekf": moving_average}}, "tracker's name"),
        ({"estimators": {"mine": lambda block: 0.0}}, "must return a dict"),
        (
            {"estimators": {"mine": lambda block: {"delay_m": [1, 2]}}},
            "124 of them",
        ),
    ],
)
def test_refuses_impossible_options(options, message):
    short = {} if "rate" in options else {"duration": 0.5}
    with pytest.raises(UsageError, match=message):
        run_sweep(**{"cn0": 40, "trials": 1, "threads": 1} | short | options)


def test_satellites_on_one_clock_hold_a_phase_that_none_could_alone(tmp_path):
    table = run_sweep(tmp_path, satellites=8, cn0=20, duration=1.5, trials=3, threads=1)
    assert not table["lost"].any()
    ratios = dict(zip(table["quantity"], table["rmse"] / table["bound"], strict=True))
    assert 0.7 < ratios["phase_rad"] < 1.5
    assert 0.6 < ratios["delay_m"] < 1.5
    assert (tmp_path / "phase.png").exists()
    with pytest.raises(ValueError, match="joint tracker"):
        run_sweep(satellites=8, tracker="pll")
