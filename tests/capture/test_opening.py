import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest

from gnssrx.capture.opening import open_capture
from gnssrx.errors import CaptureError, UsageError

VALUES = np.random.default_rng(0).integers(-100, 100, (6000, 2))


@pytest.fixture
def sky(tmp_path):
    path = tmp_path / "sky.ci8"
    VALUES.astype("i1").tofile(path)
    return path


def read_all(capture, **flags):
    with closing(open_capture(capture, **flags)) as source:
        return source, source.read(0, 10**9)


@pytest.mark.parametrize(
    ("suffix", "dtype", "zero", "name"),
    [
        (".cu8", "u1", 128, "cu8"),
        (".CS8", "i1", 0, "ci8"),
        (".ci8", "i1", 0, "ci8"),
        (".Cs16", "<i2", 0, "ci16"),
        (".cfile", "<f4", 0, "cf32"),
        (".CF32", "<f4", 0, "cf32"),
        (".ri8", "i1", 0, "ri8"),
    ],
)
def test_the_extension_gives_the_format_in_any_case(tmp_path, suffix, dtype, zero, name):
    stored = (VALUES + zero).astype(dtype)
    stored.tofile(tmp_path / f"sky{suffix}")
    source, values = read_all(tmp_path / f"sky{suffix}", rate=4e6)
    assert (source.info.sample_format, source.notices) == (name, ())
    assert values.dtype == dtype
    assert values.flags.c_contiguous
    np.testing.assert_array_equal(values, stored.reshape(-1, 1 if name == "ri8" else 2))


def test_a_declared_format_overrides_the_extension(sky):
    np.testing.assert_array_equal(read_all(sky, format="CU8", rate=4e6)[1], VALUES % 256)


def test_skip_and_duration_choose_the_part(sky):
    with closing(open_capture(sky, rate=2e6, skip=0.001, duration=0.0005)) as source:
        assert (source.info.skipped_samples, source.info.sample_count) == (2000, 1000)
        np.testing.assert_array_equal(source.read(900, 500), VALUES[2900:3000])
        assert source.read(5000, 10).shape == (0, 2)


@pytest.mark.parametrize("has_positioned_reads", [True, False])
def test_threads_read_at_once(sky, monkeypatch, has_positioned_reads):
    if not has_positioned_reads:
        monkeypatch.delattr(os, "preadv", raising=False)
    with closing(open_capture(sky, rate=2e6)) as source, ThreadPoolExecutor(4) as threads:
        blocks = list(threads.map(lambda start: source.read(start, 10), range(0, 6000, 10)))
    np.testing.assert_array_equal(np.concatenate(blocks), VALUES)


def test_a_block_of_a_long_file_is_read_without_a_copy(tmp_path):
    path = tmp_path / "long.ci16"
    with path.open("wb") as file:
        file.truncate(1 << 28)
    tracemalloc.start()
    with closing(open_capture(path, rate=4e6)) as source:
        block = source.read(50_000_000, 1 << 20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert block.nbytes <= peak < 1.2 * block.nbytes


def test_a_file_cut_inside_a_sample_is_read_with_a_notice(sky):
    sky.write_bytes(sky.read_bytes()[:-1])
    source, values = read_all(sky, rate=2e6)
    assert [notice.code for notice in source.notices] == ["truncated"]
    np.testing.assert_array_equal(values, VALUES[:-1])


def test_a_file_that_shrinks_is_an_error(sky):
    with closing(open_capture(sky, rate=2e6)) as source:
        sky.write_bytes(b"12")
        with pytest.raises(CaptureError, match="became shorter"):
            source.read(0, 100)


@pytest.mark.parametrize(
    ("flags", "if_hz"),
    [
        ({"if_hz": -420e3}, -420e3),
        ({"center_hz": 1575e6}, 420e3),
        ({"center_hz": 1575e6, "invert": True}, 420e3),
        ({"if_hz": 420e3, "invert": True}, -420e3),
        ({"format": "ri8"}, 0),
        ({"format": "ri8", "if_hz": 1e6, "invert": True}, 1e6),
        ({"format": "ri8", "if_hz": 9e6}, 1e6),
        ({"format": "ri8", "if_hz": 3e6}, -1e6),
        ({"format": "ri8", "if_hz": 1575.42e6}, -0.58e6),
        ({"format": "ri8", "center_hz": 1576.42e6}, -1e6),
        ({"format": "ri8", "center_hz": 1576.42e6, "invert": True}, 1e6),
    ],
)
def test_the_if_follows_from_tuning_mirroring_and_aliasing(sky, flags, if_hz):
    info = read_all(sky, rate=4e6, **flags)[0].info
    assert info.if_hz == pytest.approx(if_hz, abs=1e-6)
    assert info.inverted == flags.get("invert", False)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"rate": None}, "--rate 2.4e6"),
        ({"rate": 2.4}, "in Hz: pass --rate 2.4e6"),
        ({"rate": 1e6}, "too wide"),
        ({"rate": 1e12}, "2 to 200 MS/s"),
        ({"rate": -4e6}, "2 to 200 MS/s"),
        ({"format": "int7"}, "no sample format called 'int7'.*cu8"),
        ({"if_hz": 2e6}, "outside the ±2 MHz"),
        ({"center_hz": 433e6}, "433 MHz.*not hold"),
        ({"skip": 1}, "leaves nothing"),
    ],
)
def test_a_capture_that_cannot_be_as_described_is_refused_with_the_fix(sky, flags, message):
    with pytest.raises(CaptureError, match=message):
        open_capture(sky, **{"rate": 4e6} | flags)


@pytest.mark.parametrize(
    "flags",
    [
        {"if_hz": 0, "center_hz": 1575.42e6},
        {"if_hz": np.nan},
        {"skip": -1},
        {"skip": np.inf},
        {"duration": 0},
        {"duration": np.nan},
        {"bias_tee": True},
        {"gain_db": 30},
        {"save_samples": "copy"},
    ],
)
def test_impossible_flags_are_refused(sky, flags):
    with pytest.raises(UsageError, match="--"):
        open_capture(sky, rate=4e6, **flags)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("gone.cu8", None, "no file"),
        (".", None, "directory"),
        ("empty.cu8", b"", "is empty"),
        ("lone.sigmf-data", b"1234", "Put lone.sigmf-meta"),
        ("short.cf32", b"123", "no samples"),
        ("sky.cu8.gz", b"\x1f\x8b\x08 and so on", "compressed"),
        ("sky.bin", (VALUES // 9).astype("i1").tobytes(), "look like ci8.*gnssrx inspect"),
        ("noise.bin", np.random.default_rng(1).bytes(1 << 16), "--format with cu8.*gnssrx inspect"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_path_is_refused_with_its_cause(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(CaptureError, match=message):
        open_capture(tmp_path / name, rate=4e6)


def test_a_gqrx_name_describes_the_file_and_flags_override_it(tmp_path):
    path = tmp_path / "gqrx_20240229_134501_1575000000_2400000_fc.raw"
    VALUES.astype("<f4").tofile(path)
    source, values = read_all(path)
    np.testing.assert_array_equal(values, VALUES)
    assert (source.info.sample_rate_hz, source.info.if_hz) == (2.4e6, 420e3)
    assert source.info.start_utc == datetime(2024, 2, 29, 13, 45, 1, tzinfo=UTC)
    info = read_all(path, rate=2e6, if_hz=0, skip=0.002)[0].info
    assert (info.sample_rate_hz, info.if_hz, info.start_utc.microsecond) == (2e6, 0, 2000)


@pytest.mark.parametrize(
    "samples",
    [
        VALUES @ [1, 1j],
        (VALUES @ [1, 1j]).astype(">c8"),
        np.repeat((VALUES @ [1, 1j]).astype("c8"), 2)[::2],
        (VALUES @ [1, 1j])[:, None],
        VALUES,
        np.asfortranarray(VALUES, "i2"),
        (VALUES + 32768).astype(">u2"),
        VALUES.astype("f2"),
    ],
)
def test_arrays_of_any_type_and_layout_give_i_and_q(samples):
    values = read_all(samples, rate=2e6, skip=0.001)[1]
    assert values.flags.c_contiguous
    assert values.dtype in (np.int16, np.float32)
    np.testing.assert_array_equal(values, VALUES[2000:])


def test_a_flat_array_is_real_unless_its_format_is_complex():
    flat = VALUES.astype("i1").ravel()
    assert read_all(flat, rate=4e6)[1].shape == (12000, 1)
    values = read_all(flat, format="ci8", rate=4e6)[1]
    np.testing.assert_array_equal(values, VALUES)
    assert np.shares_memory(values, flat)


@pytest.mark.parametrize(
    "samples", [np.zeros(0), np.zeros((2, 100)), np.zeros((9, 2), "c8"), np.array(["a"])]
)
def test_arrays_that_are_not_samples_are_refused(samples):
    with pytest.raises(CaptureError, match="The array"):
        open_capture(samples, rate=4e6)
