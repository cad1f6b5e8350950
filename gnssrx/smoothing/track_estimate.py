"""Everything that has been estimated of one track."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from gnssrx.arrays import Array, Floats, Rows
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals.response import PILOT
from gnssrx.smoothing.delay import (
    DelayMeasurements,
    DelayNoise,
    TunerOffset,
    delay_bounds,
    estimate_delay,
    tune_delay,
)
from gnssrx.smoothing.estimator import TrackEstimator
from gnssrx.smoothing.tables import RAYS, SHAPE, STAGES, empty_delay
from gnssrx.tracking.correlate import Path
from gnssrx.tracking.ekf import CarrierNoise
from gnssrx.tracking.record import Track


@dataclass(frozen=True, slots=True, eq=False)
class TrackEstimate:
    """The pseudorange at capture time t is a constant of the clocks, plus
    `origin_m` + delay(t) - wavelength x (phase(t) - tuner offset x t)."""

    track: Track
    stage: str  # the last that was run: forward or smoothed
    carrier: Rows
    delay: Rows
    origin_m: float
    carrier_noise: CarrierNoise
    delay_noise: DelayNoise
    drift_m_s: float
    half_cycle: bool | None  # whether the phase is half a cycle off; None where nothing tells
    slips_s: tuple[float, ...]
    # The thermal error that the pilot-data difference shows, over the bound's; NaN without a pilot.
    error_to_bound: float
    em_moves_m: tuple[float, ...]  # by iteration: the furthest that it moved any block's delay
    tuner_offset_hz: float
    shape: Rows = field(default_factory=lambda: np.empty(0, SHAPE))
    rays: Array = field(default_factory=lambda: np.empty(0, RAYS))

    def path(self, first_row: int, stop_row: int) -> Path:
        """The track as it is now estimated, for correlating along."""
        track, stage, loop = self.track, self.stage, self.track.path(first_row, stop_row)
        signal, rows = track.signal, self.carrier[first_row:stop_row]
        time_s, cycles, doppler_hz = (
            rows[n] for n in ("capture_s", f"{stage}_phase_cycles", f"{stage}_doppler_hz")
        )
        delay = self.delay[:]
        range_m = self.origin_m + np.interp(time_s, delay["capture_s"], delay[f"{stage}_m"])
        range_m -= signal.wavelength_m * (cycles - self.tuner_offset_hz * time_s)
        loop_range_m = SPEED_OF_LIGHT_M_S * (time_s - (loop.symbol + 0.5) * signal.symbol_s)
        smooth = replace(
            loop,
            phase_cycles=cycles,
            doppler_hz=doppler_hz,
            code_doppler_hz=doppler_hz - self.tuner_offset_hz,
        )
        return smooth.delayed(range_m - loop_range_m, track.rate_hz)


def delay_steps(estimator: TrackEstimator, last_blocks: int = 0) -> Array:
    """The DELAY_STEP rows of the last stage; with `last_blocks`, only the latest ones."""
    return estimator.blocks[-last_blocks:][STAGES[estimator.plan.smooth]]


def _measurements(steps: Array, values_m: Floats) -> DelayMeasurements:
    replica_m = values_m + (steps["replica_m"] - steps["offset_m"])
    return DelayMeasurements(values_m, steps["information_per_m2"], replica_m)


def finish_track(
    estimator: TrackEstimator, tuner: TunerOffset, last_blocks: int = 0, noise: DelayNoise | None = None
) -> TrackEstimate:
    """Run the delay smoother over the track's blocks, or only the latest ones. Without `noise`, tune it."""
    track, plan = estimator.track, estimator.plan
    blocks, stages = estimator.blocks[-last_blocks:], STAGES[: 1 + plan.smooth]
    step_s = estimator.block_symbols * track.signal.symbol_s
    offsets_m = {
        s: blocks[s]["offset_m"] - tuner.hz * track.signal.wavelength_m * blocks[s]["capture_s"]
        for s in stages
    }
    steps = blocks[stages[-1]]
    origin_m = float(np.average(offsets_m[stages[-1]], weights=steps["information_per_m2"]))
    measured = {s: _measurements(blocks[s], offsets_m[s] - origin_m) for s in stages}
    noise = noise or tune_delay(measured[stages[-1]], step_s, tuner.sigma_hz * track.signal.wavelength_m)

    rows = empty_delay(len(blocks))
    rows["capture_s"], rows["measured_m"] = blocks["end_s"], measured[stages[-1]].values
    rows["measured_sigma_m"] = steps["information_per_m2"] ** -0.5
    for index, stage in enumerate(stages):
        passes = estimate_delay(measured[stage], step_s, noise)
        both = plan.method.delay(measured[stage], step_s, passes)
        rows[f"{stage}_phase_error_rad2"] = blocks[f"{stage}_phase_error_rad2"]
        bounds = delay_bounds(blocks[f"information_{stage}"], step_s, noise)
        rows[f"{stage}_m"], rows[f"{stage}_sigma_m"] = (
            both[index].state[:, 0],
            np.sqrt(both[index].variance[:, 0]),
        )
        rows[f"{stage}_bound_m"] = np.sqrt((bounds.online, bounds.offline)[index][:, 0])
    rows["bound_rays_m"] = rows[f"{stages[-1]}_bound_m"]
    if plan.smooth and not plan.keep_up:
        for kind, name in (("pilot", "pilot"), ("nda", "nda"), ("da", "da"), ("bayesian", "smoothed")):
            bounds = delay_bounds(blocks[f"information_{name}"], step_s, noise, bayesian=kind == "bayesian")
            rows[f"bound_{kind}_m"] = np.sqrt(bounds.offline[:, 0])

    error_to_bound = math.nan
    if (
        steps["difference_information_per_m2"].sum() > 1e-6 * steps["information_per_m2"].sum()
    ):  # both were used
        rows["pilot_minus_data_m"] = steps["pilot_minus_data_m"]
        scatter = np.mean(steps["pilot_minus_data_m"] ** 2 * steps["difference_information_per_m2"])
        error_to_bound = math.sqrt(
            scatter * blocks[f"information_{stages[-1]}"].sum() / steps["information_per_m2"].sum()
        )

    if not track.synchronised:
        half_cycle = None
    elif track.response.share[PILOT]:
        half_cycle = False
    else:
        half_cycle = polarities.pop() if len(polarities := estimator.polarities - {None}) == 1 else None
    noises = np.array([(n.phase_rad2_s, n.jerk_rad2_s5) for n in estimator.noises])
    return TrackEstimate(
        track=track,
        stage=stages[-1],
        carrier=estimator.carrier,
        delay=rows if plan.keep_up else estimator.spool.keep(rows),
        origin_m=origin_m,
        carrier_noise=CarrierNoise(*noises.mean(axis=0).tolist()),
        delay_noise=noise,
        drift_m_s=float(passes.smoothed.state[:, 1].mean()),
        half_cycle=half_cycle,
        slips_s=tuple(estimator.slips_s),
        error_to_bound=error_to_bound,
        em_moves_m=tuple(estimator.em_moves_m),
        tuner_offset_hz=tuner.hz,
    )
