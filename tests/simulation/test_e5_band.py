"""The E5 band's samples against the signals' definitions, and its truth against that of L1."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import ScenarioError
from gnssrx.navigation.group_delays import signal_delay_s
from gnssrx.signals import E1, E5, E5A, codes
from gnssrx.simulation import Scenario, simulate_samples
from gnssrx.simulation.scenario import FrontEnd, Oscillator, Receiver, Sky
from gnssrx.simulation.scene import Scene

PRN = 30
WIDE = Scenario(
    duration_s=0.003,
    start=datetime(2025, 6, 4, 10, 0, 31, 123_457, tzinfo=UTC),
    satellites=(f"E{PRN}",),
    front_end=FrontEnd(sample_rate_hz=60e6, noise=False, tuner_offset_hz=0),
    oscillator=Oscillator(error_ppm=0, drift_ppm_s=0, phase_noise_rad2_s=0),
)


def altboc_pilot(sent_s):
    """By its definition in slots of a twelfth of a chip, turned so that the pilot is real."""
    slot = np.floor(sent_s * 12 * 10.23e6).astype(int)
    period, chip = np.divmod(slot // 12, 10230)
    high = np.sqrt(2) + 1
    cosine = np.array([high, 1, -1, -high, -high, -1, 1, high])
    lower = codes.e5a_pilot(PRN)[chip] * codes.e5a_secondary(PRN)[period % 100]
    upper = codes.e5b_pilot(PRN)[chip] * codes.e5b_secondary(PRN)[period % 100]
    return (lower + upper) * cosine[slot % 8] + 1j * (upper - lower) * cosine[(slot - 2) % 8]


@pytest.mark.parametrize("orbit_error", [0, 5])
def test_the_two_sidebands_add_up_to_altboc_at_the_truths_delay_and_phase(orbit_error):
    samples, truth = simulate_samples(replace(WIDE, signals=("E5",), sky=Sky(orbit_error=orbit_error)))
    assert {signal for _, signal in truth.channels} == {"E5a", "E5b", "E5"}
    time_s = np.arange(len(samples)) / 60e6
    pseudorange_m, cycles, _ = truth.observed(f"E{PRN}", "E5", time_s)
    wiped = samples * np.exp(2j * np.pi * (cycles - E5.rinex_phase_shift_cycles))

    def match(late_m):
        replica = altboc_pilot(0.123_457 + time_s - (pseudorange_m + late_m) / SPEED_OF_LIGHT_M_S)
        return np.vdot(replica, wiped) / np.linalg.norm(replica) / np.linalg.norm(wiped)

    # The pilot is half the power, and the filter keeps 87% of the replica's.
    assert match(0) == pytest.approx(np.sqrt(0.87 / 2), abs=0.02)
    assert match(-3).real == pytest.approx(match(3).real, abs=0.01)  # 0.01 is 3 cm


def test_the_ionosphere_grows_with_the_square_of_the_wavelength():
    def delay_m(signal, ionosphere):
        truth = Scene(replace(WIDE, signals=(signal.name,), sky=Sky(ionosphere=ionosphere))).truth()
        in_satellite_s = signal_delay_s(truth.navigation.ephemerides[0], signal.name)
        return truth.observables["pseudorange_m"][0] - SPEED_OF_LIGHT_M_S * in_satellite_s

    clear_m = delay_m(E1, "none")
    assert delay_m(E5A, "none") == pytest.approx(clear_m, abs=1e-6)
    assert delay_m(E5A, "ntcm") - clear_m == pytest.approx(
        1.79327 * (delay_m(E1, "ntcm") - clear_m), rel=1e-5
    )


def test_j04_sends_l1cb_in_place_of_c_a_only_when_asked():
    tokyo = Scenario(
        duration_s=0.01, satellites=("J04",), receiver=Receiver(latitude_deg=10, longitude_deg=139)
    )
    assert Scene(tokyo).truth().channels == (("J04", "L1C"), ("J04", "L1CA"))
    assert Scene(replace(tokyo, signals=("L1CA", "L1CB"))).truth().channels == (("J04", "L1CB"),)


@pytest.mark.parametrize(
    ("signals", "cause"), [(("E1", "E5a"), "too far apart"), (("E5a", "E5b"), "too little of the E5 band")]
)
def test_signals_that_one_radio_cannot_hear_are_refused(signals, cause):
    with pytest.raises(ScenarioError, match=cause):
        Scenario(signals=signals)
