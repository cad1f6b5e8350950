"""What the user asks of the positions, checked before any work is done.

The command line builds its flags from this module, so each parser imports what it needs only when it runs.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

from gnssrx.errors import UsageError
from gnssrx.runtime.options import OptionRecord, one_of, option

if TYPE_CHECKING:
    from gnssrx.positioning.reference import Reference

_MARKER_CHARACTERS, _ANTENNA_CHARACTERS = 60, 20  # the widths of RINEX's fields
_TALLEST_MAST_M = 1000.0  # no building is taller


def _ionosphere(name: Any) -> str:
    from gnssrx.models.ionosphere.sources import IONOSPHERES

    return one_of("ionosphere model", IONOSPHERES)(name)


def _troposphere(name: Any) -> str:
    from gnssrx.models.troposphere import TROPOSPHERES

    return one_of("troposphere model", TROPOSPHERES)(name)


def _mask_deg(mask: Any) -> float:
    if not (isinstance(mask, Real) and -90 <= float(mask) < 90):
        raise UsageError(f"{mask!r} is not an elevation. Give --mask in degrees below 90, such as 10.")
    return float(mask)


def _satellite_names(names: Any) -> tuple[str, ...]:
    from gnssrx.signals import Satellite

    lists = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    listed = (name for text in lists for name in str(text).replace(",", " ").split())
    return tuple(sorted({str(Satellite.parse(name)) for name in listed}))


def _reference(given: Any) -> "Reference":
    from gnssrx.positioning.reference import read_reference

    return read_reference(given)


def _header_field(flag: str, width: int) -> Callable[[Any], str | None]:
    def parse(text: Any) -> str | None:
        if not (isinstance(text, str) and text.isascii() and text.isprintable() and len(text) <= width):
            raise UsageError(
                f"{text!r} does not fit RINEX's header. Give {flag} at most {width} plain ASCII characters."
            )
        return text or None

    return parse


def _antenna_height_m(height: Any) -> float:
    if not (isinstance(height, Real) and abs(float(height)) <= _TALLEST_MAST_M):
        raise UsageError(
            f"{height!r} is not an antenna's height. Give --antenna-height in metres above the marker."
        )
    return float(height)


@dataclass(frozen=True, kw_only=True)
class PositioningOptions(OptionRecord):
    ionosphere: str | None = option(
        "iono",
        "Ionosphere model. Default: the best at hand.",
        _ionosphere,
        metavar="ionex|klobuchar|ntcm|bdgim|typical|none",
        stored_as="ionosphere_wanted",
    )
    troposphere: str = option(
        "tropo",
        "Troposphere: over a curved Earth (default), mapped by 1/sin, or none.",
        _troposphere,
        "standard",
        metavar="standard|flat|none",
        stored_as="troposphere",
    )
    motion: str = option(
        "motion",
        "One trajectory that finds its stops (default), one place, never at rest, or each epoch alone.",
        one_of("motion", ("auto", "static", "moving", "epoch")),
        "auto",
        metavar="auto|static|moving|epoch",
        stored_as="motion",
    )
    mask_deg: float | None = option(
        "mask",
        "Leave satellites below this elevation out of the fix.",
        _mask_deg,
        metavar="DEG",
        flag_type=float,
        stored_as="mask_deg",
    )
    excluded: tuple[str, ...] = option(
        "exclude",
        "Leave these satellites out of the fix, as in E14,G05.",
        _satellite_names,
        (),
        metavar="SATS",
        flag_type=list,
        stored_as="excluded",
    )
    use_gps_l5: bool = option(
        "use_gps_l5",
        "Use GPS L5, which is flagged as not yet operational, where its satellite is otherwise healthy.",
        bool,
        False,
        flag_type=bool,
        stored_as="use_gps_l5",
    )
    use_unhealthy: bool = option(
        "use_unhealthy",
        "Use all signals that are flagged unfit, even in test or out of service.",
        bool,
        False,
        flag_type=bool,
        stored_as="use_unhealthy",
    )
    # Only finished results are compared with the reference. No estimate reads it.
    reference: "Reference | None" = option(
        "reference",
        "Where the antenna really was, for true errors: a point, NMEA, GPX, CSV, RTKLIB's .pos or a folder.",
        _reference,
        metavar="LAT,LON,HEIGHT|FILE",
    )
    marker: str | None = option(
        "marker",
        "For the RINEX header. Default: the capture's name.",
        _header_field("--marker", _MARKER_CHARACTERS),
        metavar="NAME",
        stored_as="marker",
    )
    antenna: str | None = option(
        "antenna",
        "For the RINEX header.",
        _header_field("--antenna", _ANTENNA_CHARACTERS),
        metavar="TYPE",
        stored_as="antenna",
    )
    antenna_height_m: float = option(
        "antenna_height",
        "Above the marker, for the RINEX header.",
        _antenna_height_m,
        0.0,
        metavar="M",
        flag_type=float,
        stored_as="antenna_height_m",
    )
    rinex_code: str = option(
        "rinex_code",
        "The pseudorange in observations.obs: smoothed by the carrier (default), or each epoch's own.",
        one_of("RINEX code", ("smoothed", "raw")),
        "smoothed",
        metavar="smoothed|raw",
        stored_as="rinex_code",
    )


DEFAULTS = PositioningOptions()
