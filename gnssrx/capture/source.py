"""What every capture looks like to the receiver, whatever holds it."""

from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from gnssrx.arrays import Array
from gnssrx.capture.bands import L1, Band
from gnssrx.errors import Notice


@dataclass(frozen=True, slots=True, kw_only=True)
class CaptureInfo:
    """A capture's description, from its metadata and the user's flags."""

    name: str  # for people: the file's name, "standard input", "array"
    sample_format: str  # SigMF's name, without "_le"; packed formats have names of their own
    sample_rate_hz: float
    band: Band = L1
    if_hz: float  # where the band's carrier lies; for complex samples, once any mirroring is undone
    is_complex: bool
    inverted: bool  # the spectrum is mirrored; `Source.read` does not put that right
    sample_count: int | None  # of the part to use; None for a stream of unknown length
    skipped_samples: int = 0
    rails: tuple[float, float] | None = None  # the lowest and highest value that an integer format holds
    start_utc: datetime | None = None  # of the first sample used
    description: str = ""
    path: str | None = None  # of the samples, or of their first part

    @property
    def carrier_hz(self) -> float:
        return self.band.carrier_hz


class Source(Protocol):
    """Samples as they were recorded, counted from the first one to use."""

    @property
    def info(self) -> CaptureInfo: ...

    @property
    def seekable(self) -> bool:
        """False for a stream, where each read must start at the end of the one before."""

    @property
    def notices(self) -> tuple[Notice, ...]:
        """Warnings so far; a stream may add some when it ends."""

    def read(self, start: int, count: int) -> Array:
        """Values of shape (samples, 2) for I and Q or (samples, 1) for real samples; fewer at the end.

        The array is C-contiguous, of uint8 (zero at 127.5), int8, int16 or float32. Floats may be NaN or
        infinite. A seekable source may be read from several threads at once.
        """

    def close(self) -> None: ...
