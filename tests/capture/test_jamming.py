import json
from functools import cache

import numpy as np
import pytest

from gnssrx.capture.conditioning.balance import to_counts
from gnssrx.capture.interference_log import MOST_COLUMNS, MOST_EPISODES, InterferenceLog, JammedBlock
from tests.bench import baseband_of, quantised

RATE_HZ, BLOCK = 2.4e6, 229_376
COUNT = 5 * BLOCK
JAMMED = slice(2 * BLOCK, COUNT)
TIME_S = np.arange(COUNT) / RATE_HZ


@cache
def sky():
    """A known code 20 dB below noise of unit power, and the code."""
    random = np.random.default_rng(0)
    code = random.choice([-1.0, 1.0], COUNT)
    return (0.1 * code + random.normal(0, 0.5**0.5, 2 * COUNT).view(complex)).astype("c8"), code


def sweep(period_s, width_hz, power_db):
    """Only the part that lies in the band gets through."""
    within_s = TIME_S % period_s - period_s / 2
    frequency_hz = width_hz / period_s * within_s
    wave = np.exp(1j * np.pi * frequency_hz * within_s) * (np.abs(frequency_hz) < RATE_HZ / 2)
    return wave * 10 ** (power_db / 20) / wave.std()


def pulses(period_s, duty, power_db):
    noise = np.random.default_rng(1).normal(0, 0.5**0.5, 2 * COUNT).view(complex)
    return noise * (TIME_S % period_s < duty * period_s) * (10 ** (power_db / 10) / duty) ** 0.5


def received(jammer, **description):
    samples = sky()[0].copy()
    samples[JAMMED] += jammer[JAMMED]
    baseband = baseband_of(samples, **description)
    i, q = baseband.read(0, COUNT).astype("f4")
    code = sky()[1][JAMMED]
    snr = np.mean(i[JAMMED] * code) ** 2 / np.mean(i[JAMMED] ** 2 + q[JAMMED] ** 2)
    return baseband, 10 * np.log10(0.01 / snr)


@pytest.mark.parametrize(
    ("make", "shape", "power_db", "kind", "most_loss_db"),
    [
        (pulses, (1e-3, 0.1), 15, "pulsed", 1),  # a tenth of the samples is 0.46 dB
        (pulses, (30e-3, 0.002), 6, "pulsed", 0.5),
        (pulses, (100e-6, 0.5), 20, "pulsed", 4),  # half of them is 3 dB
        (sweep, (20e-6, 12e6), 20, "pulsed", 2.5),  # in the band for a fifth of the time
        (sweep, (1e-3, 2e6), 25, "swept", 2),
        (sweep, (0.05, 2e6), 15, "swept", 1),
    ],
)
def test_a_jammer_costs_little_more_than_the_part_that_it_covers(make, shape, power_db, kind, most_loss_db):
    baseband, loss_db = received(make(*shape, power_db))
    assert loss_db < most_loss_db
    (episode,) = baseband.interference.summary()["jamming"]
    assert episode == {
        "start_s": pytest.approx(JAMMED.start / RATE_HZ, abs=0.01),
        "stop_s": pytest.approx(COUNT / RATE_HZ, abs=0.01),
        "kind": kind,
        "power_db": pytest.approx(power_db, abs=1),
        "loss_db": pytest.approx(loss_db, abs=1),
    }
    assert [notice.code for notice in baseband.notices] == ["jamming"]


def test_the_spectrogram_shows_when_and_where():
    tone = np.exp(2j * np.pi * 600e3 * TIME_S) * pulses(1e-3, 0.5, 20).astype(bool) * 10
    spectrogram = json.loads(json.dumps(received(tone, invert=True)[0].interference.summary()))["spectrogram"]
    levels_db = np.array(spectrogram["level_db"])
    assert np.abs(levels_db[:2]).max() <= 2
    assert {spectrogram["offset_hz"][at] for at in levels_db[2:].argmax(axis=1)} == {-600e3}


@pytest.mark.parametrize("counts", [0.4, 1.5, 30, 200])
def test_clean_noise_at_any_gain_is_left_exactly_as_it_is(counts):
    values = quantised(sky()[0].view("f4"), counts, "i1").reshape(-1, 2)
    baseband = baseband_of(values)
    np.testing.assert_array_equal(baseband.read(0, COUNT), to_counts(values, False)[0])
    assert (baseband.notices, baseband.interference.summary()) == ([], {"jamming": [], "spectrogram": None})


@pytest.mark.parametrize("before", [0, 0.1, np.nan])
def test_a_silent_start_or_a_step_in_the_gain_is_no_jammer(before):
    baseband = baseband_of(sky()[0] * np.where(TIME_S < 0.23, before, 1).astype("f4"))
    baseband.read(0, COUNT)
    assert baseband.notices == []


def test_the_log_is_bounded_and_does_not_depend_on_the_order():
    def summary(indices):
        log = InterferenceLog(0.1, RATE_HZ)
        for index in indices:
            jammed = JammedBlock(True, 11, 2, 1) if index % (20 + index // 1000) == 0 else None
            log.note(index, np.full(64, 1.0 + index), 1.0, jammed)
        return log.summary()

    forwards = summary(range(5000))
    assert forwards == summary([*range(4999, -1, -1), *range(100)])
    assert 0 < len(forwards["jamming"]) <= MOST_EPISODES
    assert MOST_COLUMNS // 2 < len(forwards["spectrogram"]["level_db"]) <= MOST_COLUMNS
