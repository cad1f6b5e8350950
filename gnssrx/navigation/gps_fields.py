"""What GPS's two messages, LNAV and CNAV-2, say in the same way."""

from collections.abc import Sequence

from gnssrx.gps_time import GpsTime, leap_seconds
from gnssrx.navigation.ephemeris import Ephemeris, Klobuchar, NavigationData
from gnssrx.navigation.fields import Field, Values, signed

NO_ACCURACY = 15

_ALPHA = ("alpha0", "alpha1", "alpha2", "alpha3")
_BETA = ("beta0", "beta1", "beta2", "beta3")
_SCALE_EXPONENTS = (-30, -27, -24, -24, 11, 14, 16, 16)


def accuracy_m(index: float) -> float:
    """The nominal user range accuracy of an index, to a decimetre from index 0 up, as RINEX has it."""
    metres = 2 ** (1 + index / 2 if index <= 6 else index - 2)
    return round(metres, 1) if index >= 0 else metres


def accuracy_index(metres: float, lowest: int) -> int:
    """The lowest index whose nominal value is about as large."""
    return next((i for i in range(lowest, NO_ACCURACY) if 0 <= metres < 1.21 * accuracy_m(i)), NO_ACCURACY)


def klobuchar_fields(start: int) -> dict[str, Field]:
    scaled = enumerate(zip(_ALPHA + _BETA, _SCALE_EXPONENTS, strict=True))
    return {name: signed(start + 8 * index, 8, 2.0**exponent) for index, (name, exponent) in scaled}


def ionosphere_page(navigation: NavigationData, now: GpsTime) -> Values:
    """The fields of the page with the ionosphere and UTC."""
    model = navigation.klobuchar
    coefficients = (*model.alpha, *model.beta) if model else (0.0,) * 8
    leap = navigation.leap_seconds or leap_seconds(now.utc())
    return dict(zip(_ALPHA + _BETA, coefficients, strict=True), leap_seconds=leap, next_leap_seconds=leap)


def navigation_data(ephemerides: tuple[Ephemeris, ...], ionosphere_pages: Sequence[Values]) -> NavigationData:
    """With what the latest page says. Zeros in it mean that it says nothing."""
    if not ionosphere_pages:
        return NavigationData(ephemerides)
    page = ionosphere_pages[-1]
    alpha, beta = (tuple(page[name] for name in names) for names in (_ALPHA, _BETA))
    model = Klobuchar(alpha, beta) if any(alpha + beta) else None
    return NavigationData(ephemerides, model, leap_seconds=int(page["leap_seconds"]) or None)
