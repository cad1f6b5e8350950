"""The truth of a simulated capture, and its values between the rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.constants import L1_HZ
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.navigation.ephemeris import NavigationData


class Gap(NamedTuple):
    """Dropped samples, at a time that counts only those in the file."""

    capture_s: float
    samples: int


@dataclass(frozen=True, kw_only=True, eq=False)
class Truth:
    """What a receiver with a perfect clock and no noise would measure, ten times a second.

    `gps_tow_s` in both tables counts from the start of the first week, and so may pass 604800.
    """

    start: GpsTime  # of the first sample
    duration_s: float  # dropped samples included
    sample_rate_hz: float
    # gps_tow_s, sat, signal, pseudorange_m, carrier_phase_cycles, doppler_hz,
    # cn0_dbhz, azimuth_deg, elevation_deg
    observables: Table
    trajectory: Table  # gps_tow_s, ecef_x_m, ecef_y_m, ecef_z_m
    navigation: NavigationData
    clock_ppm: float = 0.0  # the mean
    clock_drift_ppm_s: float = 0.0
    carrier_hz: float = L1_HZ  # what lies at the IF
    if_hz: float = 0.0
    tuner_offset_hz: float = 0.0
    inverted: bool = False
    gaps: tuple[Gap, ...] = ()

    @cached_property
    def channels(self) -> tuple[tuple[str, str], ...]:
        """Each satellite and signal, by name."""
        sats, signals = (self.observables[name].tolist() for name in ("sat", "signal"))
        return tuple(sorted(set(zip(sats, signals, strict=True))))

    def rows(self, sat: str, signal: str) -> Table:
        """One channel's part of `observables`."""
        chosen = np.flatnonzero((self.observables["sat"] == sat) & (self.observables["signal"] == signal))
        if not len(chosen):
            raise KeyError(f"{sat} {signal} was not simulated")
        return {name: column[chosen] for name, column in self.observables.items()}

    def since_start_s(self, gps_tow_s: Floats) -> Floats:
        return (gps_tow_s - self.start.tow_s + WEEK_S / 2) % WEEK_S - WEEK_S / 2

    def true_time_s(self, capture_s: Floats) -> Floats:
        """When the sample at `capture_s` was taken, in true seconds after the first; phase noise aside."""
        lost = sum((gap.samples * (capture_s >= gap.capture_s) for gap in self.gaps), np.zeros(()))
        sampled_s = capture_s + lost / self.sample_rate_hz
        return sampled_s * (1 - 1e-6 * self.clock_ppm_at(sampled_s / 2))

    def clock_ppm_at(self, time_s: Floats) -> Floats:
        return self.clock_ppm + self.clock_drift_ppm_s * (time_s - self.duration_s / 2)

    def observed(self, sat: str, signal: str, since_start_s: Floats) -> Floats:
        """Rows of pseudorange in metres, carrier phase in cycles and Doppler in hertz, at true times."""
        rows = self.rows(sat, signal)
        values = np.array([rows["pseudorange_m"], rows["carrier_phase_cycles"], rows["doppler_hz"]])
        return self._between(rows["gps_tow_s"], values.T, since_start_s).T

    def position_m(self, since_start_s: Floats) -> Floats:
        """The antenna's Earth-fixed position at true times, shape (n, 3)."""
        path_m = np.stack([self.trajectory[f"ecef_{axis}_m"] for axis in "xyz"], axis=-1)
        return self._between(self.trajectory["gps_tow_s"], path_m, since_start_s)

    def _between(self, gps_tow_s: Floats, values: Floats, since_start_s: Floats) -> Floats:
        from scipy.interpolate import CubicSpline  # slow to import

        return CubicSpline(self.since_start_s(gps_tow_s), values)(since_start_s)
