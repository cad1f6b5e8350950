"""The only code that predicts a pseudorange, a carrier phase or a Doppler."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.constants import L1_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.errors import Notice
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.gps_time import GpsTime
from gnssrx.models.error_budget import ionosphere_shapes, unshared_variance_m2
from gnssrx.models.geometry import LookAngles, Sight, look_angles, sight
from gnssrx.models.ionosphere.interface import Ionosphere
from gnssrx.models.ionosphere.sources import best_ionosphere
from gnssrx.models.orbits.attitude import wind_up_cycles
from gnssrx.models.orbits.interface import Orbits, SatelliteState, SelectedOrbits
from gnssrx.models.orbits.sources import best_orbits
from gnssrx.models.staleness import stale_notices
from gnssrx.models.tides import solid_tide_m
from gnssrx.models.times import GpsTimes
from gnssrx.models.troposphere import TROPOSPHERES, Troposphere
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.signals import SYSTEMS, Channel, Signal

_FASTEST_ATMOSPHERE_M_S = 0.1  # at the horizon; more is a step of the model, as Klobuchar's at dusk


@dataclass(frozen=True)
class RangeModel:
    """Orbits and atmosphere together. `range_model` makes one from navigation data."""

    orbits: Orbits
    ionosphere: Ionosphere
    troposphere: Troposphere
    notices: tuple[Notice, ...] = ()  # about data that was stale or missing

    def select(self, channels: Sequence[Channel], time: GpsTime, allow_stale: bool = False) -> SelectedOrbits:
        """The orbit of each channel at one time."""
        count = len(channels)
        return self.orbits.select(channels, np.arange(count), GpsTimes.repeated(time, count), allow_stale)

    def predict(
        self,
        channels: Sequence[Channel],
        time: GpsTime,
        receiver_m: Floats,
        selected: SelectedOrbits | None = None,
    ) -> "PredictedRanges":
        """Predictions for the signals that arrive at one place at the true time `time`; NaN without an orbit.

        Pass `selected`, from `select`, to allow stale orbits or to predict often from the same ones.
        """
        selected = selected or self.select(channels, time)
        received = GpsTimes.repeated(time, len(channels))
        flight_s = np.array([SYSTEMS[channel.satellite.system].travel_s for channel in channels])
        # A typical time of flight is within 20 ms, and one correction gains five digits.
        rough = selected.state(received + -flight_s)
        flight_s = sight(receiver_m, rough.position_m, rough.velocity_m_s).range_m / SPEED_OF_LIGHT_M_S
        state = selected.state(received + -flight_s)
        return PredictedRanges(self, state, np.array([one.carrier_hz for one in channels]), time, receiver_m)

    def in_view(
        self, signals: Iterable[Signal], time: GpsTime, receiver_m: Floats, mask_deg: float = 0.0
    ) -> tuple[list[Channel], "PredictedRanges"]:
        """The channels above the mask, highest first, and their predictions.

        Stale orbits count, and so do unhealthy satellites, which can still be tracked.
        """
        signals, known = tuple(signals), sorted(self.orbits.satellites)
        channels = [Channel(one, signal) for one in known for signal in signals if one in signal.satellites]
        every = self.predict(channels, time, receiver_m, self.select(channels, time, allow_stale=True))
        elevation_deg = np.degrees(every.seen.elevation_rad)
        order = np.argsort(-elevation_deg, kind="stable")
        order = order[elevation_deg[order] >= mask_deg]
        state = SatelliteState._make(values[order] for values in every.state)
        return [channels[k] for k in order], replace(every, state=state, carrier_hz=every.carrier_hz[order])


def range_model(
    navigation: NavigationData,
    time: GpsTime | None,
    ionosphere: str | None = None,
    troposphere: str = "standard",
) -> RangeModel:
    """The model for a recording made near `time`, with the user's choice of atmosphere.

    An `ionosphere` of None is the best that has data. With no `time`, nothing counts as stale.
    """
    model, notices = best_ionosphere(navigation, time, ionosphere)
    stale = stale_notices(navigation, time) if time else ()
    return RangeModel(best_orbits(navigation), model, TROPOSPHERES[troposphere], (*stale, *notices))


@dataclass(frozen=True, eq=False)
class PredictedRanges:
    """What a receiver at rest with a perfect clock would measure, with shape (..., channels).

    The atmosphere is worked out on first use, so a caller that needs only the geometry does not pay for it.
    """

    model: RangeModel
    state: SatelliteState  # when each signal was sent
    carrier_hz: Floats
    time: GpsTime | GpsTimes  # shape (...), for any number of epochs
    receiver_m: Floats  # shape (..., 3)

    @cached_property
    def lines(self) -> Sight:
        return sight(self.receiver_m, self.state.position_m, self.state.velocity_m_s)

    @cached_property
    def seen(self) -> LookAngles:
        return look_angles(self.receiver_m, self.lines.direction)

    @cached_property
    def _times(self) -> GpsTimes:
        return GpsTimes(*(np.asarray(part, float)[..., None] for part in (self.time.week, self.time.tow_s)))

    @cached_property
    def tide_m(self) -> Floats:
        """What the solid Earth's tide adds to each range, so that `receiver_m` is a tide-free place."""
        return -np.vecdot(self.lines.direction, solid_tide_m(self.receiver_m[..., None, :], self._times.mjd))

    @cached_property
    def troposphere_m(self) -> Gaussian[Floats]:
        return self.model.troposphere.delay_m(self.seen)

    @cached_property
    def ionosphere_m(self) -> Gaussian[Floats]:
        """The code's delay on each channel's own carrier."""
        on_l1_m = self.model.ionosphere.delay_m(self.seen, self._times)
        scale = (L1_HZ / self.carrier_hz) ** 2
        return Gaussian(scale * on_l1_m.mean, scale * on_l1_m.sigma)

    def overhead_ionosphere_m(self) -> Gaussian[Floats]:
        """The delay on L1 straight above the receiver, with shape (...)."""
        week, tow_s = (np.asarray(part, float)[..., None] for part in (self.time.week, self.time.tow_s))
        zeros = np.zeros_like(self.seen.height_m)
        above = self.seen._replace(azimuth_rad=zeros, elevation_rad=zeros + np.pi / 2)
        delay_m = self.model.ionosphere.delay_m(above, GpsTimes(week, tow_s))
        return Gaussian(delay_m.mean[..., 0], delay_m.sigma[..., 0])

    @property
    def vacuum_m(self) -> Floats:
        """The pseudorange without atmosphere and tide: the distance, less the satellite's clock."""
        return self.lines.range_m - SPEED_OF_LIGHT_M_S * self.state.clock_s

    @property
    def code_m(self) -> Floats:
        return self.vacuum_m + self.tide_m + self.troposphere_m.mean + self.ionosphere_m.mean

    @property
    def carrier_m(self) -> Floats:
        """The ionosphere advances the phase by as much as it delays the code."""
        return self.vacuum_m + self.tide_m + self.troposphere_m.mean - self.ionosphere_m.mean + self.wind_up_m

    @cached_property
    def wind_up_m(self) -> Floats:
        """What the satellite's turning adds to its circularly polarised carrier; zero if not precise."""
        if np.isnan(self.state.attitude_rad).all():
            return np.zeros_like(self.state.clock_s)
        cycles = wind_up_cycles(self.state.position_m, self.state.attitude_rad, *self.seen.angles_rad[:2])
        return np.nan_to_num(cycles) * SPEED_OF_LIGHT_M_S / self.carrier_hz

    def rate_m_s(self, velocity_m_s: Floats | None = None) -> Floats:
        """The pseudorange's rate, for a receiver with that Earth-fixed velocity, of shape (..., 3)."""
        at_rest_m_s = self.lines.range_rate_m_s - SPEED_OF_LIGHT_M_S * self.state.clock_drift_s_s
        if velocity_m_s is None:
            return at_rest_m_s
        return at_rest_m_s - (self.lines.direction @ velocity_m_s[..., None])[..., 0]

    def atmosphere_rate_m_s(self) -> Floats:
        """What `rate_m_s` leaves out of a carrier's rate as its satellite rises or sets: 2 cm/s at 4°."""
        state = self.state._replace(position_m=self.state.position_m + self.state.velocity_m_s)
        now, later = (
            one.troposphere_m.mean - one.ionosphere_m.mean for one in (self, replace(self, state=state))
        )
        return np.clip(later - now, -_FASTEST_ATMOSPHERE_M_S, _FASTEST_ATMOSPHERE_M_S)

    def doppler_hz(self, velocity_m_s: Floats | None = None) -> Floats:
        return -self.rate_m_s(velocity_m_s) * self.carrier_hz / SPEED_OF_LIGHT_M_S

    @property
    def unshared_variance_m2(self) -> Floats:
        """The errors on the way that are independent between satellites. A satellite's signals share them."""
        return unshared_variance_m2(self.seen.elevation_rad, self.ionosphere_m)

    @property
    def shared_sigmas_m(self) -> Floats:
        """Shape (..., channels, 4): the whole sky's errors, three of the ionosphere and one of weather."""
        ionosphere_m = self.ionosphere_m.sigma[..., None] * ionosphere_shapes(self.seen)
        return np.concatenate((ionosphere_m, self.troposphere_m.sigma[..., None]), axis=-1)
