"""Everything that is known about the receiver, as one value, and the priors that follow from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pymap3d

from gnssrx.arrays import Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.estimation.modular import Modular
from gnssrx.gps_time import GpsTime
from gnssrx.models.range_model import RangeModel
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.signals import Channel
from gnssrx.signals.prior import Prior

REACH_SIGMAS = 3.0  # a prior reaches this far, and a limit in `Surroundings` counts as this many sigmas
_FIX_VELOCITY_SIGMA_M_S = 0.1  # from Dopplers good to half a hertz
_HORIZON_DEG = -1.0  # refraction and a hint 50 km off each move the horizon by half a degree


def _isotropic(mean: Floats, sigma: float) -> Gaussian[Floats]:
    return Gaussian(mean, np.full(3, sigma))


def sigma_if_sound_m(fixes: Table) -> Floats:
    """In three dimensions and without the doubt, which a search from the fix may find ranges to settle."""
    variance_m2 = sum(fixes[f"sigma_{axis}_m"] ** 2 for axis in ("east", "north", "up"))
    return np.sqrt(np.abs(variance_m2 - fixes.get("doubt_m", 0.0) ** 2))


_ANY_CRYSTAL = Gaussian(0.0, SURROUNDINGS.crystal_error / REACH_SIGMAS)
ANY_TUNER = Gaussian(0.0, SURROUNDINGS.tuner_sigma_hz)
_ANY_VELOCITY = _isotropic(np.zeros(3), SURROUNDINGS.fastest_m_s / REACH_SIGMAS)


@dataclass(frozen=True, slots=True)
class Knowledge:
    """The receiver at `capture_s`. A hint, a first detection and a fix differ only in their sigmas.

    A signal's Doppler in the capture is its true one, less `crystal` times its carrier, plus `tuner`.
    """

    model: RangeModel
    capture_s: float = 0.0
    crystal: Gaussian[float] = _ANY_CRYSTAL  # the seconds that the clock gains in each second of the capture
    tuner: Gaussian[float] = ANY_TUNER  # hertz; it moves the carriers, but not the codes
    time: Modular | None = None  # GPS time
    place: Gaussian[Floats] | None = None  # Earth-fixed metres
    velocity: Gaussian[Floats] = _ANY_VELOCITY  # Earth-fixed metres per second
    time_is_users: bool = False  # the hint of the time was given, and is not just the recording computer's
    max_doppler_hz: float | None = None  # the user's limit on any true Doppler, for a receiver in orbit

    @classmethod
    def from_hints(
        cls,
        model: RangeModel,
        time: GpsTime | None = None,
        near_deg: tuple[float, float] | None = None,
        time_is_users: bool = False,
        max_doppler_hz: float | None = None,
    ) -> Self:
        """What is known beforehand: the time of sample 0, and latitude and longitude. Both may be wrong."""
        hinted = cls(model, time_is_users=time_is_users, max_doppler_hz=max_doppler_hz)
        if time:
            hinted = replace(hinted, time=Modular.from_gps_time(time, SURROUNDINGS.hint_time_s))
        if near_deg:
            place_m = np.array(pymap3d.geodetic2ecef(*near_deg, 0.0))
            hinted = replace(hinted, place=_isotropic(place_m, SURROUNDINGS.hint_place_m))
        return hinted

    def with_fix(self, positions: Table, row: int, tuner: Gaussian[float]) -> Self:
        """The knowledge at one row of the positions table. The fix need not have a velocity."""
        fix = {name: column[row] for name, column in positions.items()}
        sigma_m = float(sigma_if_sound_m(fix))
        time = GpsTime(int(fix["gps_week"]), float(fix["gps_tow_s"]))
        fixed = replace(
            self.at(float(fix["capture_s"])),
            tuner=tuner,
            time=Modular.from_gps_time(time, sigma_m / SPEED_OF_LIGHT_M_S),
            place=_isotropic(np.array([fix[f"{axis}_m"] for axis in "xyz"]), sigma_m),
        )
        if math.isnan(fix["vx_m_s"] + fix["clock_drift_m_s"]):
            return fixed
        gain = float(fix["clock_drift_m_s"]) / SPEED_OF_LIGHT_M_S  # in each true second
        return replace(
            fixed,
            crystal=Gaussian(gain / (1 + gain), _FIX_VELOCITY_SIGMA_M_S / SPEED_OF_LIGHT_M_S),
            velocity=_isotropic(np.array([fix[f"v{axis}_m_s"] for axis in "xyz"]), _FIX_VELOCITY_SIGMA_M_S),
        )

    def at(self, capture_s: float) -> Self:
        """Carried to another time, earlier or later, at the present rates. The sigmas grow on the way."""
        elapsed_s = capture_s - self.capture_s
        span_s, time, place, velocity = abs(elapsed_s), self.time, self.place, self.velocity
        wander = min(
            SURROUNDINGS.crystal_drift_m_s2 * span_s / SPEED_OF_LIGHT_M_S, SURROUNDINGS.crystal_wander
        )
        crystal = Gaussian(self.crystal.mean, self.crystal.sigma + wander / REACH_SIGMAS)
        gained_m_s = SURROUNDINGS.acceleration_m_s2 * span_s / REACH_SIGMAS
        velocity = Gaussian(velocity.mean, np.minimum(velocity.sigma + gained_m_s, _ANY_VELOCITY.sigma))
        if time:
            time = replace(time, sigma_s=time.sigma_s + crystal.sigma * span_s)
            time += elapsed_s * (1 - crystal.mean)
        if place:
            place = Gaussian(place.mean + velocity.mean * elapsed_s, place.sigma + velocity.sigma * span_s)
        return replace(self, capture_s=capture_s, crystal=crystal, time=time, place=place, velocity=velocity)

    def with_dopplers(self, seen_hz: Mapping[Channel, float], have_signs: bool = True) -> Self:
        """With the crystal that those Dopplers imply, and without a place that they contradict.

        In a snapshot of a folded spectrum (real samples at zero IF), each Doppler may have either sign.
        """
        if not seen_hz:
            return self
        carrier_hz = np.array([channel.carrier_hz for channel in seen_hz])
        signs = np.array([[1]] if have_signs else [[1], [-1]])
        crystals = (self.tuner.mean - signs * list(seen_hz.values())) / carrier_hz  # were the true Dopplers 0
        predicted = crystals + self._predict(list(seen_hz))[0] / carrier_hz
        predicted = predicted[:, np.isfinite(predicted[0])]
        if 3 * predicted.shape[1] >= len(seen_hz) and (narrowed := self._with_common_crystal(predicted)):
            return narrowed
        reaches = np.array([self._largest_doppler_hz(channel) for channel in seen_hz]) / carrier_hz
        low, high = float((crystals[0] - reaches).max()), float((crystals[0] + reaches).min())
        return replace(
            self, crystal=Gaussian((low + high) / 2, abs(high - low) / 2 / REACH_SIGMAS), place=None
        )

    def _with_common_crystal(self, crystals: Floats) -> Self | None:
        """Each column holds what one channel makes of the crystal. None if they disagree beyond any motion.

        The value that the others lie nearest to is taken, and what they stray from it is put down to motion.
        """
        strays_m_s = SPEED_OF_LIGHT_M_S * np.abs(crystals.reshape(-1, 1, 1) - crystals).min(axis=1)
        best = int(np.minimum(strays_m_s, SURROUNDINGS.fastest_m_s).sum(axis=1).argmin())
        stray_m_s = float(np.quantile(strays_m_s[best], 0.75))  # a quarter may be cross-correlations
        if stray_m_s > SURROUNDINGS.fastest_m_s:
            return None
        sigma_m_s = self.velocity.sigma
        if crystals.shape[1] > len(sigma_m_s):  # fewer could agree at any velocity
            sigma_m_s = (
                np.minimum(sigma_m_s, SURROUNDINGS.unnoticed_m_s / REACH_SIGMAS)
                + 2 * stray_m_s / REACH_SIGMAS
            )
        crystal = Gaussian(float(crystals.flat[best]), _FIX_VELOCITY_SIGMA_M_S / SPEED_OF_LIGHT_M_S)
        return replace(self, crystal=crystal, velocity=Gaussian(self.velocity.mean, sigma_m_s))

    def priors(self, channels: Sequence[Channel], capture_s: float) -> list[Prior]:
        """Where to search for each channel at that time. Those below the horizon are left out."""
        now, priors = self.at(capture_s), []
        for channel, true_hz, range_m, elevation_deg in zip(channels, *now._predict(channels), strict=True):
            offset_hz = now.tuner.mean - now.crystal.mean * channel.carrier_hz
            reach_hz = REACH_SIGMAS * now.crystal.sigma * channel.carrier_hz
            prior = Prior(channel, capture_s, offset_hz, reach_hz, now.tuner.mean)
            if math.isnan(true_hz):
                priors.append(replace(prior, reach_hz=reach_hz + now._largest_doppler_hz(channel)))
            elif elevation_deg >= _HORIZON_DEG or self.max_doppler_hz:  # from orbit, the horizon is lower
                priors.append(now._along_orbit(prior, float(true_hz), float(range_m)))
        return priors

    def _along_orbit(self, prior: Prior, true_hz: float, range_m: float) -> Prior:
        """Add the satellite's motion to a prior that holds only the radio's errors."""
        assert self.time and self.place
        channel, place_sigma_m = prior.channel, float(self.place.sigma.max())
        motion_hz = REACH_SIGMAS * float(self.velocity.sigma.max()) / channel.wavelength_m
        doppler_hz = prior.doppler_hz + true_hz * (1 - self.crystal.mean)
        reach_hz = math.hypot(prior.reach_hz, motion_hz)
        prior = replace(prior, doppler_hz=doppler_hz, reach_hz=reach_hz, has_orbit=True)
        reach_m = REACH_SIGMAS * math.hypot(place_sigma_m, SPEED_OF_LIGHT_M_S * self.time.sigma_s)
        if reach_m > 2 * SURROUNDINGS.latest_echo_m:  # beyond a few chips, the delay is of no help
            return prior
        # Every code starts with each second of its satellite's clock.
        wait_s = (range_m / SPEED_OF_LIGHT_M_S - self.time.gps_time.tow_s % 1) % channel.signal.code_period_s
        return replace(prior, code_start_s=self.capture_s + wait_s, reach_m=reach_m)

    def _predict(self, channels: Sequence[Channel]) -> Floats:
        """Rows of true Doppler, pseudorange and elevation in degrees; NaN without orbit, time or place."""
        if not (self.time and self.place and channels and self.model.orbits.satellites):
            return np.full((3, len(channels)), np.nan)
        time = self.time.gps_time
        orbits = self.model.select(channels, time, allow_stale=True)
        ranges = self.model.predict(channels, time, self.place.mean, orbits)
        elevation_deg = np.degrees(ranges.seen.elevation_rad)
        return np.array([ranges.doppler_hz(self.velocity.mean), ranges.code_m, elevation_deg])

    def _largest_doppler_hz(self, channel: Channel) -> float:
        return self.max_doppler_hz or channel.signal.max_doppler_hz(channel.satellite)
