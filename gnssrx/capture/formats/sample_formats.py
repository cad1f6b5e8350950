"""Plain sample formats: whole bytes, named as SigMF names them, and packed bits."""

import re
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gnssrx.arrays import Array
from gnssrx.errors import CaptureError

USUAL_FORMATS = (
    "cu8 (RTL-SDR), ci8 (HackRF), ci16 (Airspy, bladeRF, USRP), cf32 (GNU Radio), ri8 (real), "
    "or c1 or r1 (packed bits)"
)

_NAME = re.compile(r"([cr])(i8|u8|i16|u16|i24|i32|u32|f32|f64)(?:_(le|be))?")
_OTHER_NAMES = {"cs8": "ci8", "sc8": "ci8", "cs16": "ci16", "sc16": "ci16", "cs32": "ci32"}
_OTHER_NAMES |= {"cfile": "cf32", "fc32": "cf32", "fc64": "cf64"}
_SIGNS_OF_BYTE = 2 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).astype(np.int8) - 1


class Packing(Protocol):
    """How bytes hold samples. A frame is the shortest run of bytes that can be decoded alone."""

    @property
    def name(self) -> str: ...

    @property
    def is_complex(self) -> bool: ...

    @property
    def frame_bytes(self) -> int: ...

    @property
    def frame_samples(self) -> int: ...

    @property
    def rails(self) -> tuple[float, float] | None:
        """The lowest and highest decoded value of an integer format."""

    def decode(self, frames: Array) -> Array:
        """Whole frames, as a flat uint8 array, to values as `Source.read` gives them."""


@dataclass(frozen=True, slots=True)
class SampleFormat:
    """The `Packing` of plain integers or floats. Of several interleaved channels it decodes the first."""

    is_complex: bool
    kind: str  # "i", "u" or "f"; empty for bits, which come eight to a byte from the top, with 1 for positive
    bits: int
    big_endian: bool = False
    channels: int = 1

    @property
    def name(self) -> str:
        return f"{'c' if self.is_complex else 'r'}{self.kind}{self.bits}{'_be' if self.big_endian else ''}"

    @property
    def frame_bytes(self) -> int:
        return self.channels * max((1 + self.is_complex) * self.bits // 8, 1)

    @property
    def frame_samples(self) -> int:
        return 8 // (1 + self.is_complex) if self.bits == 1 else 1

    @property
    def rails(self) -> tuple[float, float] | None:
        if self.kind == "f":
            return None
        if self.bits == 1:
            return -1.0, 1.0
        if self.kind == "u" and self.bits == 8:
            return 0.0, 255.0
        return -(2.0 ** (self.bits - 1)), 2.0 ** (self.bits - 1) - 1

    def decode(self, frames: Array) -> Array:
        order = ">" if self.big_endian else "<"
        if self.bits == 1:
            values = np.take(_SIGNS_OF_BYTE.view(np.uint64), frames).view(np.int8)
        elif self.bits == 24:
            wide = np.zeros((len(frames) // 3, 4), np.uint8)
            wide[:, slice(0, 3) if self.big_endian else slice(1, 4)] = frames.reshape(-1, 3)
            values = wide.view(f"{order}i4") >> 8
        else:
            values = frames.view(f"{order}{self.kind}{self.bits // 8}")
        width = 1 + self.is_complex
        return as_source_values(values.reshape(-1, self.channels * width)[:, :width])


def as_source_values(values: Array) -> Array:
    """Numbers of any type as one of the four that `Source.read` gives; not copied if they already are."""
    kind, size = values.dtype.kind, values.dtype.itemsize
    if kind == "u" and size > 1:
        # Turning the top bit moves the zero from mid-scale to 0.
        values = (values ^ (1 << (8 * size - 1))).view(f"i{size}")
    wanted: Any = {("u", 1): np.uint8, ("i", 1): np.int8, ("i", 2): np.int16, ("u", 2): np.int16}
    with np.errstate(over="ignore", invalid="ignore"):
        return np.ascontiguousarray(values, wanted.get((kind, size), np.float32))


def find_format(name: str) -> SampleFormat | None:
    """The format of that name, in any letter case, or None."""
    name = name.strip().lower()
    if name in ("c1", "r1"):
        return SampleFormat(name == "c1", "", 1)
    match = _NAME.fullmatch(_OTHER_NAMES.get(name, name))
    if not match:
        return None
    bits = int(match[2][1:])
    return SampleFormat(match[1] == "c", match[2][0], bits, big_endian=match[3] == "be" and bits > 8)


def parse_format(name: str) -> SampleFormat:
    """The format that a user named."""
    found = find_format(name)
    if found is None:
        raise CaptureError(f"There is no sample format called {name!r}. Pass --format with {USUAL_FORMATS}.")
    return found
