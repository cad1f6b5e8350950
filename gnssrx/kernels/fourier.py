"""FFTW's plans, one set for each thread."""

import threading
from typing import Any

import numpy as np
import pyfftw

from gnssrx.arrays import Complexes, Floats

_MOST_PLANS = 20
_plans = threading.local()


def transform(rows: int, points: int, *, inverse: bool = False) -> Any:
    """A complex64 FFT of each row: fill `input_array`, call `execute()`, and read `output_array`.

    It is not scaled. Plans are estimated, not measured, so that every run computes the same bits.
    """
    direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"
    return _plan((rows, points), (rows, points), np.complex64, direction)


def fourier_series(lines: Complexes, points: int) -> Floats:
    """The real waveform with those lines from frequency 0 up. Valid until this thread asks for another."""
    plan = _plan((points // 2 + 1,), (points,), np.float32, "FFTW_BACKWARD")
    kept = lines[: len(plan.input_array)]
    plan.input_array[: len(kept)], plan.input_array[len(kept) :] = kept, 0
    plan.execute()
    return plan.output_array


def _plan(
    input_shape: tuple[int, ...], output_shape: tuple[int, ...], output_type: Any, direction: str
) -> Any:
    plans: dict[Any, Any] = _plans.__dict__
    key = input_shape, output_shape, direction
    if key not in plans:
        if len(plans) >= _MOST_PLANS:
            plans.clear()
        plans[key] = pyfftw.FFTW(
            pyfftw.empty_aligned(input_shape, np.complex64),
            pyfftw.empty_aligned(output_shape, output_type),
            direction=direction,
            flags=("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"),
            threads=1,
        )
    return plans[key]
