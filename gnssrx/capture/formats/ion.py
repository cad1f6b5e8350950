"""The ION GNSS SDR metadata standard: XML that says how the streams of a file are packed.

The nesting is file > lane > block > chunk > lump > stream > band. A block repeats its chunks between a header
and a footer. A chunk is a row of words, read as one long number that holds as many lumps as fit.
"""

import math
import re
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from urllib.parse import unquote

from gnssrx.capture.bands import BANDS, L1, Band, band_of_tuning
from gnssrx.capture.description import Extent, Metadata, Recording
from gnssrx.capture.formats import metadata_files as files
from gnssrx.capture.formats.packed import ENCODINGS, Field, PackedFormat, Piece
from gnssrx.capture.formats.xml_tree import MAX_XML_BYTES, Element, parse_xml
from gnssrx.errors import CaptureError, Notice
from gnssrx.runtime.text import decode_text

SUFFIXES = (".sdrx", ".usbx", ".smfx", ".tgx", ".xml")
MAX_CHUNK_BYTES = 4096
MAX_STREAMS = 1000

_MAX_FILES_SEARCHED = 100
_MAX_OFFSET_HZ = 100e6
_UNITS_HZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_SAMPLE_FORMAT = re.compile(r"IF(N?)|([IQ])(N?)(?!\2)[IQ](N?)")
_OTHER_ENCODINGS = {"INT8": "TC", "INT16": "TC", "FLOAT": "FP"}
_BLANK = ("", "undefined", "none", "n")


@dataclass(frozen=True, slots=True)
class _Document:
    """Takes checked values from the tree, and follows elements that only refer to another by its id."""

    path: Path
    definitions: dict[tuple[str, str], Element]
    systems: list[Element]

    def error(self, element: Element, cause: str) -> CaptureError:
        return CaptureError(f"{self.path.name}, line {element.line}: <{element.tag}> {cause}")

    def parts(self, parent: Element, tag: str) -> list[Element]:
        found = []
        for child in parent.all(tag):
            key = child.attributes.get("id", "")
            if not child.children and (tag, key) not in self.definitions:
                raise self.error(child, f"refers to {key[:40]!r}, which is not defined. Define it.")
            found.append(child if child.children else self.definitions[tag, key])
        if not found:
            raise self.error(parent, f"has no <{tag}>. Add one.")
        return found

    def value(self, parent: Element, tag: str) -> Element:
        child = parent.first(tag)
        if child is None:
            raise self.error(parent, f"has no <{tag}>. Add one.")
        return child

    def count(self, parent: Element, tag: str, low: int, high: int, default: int | None = None) -> int:
        if default is not None and not _text(parent, tag):
            return default
        child = self.value(parent, tag)
        if not re.fullmatch("[0-9]{1,20}", child.text) or not low <= int(child.text) <= high:
            raise self.error(child, f"is {child.text[:40]!r}. Make it a whole number from {low} to {high}.")
        return int(child.text)

    def frequency_hz(self, parent: Element, tag: str, default: float | None = None) -> float:
        if default is not None and not _text(parent, tag):
            return default
        child = self.value(parent, tag)
        try:
            value_hz = float(child.text) * _UNITS_HZ[child.attributes.get("format", "Hz").strip().lower()]
        except (ValueError, KeyError):
            value_hz = math.nan
        if not abs(value_hz) < 1e12:
            raise self.error(child, f"is {child.text[:40]!r}. Make it a number of Hz, kHz, MHz or GHz.")
        return value_hz

    def chooses(self, parent: Element, tag: str, default: str, other: str) -> bool:
        """Whether the element names the `other` of two choices, in full or by its first letter."""
        text = _text(parent, tag).lower()
        if text not in (*_BLANK, default, default[0], other, other[0]):
            choices = f"{default.title()} or {other.title()}"
            raise self.error(self.value(parent, tag), f"is {text[:40]!r}. Make it {choices}.")
        return text in (other, other[0])


@dataclass(frozen=True, slots=True)
class _Choice:
    """A stream that holds a band."""

    held: Band
    offset_hz: float  # of its own centre from that band's carrier
    file: Element
    lane: Element
    stream: Element
    band: Element


def is_ion(head: bytes) -> bool:
    """Whether a file starts like ION metadata, for which each front end has an extension of its own."""
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")
    return text.startswith(b"<") and b"<metadata" in text


def read_ion(meta_path: Path, band: Band | None, data_path: Path | None = None) -> Recording:
    """The stream nearest to the band among the files that are there, or in `data_path` alone.

    Where no band is asked for, L1 comes first.
    """
    root = parse_xml(meta_path.name, files.read_metadata(meta_path, MAX_XML_BYTES))
    if root.tag != "metadata":
        raise CaptureError(
            f"{meta_path.name} is not ION GNSS SDR metadata. Pass the file of samples instead."
        )
    defined = (element for element in reversed(root.walk()) if element.children)
    definitions = {(element.tag, element.attributes.get("id", "")): element for element in defined}
    systems = [element for element in definitions.values() if element.tag == "system"]
    document = _Document(meta_path, definitions, systems)
    choices = [(choice, _sample_path(document, choice.file)) for choice in _streams_in(band, document, root)]
    if data_path is not None:
        choices = [(choice, path) for choice, path in choices if path.name == data_path.name]
    if not choices:
        which = "" if data_path is None else f" in {data_path.name}"
        wanted = " or ".join(each.in_mhz for each in ([band] if band else BANDS.values()))
        fix = "Leave out --band and --signals" if band else "Pass a recording of one of those bands"
        raise CaptureError(f"{meta_path.name} lists no stream{which} at {wanted}. {fix}.")
    present = [(choice, path) for choice, path in choices if path.is_file()]
    if not present:
        wanted = choices[0][1].name
        raise CaptureError(f"The samples of {meta_path.name} are missing. Put {wanted} in the same folder.")
    choice, path = present[0]
    notices = []
    alike = [
        other for other, _ in present if (other.held, other.offset_hz) == (choice.held, choice.offset_hz)
    ]
    if len(alike) > 1:
        message = (
            f"{meta_path.name} lists {len(alike)} recordings of {choice.held.name}. The first, in "
            f"{path.name}, is used."
        )
        notices.append(Notice("partly_used", message))
    return _recording(document, choice, path, tuple(notices))


def read_beside(data_path: Path, band: Band | None) -> Recording | None:
    """The recording, if ION metadata in the same folder names these samples."""
    candidates = [files.sibling(data_path, suffix) for suffix in SUFFIXES]
    try:
        others = (path for path in data_path.parent.iterdir() if path.suffix.lower() in SUFFIXES[:-1])
        candidates += sorted(islice(others, _MAX_FILES_SEARCHED))
    except OSError:
        pass  # a folder may let its files be read and yet not be listed
    named = re.compile(rf"url>\s*(\./)?{re.escape(data_path.name)}\s*<")
    for path in candidates:
        try:
            text = decode_text(files.read_metadata(path, MAX_XML_BYTES)) if path and path.is_file() else ""
        except (OSError, CaptureError):
            continue
        if path and "lane" in text and named.search(text):
            return read_ion(path, band, data_path)
    return None


def _text(parent: Element, tag: str) -> str:
    child = parent.first(tag)
    return "" if child is None else child.text


def _sample_path(document: _Document, file: Element) -> Path:
    url = document.value(file, "url").text
    path = files.file_beside(document.path, url)
    return path if path.exists() else files.file_beside(document.path, unquote(url))


def _streams(document: _Document, chunk: Element) -> list[Element]:
    lumps = document.parts(chunk, "lump")
    if len(lumps) > 1:
        raise document.error(chunk, "has several kinds of lump, and gnssrx reads one. Unpack the file first.")
    return document.parts(lumps[0], "stream")


def _chunks(document: _Document, lane: Element) -> tuple[Element, list[Element]]:
    blocks = document.parts(lane, "block")
    if len(blocks) > 1:
        raise document.error(lane, "has several kinds of block, and gnssrx reads one. Unpack the file first.")
    return blocks[0], document.parts(blocks[0], "chunk")


def _streams_in(wanted: Band | None, document: _Document, root: Element) -> list[_Choice]:
    every = (
        (file, lane, stream, band)
        for file in document.parts(root, "file")
        for lane in document.parts(file, "lane")[:1]
        for chunk in _chunks(document, lane)[1]
        for stream in _streams(document, chunk)
        for band in document.parts(stream, "band")
    )
    listed = list(islice(every, MAX_STREAMS + 1))
    if len(listed) > MAX_STREAMS:
        raise document.error(root, f"lists more than {MAX_STREAMS} streams. Keep those of one recording.")
    choices = []
    for file, lane, stream, band in listed:
        center_hz = document.frequency_hz(band, "centerfreq")
        width_hz = min(_sample_rate_hz(document, lane, stream), 2 * _MAX_OFFSET_HZ)
        held = wanted or band_of_tuning(center_hz, width_hz)
        if held and (offset_hz := abs(center_hz - held.carrier_hz)) < width_hz / 2:
            choices.append(_Choice(held, offset_hz, file, lane, stream, band))
    return sorted(choices, key=lambda choice: (choice.held is not L1, choice.offset_hz))


def _system(document: _Document, lane: Element) -> Element:
    return document.systems[0] if len(document.systems) == 1 else document.parts(lane, "system")[0]


def _sample_rate_hz(document: _Document, lane: Element, stream: Element) -> float:
    system = _system(document, lane)
    base_hz = document.frequency_hz(system, "freqbase")
    if base_hz <= 0:
        raise document.error(document.value(system, "freqbase"), "is not above zero. Correct it.")
    return base_hz * document.count(stream, "ratefactor", 1, 8 * MAX_CHUNK_BYTES, 1)


def _recording(document: _Document, choice: _Choice, path: Path, notices: tuple[Notice, ...]) -> Recording:
    block, chunks = _chunks(document, choice.lane)
    packed = _packed_format(document, block, chunks, choice.stream)
    rate_hz = _sample_rate_hz(document, choice.lane, choice.stream)
    inverted = _text(choice.band, "inverted").lower() in ("true", "1")
    if_hz = _upright_if_hz(document, choice.band, inverted, choice.held.carrier_hz)
    metadata = Metadata(
        packing=packed.simplest(),
        sample_rate_hz=rate_hz,
        center_hz=choice.held.carrier_hz - (if_hz if packed.is_complex else math.remainder(if_hz, rate_hz)),
        band=choice.held,
        inverted=inverted,
        start_utc=files.stated_time(_text(choice.file, "timestamp")),
        description=files.plain_text(_text(_system(document, choice.lane), "equipment")),
        notices=notices,
    )
    return Recording(path, (_extent(document, choice.file, block, packed, path.stat().st_size),), metadata)


def _upright_if_hz(document: _Document, band: Element, inverted: bool, carrier_hz: float) -> float:
    center_hz = document.frequency_hz(band, "centerfreq")
    translated_hz = document.frequency_hz(band, "translatedfreq", 0.0) * (-1 if inverted else 1)
    # By the standard, centerfreq appears at translatedfreq. Some of its own example files give the tuning
    # and the place of a carrier instead, which shows in their adding up to that carrier.
    if any(abs(center_hz + translated_hz - each.carrier_hz) < 1 for each in BANDS.values()):
        return carrier_hz - center_hz
    return translated_hz + carrier_hz - center_hz


def _extent(document: _Document, file: Element, block: Element, packed: PackedFormat, size: int) -> Extent:
    header = document.count(block, "sizeheader", 0, 1 << 40, 0)
    footer = document.count(block, "sizefooter", 0, 1 << 40, 0)
    run = document.count(block, "cycles", 0, 1 << 48, 0) * packed.frame_bytes
    start = document.count(file, "offset", 0, 1 << 60, 0) + header
    if not run:
        return Extent(start, max(0, size - start - footer))
    blocks, rest = divmod(max(0, size - start), run + footer + header)
    return Extent(start, blocks * run + min(rest, run), run, footer + header)


def _packed_format(
    document: _Document, block: Element, chunks: list[Element], stream: Element
) -> PackedFormat:
    fields: list[Field] = []
    frame_bytes = 0
    for chunk in chunks:
        byte_order = [frame_bytes + byte for byte in _bytes_from_top(document, chunk)]
        frame_bytes += len(byte_order)
        if frame_bytes > MAX_CHUNK_BYTES:
            raise document.error(block, f"has chunks of over {MAX_CHUNK_BYTES} bytes. Describe shorter ones.")
        if stream in _streams(document, chunk):
            fields += _fields(document, chunk, stream, byte_order)
    bits = document.count(stream, "quantization", 1, 64)
    encoding = document.value(stream, "encoding")
    name = _OTHER_ENCODINGS.get(encoding.text.upper(), encoding.text.upper())
    if name not in ENCODINGS:
        raise document.error(encoding, f"is {encoding.text[:40]!r}. Make it one of {', '.join(ENCODINGS)}.")
    if (bits not in (32, 64)) if name == "FP" else bits > 32:
        raise document.error(stream, f"has {bits} bits of {name}. Integers have up to 32, and FP 32 or 64.")
    return PackedFormat(len(_parts(document, stream)) == 2, name, bits, frame_bytes, tuple(fields))


def _bytes_from_top(document: _Document, chunk: Element) -> list[int]:
    """The chunk's bytes, from the most significant to the least."""
    size = document.count(chunk, "sizeword", 1, 8)
    words = range(document.count(chunk, "countwords", 1, MAX_CHUNK_BYTES, 1))
    word_order = words[::-1] if document.chooses(chunk, "wordshift", "left", "right") else words
    byte_order = range(size) if document.chooses(chunk, "endian", "little", "big") else range(size)[::-1]
    return [word * size + byte for word in word_order for byte in byte_order]


def _parts(document: _Document, stream: Element) -> list[tuple[int, bool]]:
    """For I and then Q, or for the one real value: its place in a sample, and whether it is negated."""
    element = document.value(stream, "format")
    match = _SAMPLE_FORMAT.fullmatch(element.text.upper())
    if not match:
        raise document.error(
            element, f"is {element.text[:40]!r}. Make it IF, IQ or QI, with n after a negated part."
        )
    if match[2] is None:
        return [(0, bool(match[1]))]
    stored = [(0, bool(match[3])), (1, bool(match[4]))]
    return stored if match[2] == "I" else stored[::-1]


def _stream_bits(document: _Document, stream: Element) -> tuple[int, int, int]:
    """Samples in a lump, bits in a sample, and bits in a lump with their padding."""
    samples = document.count(stream, "ratefactor", 1, 8 * MAX_CHUNK_BYTES, 1)
    sample_bits = document.count(stream, "quantization", 1, 64) * len(_parts(document, stream))
    used = samples * sample_bits
    return (
        samples,
        sample_bits,
        document.count(stream, "packedbits", used, max(used, 8 * MAX_CHUNK_BYTES), used),
    )


def _fields(document: _Document, chunk: Element, stream: Element, byte_order: list[int]) -> list[Field]:
    """The stream's values in one chunk, in the order of time. Bits are counted from the chunk's top."""
    streams = _streams(document, chunk)
    widths = [_stream_bits(document, each)[2] for each in streams]
    lump_count, spare = divmod(8 * len(byte_order), sum(widths))
    if not lump_count:
        raise document.error(chunk, f"is too short for its streams' {sum(widths)} bits. Correct its size.")
    samples, sample_bits, packed_bits = _stream_bits(document, stream)
    first = sum(widths[: streams.index(stream)])
    first += spare if document.chooses(chunk, "padding", "tail", "head") else 0
    first += (
        packed_bits - samples * sample_bits if document.chooses(stream, "alignment", "left", "right") else 0
    )
    lump_step = -1 if document.chooses(document.parts(chunk, "lump")[0], "shift", "left", "right") else 1
    sample_step = -1 if document.chooses(stream, "shift", "left", "right") else 1
    parts = _parts(document, stream)
    bits = sample_bits // len(parts)
    return [
        Field(
            _pieces(first + lump * sum(widths) + sample * sample_bits + place * bits, bits, byte_order),
            negated,
        )
        for lump in range(lump_count)[::lump_step]
        for sample in range(samples)[::sample_step]
        for place, negated in parts
    ]


def _pieces(start: int, bits: int, byte_order: list[int]) -> tuple[Piece, ...]:
    pieces = []
    for byte in range(start // 8, (start + bits + 7) // 8):
        top, bottom = max(start, 8 * byte), min(start + bits, 8 * byte + 8)
        pieces.append(Piece(byte_order[byte], 8 * byte + 8 - bottom, bottom - top))
    return tuple(pieces)
