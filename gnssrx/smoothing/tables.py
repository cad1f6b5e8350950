"""The estimates that are kept for each track. A name ending in `_bound_...` is the root of the HCRB."""

import numpy as np

from gnssrx.arrays import Array
from gnssrx.smoothing.em_delay import DELAY_STEP

STAGES = ("forward", "smoothed")
OTHER_BOUNDS = ("pilot", "nda", "da", "bayesian")  # off-line, beside the code-aided hybrid one

CARRIER = np.dtype(
    [
        ("capture_s", np.float64),
        *((f"{stage}_{name}", np.float64) for stage in STAGES for name in ("phase_cycles", "doppler_hz")),
        *(
            (f"{stage}_{name}", np.float32)
            for stage in STAGES
            for name in (
                "doppler_rate_hz_s",
                "phase_sigma_rad",
                "phase_bound_rad",
                "doppler_sigma_hz",
                "doppler_bound_hz",
            )
        ),
        *((f"phase_bound_{kind}_rad", np.float32) for kind in OTHER_BOUNDS),
        ("cn0_dbhz", np.float32),
        ("soft_symbol", np.float32),
    ]
)
"""A row for each symbol. Phase and Doppler are as seen in the capture: phase grows with Doppler."""

DELAY = np.dtype(
    [
        ("capture_s", np.float64),  # at the end of the block
        ("measured_m", np.float32),
        ("measured_sigma_m", np.float32),
        ("pilot_minus_data_m", np.float32),
        *((f"{stage}_{name}", np.float32) for stage in STAGES for name in ("m", "sigma_m", "bound_m")),
        *((f"bound_{kind}_m", np.float32) for kind in OTHER_BOUNDS),
        *((f"{stage}_phase_error_rad2", np.float32) for stage in STAGES),  # see measured_error.py
        ("bound_rays_m", np.float32),  # with the fitted echoes' delays and gains unknown too
        ("rays", np.int8),
    ]
)
"""A row for each block: the code's range less the carrier's, about its mean, without the tuner's offset."""

SHAPE = np.dtype(
    [
        ("capture_s", np.float64),  # the middle of the block
        ("path_m", np.float64),  # the replica's range less the carrier's, with the tuner's offset in it
        ("span_s", np.float32),
        ("jitter_m2", np.float32),  # the variance of the replica's delay within the block
        ("lag_m", np.float32),  # behind the path
        # In noise of unit variance, with pilot and data together. NaN where nothing was fitted.
        ("correlation", np.complex64),
        ("fitted", np.complex64),
        ("direct", np.complex64),
    ]
)
"""A row for each tap of each block."""

RAYS = np.dtype(
    [
        ("start_s", np.float64),
        ("stop_s", np.float64),
        ("ray", np.int8),  # 0 is the direct ray
        ("lag_m", np.float32),  # where its peak lies among the taps
        ("delay_m", np.float32),  # behind the direct ray
        ("delay_sigma_m", np.float32),  # for the direct ray, that of its range
        ("power_db", np.float32),  # against the direct ray
    ]
)
"""A row for each ray of each window that was fitted."""

BLOCK = np.dtype(
    [
        ("end_s", np.float64),
        *((stage, DELAY_STEP) for stage in STAGES),
        *((f"{stage}_phase_error_rad2", np.float64) for stage in STAGES),
        *((f"information_{name}", np.float64) for name in (*STAGES, "pilot", "nda", "da")),
    ]
)
"""What the windows hand to the delay smoother."""


def empty_delay(length: int) -> Array:
    """DELAY rows of one ray, with nothing else known yet."""
    rows = np.ones(length, DELAY)
    for name in DELAY.names or ():
        if DELAY[name].kind == "f":
            rows[name] = np.nan
    return rows
