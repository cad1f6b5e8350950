"""Every reader gives samples or a GnssrxError, whatever is in the file, in bounded time and memory."""

import io
import json
import struct
import tarfile
import zlib
from contextlib import closing, suppress

import click
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnssrx.capture.formats.file_names import read_name
from gnssrx.capture.formats.format_guess import likely_format
from gnssrx.capture.formats.metadata_files import stated_time
from gnssrx.capture.live.rtl_tcp import _address
from gnssrx.capture.opening import open_capture
from gnssrx.cli.capture_options import Frequency
from gnssrx.errors import GnssrxError
from tests.capture.test_ion import metadata
from tests.damage import bounded, damaged

SAMPLES = np.random.default_rng(0).bytes(256)
SIGMF = json.dumps({
    "global": {"core:datatype": "ci16_le", "core:sample_rate": 4e6, "core:num_channels": 1, "core:offset": 0,
               "core:trailing_bytes": 4, "core:dataset": "sky.dat"},
    "captures": [{"core:sample_start": 0, "core:frequency": 1575420000, "core:datetime": "2025-01-31T12:00Z"},
                 {"core:sample_start": 20, "core:header_bytes": 8, "core:global_index": 30}],
}).encode()  # fmt: skip


def wav(auxi):
    chunks = (
        (b"fmt ", struct.pack("<HHIIHH", 1, 2, 4_000_000, 0, 4, 16)),
        (b"auxi", auxi),
        (b"data", SAMPLES[:16]),
    )
    body = b"".join(kind + struct.pack("<I", len(content)) + content for kind, content in chunks)
    return b"RIFF" + struct.pack("<I", len(body) + 4) + b"WAVE" + body


def archive():
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w", format=tarfile.USTAR_FORMAT) as tar:
        for name, content in (("sky.sigmf-meta", SIGMF), ("sky.dat", SAMPLES)):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return packed.getvalue()[:2048]


SOUND = {
    "sky.sigmf-meta": SIGMF,
    "sky.sigmf": archive(),
    "sky.sdrx": metadata().encode(),
    "sky.dat.tag": b"TIME=2021/12/02 08:47:00.000\nFMT=RAW16\nF_S=4\nF_LO=1575.42,0\nIQ=2,1\nBITS=2\n",
    "binary.wav": wav(struct.pack("<8H16xI", 2024, 5, 5, 17, 9, 30, 15, 0, 1575_420_000)),
    "xml.wav": wav(
        b'<?xml version="1.0"?><Definition RadioCenterFreq="1575420000" UTCSeconds="1700000000"/> '
    ),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(name, content):
        folder = root / name
        folder.mkdir(exist_ok=True)
        (folder / "sky.dat").write_bytes(SAMPLES)
        (folder / name).write_bytes(content)
        with bounded(), closing(open_capture(folder / name)) as source:
            values = source.read(0, 10**12)
            assert len(values) == source.info.sample_count > 0

    root = tmp_path_factory.mktemp("any")
    return read


@pytest.mark.parametrize("name", SOUND)
def test_a_damaged_file_gives_samples_or_a_clear_error(read, name):
    read(name, SOUND[name])

    @given(damaged(SOUND[name]))
    def check(content):
        with suppress(GnssrxError):
            read(name, content)

    check()


@given(st.binary(min_size=20, max_size=20), st.sampled_from([16, 24, 0]), st.booleans())
def test_any_sdriq_header_with_a_right_checksum(read, fields, bits, is_tuned):
    header = (
        struct.pack("<IQ", 4_000_000, 1575_420_000) + fields[12:] if is_tuned else fields
    ) + struct.pack("<Q", bits)
    with suppress(GnssrxError):
        read("sky.sdriq", header + struct.pack("<I", zlib.crc32(header)) + SAMPLES)


@given(st.binary(max_size=600), st.integers(1, 40))
def test_any_bytes_get_a_guess_or_none(pattern, repeats):
    guess = likely_format(pattern * repeats)
    assert guess is None or guess.frame_bytes > 0


TEXTS = (
    b"gqrx_20240229_134501_1575000000_2400000_fc.raw",
    b"HDSDR_20240517_093015Z_1575500kHz_RF.wav",
    b"rec_2021-12-02T08_47_00_000.wav",
    b"2025-03-01T12:00:00.25+01:00",
    b"rtl_tcp://[::1]:1234",
    b"-4.092e6 MHz",
)


@given(st.one_of(*map(damaged, TEXTS)))
def test_any_text_is_a_name_a_time_an_address_or_a_frequency_or_is_refused(content):
    text = content.decode("utf-8", "surrogateescape")
    with bounded():
        assert read_name(text).sample_rate_hz != 0
        assert (time := stated_time(text)) is None or time.tzinfo
        with suppress(GnssrxError):
            assert 0 < _address(text)[1] < 65536
        with suppress(click.BadParameter):
            assert isinstance(Frequency().convert(text, None, None), float)
