"""A channel's estimates over time, thinned to what a plot can show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from gnssrx.arrays import Array, Bools, Rows, Table
from gnssrx.errors import UsageError
from gnssrx.plots import stretches

if TYPE_CHECKING:  # the live window imports this module, and must start without the receiver
    from gnssrx.results.folder import Results
    from gnssrx.results.tracks import StoredTrack

_POINTS = 400  # of a curve: about one for each pixel
_ROWS_AT_ONCE = 1 << 13  # read from disk, so that memory does not grow with the track
_STAGES = ("forward", "smoothed")
_CARRIER_ESTIMATES = product(_STAGES, ("doppler_hz", "phase_sigma_rad", "phase_bound_rad"))
_CARRIER_FIELDS = ("capture_s", "cn0_dbhz", *map("_".join, _CARRIER_ESTIMATES))
_DELAY_FIELDS = ("capture_s", "bound_rays_m", *map("_".join, product(_STAGES, ("m", "sigma_m", "bound_m"))))


@dataclass(frozen=True, slots=True)
class ChannelHistory:
    """`carrier` and `delay` have fields of a stored track, and a row of NaN wherever lock was lost."""

    sat: str
    span_s: tuple[float, float]
    carrier: Array
    delay: Array
    # Rows of `stretches.ERRORS`.
    range_errors: Array
    phase_errors: Array
    true_errors: dict[str, Array] = field(default_factory=dict)  # by the name of the error's column


def choose_channel(
    results: "Results", sat: str | None, signal: str | None, others: Sequence["Results"] = ()
) -> tuple[str, str]:
    """The first tracked channel that fits what was named, and if possible one that the others tracked too."""
    tracked = list(dict.fromkeys((track.sat, track.signal) for track in results.tracks))
    for channel in sorted(tracked, key=lambda channel: not all(tracks_of(run, *channel) for run in others)):
        if (sat or channel[0]).upper() == channel[0] and (signal or channel[1]).upper() == channel[1].upper():
            return channel
    if not tracked:
        raise UsageError("These results hold no track: nothing was tracked, or tracking.nc is missing.")
    wanted, choices = " ".join(filter(None, (sat, signal))), ", ".join(map(" ".join, tracked))
    raise UsageError(f"{wanted} was not tracked. Choose from {choices}.")


def tracks_of(results: "Results", sat: str, signal: str) -> list["StoredTrack"]:
    return [track for track in results.tracks if (track.sat, track.signal) == (sat, signal)]


def column_or_nan(table: Table, name: str) -> Array:
    """Results without a fix, and those of earlier releases, lack some columns."""
    return table.get(name, np.full(len(table["capture_s"]), np.nan))


def rows_of_channel(observables: Table, sat: str, signal: str) -> Bools:
    return (observables["sat"] == sat) & (observables["signal"] == signal)


def has_samples(results: "Results") -> bool:
    """False for results that were solved from another receiver's observation file."""
    return "spectrum" in results.summary["capture"]


def capture_span_s(results: "Results") -> tuple[float, float]:
    return 0.0, results.summary["capture"]["duration_s"] or 1.0


def read_history(results: "Results", sat: str, signal: str) -> ChannelHistory:
    tracks = tracks_of(results, sat, signal)
    own = rows_of_channel(results.observables, sat, signal)
    observables = {name: column[own] for name, column in results.observables.items()}
    span_s = capture_span_s(results)
    length_s = stretches.stretch_length_s(span_s[1])
    return ChannelHistory(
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
    """The named fields of every few rows. Stored rows are read in whole runs, which is far quicker."""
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
