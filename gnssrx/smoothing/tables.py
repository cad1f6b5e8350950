"""The estimates that are kept for each track. A name ending in `_bound_...` is the root of the HCRB."""

import numpy as np

from gnssrx.smoothing.delay_step import DELAY_STEP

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
    ]
)
"""A row for each block: the code's range less the carrier's, about its mean, without the tuner's offset."""

BLOCK = np.dtype(
    [
        ("end_s", np.float64),
        *((stage, DELAY_STEP) for stage in STAGES),
        *((f"information_{name}", np.float64) for name in (*STAGES, "pilot", "nda", "da")),
    ]
)
"""What the windows hand to the delay smoother."""
