"""Chooses the ionosphere model, and applies it."""

from dataclasses import dataclass

from gnssrx.arrays import Floats
from gnssrx.errors import Notice
from gnssrx.gps_time import GpsTime
from gnssrx.models.geometry import LookAngles
from gnssrx.models.ionosphere import interface
from gnssrx.models.ionosphere.sources import IONOSPHERES
from gnssrx.models.range_model import range_model
from gnssrx.models.times import GpsTimes
from gnssrx.navigation.ephemeris import NavigationData

IONOSPHERE_MODELS = tuple(IONOSPHERES)


@dataclass(frozen=True, slots=True)
class Ionosphere:
    model: str
    source: interface.Ionosphere

    def delay_m(self, week: Floats, tow_s: Floats, sky: LookAngles) -> Floats:
        return self.source.delay_m(sky, GpsTimes(week[:, None], tow_s[:, None])).mean


def choose_ionosphere(
    navigation: NavigationData, wanted: str | None, time: GpsTime | None = None
) -> tuple[Ionosphere, tuple[Notice, ...]]:
    model = range_model(navigation, time, wanted)
    return Ionosphere(model.ionosphere.name, model.ionosphere), model.notices
