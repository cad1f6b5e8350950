import shutil
from datetime import datetime

import numpy as np
import pytest

from gnssrx.constants import L1_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.errors import ScenarioError
from gnssrx.simulation import Scenario, simulate
from gnssrx.simulation.scenario import Blockage, Drop, FrontEnd, Oscillator, Receiver
from gnssrx.simulation.truth import observable_errors, position_errors
from gnssrx.simulation.truth_files import find_truth, load_truth

# Across the end of a GPS week, on the equator at longitude 0, where east is y, north z and up x.
SCENARIO = Scenario(
    duration_s=0.5,
    signals=("E1",),
    start=datetime(2025, 6, 7, 23, 59, 41, 800_000),
    receiver=Receiver(latitude_deg=0, longitude_deg=0, speed_m_s=30),
    oscillator=Oscillator(error_ppm=100, drift_ppm_s=0),
    front_end=FrontEnd(drops=(Drop(at_s=0.15, samples=24_000),)),
    blockages=(Blockage(start_s=0.1, end_s=0.2),),
)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    path = tmp_path_factory.mktemp("truth") / "sky.cu8"
    return path, simulate(SCENARIO, path)


@pytest.fixture
def copied(made, tmp_path):
    return shutil.copytree(made[0].parent, tmp_path / "copy")


def test_the_folder_reads_back_what_was_simulated(made):
    path, truth = made
    for read in (
        load_truth(path.with_suffix(".truth")),
        find_truth(path),
        find_truth(path.with_suffix(".sigmf-meta")),
    ):
        assert (read.start, read.clock_ppm, read.tuner_offset_hz) == (truth.start, 100, -62)
        assert (read.gaps, read.channels) == (((0.15, 24_000),), truth.channels)
        for name, limit in (("pseudorange_m", 1e-4), ("carrier_phase_cycles", 1e-4), ("cn0_dbhz", 0.01)):
            np.testing.assert_allclose(read.observables[name], truth.observables[name], rtol=0, atol=limit)
        assert len(read.navigation.ephemerides) == len(truth.channels)


def test_a_later_recording_of_the_same_name_has_no_truth(copied):
    (copied / "sky.cu8").write_bytes(bytes((copied / "sky.cu8").stat().st_size))
    for name in (copied / "sky.cu8", copied / "sky.sigmf-meta", copied / "other.cu8", "-", "."):
        assert find_truth(name) is None


@pytest.mark.parametrize("name", ["truth.json", "truth.csv.gz", "trajectory.csv"])
def test_a_cut_file_is_refused(copied, name):
    path = copied / "sky.truth" / name
    path.write_bytes(path.read_bytes()[:70])
    with pytest.raises(ScenarioError, match=r"sky\.truth cannot be read"):
        load_truth(path.parent)


def measured(truth):
    """A flawless receiver's observables: its clock starts 20 ms ahead and gains 100 ppm."""
    rows = []
    for capture_s, sampled_s in ((0.1, 0.1), (0.4, 0.41)):
        true_s, ahead_s = sampled_s * (1 - 1e-4), 0.02 + sampled_s * 1e-4
        for number, (sat, signal) in enumerate(truth.channels):
            code_m, cycles, doppler_hz = truth.observed(sat, signal, np.array(true_s))
            tow_s = (truth.start.tow_s + true_s + ahead_s) % 604_800
            code_m += SPEED_OF_LIGHT_M_S * ahead_s
            cycles += L1_HZ * ahead_s + 0.49 + 1000 * number
            rows.append(
                (capture_s, tow_s, sat, signal, code_m, cycles, doppler_hz * (1 - 1e-4) - 1e-4 * L1_HZ)
            )
    names = "capture_s", "gps_tow_s", "sat", "signal", "pseudorange_m", "carrier_phase_cycles", "doppler_hz"
    return {name: np.array(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)}


@pytest.mark.parametrize("knows_time", [True, False])
def test_observable_errors_leave_out_the_clock_and_keep_the_rest(made, knows_time):
    truth = made[1]
    observables, count = measured(truth), len(truth.channels)
    if not knows_time:
        observables["gps_tow_s"][:] = np.nan
    observables["pseudorange_m"][-2:] += 3, -3
    observables["carrier_phase_cycles"][-2:] += 0.05, -0.05
    observables["doppler_hz"][-2:] += 0.2, -0.2
    observables["sat"][0] = "E36"
    observables["carrier_phase_cycles"][1] = np.nan

    errors = observable_errors(observables, truth)
    wanted = np.zeros(2 * count)
    wanted[0], wanted[-2:] = np.nan, np.array([1, -1]) * np.sqrt(count / (count - 1))
    assert errors["pseudorange_error_m"] == pytest.approx(3 * wanted, abs=1e-3, nan_ok=True)
    assert errors["doppler_error_hz"] == pytest.approx(0.2 * wanted, abs=1e-3, nan_ok=True)
    wanted[1] = np.nan
    assert errors["phase_error_rad"] == pytest.approx(0.1 * np.pi * wanted, abs=2e-3, nan_ok=True)


def test_a_lone_satellite_has_no_error_and_an_empty_table_no_rows(made):
    for count in (0, 1):
        errors = observable_errors(
            {name: column[:count] for name, column in measured(made[1]).items()}, made[1]
        )
        assert np.isnan(errors["pseudorange_error_m"]).tolist() == [True] * count


@pytest.mark.parametrize("count", [0, 1, 2])
def test_position_errors_are_east_north_and_up(made, count):
    time_s = np.array([0.1, 0.4])[:count]
    positions = {
        "capture_s": time_s,
        "gps_tow_s": (604_799.8 + time_s) % 604_800,
        "x_m": np.full(count, 6_378_137.0 + 200 + 3),
        "y_m": np.full(count, 1.0),
        "z_m": 30 * time_s + 2,
    }
    errors = position_errors(positions, made[1])
    for name, wanted_m in (("east", 1), ("north", 2), ("up", 3)):
        assert errors[f"{name}_error_m"] == pytest.approx([wanted_m] * count, abs=1e-3)
