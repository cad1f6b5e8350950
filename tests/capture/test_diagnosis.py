import json
from contextlib import closing
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from gnssrx.capture.diagnosis import check_values, format_notice
from gnssrx.capture.formats.format_guess import guess_format
from gnssrx.capture.levels import level_notices, levels_of, spread_values
from gnssrx.capture.opening import open_capture

NOISE = np.random.default_rng(0).normal(size=(1 << 15, 2))
ONE_BIT = np.sign(NOISE)
TWO_BITS = ONE_BIT * np.where(abs(NOISE) > 1, 3, 1)
TONE = np.exp(0.25j * np.pi * np.arange(len(NOISE))).view(float).reshape(-1, 2)
USUAL = ("cu8", "ci8", "ci16", "cf32")
TYPES = {"cu8": "u1", "ci8": "i1", "ci16": "<i2", "ci32": "<i4", "cf32": "<f4", "cf64": "<f8"}


def measure_levels(source):
    return levels_of(spread_values(source), source.info)


def stored(counts, name):
    dtype = np.dtype(TYPES[name])
    if dtype.kind == "f":
        return counts.astype(dtype)
    limits = np.iinfo(dtype)
    return np.clip(np.rint(counts + 127.5 * (name == "cu8")), limits.min, limits.max).astype(dtype)


def levels_and_codes(values):
    source = open_capture(values, rate=4e6)
    levels = measure_levels(source)
    return levels, [notice.code for notice in level_notices(levels, source.info)]


@pytest.mark.parametrize("name", ["cu8", "ci8", "ci16"])
def test_levels_of_gaussian_noise_agree_with_theory(name):
    levels, codes = levels_and_codes(stored(20 * NOISE + [12, -7], name))
    assert levels.standard_deviation == pytest.approx(20, rel=0.01)
    assert levels.mean == pytest.approx((12, -7), abs=0.3)
    assert (levels.rail_share, codes) == (0, [])
    assert len(levels.histogram_values) <= 64
    assert sum(levels.histogram_shares) == pytest.approx(1, abs=1e-4)
    assert np.dot(levels.histogram_values, levels.histogram_shares) == pytest.approx(2.5, abs=0.3)
    entropy_bits = np.log2(20 * np.sqrt(2 * np.pi * np.e))
    assert levels_and_codes(stored(20 * NOISE, name))[0].effective_bits == pytest.approx(
        entropy_bits, abs=0.02
    )


@pytest.mark.parametrize(
    "values",
    [
        stored(132 * NOISE, "cu8"),
        stored(132 * NOISE, "ci8"),
        stored(np.clip(2120 * NOISE, -2048, 2047), "ci16"),
        stored(np.clip(1.035 * NOISE, -1, 1), "cf32"),
        stored(70 * TWO_BITS, "ci8"),
    ],
    ids=["cu8", "ci8", "12 bits in 16", "float", "coarse"],
)
def test_a_third_at_the_rails_asks_for_less_gain(values):
    source = open_capture(values, rate=4e6)
    levels = measure_levels(source)
    assert levels.rail_share == pytest.approx(2 * ndtr(-0.966), abs=0.02)
    (notice,) = level_notices(levels, source.info)
    assert notice.code == "clipping"
    assert "Lower the gain" in notice.message


@pytest.mark.parametrize(
    "values",
    [
        *(stored(size * NOISE, name) for size in (0, 0.1, 0.3, 0.8) for name in ("cu8", "ci8", "ci16")),
        stored(0.4 * NOISE, "ci8") / 128,
        stored(0.4 * NOISE, "ci16") * 16,
    ],
)
def test_noise_below_one_count_asks_for_more_gain(values):
    source = open_capture(values, rate=4e6)
    (notice,) = level_notices(measure_levels(source), source.info)
    assert notice.code == "low_gain"
    assert "Raise the gain" in notice.message


@pytest.mark.parametrize("name", ["cu8", "ci8", "ci16", "cf32"])
@pytest.mark.parametrize(
    "counts", [ONE_BIT, TWO_BITS, 18 * ONE_BIT, 200 * ONE_BIT, 42.5 * TWO_BITS, 3 * NOISE]
)
def test_honest_coarse_samples_get_no_advice(name, counts):
    assert levels_and_codes(stored(counts, name))[1] == []


def test_a_start_of_zero_bytes_is_neither_clipping_nor_noise():
    values = np.tile(stored(20 * NOISE, "cu8"), (32, 1))
    values[: len(values) // 4] = 0
    levels, codes = levels_and_codes(values)
    assert (levels.silent_share, codes) == (0.25, [])
    assert levels.standard_deviation == pytest.approx(20, rel=0.02)


def test_nan_and_infinity_count_as_missing():
    values = stored(1e-4 * NOISE, "cf32")
    values[::8, 0], values[1::8, 1] = np.nan, np.inf
    levels, codes = levels_and_codes(values)
    assert (levels.missing_share, codes) == (0.25, ["missing_samples"])
    assert levels.standard_deviation == pytest.approx(1e-4, rel=0.02)


@pytest.mark.filterwarnings("error")
@given(
    pattern=st.binary(min_size=1, max_size=600),
    size=st.integers(0, 4096),
    dtype=st.sampled_from(["u1", "i1", "i2", "f4"]),
    width=st.integers(1, 2),
)
def test_any_bytes_give_levels_that_are_plain_json(pattern, size, dtype, width):
    values = np.resize(np.frombuffer(pattern, "u1"), 8 * size).view(dtype).reshape(-1, width)
    info = open_capture(np.zeros((1, width), dtype), rate=4e6).info
    assert len(json.dumps(asdict(levels_of(values, info)), allow_nan=False)) < 3000
    if size:  # a capture with no samples is refused before this check
        assert len(check_values(values, info).notices) <= 2


SHAPES = {
    "faint": 0.6 * NOISE,
    "low": 3 * NOISE,
    "offset": 3 * NOISE + [12, -7],
    "usual": 20 * NOISE,
    "high": 65 * NOISE,
    "clipped": 132 * NOISE,
    "one bit": 18 * ONE_BIT,
    "one large bit": 60 * ONE_BIT,
    "two bits": 9 * TWO_BITS,
    "two large bits": 35 * TWO_BITS,
    "tone": 18 * NOISE + 80 * TONE + [12, -7],
    "late start": np.vstack([0 * NOISE, 20 * NOISE]),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("name", "scale"),
    [
        ("cu8", 1),
        ("ci8", 1),
        ("ci16", 1),
        ("ci16", 16),
        ("ci16", 256),
        ("ci32", 5000),
        ("cf32", 1 / 128),
        ("cf32", 1e-6),
        ("cf64", 1),
    ],
)
def test_the_format_shows_in_the_values(tmp_path, shape, name, scale):
    stored(SHAPES[shape] * scale, name).tofile(path := tmp_path / "sky.bin")
    assert guess_format(path) == name
    with closing(open_capture(path, format=name, rate=4e6)) as source:
        assert format_notice(spread_values(source), source.info) is None


@pytest.mark.parametrize("size", [3, 20, 100])
@pytest.mark.parametrize(
    ("true", "declared"),
    [(a, b) for a in USUAL for b in USUAL if a != b],
)
def test_a_wrong_format_is_the_only_notice_and_names_the_right_one(tmp_path, size, true, declared):
    stored(size * NOISE, true).tofile(path := tmp_path / "sky.bin")
    with closing(open_capture(path, format=declared, rate=4e6, skip=3 / 4e6)) as source:
        (notice,) = check_values(spread_values(source), source.info).notices
    assert notice.code == "format"
    assert f"--format {true}." in notice.message


@pytest.mark.parametrize("if_share", [0.125, 0.25, 0.35])
def test_real_samples_at_an_if_are_told_from_i_and_q(tmp_path, if_share):
    band = np.hanning(15) * np.cos(2 * np.pi * if_share * np.arange(15))
    stored(10 * np.convolve(NOISE.ravel(), band, "same"), "ci8").tofile(path := tmp_path / "sky.bin")
    assert guess_format(path) == "ri8"


@pytest.mark.parametrize(
    "content", [b"", b"short", bytes(100_000), np.random.default_rng(1).bytes(100_000)], ids=range(4)
)
def test_bytes_that_are_not_noise_about_zero_get_no_guess(tmp_path, content):
    (path := tmp_path / "sky.bin").write_bytes(content)
    assert guess_format(path) is None


@pytest.mark.parametrize(
    ("name", "true"),
    [
        ("pocketsdr-4msps.bin", "ci8"),
        ("pocketsdr-12msps-real.bin", "ri8"),
        ("cttc-4ms.bin", "cf32"),
        ("bladerf/20170911_1118Z.dat", "ci16"),
        ("snapshots/00.ri8", "ri8"),
    ],
)
def test_real_recordings_are_recognised_and_get_no_advice(shared, name, true):
    path = shared / "captures/real" / name
    assert guess_format(path) == true
    with closing(open_capture(path, format=true, rate=4e6)) as source:
        assert check_values(spread_values(source), source.info).notices == ()


@pytest.mark.parametrize("counts", [55, 60, 65, 70, 132])
@pytest.mark.parametrize(("name", "declared"), [("ci8", "cu8"), ("cu8", "ci8")])
def test_clipped_bytes_read_with_the_wrong_sign_have_their_format_named(tmp_path, counts, name, declared):
    stored(counts * NOISE, name).tofile(path := tmp_path / "sky.bin")
    with closing(open_capture(path, format=declared, rate=4e6)) as source:
        (notice,) = check_values(source.read(0, len(NOISE)), source.info).notices
    assert notice.code == "format"
    assert f"--format {name}" in notice.message
