"""Precise products from end to end."""

import numpy as np
import pymap3d
import pytest

import gnssrx
from gnssrx.errors import ResultsError
from gnssrx.receiver.solve_again import solve_again
from gnssrx.receiver.solve_observations import solve_observations
from gnssrx.results.authorship import is_foreign
from gnssrx.results.folder import load
from gnssrx.simulation import simulate_samples
from tests.bench import position_errors_m, sky
from tests.navigation.product_files import antex, sp3, written
from tests.positioning.skies import START

BOROWIEC = 52.276959225, 17.073461990, 124.509
PRODUCTS = "orbits.sp3.gz", "biases.bia.gz", "ionosphere.24i.gz", "../gps-antennas.atx.gz"


def solved(shared, *names, **keywords):
    folder = shared / "observations/borowiec"
    keywords = {"motion": "epoch", "duration": 600} | keywords
    return solve_observations(folder / "observations.obs.gz", [folder / name for name in names], **keywords)


def warnings(results, code):
    return [one["message"] for one in results.summary["warnings"] if one["code"] == code]


def test_products_alone_put_a_real_station_within_a_metre(shared):
    results = solved(shared, *PRODUCTS, duration=None, interval=600, mask=10)
    error_m = np.array(pymap3d.ecef2enu(*(results.positions[f"{axis}_m"] for axis in "xyz"), *BOROWIEC))
    assert error_m.shape == (3, 72)
    assert np.sqrt(np.mean(np.sum(error_m**2, axis=0))) < 1.0  # RTKLIB, with the map: 1.36
    assert [one["kind"] for one in results.summary["products"]] == ["SP3", "Bias-SINEX", "IONEX", "ANTEX"]
    assert (results.summary["precise_share"], results.summary["settings"]["ionosphere"]) == (1, "ionex")


def test_a_folder_keeps_its_products_for_solving_again_and_for_nav(shared, tmp_path):
    first = solved(shared, "navigation.nav.gz", "../esbjerg/orbits.sp3.gz", *PRODUCTS, motion=None)
    first.save(tmp_path)
    assert len(first.summary["products"]) == 4 and not warnings(first, "stale_navigation")
    assert not is_foreign(tmp_path / "products.npz")
    for again in (solve_again(load(tmp_path)), solved(shared, tmp_path, motion=None)):
        assert again.positions["x_m"] == pytest.approx(first.positions["x_m"], abs=0.002, rel=0)
        assert again.summary["products"] == first.summary["products"]
    (tmp_path / "products.npz").write_bytes((tmp_path / "products.npz").read_bytes()[:-100])
    with pytest.raises(ResultsError, match=r"products\.npz is damaged"):
        gnssrx.load(tmp_path)


def test_files_of_another_day_are_named_and_change_nothing(shared):
    names = "../esbjerg/orbits.sp3.gz", "../esbjerg/clocks.clk.gz", "../kamakura/biases.bia.gz"
    results = solved(shared, "navigation.nav.gz", *names, PRODUCTS[-1])
    said = warnings(results, "stale_navigation") + warnings(results, "no_precise_orbits")
    assert [text.split()[0] for text in said] == [name.split("/")[-1] for name in (*names, PRODUCTS[-1])]
    assert "ends at 2020-06-25 19:30" in said[0]
    assert (results.summary["products"], results.summary["precise_share"]) == ([], 0)
    assert results.positions["x_m"].tolist() == solved(shared, "navigation.nav.gz").positions["x_m"].tolist()


@pytest.mark.parametrize("duration_s", [0.012, 0.6])
def test_products_alone_date_and_fix_a_short_capture(tmp_path, duration_s):
    scenario = sky(duration_s=duration_s, start=START.utc())
    samples, truth = simulate_samples(scenario)
    sets = [e for e in truth.navigation.ephemerides if e.satellite.system == "E"]
    files = written(tmp_path, orbits=sp3(sets), antennas=antex(sets))
    near = scenario.receiver.latitude_deg, scenario.receiver.longitude_deg
    hints = {"time": (START + 1.0).utc(), "near": near}
    results = gnssrx.run(samples, rate=truth.sample_rate_hz, signals="E1", nav=files, threads=1, **hints)
    assert position_errors_m(results, truth).max() < 30  # it has no group delays and no ionosphere
    assert [one["name"] for one in results.summary["products"]] == ["orbits", "antennas"]
