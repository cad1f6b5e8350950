import math
from dataclasses import replace

import numpy as np
import pytest

from gnssrx.estimation.gaussian import Gaussian
from gnssrx.estimation.modular import Modular
from gnssrx.models.knowledge import ANY_TUNER, Knowledge
from gnssrx.models.range_model import range_model
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.receiver.search.budget import SearchBudget
from gnssrx.receiver.search.cold_start import SHORT_ROUND_S, ColdStart
from gnssrx.receiver.search.queue import SearchQueue
from gnssrx.signals import E1, L1CA
from gnssrx.simulation import simulate_samples
from gnssrx.simulation.channels import Channel, simulate_channels
from gnssrx.simulation.scenario import FrontEnd, Sky
from gnssrx.tracking.bank import STEP_S, ChannelBank
from tests.bench import THREADS, baseband_of, hand_over, on_air, sky

RATE_HZ = 2.4e6
NO_ORBITS = Knowledge(range_model(NavigationData(), None), crystal=Gaussian(0.0, 1e-7))
STEADY = Channel(L1CA, L1CA.satellites[0], 44, 1e-4, 800)
PASSING = Channel(L1CA, L1CA.satellites[10], 42, 7e-4, -2100)


def samples_with_passing(duration_s, *spans_s):
    """One satellite throughout, and another in those spans only."""
    front_end = FrontEnd(tuner_offset_hz=0)
    samples, both = (
        simulate_channels(channels, duration_s, front_end=front_end).samples
        for channels in ([STEADY], [STEADY, PASSING])
    )
    for first_s, last_s in spans_s:
        span = slice(round(first_s * RATE_HZ), round(last_s * RATE_HZ))
        samples[span] = both[span]
    return samples


def receiver(baseband, signal, detections=()):
    bank = ChannelBank(baseband, ANY_TUNER, THREADS, 2)
    return bank, SearchQueue(ColdStart(baseband, NO_ORBITS, detections=detections), bank, [signal], THREADS)


def run(bank, queue, until_s, is_last=False):
    last_step = math.ceil(until_s / STEP_S)
    for step in range(1, last_step + 1):
        while True:
            ended = bank.advance(step)
            queue.add_lost(ended)
            if not queue.advance(step * STEP_S, is_last and step == last_step) and not ended:
                break


def spans_of_passing_s(bank):
    bank.finish()
    return [(t.start_s, t.stop_s) for t in bank.tracks if t.satellite == PASSING.satellite and len(t.record)]


@pytest.mark.parametrize("seeks_new", [True, False])
def test_the_end_is_searched_and_a_find_is_followed_back_unless_only_lost_signals_are_wanted(seeks_new):
    bank, queue = receiver(baseband_of(samples_with_passing(3, (1, 3))), L1CA, [hand_over(STEADY)])
    queue.seeks_new = seeks_new
    run(bank, queue, 3, is_last=True)
    assert spans_of_passing_s(bank) == [pytest.approx((1, 3), abs=0.15)] * seeks_new


def test_a_lost_signal_is_back_within_a_step_of_its_return():
    baseband = baseband_of(samples_with_passing(3, (0, 1), (2.1, 3)))
    bank, queue = receiver(baseband, L1CA, [hand_over(STEADY), hand_over(PASSING)])
    run(bank, queue, 3)
    assert spans_of_passing_s(bank) == [pytest.approx(span, abs=STEP_S + 0.05) for span in ((0, 1), (2.1, 3))]


def test_a_stream_spreads_its_round_and_reaches_every_satellite_within_it():
    baseband = baseband_of(samples_with_passing(SHORT_ROUND_S + 1, (0, SHORT_ROUND_S + 1)))
    baseband.history.memory_s = 8.0
    bank, queue = receiver(baseband, L1CA, [hand_over(STEADY)])
    run(bank, queue, SHORT_ROUND_S + 1)
    steady, passing = queue.detections
    assert (steady.satellite, passing.satellite) == (STEADY.satellite, PASSING.satellite)
    # It is the 32nd of 41 unseen satellites, counted from the last, and turns fall on whole seconds.
    assert passing.code_start_s == pytest.approx(math.ceil(STEP_S + SHORT_ROUND_S * 32 / 41), abs=0.01)


def test_a_fix_sends_the_search_at_once_to_satellites_too_weak_for_a_blind_one():
    faint = Sky(zenith_cn0_dbhz=28, horizon_cn0_dbhz=28)
    samples, truth = simulate_samples(sky(duration_s=1.0, sky=faint))
    _, queue = receiver(baseband_of(samples), E1)
    queue.learn(
        Knowledge(
            range_model(truth.navigation, truth.start),
            crystal=Gaussian(1e-6 * truth.clock_ppm, 1e-9),
            tuner=Gaussian(truth.tuner_offset_hz, 1.0),
            time=Modular.from_gps_time(truth.start, 1e-8),
            place=Gaussian(truth.position_m(np.zeros(1))[0], np.full(3, 3.0)),
            velocity=Gaussian(np.zeros(3), np.full(3, 0.1)),
        )
    )
    queue.advance(STEP_S)
    found = {(str(detection.satellite), "E1") for detection in queue.detections}
    assert found <= set(truth.channels)
    assert len(found) >= len(truth.channels) - 1


def test_a_satellite_that_is_too_weak_for_the_cold_start_is_found_and_followed_back():
    weak = replace(PASSING, cn0_dbhz=30.5)
    bank, queue = receiver(on_air([STEADY, weak], 6)[0], L1CA, [hand_over(STEADY)])
    run(bank, queue, 6)
    assert spans_of_passing_s(bank) == [pytest.approx((0, 6), abs=0.15)]


def test_a_find_is_followed_back_past_an_obstacle():
    baseband = baseband_of(samples_with_passing(6, (0, 1.2), (3, 6)))
    bank, queue = receiver(baseband, L1CA, [hand_over(STEADY)])
    run(bank, queue, 6)
    assert spans_of_passing_s(bank) == [pytest.approx(span, abs=STEP_S + 0.05) for span in ((0, 1.2), (3, 6))]


@pytest.mark.parametrize("pace", [1.0, 0.5, 0.1])
def test_searches_go_deeper_at_a_cost_in_proportion_to_the_length(pace):
    budget, channel = SearchBudget(5.0, 0.008), hand_over(STEADY).channel
    dwells_s = [budget.spend(channel, at_s, pace, False, False) for at_s in range(5, 3606, 30)]
    assert max(dwells_s) == pytest.approx(0.256)
    assert sum(dwells_s[:61]) == pytest.approx(sum(dwells_s[61:]), rel=0.5)
    assert sum(dwells_s) < 9 * pace
