"""What the user asks of the positions, checked before any work is done."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from gnssrx.errors import UsageError
from gnssrx.models.atmosphere import TROPOSPHERE_MODELS
from gnssrx.models.ionosphere.choice import IONOSPHERE_MODELS
from gnssrx.positioning.reference import Reference, read_reference
from gnssrx.signals import Satellite

MOTIONS = ("auto", "static", "moving", "epoch")
POSITIONING_KEYWORDS = (
    "iono", "tropo", "motion", "mask", "exclude", "use_unhealthy", "reference",
    "marker", "antenna", "antenna_height",
)  # fmt: skip

_MARKER_CHARACTERS, _ANTENNA_CHARACTERS = 60, 20  # the widths of RINEX's fields
_TALLEST_MAST_M = 1000.0


@dataclass(frozen=True, slots=True, kw_only=True)
class PositioningOptions:
    """The defaults are those of the command line."""

    ionosphere: str | None = None  # None for the best that has coefficients
    troposphere: str = "standard"
    motion: str = "auto"
    mask_deg: float | None = None
    excluded: tuple[str, ...] = ()
    use_unhealthy: bool = False
    reference: Reference | None = None  # judges finished results; no estimate reads it
    marker: str | None = None
    antenna: str | None = None
    antenna_height_m: float = 0.0

    def settings(self) -> dict[str, Any]:
        """For the `settings` of summary.json. Its `ionosphere` is the model that the solution then used."""
        return {
            "ionosphere_wanted": self.ionosphere,
            "troposphere": self.troposphere,
            "motion": self.motion,
            "mask_deg": self.mask_deg,
            "excluded": list(self.excluded),
            "use_unhealthy": self.use_unhealthy,
            "marker": self.marker,
            "antenna": self.antenna,
            "antenna_height_m": self.antenna_height_m,
        }


DEFAULTS = PositioningOptions()


def check_positioning(
    *,
    iono: str | None = None,
    tropo: str | None = None,
    motion: str | None = None,
    mask: float | None = None,
    exclude: str | Iterable[str] | None = None,
    use_unhealthy: bool | None = None,
    reference: str | os.PathLike[str] | Sequence[float] | None = None,
    marker: str | None = None,
    antenna: str | None = None,
    antenna_height: float | None = None,
) -> PositioningOptions:
    """The record for these keywords, of which None means the default. A reference file is read here."""
    if mask is not None and not (isinstance(mask, Real) and -90 <= mask < 90):
        raise UsageError(f"{mask!r} is not an elevation. Give --mask in degrees below 90, such as 10.")
    height_m = 0.0 if antenna_height is None else antenna_height
    if not (isinstance(height_m, Real) and abs(height_m) <= _TALLEST_MAST_M):
        raise UsageError(
            f"{height_m!r} is not an antenna's height. Give --antenna-height in metres above the marker."
        )
    return PositioningOptions(
        ionosphere=_choice("ionosphere model", iono, IONOSPHERE_MODELS),
        troposphere=_choice("troposphere model", tropo, TROPOSPHERE_MODELS) or "standard",
        motion=_choice("motion", motion, MOTIONS) or "auto",
        mask_deg=None if mask is None else float(mask),
        excluded=_satellite_names(exclude or ()),
        use_unhealthy=bool(use_unhealthy),
        reference=None if reference is None else read_reference(reference),
        marker=_header_field("--marker", marker, _MARKER_CHARACTERS),
        antenna=_header_field("--antenna", antenna, _ANTENNA_CHARACTERS),
        antenna_height_m=float(height_m),
    )


def stored_keywords(settings: dict[str, Any]) -> dict[str, Any]:
    """The keywords that made a results folder, from its `settings`, for solving it again."""
    keywords = {
        "troposphere": "tropo", "motion": "motion", "mask_deg": "mask", "excluded": "exclude",
        "use_unhealthy": "use_unhealthy", "marker": "marker", "antenna": "antenna",
        "antenna_height_m": "antenna_height", "ionosphere_wanted": "iono",
    }  # fmt: skip
    return {keyword: settings[key] for key, keyword in keywords.items() if key in settings}


def _choice(kind: str, value: str | None, choices: Sequence[str]) -> str | None:
    if value is None:
        return None
    if str(value).lower() not in choices:
        raise UsageError(f"There is no {kind} called {value!r}. Choose from {', '.join(choices)}.")
    return value.lower()


def _satellite_names(names: str | Iterable[str]) -> tuple[str, ...]:
    lists = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
    listed = (name for text in lists for name in str(text).replace(",", " ").split())
    return tuple(sorted({str(Satellite.parse(name)) for name in listed}))


def _header_field(option: str, text: str | None, width: int) -> str | None:
    if text is not None and not (
        isinstance(text, str) and text.isascii() and text.isprintable() and len(text) <= width
    ):
        raise UsageError(
            f"{text!r} does not fit RINEX's header. Give {option} at most {width} plain ASCII characters."
        )
    return text or None
