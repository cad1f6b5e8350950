"""Whatever comes in, the decoders and the RINEX reader give a result or one of the project's errors."""

import contextlib
import gzip
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from gnssrx.errors import NavigationFileError
from gnssrx.models.orbits.kepler import satellite_state
from gnssrx.navigation import messages
from gnssrx.navigation.ephemeris import HealthReport
from gnssrx.navigation.files import read_navigation_files
from gnssrx.navigation.health import unfit_reason
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.navigation.rinex.writer import format_navigation
from tests.navigation.broadcasts import NAVIGATION, SENT, TOE, channel, make_ephemeris, receive, send

every_signal = pytest.mark.parametrize("signal", SENT, ids=lambda signal: signal.name)
STORED = format_navigation(
    replace(
        NAVIGATION,
        ephemerides=tuple(make_ephemeris(signal) for signal in SENT),
        health=(HealthReport(make_ephemeris(SENT[0]).satellite, "E1-B HS", 1, TOE),),
    )
).encode()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("any") / "navigation.nav"


def assert_usable(navigation, path):
    """What was read can be asked about its orbits and health, and stored."""
    for e in navigation.ephemerides:
        assert np.isfinite(satellite_state(e, np.zeros(1)).position_m).all()
        unfit_reason(navigation, e.satellite, {"E": "E1", "C": "B1C"}.get(e.satellite.system, "L5"), TOE)
    path.write_text(format_navigation(navigation.at(TOE)))
    assert len(read_navigation(path).ephemerides) == len(navigation.ephemerides)


@every_signal
@settings(max_examples=12)
@given(
    pattern=arrays(np.float64, st.integers(0, 60)),
    length=st.integers(0, 2000),
    first_symbol=st.integers(-(10**9), 10**9),
)
def test_any_symbols_are_decoded(signal, pattern, length, first_symbol):
    llr = np.resize(pattern, length)
    decoded, message = receive(signal, make_ephemeris(signal).satellite, llr, first_symbol)
    assert decoded.extrinsic_llr.shape == llr.shape and not np.isnan(decoded.extrinsic_llr).any()
    assert not message.navigation.ephemerides


@every_signal
def test_any_content_of_frames_that_passed_is_read(signal, path):
    ephemeris = make_ephemeris(signal)
    symbols, first_symbol = send(signal, ephemeris, TOE, 60)
    frames = messages.decode(signal, ephemeris.satellite, channel(symbols, 10), first_symbol).frames
    checked_bits = 48 if signal.name == "L1CA" else 0  # LNAV's decoder vouches for its header

    @settings(max_examples=25)
    @given(
        seed=st.integers(0, 2**32),
        share=st.sampled_from([0.002, 0.02, 0.5, 1]),
        value=st.sampled_from([0, 1]),
        near=st.sampled_from([None, TOE]),
    )
    def check(seed, share, value, near):
        random = np.random.default_rng(seed)
        spoiled = []
        for frame in frames:
            bits = np.frombuffer(frame.bits, np.uint8).copy()
            bits[checked_bits:][random.random(len(bits) - checked_bits) < share] = value
            spoiled.append(replace(frame, bits=bits.tobytes()))
        assert_usable(messages.read_message(signal, ephemeris.satellite, spoiled, near).navigation, path)

    check()


@every_signal
def test_a_decoders_memory_is_a_small_multiple_of_its_input(signal):
    llr = np.random.default_rng(1).normal(0, 0.5, 20_000)
    satellite = make_ephemeris(signal).satellite
    messages.decode(signal, satellite, llr[:2000], 0)
    tracemalloc.start()
    messages.decode(signal, satellite, llr, 0)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 100 * llr.nbytes


@given(head=st.sampled_from([b"", STORED[:81], gzip.compress(STORED)[:10], b"\xff\xfe"]), rest=st.binary())
def test_any_bytes_are_read_or_refused(path, head, rest):
    path.write_bytes(head + rest)
    with contextlib.suppress(NavigationFileError):
        assert not read_navigation_files(path).ephemerides


WORDS = [
    b"\n",
    b"",
    b" ",
    b"-",
    b">",
    b"nan",
    b"1e400",
    b"9E+09",
    b"0",
    b"99",
    b"\xc2\xb2",
    STORED[:80],
    b"\0",
]


@settings(max_examples=250)
@given(seed=st.integers(0, 2**32), edits=st.lists(st.sampled_from(WORDS) | st.binary(max_size=3), max_size=3))
def test_a_damaged_results_file_is_refused_or_usable(path, seed, edits):
    content, random = STORED, np.random.default_rng(seed)
    for inserted in edits:
        start = random.integers(len(content))
        removed = random.choice([len(inserted), len(inserted), len(inserted), 0, 81, len(content)])
        content = content[:start] + inserted + content[start + removed :] or STORED
    path.write_bytes(content)
    try:
        navigation = read_navigation_files(path)
    except NavigationFileError:
        return
    assert_usable(navigation, path)
