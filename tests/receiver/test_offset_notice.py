import re
from functools import cache

import numpy as np
import pytest

import gnssrx
from gnssrx.simulation import simulate_samples
from gnssrx.simulation.scenario import FrontEnd
from tests.bench import rms, sky, warnings_of, write_navigation
from tests.receiver.test_hints import NEAR, START

CARRIER_HZ, RATE_HZ, IF_HZ = 1575.42e6, 2.4e6, 100e3


@cache
def recorded():
    front_end = FrontEnd(if_hz=IF_HZ, tuner_offset_hz=640)
    return simulate_samples(sky(duration_s=2, signals=("E1", "L1CA"), front_end=front_end))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    samples, truth = recorded()
    given = {"rate": RATE_HZ, "if_hz": IF_HZ, "signals": "E1,L1CA", "time": START, "near": NEAR}
    given["nav"] = write_navigation(truth, tmp_path_factory.mktemp("nav"))
    return cache(
        lambda mirrored=False, **wrong: gnssrx.run(samples.conj() if mirrored else samples, **given | wrong)
    )


def apart(results, others, *names):
    return np.linalg.norm([np.mean(results.positions[n]) - np.mean(others.positions[n]) for n in names])


@pytest.mark.parametrize(
    ("wrong", "true_if_hz"),
    [
        ({"if_hz": IF_HZ + 38e3}, IF_HZ),
        ({"if_hz": -IF_HZ + 150e3, "mirrored": True}, -IF_HZ),
        ({"rate": RATE_HZ + 100}, None),
        ({"rate": RATE_HZ - 230, "if_hz": -IF_HZ, "mirrored": True}, None),
    ],
)
def test_a_wrong_if_or_rate_is_named_and_costs_no_accuracy(run, wrong, true_if_hz):
    right, results = run(), run(**wrong)
    assert "rate" not in warnings_of(right)
    assert warnings_of(results).keys() - warnings_of(right).keys() - {"inverted"} == {"rate"}
    if_khz, rate_hz = (
        map(int, pair) for pair in re.findall(r"(-?\d+) ± (\d+)", warnings_of(results)["rate"])
    )
    (value, doubt), true = (if_khz, true_if_hz / 1e3) if true_if_hz else (rate_hz, RATE_HZ)
    assert abs(value - true) <= doubt <= 3

    slower_ppm = 1e6 * (RATE_HZ / wrong.get("rate", RATE_HZ) - 1)
    assert results.summary["clock_ppm"] == pytest.approx(right.summary["clock_ppm"] + slower_ppm, abs=0.01)
    assert apart(results, right, "x_m", "y_m", "z_m") < 0.3
    assert apart(results, right, "vx_m_s", "vy_m_s", "vz_m_s") < 0.01
    assert rms(results.observables["pseudorange_sigma_m"]) < 1.1 * rms(
        right.observables["pseudorange_sigma_m"]
    )


def test_a_snapshot_has_the_offset_taken_out_of_its_dopplers(run):
    right, results = (
        run(duration=0.03, signals="L1CA"),
        run(duration=0.03, signals="L1CA", if_hz=IF_HZ + 100e3),
    )
    assert "rate" in warnings_of(results)
    assert np.median(results.observables["doppler_hz"] - right.observables["doppler_hz"]) == pytest.approx(
        0, abs=3e3
    )
    assert apart(results, right, "x_m", "y_m", "z_m") < 10
