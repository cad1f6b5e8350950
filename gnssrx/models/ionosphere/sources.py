"""The list of ionosphere models, and the choice among them."""

from collections.abc import Callable
from dataclasses import replace

from gnssrx.errors import Notice, UsageError
from gnssrx.gps_time import GpsTime
from gnssrx.models.ionosphere.bdgim import Bdgim
from gnssrx.models.ionosphere.interface import Ionosphere, NoIonosphere
from gnssrx.models.ionosphere.ionex import Ionex
from gnssrx.models.ionosphere.klobuchar import Klobuchar
from gnssrx.models.ionosphere.ntcm import NtcmG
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
    is_modelled = model.name != NoIonosphere.name
    if model.name == wanted or (wanted is None and is_modelled):
        return model, ()
    outcome = (
        f"There are no coefficients for the {wanted} ionosphere model, so {model.name} was used."
        if is_modelled
        else "There are no ionosphere coefficients, so the height may come out several metres too high."
    )
    return model, (Notice("no_ionosphere", f"{outcome} Pass a navigation file that has them with --nav."),)
