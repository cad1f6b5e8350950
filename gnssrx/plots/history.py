"""A channel's estimates over time, thinned to what a plot can show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from gnssrx.arrays import Array, Bools, Floats, Rows, Table
from gnssrx.errors import UsageError
from gnssrx.plots import stretches

if TYPE_CHECKING:
    from gnssrx.results.folder import Results

_POINTS = 400
_ROWS_AT_ONCE = 1 << 13
_STAGES = ("forward", "smoothed")
_CARRIER_FIELDS = (
    "capture_s",
    "cn0_dbhz",
    *(
        f"{stage}_{name}"
        for stage in _STAGES
        for name in ("doppler_hz", "phase_sigma_rad", "phase_bound_rad")
    ),
)
_DELAY_FIELDS = (
    "capture_s",
    *(f"{stage}_{name}" for stage in _STAGES for name in ("m", "sigma_m", "bound_m")),
    "bound_rays_m",
)


@dataclass(frozen=True, slots=True)
class History:
    """`carrier` and `delay` have fields of a stored track, and a row of NaN wherever lock was lost."""

    sat: str
    span_s: tuple[float, float]
    carrier: Array
    delay: Array
    # Rows of `stretches.ERRORS`.
    range_errors: Array
    phase_errors: Array
    true_errors: dict[str, Array] = field(default_factory=dict)  # by the name of the error's column


def choose_channel(results: "Results", sat: str | None, signal: str | None) -> tuple[str, str]:
    """The first tracked channel that fits what was named."""
    tracked = list(dict.fromkeys((track.sat, track.signal) for track in results.tracks))
    for channel in tracked:
        if all(
            (given or name).upper() == name.upper()
            for given, name in zip((sat, signal), channel, strict=True)
        ):
            return channel
    if not tracked:
        raise UsageError("These results hold no track: nothing was tracked, or tracking.nc is missing.")
    wanted, choices = " ".join(filter(None, (sat, signal))), ", ".join(map(" ".join, tracked))
    raise UsageError(f"{wanted} was not tracked. Choose from {choices}.")


def rows_of_channel(observables: Table, sat: str, signal: str) -> Bools:
    return (observables["sat"] == sat) & (observables["signal"] == signal)


def capture_span_s(results: "Results") -> tuple[float, float]:
    return 0.0, results.summary["capture"]["duration_s"] or 1.0


def read_history(results: "Results", sat: str, signal: str) -> History:
    tracks = [track for track in results.tracks if (track.sat, track.signal) == (sat, signal)]
    own = rows_of_channel(results.observables, sat, signal)
    observables = {name: column[own] for name, column in results.observables.items()}
    span_s = capture_span_s(results)
    length_s = stretches.stretch_length_s(span_s[1])
    return History(
        sat,
        span_s,
        _joined([track.carrier for track in tracks], _CARRIER_FIELDS),
        _joined([track.delay for track in tracks], _DELAY_FIELDS),
        stretches.range_errors(observables, length_s),
        stretches.phase_errors([track.delay for track in tracks], length_s),
        {
            name: stretches.true_errors(observables["capture_s"], column, length_s)
            for name, column in observables.items()
            if name.startswith("true_")
        },
    )


def _joined(parts: Sequence[Rows], fields: Sequence[str]) -> Array:
    """Those fields of every few rows. Stored rows are read in whole runs, which is far quicker."""
    fields = [name for name in fields if all(name in (rows.dtype.names or ()) for rows in parts)]
    dtype = np.dtype([(name, np.float64) for name in fields])
    step = max(math.ceil(sum(map(len, parts)) / _POINTS), 1)
    stride = step * max(_ROWS_AT_ONCE // step, 1)
    pieces = []
    for rows in parts:
        pieces += [
            rows[at : at + stride][[*fields]][::step].astype(dtype) for at in range(0, len(rows), stride)
        ]
        pieces.append(np.full(1, np.nan, dtype))
    return np.concatenate([np.empty(0, dtype), *pieces])


def rms(values: Floats) -> float:
    """Of those that are known; NaN if none is."""
    known = values[np.isfinite(values)]
    return math.sqrt(np.mean(known**2)) if len(known) else math.nan
