"""The list of ionosphere models, and the choice among them."""

from collections.abc import Callable
from dataclasses import replace

from gnssrx.errors import Notice, UsageError
from gnssrx.gps_time import GpsTime
from gnssrx.models.ionosphere.bdgim import Bdgim
from gnssrx.models.ionosphere.interface import Ionosphere, NoIonosphere
from gnssrx.models.ionosphere.ionex import Ionex
from gnssrx.models.ionosphere.klobuchar import Klobuchar
from gnssrx.models.ionosphere.ntcm import NtcmG, TypicalIonosphere
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.products.product import IONEX


def _ionex(navigation: NavigationData, time: GpsTime | None) -> Ionosphere | None:
    maps = tuple(one for one in navigation.products if one.kind == IONEX)
    return (
        Ionex(maps[0], best_ionosphere(replace(navigation, products=maps[1:]), time, None)[0])
        if maps
        else None
    )


# The best first. Each makes its model for a time, or gives None if the navigation data has nothing for it.
IONOSPHERES: dict[str, Callable[[NavigationData, GpsTime | None], Ionosphere | None]] = {
    Ionex.name: _ionex,
    NtcmG.name: NtcmG.from_navigation,
    Bdgim.name: Bdgim.from_navigation,
    Klobuchar.name: Klobuchar.from_navigation,
    TypicalIonosphere.name: lambda navigation, time: TypicalIonosphere(),
    NoIonosphere.name: lambda navigation, time: NoIonosphere(),
}


def best_ionosphere(
    navigation: NavigationData, time: GpsTime | None, wanted: str | None
) -> tuple[Ionosphere, tuple[Notice, ...]]:
    """The model wanted, or else the best that has data, with a warning where that falls short."""
    if wanted is not None and wanted not in IONOSPHERES:
        raise UsageError(
            f"There is no ionosphere model called {wanted!r}. Choose from {', '.join(IONOSPHERES)}."
        )
    names = [wanted, *IONOSPHERES] if wanted else IONOSPHERES
    model = next(filter(None, (IONOSPHERES[name](navigation, time) for name in names)))
    if model.name == wanted or (wanted is None and model.name != TypicalIonosphere.name):
        return model, ()
    message = (
        f"Nothing gives the {wanted} ionosphere model for this time, so {model.name} was used. "
        "Add a file that has it to --nav, or leave --iono out."
        if wanted
        else "There are no ionosphere coefficients, so the ionosphere was estimated about a typical one. "
        "The height is less sure for that, until some ten minutes have been recorded."
    )
    return model, (Notice("no_ionosphere", message),)
