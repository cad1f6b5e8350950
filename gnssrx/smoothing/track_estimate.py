"""Everything that has been estimated of one track."""

from dataclasses import dataclass, field, replace

import numpy as np

from gnssrx.arrays import Array, Rows
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals.path import Path
from gnssrx.smoothing.delay import DelayNoise
from gnssrx.smoothing.tables import RAYS, SHAPE
from gnssrx.tracking.ekf import CarrierNoise
from gnssrx.tracking.record import Track


@dataclass(frozen=True, slots=True, eq=False)
class TrackEstimate:
    """The pseudorange at capture time t is a constant of the clocks, plus
    `origin_m` + delay(t) - wavelength x (phase(t) - tuner offset x t)."""

    track: Track
    stage: str  # the last that was run: forward or smoothed
    carrier: Rows  # tables.CARRIER
    delay: Rows  # tables.DELAY
    origin_m: float
    phase_origin_m: (
        float  # sets the phase's whole cycles. It stays put while a track grows, unlike `origin_m`.
    )
    carrier_noise: CarrierNoise
    delay_noise: DelayNoise
    drift_m_s: float
    half_cycle: bool | None  # whether the phase is half a cycle off; None where nothing tells
    slips_s: tuple[float, ...]  # when a cycle may have slipped
    error_to_bound: float  # see `errors.delay_error_to_bound`
    em_moves_m: tuple[float, ...]  # by iteration: the furthest that it moved any block's delay
    tuner_offset_hz: float
    shape: Rows = field(default_factory=lambda: np.empty(0, SHAPE))
    rays: Array = field(default_factory=lambda: np.empty(0, RAYS))

    def path(self, first_row: int, stop_row: int) -> Path:
        """The track as it is now estimated, for correlating along."""
        track, stage, loop = self.track, self.stage, self.track.path(first_row, stop_row)
        rows, delay = self.carrier[first_row:stop_row], self.delay[:]
        time_s, cycles, hz = rows["capture_s"], rows[f"{stage}_phase_cycles"], rows[f"{stage}_doppler_hz"]
        range_m = self.origin_m + np.interp(time_s, delay["capture_s"], delay[f"{stage}_m"])
        range_m -= track.channel.wavelength_m * (cycles - self.tuner_offset_hz * time_s)
        loop_range_m = SPEED_OF_LIGHT_M_S * (time_s - (loop.symbol + 0.5) * track.signal.symbol_s)
        smooth = replace(loop, phase_cycles=cycles, doppler_hz=hz, code_doppler_hz=hz - self.tuner_offset_hz)
        return smooth.delayed(range_m - loop_range_m, track.rate_hz)
