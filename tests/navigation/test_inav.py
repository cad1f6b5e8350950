from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.fec.bits import to_bits, to_numbers
from gnssrx.fec.crc import crc24q
from gnssrx.gps_time import WEEK_S
from gnssrx.models.orbits.kepler import satellite_state
from gnssrx.navigation import messages
from gnssrx.navigation.group_delays import signal_delay_s
from gnssrx.navigation.inav import outer_code, pages
from gnssrx.signals import E1, Satellite
from tests.navigation.broadcasts import (
    TOE,
    assert_matches_reference,
    channel,
    from_hex,
    make_ephemeris,
    read_expected,
    read_log,
    receive,
    send,
    signs,
)

EPHEMERIS = make_ephemeris(E1)
SATELLITE = EPHEMERIS.satellite
LOG_START_S = 370801


def word_type(frame):
    return int(to_numbers(np.frombuffer(frame.bits[:6], np.uint8)))


def only(frames, *types):
    return [frame for frame in frames if word_type(frame) in types]


def ephemerides(frames, satellite=SATELLITE):
    return messages.read_message(E1, satellite, frames).navigation.ephemerides


def sent_frames(ephemeris=EPHEMERIS, first=TOE + 1):
    symbols, first_symbol = send(E1, ephemeris, first, 60)
    return messages.decode(E1, SATELLITE, 10.0 * symbols, first_symbol).frames


def radial_error_m(coarse, full):
    """What a user straight below the satellite would find wrong with the range."""
    ranges_m = []
    for ephemeris in coarse, full:
        state = satellite_state(ephemeris, np.array([coarse.toe - ephemeris.toe]))
        clock_s = state.clock_s[0] - signal_delay_s(ephemeris, E1.name)
        ranges_m.append(np.linalg.norm(state.position_m) - SPEED_OF_LIGHT_M_S * clock_s)
    return abs(ranges_m[0] - ranges_m[1])


@pytest.fixture(scope="module")
def real_pages(shared):
    by_satellite = {}
    for row in read_log(shared, "galileo_inav_pages.csv"):
        by_satellite.setdefault(Satellite("E", int(row["svid"])), []).append(from_hex(row["page240_hex"]))
    return {satellite: np.array(rows) for satellite, rows in by_satellite.items()}


@pytest.fixture(scope="module")
def real_frames(real_pages):
    return {
        satellite: messages.decode(E1, satellite, channel(signs(pages.encode_pages(rows)), 2), 0).frames
        for satellite, rows in real_pages.items()
    }


def test_codes_a_real_page_and_the_icds_example_as_published(shared):
    stages = read_expected(shared, "galileo_inav_stages.json")
    real, example = stages["real_page"], stages["icd_annex_example"]
    page = from_hex(real["page240_hex"])
    assert "".join(map(str, pages.encode_pages(page)[0])) == real["symbols500"]
    assert np.array_equal(crc24q(np.array(list(real["crc_input196"]), int)), from_hex(real["crc24_hex"]))
    halves = np.array(list(2 * example["bits120"]), int)
    assert "".join(map(str, pages.encode_pages(halves)[0, 10:250])) == example["interleaved240"]


def test_decodes_all_real_pages_through_noise(real_pages, real_frames):
    assert sum(map(len, real_frames.values())) == 3000
    for satellite, frames in real_frames.items():
        assert [f.bits for f in frames] == [
            page[np.r_[2:114, 122:138]].tobytes() for page in real_pages[satellite]
        ]
        assert [f.first_symbol for f in frames] == list(range(0, 150_000, 500))


def test_real_pages_give_the_expected_times_and_ephemerides(shared, real_frames):
    expected = read_expected(shared, "galileo_inav_expected.json")["ephemerides"]
    for satellite, frames in real_frames.items():
        message = messages.read_message(E1, satellite, frames)
        assert all(tag.tow_s == (LOG_START_S + tag.symbol // 250) % tag.modulo_s for tag in message.time_tags)
        assert {tag.week for tag in message.time_tags if tag.modulo_s == WEEK_S} == {2380}
        theirs = [entry for entry in expected if entry["svid"] == satellite.number]
        for ours, entry in zip(message.navigation.ephemerides, theirs, strict=True):
            assert_matches_reference(ours, entry)
            assert (ours.issue, ours.toe.week, ours.healthy) == (entry["si"]["IODnav"], 2380, True)
            assert ours.group_delays_s["BGD_E5b"] == entry["si"]["BGD_E1E5b"]
            assert ours.accuracy_m == pytest.approx(0.16 * entry["si"]["SISA"] - 14)
        assert message.navigation.leap_seconds == 18
        assert message.navigation.coefficients("ntcm") == tuple(theirs[-1]["si"][f"ai{k}"] for k in range(3))


def test_any_four_real_words_give_the_ephemeris(real_frames):
    satellite = Satellite("E", 27)
    frames = real_frames[satellite][:30]
    (full,) = ephemerides(only(frames, 1, 2, 3, 4, 5), satellite)
    for types in combinations((1, 2, 3, 4, 17, 18, 19, 20), 4):
        (restored,) = ephemerides(only(frames, 5, *types), satellite)
        assert replace(restored, transmitted=full.transmitted) == full
    assert not ephemerides(only(frames, 5, 1, 17, 20), satellite)


def test_computes_the_parity_words_that_a_satellite_sent(real_frames):
    words = {word_type(f): np.frombuffer(f.bits, np.uint8) for f in real_frames[Satellite("E", 27)][:30]}
    completed = outer_code.complete({k: words[k] for k in outer_code.DATA_WORDS})
    assert all(np.array_equal(completed[k], words[k]) for k in outer_code.PARITY_WORDS)


def test_real_word_16_gives_the_range_to_metres(real_frames):
    errors_m = []
    for satellite, frames in real_frames.items():
        full = ephemerides(frames, satellite)[-1]
        errors_m += [radial_error_m(coarse, full) for coarse in ephemerides(only(frames, 0, 16), satellite)]
    assert len(errors_m) == 7 * 20  # three of the ten satellites do not send it
    assert max(errors_m) < 8


def test_sends_the_schedule_and_ssp_of_a_real_satellite(real_pages):
    real = real_pages[Satellite("E", 27)][:30]
    symbols, _ = send(E1, EPHEMERIS, replace(TOE, tow_s=LOG_START_S), 60)
    words = np.array([list(f.bits) for f in messages.decode(E1, SATELLITE, 10.0 * symbols, 0).frames])
    assert np.array_equal(words[:, :6], real[:, 2:8])
    assert np.array_equal(signs(pages.encode_pages(pages.build_pages(words, real[:, 226:234]))), symbols)


def test_word_16_serves_only_until_there_is_a_full_set():
    frames = sent_frames()
    coarse = ephemerides(only(frames, 0, 16, 1, 2))
    assert [(e.message, e.toe) for e in coarse] == [("INAV16", TOE + 1), ("INAV16", TOE + 31)]
    assert max(radial_error_m(e, EPHEMERIS) for e in coarse) < 8
    assert [e.message for e in ephemerides(frames)] == ["INAV"]


def test_an_eccentric_orbit_sends_no_word_16():
    assert not only(sent_frames(replace(EPHEMERIS, eccentricity=0.16)), 16)


def test_two_parity_words_restore_two_missing_words():
    frames = sent_frames()
    (restored,) = ephemerides(only(frames, 2, 4, 17, 19, 5))
    assert replace(restored, transmitted=TOE) == messages.as_broadcast(E1, EPHEMERIS)


def test_needs_word_5_or_word_16_to_vouch_for_the_satellite():
    frames = sent_frames()
    assert not ephemerides(only(frames, 0, 1, 2, 3, 4))
    (ephemeris,) = ephemerides(only(frames, 0, 1, 2, 3, 4, 16))
    assert ephemeris.healthy and not ephemeris.group_delays_s and ephemeris.accuracy_m > EPHEMERIS.accuracy_m


def test_a_set_that_is_flagged_later_is_unfit():
    later = sent_frames(replace(EPHEMERIS, healthy=False), TOE + 61)[:13]
    assert [(e.healthy, e.health_bits) for e in ephemerides(sent_frames() + later)] == [(False, 0b010)]


def test_no_accuracy_prediction_means_unfit():
    assert [e.healthy for e in ephemerides(sent_frames(replace(EPHEMERIS, accuracy_m=-1.0)))] == [False]


def test_never_restores_from_the_parity_of_another_issue_with_the_same_low_bits():
    data = only(sent_frames(), 1, 2, 4, 5)
    words = {word_type(f): np.frombuffer(f.bits, np.uint8) for f in sent_frames()}
    parity = only(sent_frames(first=TOE + 61), 17)[0]
    # Words 1, 2 and 4 are the same, so this parity is consistent with them; its word 3 is noise.
    words[3] = np.r_[words[3][:16], np.random.default_rng(1).integers(0, 2, 112, np.uint8)]
    stray = outer_code.complete({k: words[k] for k in outer_code.DATA_WORDS})[17]
    assert ephemerides([*data, parity])
    assert not ephemerides([*data, replace(parity, bits=stray.tobytes())])


def test_the_ssp_is_never_taken_as_known():
    word = np.r_[to_bits(63, 6), np.zeros(122, np.uint8)][None]
    one, other = (signs(pages.encode_pages(pages.build_pages(word, to_bits(ssp, 8)))) for ssp in (0x04, 0xFD))
    decoded = messages.decode(E1, SATELLITE, channel(one, 3), 0)
    known = np.isinf(decoded.extrinsic_llr)
    assert known.sum() == 500 - 2 * (8 + 6) and not known[one != other].any()
    assert len(decoded.frames) == 1 and not messages.read_message(E1, SATELLITE, decoded.frames).time_tags


def test_an_alert_page_is_known_but_not_read():
    page = pages.build_pages(np.frombuffer(only(sent_frames(), 5)[0].bits, np.uint8)[None], to_bits(4, 8))
    page[0, [1, 121]] = 1
    page[0, 202:226] = crc24q(page[0, np.r_[0:114, 120:202]])
    decoded, message = receive(E1, SATELLITE, channel(signs(pages.encode_pages(page)), 5), 0)
    assert [frame.kind for frame in decoded.frames] == ["alert"] and not message.time_tags


@pytest.mark.parametrize("lost_s", [0.1, 1.0, 2.0, 3.3])
def test_time_tags_show_a_loss_that_the_secondary_code_cannot(lost_s):
    symbols, first_symbol = send(E1, EPHEMERIS, TOE + 1, 50)
    kept = np.delete(symbols, np.s_[7600 : 7600 + round(250 * lost_s)])
    decoded, message = receive(E1, SATELLITE, channel(kept, 3), first_symbol)
    gains_s = {round(t.tow_s - t.symbol / 250, 3) for t in message.time_tags if t.modulo_s == WEEK_S}
    assert gains_s == {0, lost_s}
    away = np.r_[:7500, 8100 : len(kept)]
    assert (decoded.extrinsic_llr[away] * kept[away] > 0).all()


def test_finds_most_pages_where_one_symbol_in_ten_is_wrong():
    symbols, first_symbol = send(E1, EPHEMERIS, TOE + 0.5, 100.5)
    decoded = messages.decode(E1, SATELLITE, channel(symbols, -1), first_symbol)
    assert len(decoded.frames) >= 42
    assert decoded.failed_frames == 50 - len(decoded.frames)
