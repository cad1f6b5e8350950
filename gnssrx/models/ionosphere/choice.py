"""Chooses the ionosphere model, and applies it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.errors import Notice, UsageError
from gnssrx.gps_time import GpsTime
from gnssrx.models.atmosphere import klobuchar_delay_m
from gnssrx.models.geometry import Sky
from gnssrx.models.ionosphere import bdgim, ntcm
from gnssrx.models.ionosphere.interface import L1_DELAY_M_PER_TECU
from gnssrx.navigation.ephemeris import IONOSPHERE_FIELDS, NavigationData

IONOSPHERE_MODELS = ("ntcm", "bdgim", "klobuchar", "none")  # best first

_DAY_S = 86_400
_FIRST_MJD = 44_244  # of GPS time
_STALE_S = 6 * 3600  # a file of the day before still serves the small hours


@dataclass(frozen=True, slots=True)
class Ionosphere:
    """A model for which the navigation data has coefficients."""

    model: str
    navigation: NavigationData

    def delay_m(self, week: Floats, tow_s: Floats, sky: Sky) -> Floats:
        """The group delay on L1 along each line of sight, given the GPS time of each epoch."""
        angles = sky.latitude_rad, sky.longitude_rad, sky.azimuth_rad, np.maximum(sky.elevation_rad, 0.0)
        if self.model == "klobuchar" and self.navigation.klobuchar:
            return klobuchar_delay_m(self.navigation.klobuchar, tow_s[:, None], *angles)
        if self.model == "ntcm" and self.navigation.galileo_ionosphere:
            # GPS time stands in for UTC: the leap seconds move the delay by millimetres.
            days, second = np.divmod(tow_s[:, None], _DAY_S)
            date = np.datetime64("1980-01-06") + (7 * week[:, None] + days).astype("timedelta64[D]")
            day_of_year = (date - date.astype("datetime64[Y]")).astype(np.float64) + 1
            content = ntcm.slant_content_tecu(
                self.navigation.galileo_ionosphere, day_of_year, second / 3600, *angles
            )
            return content * L1_DELAY_M_PER_TECU
        if self.model == "bdgim" and self.navigation.beidou_ionosphere:
            mjd = (_FIRST_MJD + 7 * week + tow_s / _DAY_S)[:, None]
            return (
                bdgim.slant_content_tecu(self.navigation.beidou_ionosphere, mjd, *angles)
                * L1_DELAY_M_PER_TECU
            )
        return np.zeros_like(sky.elevation_rad)


def choose_ionosphere(
    navigation: NavigationData, wanted: str | None, time: GpsTime | None = None
) -> tuple[Ionosphere, tuple[Notice, ...]]:
    """The model wanted, or else the best that has coefficients, with a warning where that falls short.

    Given the `time`, the coefficients are those broadcast nearest to it, and another day's are left out.
    """
    if wanted is not None and wanted not in IONOSPHERE_MODELS:
        raise UsageError(
            f"There is no ionosphere model called {wanted!r}. Choose from {', '.join(IONOSPHERE_MODELS)}."
        )
    navigation, notices = _of_the_day(navigation, time) if time else (navigation, ())
    # All zeros is what is sent, or logged, in the absence of coefficients.
    available = {
        "ntcm": any(navigation.galileo_ionosphere or ()),
        "bdgim": any(navigation.beidou_ionosphere or ()),
        "klobuchar": navigation.klobuchar is not None and any(navigation.klobuchar.alpha),
        "none": True,
    }
    model = wanted if wanted and available[wanted] else next(m for m in IONOSPHERE_MODELS if available[m])
    if model == wanted or (wanted is None and model != "none"):
        return Ionosphere(model, navigation), notices
    outcome = (
        "There are no ionosphere coefficients, so the height may come out several metres too high."
        if model == "none"
        else f"There are no coefficients for the {wanted} ionosphere model, so {model} was used."
    )
    notice = Notice("no_ionosphere", f"{outcome} Pass a navigation file that has them with --nav.")
    return Ionosphere(model, navigation), (*notices, notice)


def _of_the_day(navigation: NavigationData, time: GpsTime) -> tuple[NavigationData, tuple[Notice, ...]]:
    """Without stale coefficients, and with a warning if a navigation file was of no use for that time."""
    nearest = filter(None, (navigation.nearest_ionosphere(model, time) for model in IONOSPHERE_FIELDS))
    stale = [one for one in nearest if one.age_s(time) > _STALE_S]
    dropped: dict[str, Any] = {IONOSPHERE_FIELDS[one.model]: None for one in stale}
    current = replace(navigation.at(time), **dropped)
    # A receiver hears only half of the satellites, so a stale file has many that no current set covers.
    far = [e for e in navigation.ephemerides if abs(e.toe - time) > _STALE_S]
    near = {e.satellite for e in navigation.ephemerides if abs(e.toe - time) <= _STALE_S}
    dates = [one.first for one in stale if one.first]
    if len({e.satellite for e in far} - near) > len(near) / 2:
        dates += [e.toe for e in far]
    if not dates:
        return current, ()
    date = min(dates, key=lambda date: abs(date - time))
    message = (
        f"Navigation data from {date.calendar():%Y-%m-%d %H:%M} was passed over, as the recording is from "
        f"{time.calendar():%Y-%m-%d %H:%M}. Pass the file of the recording's day with --nav."
    )
    return current, (Notice("stale_navigation", message),)
