"""Everything that has been estimated of one track."""

import math
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Array, Rows
from gnssrx.constants import WAVELENGTH_M
from gnssrx.signals.response import PILOT
from gnssrx.smoothing import classical
from gnssrx.smoothing.delay import DelayNoise, TunerOffset, delay_bounds, estimate_delay, tune_delay
from gnssrx.smoothing.estimator import TrackEstimator
from gnssrx.smoothing.linear import Measurements
from gnssrx.smoothing.tables import DELAY, STAGES
from gnssrx.tracking.kalman import CarrierNoise
from gnssrx.tracking.record import Track


@dataclass(frozen=True, slots=True, eq=False)
class TrackEstimate:
    """The pseudorange at capture time t is a constant of the clocks, plus
    `origin_m` + delay(t) - wavelength x (phase(t) - tuner offset x t)."""

    track: Track
    stage: str  # the last that was run: forward or smoothed
    carrier: Rows
    delay: Array
    origin_m: float
    carrier_noise: CarrierNoise
    delay_noise: DelayNoise
    drift_m_s: float
    half_cycle: bool | None  # whether the phase is half a cycle off; None where nothing tells
    slips_s: tuple[float, ...]
    # The thermal error that the pilot-data difference shows, over the bound's; NaN without a pilot.
    error_to_bound: float


def delay_steps(estimator: TrackEstimator, last_blocks: int = 0) -> Array:
    """The DELAY_STEP rows of the last stage; with `last_blocks`, only the latest ones."""
    return estimator.blocks[-last_blocks:][STAGES[estimator.method.smooth]]


def finish_track(estimator: TrackEstimator, tuner: TunerOffset, last_blocks: int = 0) -> TrackEstimate:
    """Tune and run the delay smoother over the track's blocks, or only over the latest ones."""
    track, method = estimator.track, estimator.method
    blocks, stages = estimator.blocks[-last_blocks:], STAGES[: 1 + method.smooth]
    step_s = estimator.block_symbols * track.signal.symbol_s
    offsets_m = {s: blocks[s]["offset_m"] - tuner.hz * WAVELENGTH_M * blocks[s]["capture_s"] for s in stages}
    steps = blocks[stages[-1]]
    origin_m = float(np.average(offsets_m[stages[-1]], weights=steps["information_per_m2"]))
    measured = {s: Measurements(offsets_m[s] - origin_m, blocks[s]["information_per_m2"]) for s in stages}
    noise = tune_delay(measured[stages[-1]], step_s, tuner)

    rows = np.full(len(blocks), np.nan, DELAY)
    rows["capture_s"], rows["measured_m"] = blocks["end_s"], measured[stages[-1]].values
    rows["measured_sigma_m"] = steps["information_per_m2"] ** -0.5
    for index, stage in enumerate(stages):
        passes = estimate_delay(measured[stage], step_s, noise)
        both = (
            classical.delay_lock_loop(measured[stage], step_s)
            if method.classical
            else (passes.forward, passes.smoothed)
        )
        bounds = delay_bounds(blocks[f"information_{stage}"], step_s, noise)
        rows[f"{stage}_m"], rows[f"{stage}_sigma_m"] = (
            both[index].state[:, 0],
            np.sqrt(both[index].variance[:, 0]),
        )
        rows[f"{stage}_bound_m"] = np.sqrt((bounds.online, bounds.offline)[index][:, 0])
    if method.smooth:
        for kind, name in (("pilot", "pilot"), ("nda", "nda"), ("da", "da"), ("bayesian", "smoothed")):
            bounds = delay_bounds(blocks[f"information_{name}"], step_s, noise, bayesian=kind == "bayesian")
            rows[f"bound_{kind}_m"] = np.sqrt(bounds.offline[:, 0])

    error_to_bound = math.nan
    if track.response.share[PILOT] and not method.classical:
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
        half_cycle = next(iter(estimator.polarities)) if len(estimator.polarities) == 1 else None
    noises = np.array([(n.phase_rad2_s, n.jerk_rad2_s5) for n in estimator.noises])
    return TrackEstimate(
        track=track,
        stage=stages[-1],
        carrier=estimator.carrier,
        delay=rows,
        origin_m=origin_m,
        carrier_noise=CarrierNoise(*noises.mean(axis=0).tolist()),
        delay_noise=noise,
        drift_m_s=float(passes.smoothed.state[:, 1].mean()),
        half_cycle=half_cycle,
        slips_s=tuple(estimator.slips_s),
        error_to_bound=error_to_bound,
    )
