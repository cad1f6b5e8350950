import gc
import io
import sys
import weakref
from functools import cache

import numpy as np
import pytest

from gnssrx.capture.baseband import Baseband
from gnssrx.capture.diagnosis import check_capture
from gnssrx.capture.history import History
from gnssrx.capture.opening import open_capture
from gnssrx.signals import E1, L1CA, Satellite
from gnssrx.simulation.channels import Channel, simulate_channels
from gnssrx.simulation.scenario import FrontEnd, Tone
from tests.bench import hand_over, quantised

GALILEO = (Channel(E1, Satellite("E", 7), 43, 3e-4, 1800), Channel(E1, Satellite("E", 11), 41, 3e-4, -2600))
GPS = (Channel(L1CA, Satellite("G", 5), 43, 3e-4, -3100), Channel(L1CA, Satellite("G", 9), 41, 3e-4, 20))
RADIOS = {
    "dongle": (GALILEO, FrontEnd(sample_rate_hz=2.4e6)),
    "wide": (GPS, FrontEnd(sample_rate_hz=6e6)),
    "faulty": (
        GPS,
        FrontEnd(
            sample_rate_hz=4e6, if_hz=420e3, mirrored=True, tones=(Tone(frequency_hz=-250e3, power_db=10),)
        ),
    ),
}


@cache
def recorded(radio):
    channels, front_end = RADIOS[radio]
    values = simulate_channels(channels, 0.5, front_end=front_end, seed=1).samples.view("f4")
    return quantised(values / values.std(), 20, "u1")


def aligned(radio, capture, at_s=0.0):
    channels, front_end = RADIOS[radio]
    description = {"rate": front_end.sample_rate_hz, "if_hz": front_end.if_hz, "invert": front_end.mirrored}
    description["if_hz"] *= -1 if front_end.mirrored else 1
    history = History(open_capture(capture, format="cu8", **description))
    baseband = Baseband(history, at_s)
    baseband.align([hand_over(channel) for channel in channels], at_s)
    values = history.read(0, 10**7)[1]
    return values, {notice.code: notice.message for notice in baseband.notices}


def wrong_ms(radio, values):
    """How much of the capture differs from the one that was recorded."""
    true = recorded(radio).reshape(-1, 2)
    count = min(len(true), len(values))
    assert len(true) - count <= 2
    return 1e3 * (values[:count] != true[:count]).any(axis=1).sum() / RADIOS[radio][1].sample_rate_hz


@pytest.mark.parametrize("radio", RADIOS)
def test_a_sound_capture_is_left_as_it_is(radio):
    values, notices = aligned(radio, recorded(radio))
    assert (wrong_ms(radio, values), notices) == (0, {})


@pytest.mark.parametrize("radio", RADIOS)
def test_a_stray_first_byte_is_left_out(radio):
    values, notices = aligned(radio, np.insert(recorded(radio), 0, 7))
    assert wrong_ms(radio, values) < 0.001
    assert "from the start" in notices["iq_skew"]


@pytest.mark.parametrize("radio", RADIOS)
def test_a_lost_byte_spoils_only_a_few_milliseconds(radio):
    values, notices = aligned(radio, np.delete(recorded(radio), int(0.6 * len(recorded(radio))) + 1))
    assert wrong_ms(radio, values) < 4
    assert "at 0.3" in notices["iq_skew"] or "at 0.29" in notices["iq_skew"]


def test_the_samples_are_freed_without_the_garbage_collector():
    baseband = Baseband(History(open_capture(recorded("dongle"), format="cu8", rate=2.4e6)))
    baseband.align([hand_over(channel) for channel in GALILEO], 0.0)
    source = weakref.ref(baseband.history.source)
    gc.disable()
    try:
        del baseband
        assert source() is None
    finally:
        gc.enable()


def test_a_channel_that_the_converter_delays_is_moved_back():
    late = recorded("dongle").reshape(-1, 2).copy()
    late[:, 1] = np.roll(late[:, 1], 1)
    assert wrong_ms("dongle", aligned("dongle", late.ravel())[0]) < 0.001


def test_a_byte_lost_before_the_first_search_is_found_too():
    values, _ = aligned("dongle", np.delete(recorded("dongle"), 500_001), at_s=0.3)
    true = recorded("dongle").reshape(-1, 2)
    # The later part is taken to follow a stray byte, so all of it comes out a sample early.
    assert (values[:-1] != true[1 : len(values)]).any(axis=1).mean() < 0.01


def test_a_pipe_is_mended_at_each_of_two_lost_bytes(monkeypatch):
    content = np.delete(recorded("dongle"), [700_001, 1_900_000]).tobytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    values, notices = aligned("dongle", "-")
    assert wrong_ms("dongle", values) < 8
    assert "1 later time" in notices["iq_skew"]


@pytest.mark.parametrize(
    ("mixing", "dead"), [([[1, 0], [0, 0]], "Q"), ([[0.02, 0], [0, 1]], "I"), ([[1, 1], [0, 0]], "Q")]
)
def test_a_dead_channel_is_named(mixing, dead):
    history = History(open_capture(np.random.default_rng(0).normal(0, 20, (50_000, 2)) @ mixing, rate=2.4e6))
    (notice,) = check_capture(history).notices
    assert (notice.code, notice.message[:21]) == ("dead_channel", f"The {dead} channel is dead")
    assert Baseband(history).is_folded
