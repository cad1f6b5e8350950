import json
import re
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnssrx.capture.opening import open_capture
from gnssrx.errors import CaptureError
from gnssrx.signals import E1, Satellite


def tags(**fields):
    return "".join(f"<{tag}>{value}</{tag}>\n" for tag, value in fields.items())


def stream(band="L1", **fields):
    usual = {"ratefactor": 1, "quantization": 2, "format": "IF", "encoding": "TCA"}
    return f'<stream id="{band}">\n{tags(**usual | fields)}<band id="{band}"/></stream>'


def metadata(streams=None, *, chunk=None, block=None, band="", file="", lump="", center=1575.42, at=1):
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<metadata xmlns="http://www.ion.org/standards/sdrwg/schema/metadata.xsd">
<system id="radio"><freqbase format="MHz">5</freqbase></system>
<band id="L1"><centerfreq format="MHz">{center}</centerfreq>
<translatedfreq format="MHz">{at}</translatedfreq>{band}</band>
<band id="L5"><centerfreq format="GHz">1.17645</centerfreq></band>
<lane id="main"><system id="radio"/><block>{tags(**block or {})}
<chunk>{tags(**{"sizeword": 1, "countwords": 1} | (chunk or {}))}
<lump>{lump}{streams or stream()}</lump></chunk></block></lane>
<file><url>sky.dat</url><timestamp>2017-09-11T11:18Z</timestamp>{file}<lane id="main"/></file>
</metadata>"""


def write(folder, text, data=bytes(range(256)), encoding="utf-8"):
    (folder / "sky.dat").write_bytes(data)
    (folder / "sky.sdrx").write_bytes(text.encode(encoding))
    return folder / "sky.sdrx"


def read_all(path, **flags):
    with closing(open_capture(path, **flags)) as source:
        return source.info, source.read(0, 10**9)


def strongest_peak(samples, rate_hz, satellite, dopplers_hz):
    """Doppler, delay and height over the mean of the E1 pilot's correlation, summed over eight periods."""
    length = round(E1.code_period_s * rate_hz)
    chips = np.arange(length) * E1.code_chips / length
    replica = E1.components[0].code(satellite.prn)[chips.astype(int)] * np.where(chips % 1 < 0.5, 1, -1)
    spectrum = np.fft.fft(replica).conj()
    power = []
    for doppler_hz in dopplers_hz:
        turned = samples[: 8 * length] * np.exp(-2j * np.pi * doppler_hz / rate_hz * np.arange(8 * length))
        power.append(np.sum(abs(np.fft.ifft(np.fft.fft(turned.reshape(8, -1)) * spectrum)) ** 2, axis=0))
    row, delay = np.unravel_index(np.argmax(power), (len(power), length))
    return dopplers_hz[row], delay, np.max(power) / np.mean(power)


@pytest.mark.parametrize(
    "name", ["bladerf/20170911_1118Z.sdrx", "estec/estec.xml", "sx3/SX3_AltBOC_DualRF.smfx"]
)
def test_real_recordings_hold_their_satellites_by_metadata_alone(shared, name):
    folder = shared / "captures/real"
    info, values = read_all(folder / name)
    listed = json.loads((folder / "expected.json").read_text())
    (expected,) = (entry for key, entry in listed.items() if key.split("/")[0] == name.split("/")[0])
    assert info.sample_count / info.sample_rate_hz == pytest.approx(expected["duration_s"], abs=1e-6)
    assert not info.inverted
    values = values[: round(0.04 * info.sample_rate_hz)]
    samples = values @ np.array([1, 1j])[: values.shape[1]]
    samples *= np.exp(-2j * np.pi * info.if_hz / info.sample_rate_hz * np.arange(len(samples)))
    strong = [each for each in expected["satellites"] if each["signal"] == "E1" and each["strong"]]
    assert len(strong) >= 3
    for each in strong:
        search = (
            info.sample_rate_hz,
            Satellite.parse(each["sat"]),
            each["doppler_hz"] + np.array([-100, 0, 100]),
        )
        _, delay, height = strongest_peak(samples, *search)
        # A sign change inside a block splits the Doppler peak, so that is read from code-aligned blocks.
        assert strongest_peak(samples[delay:], *search)[0] == each["doppler_hz"]
        assert abs(delay - each["code_delay_samples"]) < 0.2 * info.sample_rate_hz / 1.023e6
        assert height > 6


@pytest.mark.parametrize(
    ("encoding", "levels"),
    {
        "OB": [-2, -1, 0, 1],
        "OBA": [-3, -1, 1, 3],
        "SM": [0, 1, 0, -1],
        "SMA": [1, 3, -1, -3],
        "MS": [0, 0, 1, -1],
        "MSA": [1, -1, 3, -3],
        "TC": [0, 1, -2, -1],
        "TCA": [1, 3, -3, -1],
        "OG": [-2, -1, 1, 0],
        "OGA": [-3, -1, 3, 1],
    }.items(),
)
def test_two_bit_codes_have_the_standards_values(tmp_path, encoding, levels):
    info, values = read_all(write(tmp_path, metadata(stream(encoding=encoding)), bytes([0b00_01_10_11])))
    assert values.ravel().tolist() == levels
    assert info.rails == (min(levels), max(levels))


@pytest.mark.parametrize(
    ("text", "data", "expected"),
    [
        (
            metadata(stream(quantization=1, encoding="SIGN", format="IQn")),
            [0b00_01_10_11],
            [1, -1, 1, 1, -1, -1, -1, 1],
        ),
        (metadata(stream(quantization=4, encoding="TC", format="QnI")), [0x2F], [-1, -2]),
        (metadata(stream(quantization=8, encoding="TC", format="IFn")), [0x80, 5], [128, -5]),
        (metadata(lump=tags(shift="Right")), [0b00_01_10_11], [-1, -3, 3, 1]),
        (metadata(stream(quantization=3, encoding="TC"), chunk={"padding": "Head"}), [0b11_001_110], [1, -2]),
        (
            metadata(stream(quantization=3, encoding="TC", packedbits=4, alignment="R")),
            [0b1001_0110],
            [1, -2],
        ),
        (
            metadata(stream(quantization=32, encoding="FP"), chunk={"sizeword": 4, "endian": "Big"}),
            np.array([1.5, -2], ">f4"),
            [1.5, -2],
        ),
        (
            metadata(stream(quantization=16, encoding="TC", format="IQ"), chunk={"sizeword": 4}),
            np.array([1000, -7], "<i2"),
            [-7, 1000],
        ),
    ],
    ids=[
        "sign",
        "Q first",
        "negated",
        "lump shift",
        "head padding",
        "alignment",
        "float",
        "I in the top half",
    ],
)
def test_fields_are_taken_from_where_the_metadata_puts_them(tmp_path, text, data, expected):
    assert read_all(write(tmp_path, text, bytes(data)))[1].ravel().tolist() == expected


@given(
    bits=st.integers(1, 20),
    per_lump=st.integers(1, 3),
    other_bits=st.integers(1, 9),
    word=st.sampled_from([1, 2, 4, 8]),
    endian=st.sampled_from(["little", "big"]),
    wordshift=st.sampled_from(["Left", "Right"]),
    shift=st.sampled_from(["Left", "Right"]),
    cycles=st.integers(1, 5),
    header=st.integers(0, 3),
    footer=st.integers(0, 3),
    start=st.integers(0, 30),
    count=st.integers(0, 60),
)
def test_any_packing_reads_back_from_any_sample(
    tmp_path_factory,
    bits,
    per_lump,
    other_bits,
    word,
    endian,
    wordshift,
    shift,
    cycles,
    header,
    footer,
    start,
    count,
):
    lump_bits = other_bits + 2 * bits * per_lump
    words = -(-lump_bits // (8 * word))
    lumps = 8 * word * words // lump_bits
    values = np.random.default_rng(bits).integers(
        -(2 ** (bits - 1)), 2 ** (bits - 1), (23, lumps, per_lump, 2)
    )
    data = b"offset"
    for index, chunk in enumerate(values):
        digits = "".join(
            "1" * other_bits
            + "".join(
                f"{value % 2**bits:0{bits}b}" for value in (lump if shift == "Left" else lump[::-1]).ravel()
            )
            for lump in chunk
        ).ljust(8 * word * words, "1")
        stored = [int(part, 2).to_bytes(word, endian) for part in re.findall("." * 8 * word, digits)]
        data += b"H" * header * (index % cycles == 0)
        data += b"".join(stored if wordshift == "Left" else stored[::-1])
        data += b"F" * footer * (index % cycles == cycles - 1)
    text = metadata(
        stream("L5", quantization=other_bits)
        + stream(ratefactor=per_lump, quantization=bits, format="IQ", encoding="TC", shift=shift),
        chunk={"sizeword": word, "countwords": words, "endian": endian, "wordshift": wordshift},
        block={"cycles": cycles, "sizeheader": header, "sizefooter": footer},
        file=tags(offset=6),
    )
    with closing(open_capture(write(tmp_path_factory.mktemp("ion"), text, data))) as source:
        assert (source.info.sample_rate_hz, source.notices) == (5e6 * per_lump, ())
        np.testing.assert_array_equal(source.read(start, count), values.reshape(-1, 2)[start : start + count])


@pytest.mark.parametrize(
    ("sample_format", "fields", "flags", "if_hz", "inverted"),
    [
        ("IQ", {"center": 1575.0, "at": 1}, {}, 1.42e6, False),
        ("IQ", {"center": 1575.0, "at": 0.42}, {}, 0.42e6, False),
        ("IQ", {"center": 1575.0, "at": 1, "band": tags(inverted="true")}, {}, -0.58e6, True),
        ("IF", {"center": 1575.0, "at": 2, "band": tags(inverted="true")}, {}, 1.58e6, True),
        ("IF", {"at": 1575.42}, {}, 0.42e6, False),
        ("IF", {"at": 2}, {"invert": True}, 2e6, True),
        ("IF", {"at": 2, "band": tags(inverted="true")}, {"invert": False}, 2e6, False),
        ("IQ", {}, {"if_hz": -5e3}, -5e3, False),
    ],
)
def test_the_band_gives_the_if(tmp_path, sample_format, fields, flags, if_hz, inverted):
    info = read_all(write(tmp_path, metadata(stream(format=sample_format), **fields)), **flags)[0]
    assert (info.if_hz, info.inverted) == (pytest.approx(if_hz), inverted)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_samples_find_their_metadata_however_it_was_saved(tmp_path, encoding):
    write(tmp_path, metadata().replace("\n", "\r\n"), encoding=encoding).rename(tmp_path / "campaign.SMFX")
    info = read_all(tmp_path / "sky.dat")[0]
    assert (info.sample_count, info.start_utc) == (1024, datetime(2017, 9, 11, 11, 18, tzinfo=UTC))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (metadata().replace("</lump>", ""), r"line \d+, column \d+: mismatched tag"),
        (metadata().replace("?>", '?><!DOCTYPE m [<!ENTITY a "aaaa">]>'), "entities"),
        (metadata().replace("?>", '?><!DOCTYPE m SYSTEM "other.dtd">'), "entities"),
        ("<a>" * 100, "nested more than 64"),
        ("<a>" + "<b/>" * 50_001, "more than 50000 elements"),
        (" " * (5 << 20), "limit is 4 MiB"),
        ("<svg/>", "not ION"),
        (metadata().replace("sky.dat", "../sky.dat"), "own folder"),
        (metadata().replace("sky.dat", "..%2Fsky.dat"), "own folder"),
        (metadata().replace("sky.dat", "gone.dat"), "Put gone.dat"),
        (metadata().replace(">5<", ">fast<"), "line 3: <freqbase> is 'fast'"),
        (metadata(stream("L2")), "'L2', which is not defined"),
        (metadata(center=1227.6), "no stream at 1575.42 MHz"),
        (metadata(stream(encoding="ZIP")), "<encoding> is 'ZIP'"),
        (metadata(stream(format="II")), "<format> is 'II'"),
        (metadata(stream(quantization=9)), "too short"),
        (metadata(stream(packedbits=1)), "<packedbits> is '1'"),
        (metadata(chunk={"countwords": 10**9}), "<countwords>.*to 4096"),
        (metadata(chunk={"endian": "Middle"}), "Little or Big"),
    ],
    ids=lambda value: value if len(value) < 45 else "",
)
def test_broken_metadata_is_refused_with_file_place_and_cause(tmp_path, text, message):
    with pytest.raises(CaptureError, match=message) as caught:
        open_capture(write(tmp_path, text))
    assert "sky.sdrx" in str(caught.value)


WHOLE = metadata(
    stream(packedbits=2, shift="Left"), block={"cycles": 3, "sizeheader": 1}, file=tags(offset=2)
)


@given(
    field=st.sampled_from(list(re.finditer(r"<(\w+)[^<>]*>([^<>]*)</\1>", WHOLE))),
    value=st.none() | st.text(max_size=6) | (st.integers(0, 70) | st.integers() | st.floats()).map(str),
)
def test_any_field_changed_or_left_out_opens_or_is_refused(tmp_path_factory, field, value):
    start, stop = field.span(0 if value is None else 2)
    try:
        info, values = read_all(
            write(tmp_path_factory.mktemp("ion"), WHOLE[:start] + (value or "") + WHOLE[stop:])
        )
    except CaptureError as error:
        assert "sky.sdrx" in str(error)
    else:
        assert 0 < len(values) == info.sample_count
