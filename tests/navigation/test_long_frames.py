"""CNAV-2 and B-CNAV1."""

from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from gnssrx.gps_time import WEEK_S
from gnssrx.navigation import bcnav1, cnav2, long_frames, messages
from gnssrx.signals import B1C, L1C, Satellite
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

both_signals = pytest.mark.parametrize("signal", [L1C, B1C], ids=["L1C", "B1C"])


def bits_of(frames, kind):
    return [frame.bits for frame in frames if frame.kind == kind]


def real_cnav2_tracks(shared):
    """Each run of consecutive frames in the log."""
    rows = read_log(shared, "l1c_cnav2_frames.csv")
    rows.sort(key=lambda row: (row["prn"], row["gps_week"], int(row["tow_frame_start"])))
    keyed = groupby(
        enumerate(rows), lambda item: (item[1]["prn"], int(item[1]["tow_frame_start"]) - 18 * item[0])
    )
    for (prn, _), run in keyed:
        satellite = Satellite("J", int(prn) - 192) if int(prn) > 192 else Satellite("G", int(prn))
        yield satellite, [row for _, row in run]


@pytest.mark.parametrize("es_n0_db", [20, 0.5])
def test_real_cnav2_frames_give_the_expected_values(shared, es_n0_db):
    expected = read_expected(shared, "l1c_cnav2_expected.json")["ephemerides"]
    checked = count = 0
    for satellite, rows in real_cnav2_tracks(shared):
        llr = channel(signs([from_hex(row["sent1800_hex"]) for row in rows]), es_n0_db)
        decoded, message = receive(L1C, satellite, llr, 0)
        assert bits_of(decoded.frames, "subframe2") == [from_hex(r["sf2_600_hex"]).tobytes() for r in rows]
        assert bits_of(decoded.frames, "subframe3") == [
            from_hex(r["sf3_274_hex"], 274).tobytes() for r in rows
        ]
        times = [(int(row["gps_week"]), int(row["tow_frame_start"])) for row in rows]
        assert [(tag.week, tag.tow_s) for tag in message.time_tags] == times
        count += len(rows)
        for entry in expected:
            if (
                entry["prn"] == satellite.prn
                and (time := (entry["gps_week"], entry["tow_frame_start"])) in times
            ):
                frames = [frame for frame in decoded.frames if frame.first_symbol == 1800 * times.index(time)]
                navigation = messages.read_message(L1C, satellite, frames).navigation
                (ephemeris,) = navigation.ephemerides
                assert_matches_reference(ephemeris, entry)
                assert ephemeris.healthy == (entry["si"]["L1C_health"] == 0)
                assert group_delays(ephemeris) == [
                    entry["si"][name] for name in sorted(ephemeris.group_delays_s)
                ]
                assert navigation.coefficients("klobuchar")[:4] == tuple(
                    entry["subframe3_si"][f"alpha{k}"] for k in range(4)
                )
                assert navigation.leap_seconds == 18
                checked += 1
    assert (count, checked) == (185, len(expected))


def group_delays(ephemeris):
    assert len(ephemeris.group_delays_s) == 3
    return [delay_s for _, delay_s in sorted(ephemeris.group_delays_s.items())]


@pytest.mark.parametrize("es_n0_db", [20, 0])
def test_a_real_bcnav1_frame_gives_the_expected_values(shared, es_n0_db):
    real = read_expected(shared, "b1c_bcnav1_frame.json")
    symbols = signs(from_hex(real["sent1800_hex"]))
    decoded, message = receive(B1C, Satellite("C", real["prn"]), channel(symbols, es_n0_db), 0)
    assert np.array_equal(decoded.extrinsic_llr, np.inf * symbols)
    (tag,) = message.time_tags
    assert (tag.week, tag.tow_s) == (real["bdt_week"] + 1356, real["bdt_sow_frame_start"] + 14)
    (ephemeris,) = message.navigation.ephemerides
    assert_matches_reference(ephemeris, real, lag_s=14)
    assert group_delays(ephemeris) == [real["si"][name] for name in sorted(ephemeris.group_delays_s)]
    assert ephemeris.healthy and message.navigation.leap_seconds == 18
    alphas = read_expected(shared, "b1c_bcnav1_frame.json")["subframe3_si"]
    assert message.navigation.coefficients("bdgim") == tuple(alphas[f"alpha{k}"] for k in range(1, 10))


def test_encodes_real_subframes_into_the_real_symbols(shared):
    for row in read_log(shared, "l1c_cnav2_frames.csv")[::9]:
        number = int(row["tow_frame_start"]) % 7200 // 18
        second, third = from_hex(row["sf2_600_hex"], 576), from_hex(row["sf3_274_hex"], 250)
        assert np.array_equal(
            long_frames.encode(cnav2._format(), number, second, third), from_hex(row["sent1800_hex"])
        )
    real = read_expected(shared, "b1c_bcnav1_frame.json")
    second, third = from_hex(real["sf2_600_hex"], 576), from_hex(real["sf3_264_hex"], 240)
    sent = long_frames.encode(bcnav1._format(real["prn"]), real["soh_count"], second, third)
    assert np.array_equal(sent, from_hex(real["sent1800_hex"]))


def test_cnav2_headers_are_the_listed_codewords_of_the_next_frame(shared):
    lines = (shared / "reference/fec/l1c_toi_codewords.csv").read_text().split()[1:401]
    ours = ["".join(map(str, header)) for header in np.roll(cnav2._format().headers, 1, axis=0)]
    assert ours == [line.split(",")[1] for line in lines]


@both_signals
def test_repeats_of_subframe_2_pass_together_where_none_would_alone(signal):
    ephemeris = make_ephemeris(signal)
    symbols, first_symbol = send(signal, ephemeris, TOE + signal.time_lag_s, 54)
    llr = channel(symbols, -5)
    assert not bits_of(messages.decode(signal, ephemeris.satellite, llr[:1800], 0).frames, "subframe2")
    decoded, message = receive(signal, ephemeris.satellite, llr, first_symbol)
    assert len(bits_of(decoded.frames, "subframe2")) == 3
    assert [tag.tow_s - signal.time_lag_s for tag in message.time_tags] == [7200, 7218, 7236]


@both_signals
def test_the_ends_of_two_frames_make_one_subframe_2(signal):
    ephemeris = make_ephemeris(signal)
    symbols, first_symbol = send(signal, ephemeris, TOE + (signal.time_lag_s + 10), 16)
    _, message = receive(signal, ephemeris.satellite, channel(symbols, 3), first_symbol)
    assert [(tag.tow_s - signal.time_lag_s, tag.modulo_s) for tag in message.time_tags] == [
        (7200, WEEK_S),
        (7218, WEEK_S),
    ]


@both_signals
def test_a_frame_without_its_header_gives_the_ephemeris_but_only_the_framing(signal):
    ephemeris = make_ephemeris(signal)
    symbols, first_symbol = send(signal, ephemeris, TOE + (signal.time_lag_s + 38), 15)
    _, message = receive(signal, ephemeris.satellite, channel(symbols, 5), first_symbol)
    assert [(tag.tow_s, tag.modulo_s) for tag in message.time_tags] == [(signal.time_lag_s, 18)]
    assert [e.toe for e in message.navigation.ephemerides] == [ephemeris.toe]


@pytest.mark.parametrize(("signal", "interval_s"), [(L1C, 7200), (B1C, 3600)])
def test_a_header_alone_gives_the_time_within_the_interval(signal, interval_s):
    ephemeris = make_ephemeris(signal)
    symbols, first_symbol = send(signal, ephemeris, TOE + (signal.time_lag_s + 90), 1)
    _, message = receive(signal, ephemeris.satellite, channel(symbols, 5), first_symbol)
    assert [(tag.tow_s, tag.modulo_s) for tag in message.time_tags] == [(90 + signal.time_lag_s, interval_s)]


def test_bcnav1_subframe_3_with_wrong_parity_passes_on_its_crc_and_claims_no_parity():
    ephemeris = make_ephemeris(B1C)
    symbols, first_symbol = send(B1C, ephemeris, TOE + 14, 18)
    parity = bcnav1._format(ephemeris.satellite.prn).third.positions[264:]
    symbols[parity] = np.random.default_rng(1).choice([-1, 1], len(parity))
    decoded, message = receive(B1C, ephemeris.satellite, channel(symbols, 10), first_symbol)
    assert [e.healthy for e in message.navigation.ephemerides] == [True]
    assert np.array_equal(np.flatnonzero(decoded.extrinsic_llr == 0), np.sort(parity))


def test_bcnav1_gives_no_ephemeris_until_it_knows_the_health():
    ephemeris = make_ephemeris(B1C)
    symbols, first_symbol = send(B1C, ephemeris, TOE + 14, 18)
    frames = messages.decode(B1C, ephemeris.satellite, channel(symbols, 10), first_symbol).frames
    message = messages.read_message(B1C, ephemeris.satellite, [f for f in frames if f.kind != "subframe3"])
    assert message.time_tags[0].week == TOE.week and not message.navigation.ephemerides


def test_a_d1_ephemeris_lends_b1c_its_b1i_delay():
    d1 = replace(make_ephemeris(B1C), message="D1", group_delays_s={"TGD1": 2**-26, "TGD2": 1e-9})
    assert messages.as_broadcast(B1C, d1).group_delays_s["TGD_B1Cp"] == 2**-26
