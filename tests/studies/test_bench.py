"""The page docs/bench.md as printed, and what else a user may do with a tracker, a signal or a figure."""

import csv
import math
import re
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from scipy.integrate import quad

import gnssrx
from gnssrx.errors import GnssrxError, UsageError
from gnssrx.simulation.truth import observable_errors
from gnssrx.studies import draw_sweep, run_sweep
from tests.bench import rms
from tests.studies.test_sweep import pick, ratios

BLOCKS = re.findall(
    r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs" / "bench.md").read_text("utf-8"), re.S
)
(TRACKER_SOURCE,) = (block for block in BLOCKS if block.startswith("class PllDll"))
_names = {"np": np}
exec(TRACKER_SOURCE, _names)
PllDll = _names["PllDll"]
QUICK = {"cn0": 45, "duration": 0.5, "trials": 1, "threads": 1}


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """The folder that the page wrote into, and its variables."""
    folder, names = tmp_path_factory.mktemp("bench"), {}
    mpl.use("agg")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setattr("gnssrx.runtime.parallel.available_cores", lambda: 1)
        for block in BLOCKS:
            exec(block, names)
    names["plt"].close("all")
    return folder, names


def test_the_page_makes_its_figures(page):
    folder, names = page
    assert (folder / "modulations" / "delay.pdf").read_bytes().startswith(b"%PDF")
    assert b"<svg" in (folder / "phase.svg").read_bytes()
    labels = {text.get_text() for text in names["figures"]["phase"].legends[0].get_texts()}
    assert {"ekf", "PllDll", "Narrow"} <= labels
    with (folder / "modulations" / "sweep.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["quantity"] == "delay_m"]
    bounds = {row["signal"]: float(row["bound"]) for row in rows}
    assert bounds["BPSK(1)"] > bounds["BOC(1,1)"] > bounds["BOCcos(1,1)"]
    assert {(row["side_peak"], row["lost"], row["bandwidth_hz"]) for row in rows} == {("0", "0", "4e+06")}


def test_on_a_recording_the_results_are_the_trackers_own(page):
    _, names = page
    own, truth = names["results"], names["truth"]
    assert own.summary["settings"]["tracker"] == "PllDll"
    for track in own.tracks:
        replica = track.record["replica_phase_cycles"]
        assert track.carrier["forward_phase_cycles"] == pytest.approx(replica, abs=1e-6, rel=0)
    errors = observable_errors(own.observables, truth)
    assert 0.5 < rms(errors["pseudorange_error_m"] / own.observables["pseudorange_sigma_m"]) < 1.6
    sigma_rad = rms([rms(track.carrier["forward_phase_sigma_rad"]) for track in own.tracks])
    measured_rad = rms([channel["phase_error_rad"] for channel in own.summary["channels"]])
    assert measured_rad == pytest.approx(sigma_rad, rel=0.25)


def test_a_tracker_that_is_spoilt_gets_the_error_and_the_sigma_that_it_deserves(page):
    class Spoilt(PllDll):
        """It locks 0.3 rad off, and 15 m late."""

        def update(self, symbol):
            early, late = symbol.pilot_taps
            late += 15 * self.gain_per_m * symbol.pilot_amplitude
            return super().update(
                symbol._replace(pilot=symbol.pilot * np.exp(0.3j), pilot_taps=(early, late))
            )

    results = gnssrx.run(page[1]["samples"], rate=2.4e6, signals="E1", duration=2, tracker=Spoilt, threads=1)
    measured_rad = rms([channel["phase_error_rad"] for channel in results.summary["channels"]])
    assert measured_rad == pytest.approx(0.3, rel=0.2)
    assert np.median(results.observables["pseudorange_sigma_m"]) == pytest.approx(15, rel=0.3)
    assert np.median(results.observables["tracking_error_m"]) == pytest.approx(15, rel=0.3)
    assert results.summary["verdict"]["tracking"] == "above_bound"


def test_on_a_recording_a_tracker_gets_the_bound_for_its_own_aiding(page):
    knowing = type("Knowing", (PllDll,), {"aiding": "da"})
    both = gnssrx.run(page[1]["samples"], rate=2.4e6, signals="E1", tracker=knowing, threads=1)
    pilot, known = (results.summary["channels"][0] for results in (page[1]["results"], both))
    assert pilot["pseudorange_bound_m"] / known["pseudorange_bound_m"] == pytest.approx(2**0.5, rel=0.05)
    assert pilot["phase_bound_rad"] / known["phase_bound_rad"] == pytest.approx(2**0.3, rel=0.1)


def textbook_errors(cn0_dbhz, bandwidth_hz):
    """Of the page's PLL, and of its coherent early-late DLL behind a filter (Betz and Kolodziejski)."""
    pilot_hz, edge, spacing = 10 ** (cn0_dbhz / 10) / 2, bandwidth_hz / 2 / 1.023e6, 0.2

    def integral(weight):
        return quad(lambda u: (np.sinc(u) * math.tan(math.pi * u / 2)) ** 2 * weight(u), 0, edge, points=[1])[
            0
        ]

    power = integral(lambda u: 1)
    noise = integral(lambda u: math.sin(math.pi * u * spacing) ** 2) / power
    gain = math.tau * integral(lambda u: u * math.sin(math.pi * u * spacing)) / power
    return math.sqrt(PllDll.pll_hz / pilot_hz), 293.05 * math.sqrt(PllDll.dll_hz / pilot_hz * noise) / gain


def test_the_pages_loops_are_short_and_meet_the_textbook():
    assert len(TRACKER_SOURCE.splitlines()) <= 30
    table = run_sweep(cn0=45, tracker=PllDll, phase_noise=0, duration=8, trials=2, threads=1)
    assert set(zip(table["stage"], table["aiding"], strict=True)) == {("forward", "pilot")}
    phase_rad, delay_m = textbook_errors(45, 2.4e6)
    assert pick(table, quantity="phase_rad") == pytest.approx(phase_rad, rel=0.15)
    assert pick(table, quantity="delay_m") == pytest.approx(delay_m, rel=0.3)


def tracker_returning(steering, **attributes):
    return type("Mine", (), {"__init__": lambda *_: None, "update": lambda *_: steering} | attributes)


@pytest.mark.parametrize("steering", [{"phase_rad": math.nan}, {"doppler_hz": 1e9}, {"drift_m_s": 1e5}])
def test_a_tracker_that_gives_up_or_diverges_is_lost(steering):
    assert (run_sweep(tracker=tracker_returning(steering), **QUICK)["lost"] == 1).all()


@pytest.mark.parametrize(
    ("tracker", "message"),
    [
        (tracker_returning(None), "Return a dict"),
        (tracker_returning({"phase": 0.0}), "any of the keys phase_rad"),
        (tracker_returning({"phase_rad": np.complex64(1j)}), "real numbers"),
        (tracker_returning({}, taps_chips=(0, 100)), "within 4 chips"),
        (tracker_returning({}, aiding="none"), "Choose from forward"),
        (tracker_returning({}, name="pll"), "shipped tracker's name"),
        (tracker_returning({})(), "not an instance"),
        ([tracker_returning({}), tracker_returning({})], "Two trackers"),
    ],
)
def test_a_faulty_tracker_is_told_what_to_mend(tracker, message):
    with pytest.raises(UsageError, match=message):
        run_sweep(tracker=tracker, **QUICK)


def test_a_forward_estimator_is_asked_for_the_end_of_each_symbol_and_meets_the_forward_bound():
    def latest(block):
        return {"phase_rad": block.replica_phase_rad + np.angle(block.pilot)}

    latest.stage, latest.aiding = "forward", "pilot"
    table = run_sweep(estimators={"latest": latest}, **QUICK | {"trials": 4})
    same = {"stage": "forward", "aiding": "pilot", "quantity": "phase_rad"}
    assert pick(table, "bound", tracker="latest", **same) == pick(table, "bound", tracker="ekf", **same)
    assert pick(table, tracker="latest", **same) == pytest.approx((10**4.5 * 0.004) ** -0.5, rel=0.15)


def test_trials_that_end_on_a_side_peak_are_counted():
    estimators = {"astray": lambda block: {"delay_m": block.replica_delay_m + 146}}
    table = run_sweep(estimators=estimators, **QUICK | {"trials": 2})
    assert list(pick(table, "side_peak", tracker="astray")) == [2]
    assert not pick(table, "side_peak", tracker="ekf", quantity="delay_m").any()
    assert np.isnan(pick(table, "side_peak", quantity="phase_rad")).all()


@pytest.mark.parametrize("signal", ["L1C", "B1C", "C/A", "BOCcos(1,0.25)"])
def test_other_signals_are_near_their_bounds(signal):
    table = run_sweep(signal=signal, **QUICK | {"trials": 5})
    assert ratios(table, quantity="phase_rad") == pytest.approx(1, abs=0.25)
    assert ratios(table, quantity="delay_m", stage="smoothed") == pytest.approx(1, abs=0.7)
    delay = table["quantity"] == "delay_m"
    assert table["ziv_zakai"][delay] == pytest.approx(table["bound"][delay], rel=0.05)
    assert ("pilot" in table["aiding"]) == (signal != "C/A")


def test_figures_are_drawn_by_samples_a_chip_and_from_an_earlier_releases_table(tmp_path):
    table = run_sweep(rate=[2.4e6, 4.092e6], bandwidth_hz=2e6, **QUICK)
    assert draw_sweep(table)["delay"].axes[0].get_xlabel() == "Samples a chip"
    legend = draw_sweep(table, by="samples_per_chip")["delay"].legends[0]
    assert "ekf, 4 samples a chip" in [text.get_text() for text in legend.get_texts()]
    earlier = dict(list(table.items())[:16]) | {"bandwidth_share": np.ones(len(table["rmse"]))}
    assert "signal" not in earlier
    assert set(draw_sweep(earlier, x="cn0_dbhz")) >= {"phase-2.4-0.05", "ratio-4.092-0.05"}

    (tmp_path / "sweep.csv").write_text("a,b\n1,2\n")
    for sweep, keywords, message in (
        (tmp_path, {}, "no column"),
        (tmp_path / "absent.csv", {}, "Cannot read"),
        (table, {"by": "colour"}, "Choose from aiding"),
        (table, {"figures": "jpg"}, "Choose from png"),
    ):
        with pytest.raises(GnssrxError, match=message):
            draw_sweep(sweep, **keywords)
