from dataclasses import replace

import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S as C
from gnssrx.estimation.modular import Modular
from gnssrx.models.knowledge import Knowledge
from gnssrx.models.range_model import range_model
from gnssrx.signals import channel_named
from gnssrx.timing.ambiguity import choose_period, is_sure, resolve
from gnssrx.tracking.arrivals import Arrival
from tests.positioning.skies import PLACE, START, constellations, ecef, observe

NAVIGATION = constellations()
TIME = START + 0.123_456_7
TRUE_TIME = Modular.from_gps_time(TIME)


def tracked(moduli_ms, count=None):
    """What tracks without a message know of those signals."""
    table, arrivals = observe(NAVIGATION, 1, TIME), []
    for sat, signal, range_m in zip(table["sat"], table["signal"], table["pseudorange_m"], strict=True):
        if modulus_ms := moduli_ms.get(signal):
            sent = TRUE_TIME + -range_m / C
            sent = Modular(sent.whole_ms % modulus_ms, modulus_ms, 1 / C, sent.rest_s)
            arrivals.append(Arrival(channel_named(sat, signal), 0.0, sent, 0.0))
    return arrivals[:count]


def hints(late_s, near_deg=None, **atmosphere):
    return Knowledge.from_hints(range_model(NAVIGATION, TIME, **atmosphere), TIME + late_s, near_deg)


@pytest.mark.parametrize("late_s", [1.3, -300, 1500])
def test_long_codes_give_the_time_without_a_place_and_settle_the_short_ones(late_s):
    arrivals = tracked({"E1": 100, "L1CA": 1})
    found = resolve(arrivals, hints(late_s))
    assert found.period_ms == 100
    assert found.knowledge.time - TRUE_TIME == pytest.approx(0, abs=1e-8)
    assert np.linalg.norm(found.knowledge.place.mean - ecef(PLACE)) < 1
    flights_s = np.array([TRUE_TIME - sent for sent in found.sent])
    assert C * flights_s == pytest.approx(found.pseudorange_m, abs=3)


def test_short_codes_alone_need_a_place():
    assert resolve(tracked({"L1CA": 20}), hints(1)) is None
    assert resolve(tracked({"L1CA": 20}), hints(1, PLACE[:2])).period_ms == 20


def test_bit_edges_allow_a_place_that_is_400_km_off_and_bare_codes_do_not():
    far_off = hints(1, (PLACE[0] + 3, PLACE[1] + 3))
    assert np.linalg.norm(resolve(tracked({"L1CA": 20}), far_off).knowledge.place.mean - ecef(PLACE)) < 1
    assert resolve(tracked({"L1CA": 1}), far_off) is None


def test_one_wrong_secondary_code_is_outvoted():
    arrivals = tracked({"L1CA": 20})
    arrivals[0] = replace(arrivals[0], sent=arrivals[0].sent + 0.003)
    assert resolve(arrivals, hints(1, PLACE[:2])).knowledge.time - TRUE_TIME == pytest.approx(0, abs=1e-8)


def test_five_satellites_leave_the_period_in_doubt_and_a_full_sky_does_not():
    five, every = (resolve(tracked({"E1": 100}, count), hints(1)).knowledge.time for count in (5, None))
    assert not is_sure(five, 100)
    assert is_sure(every, 100)


def test_the_place_follows_the_users_atmosphere():
    found = resolve(tracked({"E1": 100}), hints(1, ionosphere="none", troposphere="none"))
    assert np.linalg.norm(found.knowledge.place.mean - ecef(PLACE)) > 5


def test_a_rough_time_half_way_between_two_periods_gives_even_odds():
    time = choose_period(Modular(0, 100), Modular(1_000_049, sigma_s=0.012, rest_s=0.000_999))
    assert time.whole_ms == 1_000_000
    assert time.sigma_s == pytest.approx(0.1 / np.sqrt(2), rel=0.02)


def test_no_period_is_chosen_far_from_the_rough_time():
    assert choose_period(Modular(0, 100), Modular(1_000_040, sigma_s=0.002)) is None
