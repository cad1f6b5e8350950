import math

import numpy as np
import pymap3d
import pytest

from gnssrx.constants import L1_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.gps_time import GpsTime
from gnssrx.models.knowledge import Knowledge
from gnssrx.models.range_model import range_model
from gnssrx.signals import E1, Channel, channel_named
from gnssrx.simulation import simulate_samples
from tests.bench import sky

EVERY = [Channel(satellite, E1) for satellite in E1.satellites]
CRYSTAL = 30e-6


@pytest.fixture(scope="module")
def scene():
    scenario = sky(duration_s=0.001)
    truth, time = simulate_samples(scenario)[1], GpsTime.from_utc(scenario.start)
    return truth, time, range_model(truth.navigation, time), truth.position_m(np.zeros(1))[0]


def observed(truth, time_s=0.0):
    """Each channel's pseudorange, and its Doppler as a radio with that crystal sees it."""
    values = {channel_named(*key): truth.observed(*key, np.array([time_s])) for key in truth.channels}
    ranges_m = {channel: float(value[0][0]) for channel, value in values.items()}
    return ranges_m, {c: float(v[2][0]) * (1 - CRYSTAL) - CRYSTAL * L1_HZ for c, v in values.items()}


def hinted(scene, off_deg):
    _, time, model, place_m = scene
    latitude_deg, longitude_deg, _ = pymap3d.ecef2geodetic(*place_m)
    return Knowledge.from_hints(model, time + 1.5, (latitude_deg - off_deg, longitude_deg))


def widest_reach_hz(knowledge, dopplers_hz, capture_s=0.0):
    """Every true Doppler must lie within its prior."""
    priors = {prior.channel: prior for prior in knowledge.priors(EVERY, capture_s)}
    assert all(priors[c].low_hz < hz < priors[c].high_hz for c, hz in dopplers_hz.items())
    return max(priors[channel].reach_hz for channel in dopplers_hz)


def test_each_thing_learnt_narrows_the_priors_and_they_still_hold_the_truth(scene):
    dopplers_hz, blind = observed(scene[0])[1], Knowledge(scene[2])
    first = dict([next(iter(dopplers_hz.items()))])
    steps = (
        blind,
        blind.with_dopplers(first),
        hinted(scene, 0.3).with_dopplers(first),
        hinted(scene, 0.3).with_dopplers(dopplers_hz),
    )
    reaches_hz = [widest_reach_hz(knowledge, dopplers_hz) for knowledge in steps]
    assert reaches_hz == sorted(reaches_hz, reverse=True)
    assert reaches_hz[0] > 100e-6 * L1_HZ > 300 > reaches_hz[-1]


def test_dopplers_that_contradict_a_hint_of_the_place_remove_it(scene):
    dopplers_hz = observed(scene[0])[1]
    knowledge = hinted(scene, 100).with_dopplers(dopplers_hz)
    assert knowledge.place is None
    assert widest_reach_hz(knowledge, dopplers_hz) < 10e3


def test_a_fix_predicts_the_codes_and_fades_with_time(scene):
    truth, time, model, place_m = scene
    row = {"capture_s": 7.0, "gps_week": time.week, "gps_tow_s": time.tow_s}
    row |= {f"{axis}_m": value for axis, value in zip("xyz", place_m, strict=True)}
    row |= {f"v{axis}_m_s": 0.0 for axis in "xyz"} | {f"sigma_{a}_m": 2.0 for a in ("east", "north", "up")}
    row["clock_drift_m_s"] = SPEED_OF_LIGHT_M_S * CRYSTAL / (1 - CRYSTAL)
    fixed = Knowledge(model).with_fix({k: np.array([v]) for k, v in row.items()}, 0, Gaussian(0.0, 1.0))

    ranges_m, dopplers_hz = observed(truth)
    assert widest_reach_hz(fixed, dopplers_hz, 7.0) < 5
    for prior in fixed.priors(list(ranges_m), 7.0):
        sent_s = time.tow_s % 1 + prior.code_start_s - 7.0 - ranges_m[prior.channel] / SPEED_OF_LIGHT_M_S
        assert SPEED_OF_LIGHT_M_S * abs(math.remainder(sent_s, E1.code_period_s)) < prior.reach_m < 30
    assert fixed.at(107.0).time - fixed.time == pytest.approx(100 * (1 - CRYSTAL), abs=1e-9)
    assert min(prior.reach_hz for prior in fixed.priors(EVERY, 107.0)) > 500


def test_satellites_below_the_horizon_get_no_prior(scene):
    antipode = Knowledge(scene[2], time=hinted(scene, 0).time, place=Gaussian(-scene[3], np.ones(3)))
    hidden = set(EVERY) - {prior.channel for prior in antipode.priors(EVERY, 0.0)}
    assert hidden >= observed(scene[0])[0].keys()
