import struct
import wave
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import wavfile

from gnssrx.capture.opening import open_capture
from gnssrx.errors import CaptureError

VALUES = np.random.default_rng(0).integers(-100, 100, (500, 2)).astype("<i2")
START = datetime(2024, 5, 17, 9, 30, 15, tzinfo=UTC)
BINARY_AUXI = struct.pack("<8H16xI", 2024, 5, 5, 17, 9, 30, 15, 0, 1_575_000_000) + bytes(128)
XML_AUXI = (
    '<?xml version="1.0"?><SDR-XML-Root xml:lang="EN">'
    f'<Definition RadioCenterFreq="1575000000" UTCSeconds="{START.timestamp():.0f}"/></SDR-XML-Root>\0\0'
)


def chunk(kind, body, size=None):
    return kind + struct.pack("<I", len(body) if size is None else size) + body + bytes(len(body) % 2)


def fmt(tag=1, channels=2, rate=4_000_000, bits=16, extension=b""):
    frame = channels * bits // 8
    return chunk(b"fmt ", struct.pack("<HHIIHH", tag, channels, rate, rate * frame, frame, bits) + extension)


def riff(*chunks, magic=b"RIFF"):
    return magic + bytes(4) + b"WAVE" + b"".join(chunks)


DATA = chunk(b"data", bytes(VALUES))


def read_all(path, content=None, **flags):
    if content is not None:
        path.write_bytes(content)
    with closing(open_capture(path, **flags)) as source:
        return source.info, [notice.code for notice in source.notices], source.read(0, 10**6)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4", "f8"])
@pytest.mark.parametrize("channels", [1, 2])
def test_files_written_by_scipy_read_back(tmp_path, dtype, channels):
    stored = (VALUES[:, :channels] + 128 * (dtype == "u1")).astype(dtype)
    wavfile.write(tmp_path / "sky.WAV", 2_400_000, stored)
    info, codes, values = read_all(tmp_path / "sky.WAV")
    assert (info.sample_rate_hz, info.is_complex, codes) == (2.4e6, channels == 2, [])
    np.testing.assert_array_equal(values, stored)


def test_24_bit_samples_keep_their_sign(tmp_path):
    wide = VALUES.astype(int) * 70_001
    with wave.open(str(tmp_path / "sky.wav"), "wb") as file:
        file.setparams((2, 3, 4_000_000, 0, "NONE", ""))
        file.writeframes(b"".join(int(value).to_bytes(3, "little", signed=True) for value in wide.ravel()))
    np.testing.assert_array_equal(read_all(tmp_path / "sky.wav")[2], wide)


@pytest.mark.parametrize(
    "content",
    [
        riff(chunk(b"JUNK", b"odd"), fmt(), DATA, chunk(b"LIST", b"not samples")),
        riff(fmt(), chunk(b"data", bytes(VALUES), 0)),
        riff(fmt(), chunk(b"data", bytes(VALUES), 0xFFFFFFFF)),
        riff(fmt(), chunk(b"data", bytes(VALUES), 400)),
        riff(fmt(0xFFFE, extension=struct.pack("<HHIH14x", 22, 16, 3, 1)), DATA),
        riff(
            chunk(b"ds64", struct.pack("<3QI", 0, VALUES.nbytes, 500, 0)),
            fmt(),
            chunk(b"data", bytes(VALUES), 0xFFFFFFFF),
            chunk(b"LIST", b"not samples"),
            magic=b"RF64",
        ),
    ],
    ids=["other chunks", "size zero", "size unknown", "size stale", "extensible", "RF64"],
)
def test_all_the_samples_and_nothing_else_are_read(tmp_path, content):
    _, codes, values = read_all(tmp_path / "sky.bin", content)
    assert codes == []
    np.testing.assert_array_equal(values, VALUES)


def test_a_size_that_wrapped_at_4_gib_is_restored(tmp_path):
    path = tmp_path / "long.wav"
    with path.open("wb") as file:
        file.write(riff(fmt(), chunk(b"data", b"", VALUES.nbytes)))
        file.seek(1 << 32, 1)
        file.write(bytes(VALUES) + chunk(b"auxi", BINARY_AUXI))
    with closing(open_capture(path)) as source:
        np.testing.assert_array_equal(source.read(1 << 30, 1000), VALUES)
        assert source.info.if_hz == 420e3
    path.unlink()


def test_a_file_cut_short_is_read_with_one_notice(tmp_path):
    _, codes, values = read_all(tmp_path / "sky.wav", riff(fmt(), DATA)[:-5])
    assert codes == ["truncated"]
    np.testing.assert_array_equal(values, VALUES[:-2])


def test_a_killed_hackrf_transfer_needs_only_the_rate(tmp_path):
    path = tmp_path / "HackRF_20240517_093015Z_1575000kHz_IQ.wav"
    stored = (VALUES + 128).astype("u1")
    with pytest.raises(CaptureError, match="--rate"):
        read_all(path, riff(fmt(rate=0, bits=8), chunk(b"data", bytes(stored), 0)))
    info, _, values = read_all(path, rate=8e6)
    assert (info.if_hz, info.start_utc) == (420e3, None)
    np.testing.assert_array_equal(values, stored)


@pytest.mark.parametrize(
    ("name", "if_hz", "start_utc"),
    [
        ("SDRSharp_20240517_093015Z_1575000000Hz_IQ.wav", 420e3, START),
        ("HDSDR_20240517_093015Z_1575500kHz_RF.wav", -80e3, START),
        ("SDRuno_20240517_093015_1575000kHz.wav", 420e3, None),
        ("AirSpy_20240517_093015Z_1575000kHz_IQ.wav", 420e3, None),
        ("baseband_1575000000Hz_09-30-15_17-05-2024.wav", 420e3, None),
        ("SDRSharp_20241399_093015Z_0Hz_IQ.wav", 0, None),
        ("roof_1575MHz_4000kHz.wav", 0, None),
    ],
)
def test_a_recording_programs_name_gives_tuning_and_time(tmp_path, name, if_hz, start_utc):
    info = read_all(tmp_path / name, riff(fmt(), DATA))[0]
    assert (info.if_hz, info.start_utc) == (if_hz, start_utc)


@pytest.mark.parametrize(
    "auxi", [BINARY_AUXI, *map(XML_AUXI.encode, ("utf-16-le", "utf-16", "utf-8"))], ids=range(4)
)
def test_auxi_overrides_the_name_and_a_flag_overrides_auxi(tmp_path, auxi):
    path = tmp_path / "HDSDR_20200101_000000Z_1575420kHz_RF.wav"
    info, codes, _ = read_all(path, riff(fmt(), chunk(b"auxi", auxi), DATA))
    assert (info.if_hz, info.start_utc, codes) == (420e3, START, [])
    assert read_all(path, center_hz=1575.42e6)[0].if_hz == 0


def test_an_unreadable_auxi_costs_only_a_notice(tmp_path):
    auxi = b'<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "1575000000">]><Definition RadioCenterFreq="&b;"/>'
    info, codes, _ = read_all(tmp_path / "sky.wav", riff(fmt(), chunk(b"auxi", auxi), DATA))
    assert (info.if_hz, codes) == (0, ["metadata"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (riff(fmt()), "data chunk"),
        (riff(DATA), "fmt chunk"),
        (riff(fmt(tag=85), DATA), "encoding 85"),
        (riff(fmt(channels=6), DATA), "6 channels"),
        (riff(fmt(rate=48_000), DATA), "48000 Hz"),
        (riff(fmt(), chunk(b"data", b"")), "no samples"),
        (riff(*[chunk(b"JUNK", b"")] * 1001, fmt(), DATA), "more than 1000 chunks"),
        (bytes(VALUES), "no WAV header"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_files_are_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(CaptureError, match=f"sky.wav.*{message}"):
        read_all(tmp_path / "sky.wav", content)


@given(
    auxi=st.sampled_from([BINARY_AUXI, XML_AUXI.encode()]),
    at=st.integers(0, 220),
    patch=st.binary(max_size=6),
    cut=st.integers(0, 2150),
)
def test_a_damaged_header_opens_or_is_refused(tmp_path_factory, auxi, at, patch, cut):
    content = riff(fmt(), chunk(b"auxi", auxi), DATA)
    damaged = (content[:at] + patch + content[at + len(patch) :])[: len(content) - cut]
    try:
        info, _, values = read_all(tmp_path_factory.mktemp("wav") / "sky.wav", damaged)
    except CaptureError as error:
        assert "sky.wav" in str(error)
    else:
        assert 0 < len(values) == info.sample_count
