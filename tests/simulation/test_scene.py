"""Scenarios with orbits: the samples against the truth, and the truth against RTKLIB."""

import subprocess
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pymap3d
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import ScenarioError
from gnssrx.gps_time import GpsTime
from gnssrx.models.orbits.kepler import satellite_state
from gnssrx.navigation.group_delays import signal_delay_s
from gnssrx.navigation.messages import decode, read_message
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.navigation.rinex.writer import format_navigation
from gnssrx.signals import E1, Satellite, signal_named
from gnssrx.simulation import Scenario, load_scenario, simulate_samples
from gnssrx.simulation.channels import Channel, simulate_channels
from gnssrx.simulation.scenario import (
    Blockage,
    Drift,
    Drop,
    Echo,
    FrontEnd,
    Level,
    Oscillator,
    Receiver,
    Segment,
    Sky,
)
from gnssrx.simulation.scene import Scene
from gnssrx.simulation.truth_files import load_truth
from tests.positioning.skies import ecef, tide_m
from tests.simulation.sightings import sighting

L1_NAMES = "E1", "L1C", "B1C", "L1CA"
QUIET = FrontEnd(noise=False, tuner_offset_hz=0)
PERFECT = Oscillator(error_ppm=0, drift_ppm_s=0, phase_noise_rad2_s=0)
LONE = Scenario(duration_s=0.2, signals=("E1",), satellites=("E30",), front_end=QUIET, oscillator=PERFECT)
DRIVE = Receiver(
    speed_m_s=10,
    heading_deg=90,
    segments=(Segment(duration_s=5, acceleration_m_s2=2), Segment(duration_s=6, turn_deg_s=15)),
)


def truth_of(scenario):
    return Scene(scenario).truth()


def highest(name):
    rows = truth_of(Scenario(duration_s=0.1, signals=(name,))).observables
    return str(rows["sat"][np.argmax(rows["elevation_deg"])])


def test_the_demo_has_eight_galileo_satellites_and_every_signal_whatever_the_seed():
    first, second = (truth_of(Scenario(duration_s=0.1, seed=seed)) for seed in (0, 12345))
    assert first.channels == second.channels
    assert {signal for _, signal in first.channels} == set(L1_NAMES)
    for name in L1_NAMES:
        assert sum(signal == name for _, signal in first.channels) >= 8


@pytest.mark.parametrize("name", L1_NAMES)
def test_samples_hold_the_truths_pseudorange_phase_and_secondary_code(name):
    signal, sat = signal_named(name), highest(name)
    scenario = replace(
        LONE,
        duration_s=0.04,
        signals=(name,),
        satellites=(sat,),
        start=datetime(2025, 6, 4, 10, 0, 31, 250_000),
        receiver=DRIVE,
    )
    samples, truth = simulate_samples(scenario)
    time_s = np.array([0.0, 0.04])
    pseudorange_m, cycles, _ = truth.observed(sat, name, time_s)
    sent_s = (truth.start.tow_s - signal.time_lag_s) % 18 - pseudorange_m[0] / SPEED_OF_LIGHT_M_S
    symbol, into_s = divmod(sent_s, signal.symbol_s)
    phase_rad = 2 * np.pi * (signal.rinex_phase_shift_cycles - cycles[0] % 1)
    doppler_hz = -np.diff(cycles)[0] / 0.04
    cn0_dbhz = sighting(truth, sat, name).cn0_dbhz
    channel = Channel(signal, Satellite.parse(sat), cn0_dbhz, -into_s, doppler_hz, 0, phase_rad, int(symbol))
    model = simulate_channels([channel], 0.04, front_end=QUIET).samples

    # The model's data symbols are random: where they happen to be right, it must match to millimetres.
    edges = np.round((signal.symbol_s * np.arange(1, 10) - into_s) * 2.4e6).astype(int)
    pieces = [
        (a[60:-60], b[60:-60]) for a, b in zip(*(np.split(x, edges) for x in (samples, model)), strict=True)
    ]
    pieces = [(a, b) for a, b in pieces if len(a) > 1000]
    signs = (1,) if signal.has_pilot else (1, -1)
    assert min(np.linalg.norm(a - sign * b) / np.linalg.norm(b) for a, b in pieces for sign in signs) < 0.01
    if signal.has_pilot:
        pilots = [np.vdot(b, a).real / np.vdot(b, b).real for a, b in pieces]
        assert (
            min(pilots)
            > 2 * sum(abs(part.amplitude) ** 2 for part in signal.components if part.is_pilot) - 1.1
        )


def test_a_sighting_is_where_a_correlator_finds_the_signal_with_a_bad_crystal_and_a_gap():
    front_end = replace(QUIET, tuner_offset_hz=638, if_hz=5e4, drops=(Drop(at_s=0.05, samples=77_777),))
    oscillator = replace(PERFECT, error_ppm=47, drift_ppm_s=0.5)
    samples, truth = simulate_samples(replace(LONE, front_end=front_end, oscillator=oscillator))
    assert len(samples) == 480_000 - 77_777
    seen = sighting(truth, "E30", "E1", 0.1)
    assert seen.doppler_hz == pytest.approx(truth.rows("E30", "E1")["doppler_hz"][3] + 638 - 74_150, abs=10)
    chips = E1.components[0].code(30)
    number = int(seen.code_delay_samples) + np.arange(9590)

    def correlation(late_samples, off_hz):
        rate = E1.chip_rate_hz * (1 - 47e-6) / 2.4e6
        chip = (number - seen.code_delay_samples - late_samples) * rate
        replica = chips[chip.astype(int) % 4092] * np.sin(2 * np.pi * chip)
        carrier = np.exp(2j * np.pi * (seen.doppler_hz + 5e4 + off_hz) * number / 2.4e6)
        return abs(np.vdot(replica * carrier, samples[240_000 + number]))

    assert correlation(0, 0) > 0.5 * np.linalg.norm(samples[240_000 + number]) * np.sqrt(9590 / 2)
    assert correlation(0, 0) > max(correlation(0.05, 0), correlation(-0.05, 0))
    assert correlation(0, 0) > max(correlation(0, 8), correlation(0, -8))


@pytest.mark.parametrize("name", L1_NAMES)
@pytest.mark.parametrize(
    "start", [Scenario().start, datetime(2025, 6, 7, 23, 59, 31)], ids=["demo", "week end"]
)
def test_the_messages_carry_the_orbit_and_the_time(name, start):
    signal = signal_named(name)
    scenario = Scenario(duration_s=36 if start == Scenario().start else 70, signals=(name,), start=start)
    sat = truth_of(replace(scenario, duration_s=0.1)).channels[-1][0]
    scene = Scene(replace(scenario, satellites=(sat,)))
    truth, waveform = scene.truth(), scene.antenna(np.zeros(1))[0].waveform
    plane = np.argmin([part.is_pilot for part in waveform.period.components])
    symbols = (waveform.weights[:: signal.codes_per_symbol, plane] / waveform.period.amplitudes[plane]).real
    first_symbol = round((truth.start.tow_s - 1 - signal.time_lag_s) / signal.symbol_s)
    frames = decode(signal, Satellite.parse(sat), 8.0 * symbols, first_symbol).frames
    message = read_message(signal, Satellite.parse(sat), frames, truth.start)

    for tag in message.time_tags:
        assert (tag.tow_s - signal.time_lag_s - round(tag.symbol * signal.symbol_s)) % tag.modulo_s == 0
    (sent,) = truth.navigation.ephemerides
    read = next(e for e in message.navigation.ephemerides if e.message != "INAV16")
    states = [satellite_state(e, np.array([truth.start - e.toe])) for e in (sent, read)]
    # Only CNAV-2 restates the orbit of another message, in steps of its own.
    assert np.linalg.norm(states[0].position_m - states[1].position_m) < (0.03 if name == "L1C" else 1e-6)
    clocks_s = [
        state.clock_s - signal_delay_s(e, name) for state, e in zip(states, (sent, read), strict=True)
    ]
    assert abs(clocks_s[0] - clocks_s[1]) < 1e-12
    if name == "E1":
        assert message.navigation.coefficients("ntcm") == truth.navigation.coefficients("ntcm")


def rtklib_errors_m(rnx2rtkp, truth, folder, system, name, code):
    rows = truth.observables
    first = truth.start.calendar()
    header = {
        "RINEX VERSION / TYPE": f"{3.04:9.2f}{'':11}OBSERVATION DATA    M",
        "SYS / # / OBS TYPES": f"{system}    1 {code}",
        "TIME OF FIRST OBS": f"{first:  %Y    %m    %d    %H    %M   %S}.0000000     GPS",
        "END OF HEADER": "",
    }
    lines = [f"{content:60}{label}" for label, content in header.items()]
    for second in range(12):
        now = np.isclose(rows["gps_tow_s"], truth.start.tow_s + second, rtol=0) & (rows["signal"] == name)
        now &= np.char.startswith(rows["sat"], system)
        lines.append(f"> {(truth.start + second).calendar():%Y %m %d %H %M %S}.0000000  0{now.sum():3d}")
        lines += [
            f"{sat}{m:14.3f}" for sat, m in zip(rows["sat"][now], rows["pseudorange_m"][now], strict=True)
        ]
    (folder / "true.obs").write_text("\n".join(lines) + "\n")
    (folder / "true.nav").write_text(format_navigation(truth.navigation))
    options = "pos1-navsys=57\npos1-elmask=10\npos1-ionoopt=brdc\npos1-tropopt=saas\nout-solformat=xyz\n"
    (folder / "options").write_text(options)
    command = [rnx2rtkp, "-k", "options", "true.obs", "true.nav"]
    output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    fixes = np.array([line.split()[2:5] for line in output.splitlines() if line[0] != "%"], float)
    assert len(fixes) == 12
    fixes -= tide_m(fixes, truth.start.week, truth.start.tow_s)
    return np.linalg.norm(fixes - truth.position_m(np.arange(12.0)), axis=1)


# RTKLIB takes BeiDou's TGD1 for B1I, and scales the ionosphere by 2% for that frequency.
@pytest.mark.parametrize(
    ("system", "name", "code", "limit_m"),
    [("E", "E1", "C1X", 0.02), ("G", "L1CA", "C1C", 0.02), ("C", "B1C", "C2I", 0.3)],
)
def test_rtklib_solves_the_true_pseudoranges_to_the_trajectory(
    program, tmp_path, system, name, code, limit_m
):
    truth = truth_of(
        Scenario(
            duration_s=12,
            signals=(name,),
            sky=Sky(ionosphere="klobuchar", troposphere_mapping="flat"),
            receiver=DRIVE,
        )
    )
    assert rtklib_errors_m(program("rnx2rtkp"), truth, tmp_path, system, name, code).max() < limit_m


def test_real_orbits_give_the_pseudoranges_of_an_independent_simulator(shared):
    theirs = load_truth(shared / "captures/simulated/moving")
    sky = Sky(
        navigation_file=shared / "captures/simulated/moving/nav.rnx",
        ionosphere="klobuchar",
        troposphere_mapping="flat",
        elevation_mask_deg=3,
    )
    place_m = ecef((-31.42, -64.19, 430))
    place = pymap3d.ecef2geodetic(*(place_m - tide_m(place_m, theirs.start.week, theirs.start.tow_s)))
    receiver = Receiver(latitude_deg=place[0], longitude_deg=place[1], height_m=place[2])
    ours = truth_of(Scenario(duration_s=0.1, start=theirs.start.utc(), sky=sky, receiver=receiver))
    for channel in theirs.channels:
        difference_m = ours.observed(*channel, np.zeros(1))[0] - theirs.observed(*channel, np.zeros(1))[0]
        assert abs(difference_m) < 0.05, channel


def test_orbits_from_a_file_stay_the_same_across_the_end_of_a_week(tmp_path):
    saturday = Scenario(duration_s=0.1, start=datetime(2025, 6, 7, 23, 30, tzinfo=UTC))
    path = tmp_path / "nav.rnx"
    path.write_text(format_navigation(truth_of(saturday).navigation))
    listed = {e.satellite: e for e in read_navigation(path).ephemerides}
    sunday = replace(saturday, start=datetime(2025, 6, 8, 1, 45, tzinfo=UTC), sky=Sky(navigation_file=path))
    truth = truth_of(sunday)
    assert {e.satellite.system for e in truth.navigation.ephemerides} >= set("CEG")
    for moved in truth.navigation.ephemerides:
        new, old = (
            satellite_state(e, np.array([truth.start - e.toe])) for e in (moved, listed[moved.satellite])
        )
        assert moved.toe > GpsTime(truth.start.week, 0)
        assert np.linalg.norm(new.position_m - old.position_m) < 0.1
        assert abs(new.clock_s - old.clock_s) < 5e-10
    with pytest.raises(ScenarioError, match=r"over 4 hours from every healthy orbit.*such as 2025-06-07"):
        Scene(replace(sunday, start=datetime(2025, 7, 1)))


def test_the_ionosphere_and_a_drift_delay_the_code_as_much_as_they_advance_the_carrier():
    clear = truth_of(replace(LONE, duration_s=10, sky=Sky(ionosphere="none"))).observables
    thick = truth_of(replace(LONE, duration_s=10)).observables
    parting = truth_of(replace(LONE, duration_s=10, drifts=(Drift(rate_m_s=0.005),))).observables
    for rows in (thick, parting):
        advance_m = (clear["carrier_phase_cycles"] - rows["carrier_phase_cycles"]) * E1.wavelength_m
        assert rows["pseudorange_m"] - clear["pseudorange_m"] == pytest.approx(advance_m, abs=1e-6)
        assert 2 < advance_m.min() < 8
    assert (parting["pseudorange_m"] - thick["pseudorange_m"])[103] == pytest.approx(0.025, abs=1e-6)


def test_the_receiver_accelerates_turns_right_and_then_goes_straight():
    truth = truth_of(replace(LONE, duration_s=15, receiver=DRIVE))
    origin_m = truth.position_m(np.zeros(1))[0]
    east = np.array([-origin_m[1], origin_m[0], 0]) / np.hypot(*origin_m[:2])
    moved_m = truth.position_m(np.array([5.0, 11.0, 15.0])) - origin_m
    radius_m = 20 / np.radians(15)
    assert moved_m @ east == pytest.approx([75, 75 + radius_m, 75 + radius_m], abs=0.01)
    south_m = -moved_m[:, 2] / np.cos(np.radians(DRIVE.latitude_deg))
    assert south_m == pytest.approx([0, radius_m, radius_m + 80], abs=0.01)


@pytest.mark.parametrize(
    "change",
    [
        {"front_end": FrontEnd(sample_rate_hz=2e6, bandwidth_hz=2e6, edge_hz=5e5, if_hz=-1e6)},
        {"front_end": FrontEnd(sample_rate_hz=50e6, bandwidth_hz=1e6, edge_hz=2e4), "duration_s": 0.001},
        {"oscillator": Oscillator(error_ppm=-200, drift_ppm_s=1, phase_noise_rad2_s=1000)},
        {"receiver": Receiver(latitude_deg=90, height_m=50_000, speed_m_s=1000)},
        {"receiver": Receiver(latitude_deg=35, longitude_deg=140), "signals": ("L1C", "B1C")},
        {"start": datetime(2007, 1, 1), "signals": ("L1CA", "B1C"), "seed": 2**63 - 1},
        {"start": datetime(2077, 12, 31, 23, 59, 59, 999_999)},
    ],
)
def test_the_stated_limits_give_noise_of_the_stated_size(change):
    samples, truth = simulate_samples(replace(Scenario(duration_s=0.005, signals=("E1",)), **change))
    assert 15 < samples.view(np.float32).std() < 20
    assert np.isfinite(truth.observables["pseudorange_m"]).all()


def test_power_follows_levels_and_blockages():
    levels = (Level(cn0_dbhz=(20,)), Level(satellites=("E30",), times_s=(0.1, 0.2), cn0_dbhz=(50, 30)))
    blockages = (Blockage(end_s=0.02), Blockage(start_s=0.06, end_s=0.08), Blockage(satellites=("E02",)))
    samples, truth = simulate_samples(replace(LONE, levels=levels, blockages=blockages))
    power = np.mean(np.abs(samples.reshape(100, -1)) ** 2, axis=1)  # 2 ms each
    assert not power[:10].any()
    assert not power[31:40].any()
    assert 10 * np.log10(power[[45, 60, 90]] / power[20]) == pytest.approx([0, -4.2, -16.2], abs=0.4)
    assert truth.rows("E30", "E1")["cn0_dbhz"][3:6] == pytest.approx([np.nan, 50, 30], nan_ok=True)


def test_an_echo_is_a_weaker_later_copy_that_turns():
    direct = simulate_samples(LONE)[0]
    echo = Echo(power_db=-6, extra_path_m=3 * SPEED_OF_LIGHT_M_S / 2.4e6, fading_period_s=0.4)
    reflected = simulate_samples(replace(LONE, echoes=(echo,)))[0] - direct
    expected = 10 ** (-6 / 20) * direct[:-3] * np.exp(2j * np.pi * np.arange(3, len(direct)) / 2.4e6 / 0.4)
    assert np.linalg.norm(reflected[3:] - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    "change", [{"satellites": ("E01",)}, {"echoes": (Echo(satellites=("E01",)),)}], ids=["chosen", "echo"]
)
def test_a_satellite_that_is_not_in_view_is_refused_with_those_that_are(change):
    with pytest.raises(ScenarioError, match=r"names E01, which is not in view.*Choose from E02"):
        Scene(replace(LONE, **change))


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "data").rglob("*.toml")), ids=lambda p: p.stem
)
def test_the_example_scenarios_run(path):
    samples, truth = simulate_samples(replace(load_scenario(path), duration_s=0.01))
    assert len(samples) == round(0.01 * truth.sample_rate_hz)
    assert sum(signal in ("E1", "E5a") for _, signal in truth.channels) >= 6
