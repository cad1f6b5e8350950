"""The one record of a run's options, checked before any work is done.

The command line builds its flags from this module, so each parser imports what it needs only when it runs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Self

from gnssrx.errors import UsageError
from gnssrx.gps_time import GpsTime
from gnssrx.positioning.options import PositioningOptions
from gnssrx.runtime.options import one_of, option
from gnssrx.spellings import parse_place, parse_time

if TYPE_CHECKING:
    from datetime import datetime

    from gnssrx.capture.bands import Band
    from gnssrx.models.knowledge import Knowledge
    from gnssrx.navigation.ephemeris import NavigationData
    from gnssrx.signals import Signal
    from gnssrx.smoothing.methods import Method


def _between(lowest: float, highest: float, refusal: str, kind: type = Real) -> Callable[[Any], Any]:
    """A parser for a number. The `refusal` has a place for the value."""

    def parse(value: Any) -> Any:
        number: Any = value
        if not (isinstance(value, kind) and lowest <= number <= highest):
            raise UsageError(refusal.format(value))
        return value

    return parse


def _signals(names: Any = None) -> "tuple[Signal, ...]":
    from gnssrx.signals import parse_signals

    return parse_signals(names)


def _navigation(files: Any = ()) -> "NavigationData":
    from gnssrx.navigation.ephemeris import NavigationData
    from gnssrx.navigation.files import read_navigation_files

    return files if isinstance(files, NavigationData) else read_navigation_files(files)


def _gps_time(time: Any) -> GpsTime:
    parsed = GpsTime.from_utc(parse_time(time))
    if parsed.week < 0:
        raise UsageError(f"{time} is before GPS time began in 1980. Give the time of the recording.")
    return parsed


def _method(tracker: Any = "ekf") -> "Method":
    from gnssrx.smoothing.methods import method_for

    return method_for(tracker)


def _cores() -> int:
    from gnssrx.runtime.parallel import available_cores

    return available_cores()


@dataclass(frozen=True, kw_only=True)
class Options(PositioningOptions):
    signals: "tuple[Signal, ...]" = option(
        "signals",
        "Some of E1,L1C,B1C,L1CA,L1CB,E5a,L5,B2a,E5b,E5. Default: all in the band.",
        _signals,
        default=_signals,
        metavar="NAMES",
        stored_as="signals",
    )
    interval_s: float | None = option(
        "interval",
        "Seconds between epochs. Default: 1, or less for a short capture.",
        _between(0.01, 3600, "Epochs cannot be {} s apart. Give an --interval from 0.01 to 3600."),
        metavar="S",
        flag_type=float,
        stored_as="interval_s",
    )
    navigation: "NavigationData" = option(
        "nav",
        "Navigation files, precise products or a results folder. Default: what the signals carry.",
        _navigation,
        default=_navigation,
        metavar="FILE",
        flag_type=list,
    )
    time: GpsTime | None = option(
        "time", "UTC of the first sample used, to 2 s, for a short capture.", _gps_time, metavar="ISO"
    )
    near_deg: tuple[float, float] | None = option(
        "near",
        "The place in degrees, to 50 km, for a short capture.",
        lambda place: parse_place(place)[:2],
        metavar="LAT,LON",
    )
    max_doppler_hz: float | None = option(
        "max_doppler",
        "How far satellites may lie from the crystal's offset. Default: as on the ground. In orbit, 45k.",
        _between(1e-9, 200e3, "Cannot search {} Hz of Doppler. Give a --max-doppler up to 200k."),
        flag_type="hertz",
    )
    method: "Method" = option(
        "tracker",
        "The block EKF (default), the paper's sample-wise EKF, a classical PLL and DLL, or your own class.",
        _method,
        default=_method,
        metavar="ekf|sample|pll|MODULE:CLASS",
        stored_as="tracker",
    )
    smooth: bool = option(
        "smooth",
        "Without smoothing, the estimates are the forward filter's.",
        bool,
        default=True,
        flag_type="switch",
        stored_as="smoothed",
    )
    multipath: str = option(
        "multipath",
        "Where to fit several rays: where a test finds echoes (default), everywhere, or nowhere.",
        one_of("--multipath", ("auto", "on", "off")),
        default="auto",
        metavar="auto|on|off",
        stored_as="multipath",
    )
    interference: str = option(
        "interference",
        "Whether tones and jammers are looked for and filtered out. Default: auto.",
        one_of("--interference", ("auto", "off")),
        default="auto",
        metavar="auto|off",
        stored_as="interference",
    )
    taps: int | None = option(
        "taps",
        "Keep this many taps of the correlation, for all of every track.",
        _between(5, 201, "Cannot keep {} taps. Ask for 5 to 201.", Integral),
        metavar="N",
        flag_type=int,
    )
    threads: int = option(
        "threads",
        "Default: one for each core.",
        _between(1, 256, "Cannot work with {} threads. Ask for 1 to 256.", Integral),
        default=_cores,
        metavar="N",
        flag_type=int,
    )

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        """A baseline or a user's own tracker is judged as it is, so its defaults add nothing to it."""
        options = super().of(**keywords)
        if keywords.get("multipath") is None and not options.method.supports_multipath:
            options = replace(options, multipath="off")
        return replace(options, smooth=options.smooth and options.method.supports_smoothing)

    def within(self, band: "Band") -> Self:
        """With only the signals that a capture of that band holds."""
        from gnssrx.capture.bands import signals_in

        return replace(self, signals=signals_in(band, self.signals))

    def knowledge(self, start_utc: "datetime | None") -> "Knowledge":
        """What is known before the first sample. --time overrides `start_utc`, which is the metadata's."""
        from gnssrx.models.knowledge import Knowledge
        from gnssrx.models.range_model import range_model

        time = self.time or (GpsTime.from_utc(start_utc) if start_utc else None)
        model = range_model(self.navigation, time, self.ionosphere, self.troposphere)
        return Knowledge.from_hints(model, time, self.near_deg, self.time is not None, self.max_doppler_hz)
