"""Nine satellites, of which two have an echo: one that fades slowly, and one that shakes the carrier."""

import numpy as np
import pytest

import gnssrx
from gnssrx.plots.true_errors import against_truth
from gnssrx.simulation import Scenario, simulate
from gnssrx.simulation.scenario import Echo, Sky
from gnssrx.simulation.truth_files import find_truth

ECHOES = (
    Echo(satellites=("E02",), power_db=-6, extra_path_m=60, fading_period_s=8, phase_deg=180),
    Echo(satellites=("E21",), power_db=-4, extra_path_m=20, fading_period_s=0.4),
)


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    path, sky = tmp_path_factory.mktemp("echoed") / "sky.cu8", Sky(zenith_cn0_dbhz=45, horizon_cn0_dbhz=45)
    simulate(Scenario(duration_s=10, signals=("E1",), sky=sky, echoes=ECHOES), path)
    return path


@pytest.fixture(scope="module", params=[False, True], ids=["forward", "smoothed"])
def results(capture, request):
    options = {"nav": capture.with_suffix(".truth") / "nav.rnx", "reference": "43.56,1.48,200", "threads": 1}
    return gnssrx.run(capture, signals="E1", smooth=request.param, multipath="off", **options)


def by_sat(results, key):
    return {channel["sat"]: channel[key] for channel in results.summary["channels"]}


@pytest.mark.parametrize(("key", "power"), [("pseudorange_bound_m", 1 / 2), ("phase_bound_rad", 1 / 4)])
def test_equal_signals_have_equal_bounds_with_or_without_an_echo(results, key, power):
    cn0_dbhz = by_sat(results, "cn0_dbhz")
    scaled = [bound * 10 ** (power * cn0_dbhz[sat] / 10) for sat, bound in by_sat(results, key).items()]
    assert max(scaled) < 1.15 * min(scaled)


def test_a_bad_range_does_not_pass_its_true_error_to_the_others(results, capture):
    for judged in (results, against_truth(results, find_truth(capture))):
        true_m = by_sat(judged, "true_error_m")
        assert min(true_m.pop("E02"), true_m.pop("E21")) > 2
        assert max(true_m.values()) < 0.3
        assert set(judged.summary["verdict"]["far_off"]) <= {"E02", "E21"}


def test_the_echoes_error_is_put_down_to_multipath(results):
    true_m, multipath_m = by_sat(results, "true_error_m"), by_sat(results, "multipath_error_m")
    for sat in true_m:
        assert multipath_m[sat] == pytest.approx(true_m[sat] * (sat in ("E02", "E21")), rel=0.3, abs=0.1)
    assert np.max([*by_sat(results, "model_error_m").values()]) < 0.3
    assert results.summary["verdict"]["limited_by"] == "multipath"
