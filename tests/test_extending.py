"""The recipes of docs/architecture.md. Each test adds records of its own and a line in a list, no more."""

from dataclasses import replace
from datetime import UTC, datetime
from functools import cache

import numpy as np
import pytest

import gnssrx
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.ionosphere.sources import IONOSPHERES
from gnssrx.models.orbits import sources
from gnssrx.models.orbits.broadcast import BroadcastOrbits
from gnssrx.models.range_model import range_model
from gnssrx.models.times import GpsTimes
from gnssrx.navigation import lnav
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.messages import MESSAGES
from gnssrx.results.tables import OBSERVABLE_COLUMNS
from gnssrx.signals import (
    E1,
    L1CA,
    SIGNALS,
    SYSTEMS,
    Channel,
    Component,
    Satellite,
    Signal,
    System,
    channel_named,
)
from gnssrx.signals.model import square_wave
from gnssrx.simulation import Scenario, simulate
from gnssrx.simulation.constellations import CONSTELLATIONS, Constellation, Slot
from gnssrx.simulation.scenario import Oscillator, Sky
from gnssrx.simulation.truth import position_errors
from tests.positioning.skies import START, constellations, ecef, observe


@cache
def random_code(prn):
    return 1 - 2 * np.random.default_rng(prn).integers(2, size=2046, dtype=np.int8)


def add_signal(monkeypatch, system):
    signal = Signal(
        name="L1X",
        carrier_hz=1575.42e6,
        chip_rate_hz=1.023e6,
        code_chips=2046,
        codes_per_symbol=10,
        components=(Component(False, 1.0, random_code, (square_wave(0),)),),
        satellites=tuple(Satellite(system, number) for number in range(1, 25)),
        max_doppler_hz=lambda _: 5000,
        rinex_codes=("1Z",),
        rinex_phase_shift_cycles=0.0,
    )
    monkeypatch.setitem(SIGNALS, signal.name, signal)
    monkeypatch.setitem(MESSAGES, signal.name, lnav)
    return signal


def assert_runs_cold_to_saved_fixes(folder, system, signals=("L1X",)):
    # LNAV's three subframes with the ephemeris start 1.5 s into the capture.
    start = datetime(2025, 6, 4, 10, 0, 10, 500_000, UTC)
    scenario = Scenario(
        duration_s=20,
        start=start,
        signals=signals,
        sky=Sky(elevation_mask_deg=10, ionosphere="none"),
        oscillator=Oscillator(error_ppm=0.1),
    )
    truth = simulate(scenario, folder / "sky.cu8", threads=1)
    gnssrx.run(folder / "sky.cu8", signals=signals, iono="none", threads=1).save(folder / "results")

    results = gnssrx.load(folder / "results")
    errors = position_errors(results.positions, truth)
    assert len(errors["capture_s"]) >= 19
    assert np.linalg.norm([errors[f"{axis}_error_m"] for axis in ("east", "north", "up")], axis=0).max() < 5
    simulated = {sat for sat, _ in truth.channels}
    assert {str(ephemeris.satellite) for ephemeris in results.navigation.ephemerides} == simulated
    used = results.observables["sat"][results.observables["used"] == 1]
    assert sum(sat[0] == system for sat in set(used)) >= 5
    assert f"{system}    4 C1Z L1Z D1Z S1Z" in (folder / "results" / "observations.obs").read_text()


def test_a_new_signal_is_a_record_and_a_message_module(monkeypatch, tmp_path):
    add_signal(monkeypatch, "G")
    assert_runs_cold_to_saved_fixes(tmp_path, "G")


def test_a_new_system_is_a_record_and_its_signals(monkeypatch, tmp_path):
    system = System(letter="X", name="Example", abbreviation="EXA", prn_offset=40, gravity_m3_s2=3.9861e14)
    monkeypatch.setitem(SYSTEMS, system.letter, system)
    signal = add_signal(monkeypatch, system.letter)
    slots = [Slot(n + 1, 28e6, 60, 90 * (n % 4), 60 * (n // 4) + 15 * (n % 4), 1e-3) for n in range(24)]
    monkeypatch.setitem(CONSTELLATIONS, system.letter, Constellation(signal, "LNAV", slots))
    assert_runs_cold_to_saved_fixes(tmp_path, system.letter, signals=("l1x", "L1CA"))


def errors_m(observables, navigation, **keywords):
    """Of each epoch's own fix."""
    blank = dict.fromkeys(OBSERVABLE_COLUMNS, np.full(len(observables["sat"]), np.nan))
    positions = gnssrx.solve(blank | observables, navigation, motion="epoch", **keywords)
    return np.linalg.norm(np.column_stack([positions[f"{axis}_m"] for axis in "xyz"]) - ecef(), axis=1)


class PartialOrbits(BroadcastOrbits):
    """Stands for a precise product, which covers some satellites, up to a time."""

    def __init__(self, ephemerides, until):
        super().__init__(NavigationData(tuple(ephemerides)))
        self.until = until

    def select(self, channels, which, time, allow_stale=False):
        covered_s = np.where(time.tow_s < self.until.tow_s, time.tow_s, np.nan)
        return super().select(channels, which, GpsTimes(time.week, covered_s), allow_stale)


@pytest.fixture
def wrong_galileo_clocks(monkeypatch):
    """The true navigation data, and a broadcast in which each Galileo clock is metres off."""
    true = constellations()
    error_s = np.random.default_rng(1).normal(0, 1.5, len(true.ephemerides)) / SPEED_OF_LIGHT_M_S
    pairs = zip(true.ephemerides, error_s, strict=True)
    wrong = (replace(e, af0_s=e.af0_s + error * (e.satellite.system == "E")) for e, error in pairs)
    galileo = [e for e in true.ephemerides if e.satellite.system == "E"]
    added = [lambda navigation: PartialOrbits(galileo, START + 2.5), *sources.ORBIT_SOURCES]
    monkeypatch.setattr(sources, "ORBIT_SOURCES", added)
    return true, replace(true, ephemerides=tuple(wrong))


def test_a_new_orbit_source_serves_the_fix_for_as_long_as_it_has_orbits(wrong_galileo_clocks):
    true, broadcast = wrong_galileo_clocks
    error_m = errors_m(observe(true, 6), broadcast)
    assert error_m[:3].max() < 0.01
    assert 0.3 < error_m[3:].min() < 10


def test_a_satellite_or_a_time_that_a_source_lacks_falls_back_under_another_issue(wrong_galileo_clocks):
    _, broadcast = wrong_galileo_clocks
    unhealthy = replace(
        broadcast, ephemerides=tuple(replace(e, healthy=False) for e in broadcast.ephemerides)
    )
    model, channels = (
        range_model(unhealthy, START),
        [Channel(Satellite("E", 1), E1), Channel(Satellite("G", 1), L1CA)],
    )
    before, after = model.select(channels, START), model.select(channels, START + 3)
    assert before.has_orbit.all() and after.has_orbit.all()
    assert (before.issue == after.issue).tolist() == [False, True]
    assert all(model.orbits.unfit(channels, np.arange(2), GpsTimes.repeated(START, 2)))


def test_a_new_ionosphere_is_a_class_that_can_be_chosen_by_name(monkeypatch):
    class Slab:
        name = "slab"

        def delay_m(self, seen, time):
            return Gaussian(9 / np.sin(seen.elevation_rad), np.full(seen.elevation_rad.shape, 0.1))

    navigation = constellations()
    table = observe(navigation, 2)
    channels = [channel_named(*names) for names in zip(table["sat"], table["signal"], strict=True)]
    table["pseudorange_m"] -= (
        range_model(navigation, START).predict(channels, START, ecef()).ionosphere_m.mean
    )
    table["pseudorange_m"] += 9 / np.sin(np.radians(table["true_elevation_deg"]))
    monkeypatch.setitem(IONOSPHERES, Slab.name, lambda navigation, time: Slab())
    assert errors_m(table, navigation, iono="slab").max() < 0.02
    assert errors_m(table, navigation).min() > 5
