"""FFTW's plans, one set for each thread."""

import threading
from typing import Any

import numpy as np
import pyfftw

_MOST_PLANS = 12
_plans = threading.local()


def transform(rows: int, points: int, *, inverse: bool = False) -> Any:
    """A complex64 FFT of each row: fill `input_array`, call `execute()`, and read `output_array`.

    It is not scaled. Plans are estimated, not measured, so that every run computes the same bits.
    """
    plans: dict[Any, Any] = _plans.__dict__
    key = rows, points, inverse
    if key not in plans:
        if len(plans) >= _MOST_PLANS:
            plans.clear()
        plans[key] = pyfftw.FFTW(
            *(pyfftw.empty_aligned((rows, points), np.complex64) for _ in range(2)),
            direction="FFTW_BACKWARD" if inverse else "FFTW_FORWARD",
            flags=("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"),
            threads=1,
        )
    return plans[key]
