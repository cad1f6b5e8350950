import json
import math
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

import gnssrx
from gnssrx.cli import main
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import UsageError
from gnssrx.navigation.messages import MESSAGES
from gnssrx.simulation.channels import Channel, _symbols
from gnssrx.studies import run_sweep, shapes
from gnssrx.studies._sweep.bounds import decoder_share, true_bounds
from gnssrx.studies._sweep.conditions import Conditions
from gnssrx.studies._sweep.decoder_table import tabled_share
from tests.studies.test_sweep import pick

BEST = {"stage": "smoothed", "aiding": "da"}


def best(quantity="delay_m", column="bound", **options):
    return pick(gnssrx.hcrb(**{"cn0": 45} | options), column, quantity=quantity, **BEST)


def test_the_command_gives_the_sweeps_bounds_under_the_sweeps_keys():
    sweep = run_sweep(cn0=[26, 45], jerk=30, bandwidth=0.9, duration=0.5, trials=2, threads=1)
    result = CliRunner().invoke(main, "bound --json --cn0 26,45 --jerk 30 --bandwidth 0.9 --duration 0.5")
    rows = json.loads(result.stdout, parse_constant=pytest.fail)
    assert len(rows) == 2 * 7 * 3
    for row in rows:
        same = {name: row[name] for name in ("cn0_dbhz", "stage", "aiding", "quantity")}
        for name, value in row.items():
            (expected,) = pick(sweep, name, tracker="ekf", **same).tolist()
            expected = expected if expected == expected else None
            assert value == (pytest.approx(expected, rel=0.01) if isinstance(value, float) else expected)


def test_the_command_prints_a_table_without_the_receiver_or_matplotlib():
    code = "import sys, gnssrx.cli as c; c.main(['bound'], standalone_mode=False); print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    *table, modules = printed.splitlines()
    assert len(table) == 1 + 7 * 7
    assert not {"matplotlib", "gnssrx.bounds.hybrid", "gnssrx.tracking"} & set(modules.split())


def decoded_share(conditions, cn0_dbhz, trials):
    """As a sweep's trials measure it, without their samples."""
    signal, rng, shares = conditions.signal, np.random.default_rng(1), []
    for seed, start in enumerate(rng.integers(7500, size=trials).tolist()):
        channel = Channel(signal, signal.satellites[seed % 8], 0, start_symbol=start, real_message=True)
        symbols, first = _symbols(channel, 0, conditions.duration_s, seed)
        truth = SimpleNamespace(channel=channel, symbols=symbols, first_symbol=first)
        shares.append(decoder_share(conditions, cn0_dbhz, truth, rng.standard_normal(conditions.symbols)))
    return np.mean(shares, axis=0)


def test_the_ca_bound_from_the_table_is_the_one_from_the_decoder():
    conditions = Conditions(2.4e6, 0.05, 0, 2.0, 1.0)
    decoded = true_bounds(conditions, 25.5, decoded_share(conditions, 25.5, 100))
    assert true_bounds(conditions, 25.5, tabled_share(conditions, 25.5)) == pytest.approx(decoded, rel=0.01)
    assert decoded["smoothed", "ca", "delay_m"] < 0.97 * decoded["smoothed", "nda", "delay_m"]
    for name in MESSAGES:
        assert tabled_share(Conditions(24e6, 0, 0, 20.0, 1.0, name), 40) == pytest.approx([1] * 4)


@pytest.mark.parametrize(
    ("width_hz", "delay_m"), [(2.048e6, 0.352), (2.4e6, 0.294), (4e6, 0.249), (8e6, 0.175), (20e6, 0.081)]
)
def test_e1_has_the_delay_bound_of_its_gabor_bandwidth(width_hz, delay_m):
    """The figures are for 45 dB-Hz before an ideal filter, and ours is the C/N0 behind it."""
    frequency_hz = np.linspace(-0.5, 0.5, 2001) * width_hz
    passed_db = 10 * math.log10(np.trapezoid(shapes.spectrum("E1", frequency_hz), frequency_hz))
    assert best(cn0=45 + passed_db, rate=width_hz, duration=1) == pytest.approx(delay_m, rel=0.02)


def test_an_hour_has_the_steady_bound_on_the_phase_and_the_whole_energy_for_the_delay():
    assert best("phase_rad", duration=3600) ** 2 == pytest.approx(math.sqrt(0.05 / 2 / 10**4.5) / 2, rel=0.02)
    for column in ("bound", "ziv_zakai"):
        assert best(column=column, duration=3600) == pytest.approx(best(duration=1) / 60, rel=0.01)


def test_mboc_is_ten_parts_of_boc_1_1_and_one_of_boc_6_1():
    frequency_hz = np.linspace(-9e6, 9e6, 101)
    parts = [shapes.spectrum(name, frequency_hz) for name in ("BOC(1,1)", "BOC(6,1)")]
    for name, part, weights in (("MBOC", None, [10, 1]), ("mboc(6, 1, 0.25)", "pilot", [3, 1])):
        expected = np.average(parts, axis=0, weights=weights)
        assert shapes.spectrum(name, frequency_hz, part=part) == pytest.approx(expected, rel=1e-9, abs=1e-20)
    assert best(signal="MBOC(6,1,1/11)", rate=20e6) == pytest.approx(best(signal="E1", rate=20e6))


@pytest.mark.parametrize(("m", "n"), [(15, 10), (10, 5), (1.5, 1)])
def test_altbocs_main_lobes_are_two_of_bpsk(m, n):
    name, near_hz = f"AltBOC({m},{n})", 1.023e6 * n * np.linspace(-0.1, 0.1, 5)
    sidebands = sum(shapes.spectrum(f"BPSK({n})", near_hz + k * 1.023e6 * m) for k in (0, 2)) / 2
    # Eight steps a cycle leave sinc²(1/8) of the power in the fundamental.
    assert shapes.spectrum(name, 1.023e6 * m + near_hz) == pytest.approx(0.95 * sidebands, rel=0.02, abs=0)
    assert set(gnssrx.hcrb(name, cn0=45)["signal"]) == {name}


def test_a_flat_spectrum_has_the_textbook_bound_and_a_lopsided_one_costs_phase():
    root_energy = math.sqrt(2 * 10**4.5 * 1.996)
    expected_m = SPEED_OF_LIGHT_M_S / (math.tau * 2e6 / math.sqrt(12) * root_energy)
    centred, aside = ({"spectrum": (edges, [3, 3]), "rate": 8e6} for edges in ([0, 1e6], [-1.0, 2e6]))
    assert best(**centred) == pytest.approx(expected_m, rel=0.002)
    assert best(**aside) == pytest.approx(expected_m, rel=0.002)
    # As at the end of a fitted straight line, the phase at the band's edge has three more of its variance.
    more_rad2 = best("phase_rad", **aside) ** 2 - best("phase_rad", **centred) ** 2
    assert more_rad2 == pytest.approx(3 / root_energy**2, rel=0.01)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_of_bocs_spectrum_gives_bocs_bounds(tmp_path, encoding):
    frequency_hz, path = np.linspace(2e7, 0, 2001), tmp_path / "mine.csv"
    decibels = 10 * np.log10(shapes.spectrum("BOC(1,1)", frequency_hz) + 1e-30)
    lines = ["density_db, frequency_hz", *map("{},{}".format, decibels, frequency_hz)]
    path.write_text("\r\n".join(lines), encoding)
    rows = json.loads(CliRunner().invoke(main, ["bound", "--json", "--spectrum", str(path)]).stdout)
    assert [row["bound"] for row in rows] == pytest.approx(gnssrx.hcrb("BOC(1,1)")["bound"], rel=0.002)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spectrum": ([0, 1e6], [-60, -70])}, "cannot be negative"),
        ({"spectrum": ([0, 2], [1, 1])}, "reaches 2 Hz"),
        ({"spectrum": ([1574e6, 1576e6], [1, 1])}, "from the carrier"),
        ({"spectrum": ([0, 1e6], [1, math.nan])}, "missing"),
        ({"spectrum": ([0, 1e6], [1])}, "a density for each"),
        ({"spectrum": np.sinc}, "Give two arrays"),
        ({"spectrum": ([0, 1e6], [1, 1]), "signal": "E1"}, "Leave one out"),
        ({"signal": "MBOC(6,1,2)"}, "between 0 and 1"),
        ({"signal": "AltBOC(15,7)"}, "half cycles"),
        ({"duration": 1e6}, "to 3600 s"),
    ],
)
def test_refuses_what_has_no_bound(options, message):
    with pytest.raises(UsageError, match=message):
        gnssrx.hcrb(**options)
