"""Pseudorange, carrier phase and Doppler of every track, on one regular grid of the receiver's clock."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gnssrx.arrays import Array, Floats, Ints, Rows, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.modular import WEEK_MS, Modular
from gnssrx.positioning.reception import HALF_CYCLE, SLIP
from gnssrx.signals import Channel
from gnssrx.smoothing.tables import OTHER_BOUNDS
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.timing.segments import Segment
from gnssrx.tracking.arrivals import Arrival
from gnssrx.tracking.record import Track

_FORWARD_SETTLING_S = 0.5  # after a lock, until a forward filter has forgotten its start
_USUAL = {"rays": 1, "guided": False}
_ROWS_AT_ONCE = 1 << 14  # bounds the memory that reading a long track takes
_COLUMNS = (
    "capture_s", "gps_week", "gps_tow_s", "sat", "signal", "pseudorange_m", "pseudorange_sigma_m",
    "pseudorange_bound_m", "carrier_phase_cycles", "phase_sigma_rad", "phase_bound_rad", "doppler_hz",
    "doppler_bound_hz", "cn0_dbhz", "lli", "doppler_sigma_hz",
    *(f"pseudorange_bound_{kind}_m" for kind in OTHER_BOUNDS),
    *(f"phase_bound_{kind}_rad" for kind in OTHER_BOUNDS),
    "rays", "pseudorange_bound_rays_m", "guided", "pseudorange_raw_m", "pseudorange_raw_sigma_m",
    "tracking_error_m", "multipath_sigma_m",
)  # fmt: skip


def default_interval_s(duration_s: float) -> float:
    """One second, or the longest round interval that still gives a few epochs."""
    return next((step for step in (1.0, 0.5, 0.2, 0.1, 0.05, 0.02) if duration_s >= 4 * step), 0.01)


def empty_observables() -> Table:
    types = {"sat": np.str_, "signal": np.str_, "lli": np.int64, "rays": np.int64, "guided": np.bool_}
    return {name: np.empty(0, types.get(name, np.float64)) for name in _COLUMNS}


def stack(tables: Iterable[Table]) -> Table:
    """One table of observables, by epoch, satellite and signal. What a part lacks is NaN, or usual."""
    parts = [empty_observables(), *tables]

    def joined(name: str) -> Array:
        filled = (part.get(name, np.full(len(part["sat"]), _USUAL.get(name, np.nan))) for part in parts)
        return np.concatenate(list(filled))

    order = np.lexsort((joined("signal"), joined("sat"), joined("capture_s")))
    return {name: joined(name)[order] for name in _COLUMNS}


@dataclass(frozen=True, slots=True)
class Ranging:
    """Reads the tracks' estimates against their segments' clocks, from `since_s` to the capture's `end_s`."""

    estimates: Mapping[Track, TrackEstimate]
    since_s: float
    end_s: float
    carried_cycles: float = 0.0  # taken off every phase, so that a stream's phases run on from call to call

    def observables(self, segments: Sequence[Segment], interval_s: float) -> Table:
        """A track that is not settled has a carrier phase and a Doppler, but no pseudorange."""
        # An epoch waits until every running track has reached it, since a stream gives each epoch only once.
        reached_s = [float(e.delay[-1:]["capture_s"][0]) for t, e in self.estimates.items() if not t.ending]
        parts = []
        free_s: dict[Channel, float] = {}  # of a channel's overlapping tracks, the earlier keeps the epochs
        for segment in segments:
            clock = segment.clock
            for track in sorted(filter(self.estimates.get, segment.readings), key=lambda t: t.start_s):
                first_s, last_s = self._span_s(segment, track)
                first_s = max(first_s, free_s.get(track.channel, 0.0))
                epochs = _epochs(clock, interval_s, max(first_s, self.since_s), min([last_s, *reached_s]))
                if len(time_s := epochs["capture_s"]):
                    lead_s = (clock.whole_ms - segment.settled_ms.get(track, math.nan)) / 1000 + clock.rest_s
                    rows = _measure(self.estimates[track], time_s, lead_s, interval_s)
                    rows["carrier_phase_cycles"] -= self.carried_cycles
                    rows["lli"][0] |= SLIP * (not self.since_s or time_s[0] - interval_s < first_s)
                    parts.append(epochs | rows)
                    free_s[track.channel] = time_s[-1] + track.signal.symbol_s
        return stack(parts)

    def tracks_at(self, segment: Segment, capture_s: float) -> list[Track]:
        spans_s = {t: self._span_s(segment, t) for t in segment.readings if t in self.estimates}
        return [
            t for t, (first_s, last_s) in spans_s.items() if max(first_s, self.since_s) <= capture_s <= last_s
        ]

    def arrivals(self, segment: Segment, capture_s: float) -> dict[Track, Arrival]:
        """One epoch, with each range as the time of sending that it implies."""
        arrivals = {}
        for track in self.tracks_at(segment, capture_s):
            row = {n: c[0] for n, c in _measure(self.estimates[track], np.array([capture_s]), 0.0).items()}
            sent = segment.symbol_0(track) + (capture_s - row["pseudorange_m"] / SPEED_OF_LIGHT_M_S)
            sent = replace(sent, sigma_s=row["pseudorange_sigma_m"] / SPEED_OF_LIGHT_M_S)
            arrivals[track] = Arrival(track.channel, capture_s, sent, row["doppler_hz"])
        return arrivals

    def _span_s(self, segment: Segment, track: Track) -> tuple[float, float]:
        estimate, first_s = self.estimates[track], track.start_s
        if estimate.stage == "forward":
            first_s += min(_FORWARD_SETTLING_S, self.end_s / 2)
        elif first_s < 1.01 * track.signal.symbol_s:
            first_s = 0.0  # the signal was there in the part of a symbol that the capture begins with
        return max(first_s, segment.from_s), float(estimate.delay[-1:]["capture_s"][0])


def _epochs(clock: Modular, interval_s: float, first_s: float, last_s: float) -> Table:
    """Multiples of the interval in time of week; without the time, in the capture's own seconds."""
    is_timed = clock.modulus_ms >= WEEK_MS
    week, tow_ms = divmod(clock.whole_ms, WEEK_MS)
    start_s = tow_ms / 1000 if is_timed else 0.0
    rest_s = clock.rest_s if is_timed else 0.0
    first, last = (round((start_s + rest_s + time_s) / interval_s, 7) for time_s in (first_s, last_s))
    ticks_s = np.round(np.arange(math.ceil(first), math.floor(last) + 1) * interval_s, 9)
    weeks, tow_s = np.divmod(ticks_s, WEEK_MS / 1000)
    return {
        # Both are whole nanoseconds, and saying so keeps the rounding of a large float out of the ranges.
        "capture_s": np.round(ticks_s - start_s, 9) - rest_s,
        "gps_week": week + weeks if clock.modulus_ms > WEEK_MS else np.full(len(ticks_s), np.nan),
        "gps_tow_s": tow_s if is_timed else np.full(len(ticks_s), np.nan),
    }


def _nearest_rows(carrier: Rows, capture_s: Floats) -> Array:
    """Symbols are so nearly even that a straight line finds each row to within a few."""
    first_s, last_s = carrier[:1]["capture_s"][0], carrier[-1:]["capture_s"][0]
    guesses: Ints = np.rint(np.interp(capture_s, [first_s, last_s], [0, len(carrier) - 1])).astype(np.int64)
    found = []
    for group in np.split(np.arange(len(guesses)), np.flatnonzero(np.diff(guesses // _ROWS_AT_ONCE)) + 1):
        rows = carrier[max(guesses[group[0]] - 8, 0) : guesses[group[-1]] + 9]
        between_s = (rows["capture_s"][1:] + rows["capture_s"][:-1]) / 2
        found.append(rows[np.searchsorted(between_s, capture_s[group])])
    return np.concatenate(found)


def _raw_delay(estimate: TrackEstimate, capture_s: Floats, interval_s: float) -> tuple[Floats, Floats]:
    """Code less carrier from the blocks that end in each epoch's own interval, and its white sigma; or NaN.

    The interval lies about the epoch, or before it if the future is not to be used.
    """
    blocks, is_centred = estimate.delay[:], estimate.stage == "smoothed" and estimate.track.ending is not None
    edges_s = np.append(capture_s[0] - interval_s, capture_s) + is_centred * interval_s / 2
    blocks = blocks[np.isfinite(blocks["raw_m"])]
    epoch, weights = np.searchsorted(edges_s, blocks["capture_s"]), blocks["raw_sigma_m"].astype(float) ** -2
    sums, total = (
        np.bincount(epoch, w, len(edges_s) + 1)[1:-1] for w in (weights * blocks["raw_m"], weights)
    )
    total = np.where(total > 0, total, np.nan)
    return sums / total, total**-0.5


def _measure(estimate: TrackEstimate, capture_s: Floats, lead_s: float, interval_s: float = 0.0) -> Table:
    """`lead_s` is the receiver's clock at capture time 0, less the satellite's at symbol 0."""
    track, stage, tuner_offset_hz = estimate.track, estimate.stage, estimate.tuner_offset_hz
    rows = _nearest_rows(estimate.carrier, capture_s)
    ahead_s = capture_s - rows["capture_s"]
    rate_hz_s, doppler_hz = rows[f"{stage}_doppler_rate_hz_s"], rows[f"{stage}_doppler_hz"]
    cycles = rows[f"{stage}_phase_cycles"] + ahead_s * (doppler_hz + ahead_s * rate_hz_s / 2)
    cycles -= tuner_offset_hz * capture_s

    # A forward estimate is that of the last block to have ended; a smoothed one, of the block in progress.
    index = np.searchsorted(estimate.delay["capture_s"], capture_s) - (stage == "forward")
    delay = estimate.delay[:][np.clip(index, 0, len(estimate.delay) - 1)]
    lead_m, wavelength_m = SPEED_OF_LIGHT_M_S * lead_s, track.signal.wavelength_m
    carrier_m = lead_m + estimate.origin_m - wavelength_m * cycles
    pseudorange_m, (raw_m, raw_sigma_m) = (
        carrier_m + delay[f"{stage}_m"],
        _raw_delay(estimate, capture_s, interval_s),
    )
    # Rounded apart, so that setting the clock moves every phase alike.
    whole_cycles = np.nan_to_num(np.round(np.array([lead_m, estimate.phase_origin_m]) / wavelength_m).sum())

    slips_so_far = np.searchsorted(estimate.slips_s, np.append(capture_s[0] - interval_s, capture_s))
    lli = SLIP * (np.diff(slips_so_far) > 0) + HALF_CYCLE * (estimate.half_cycle is None)

    def of_range(name: str) -> Floats:
        return np.where(np.isnan(pseudorange_m), np.nan, delay[name])

    columns: Table = {
        "sat": np.full(len(rows), str(track.satellite)),
        "signal": np.full(len(rows), track.signal.name),
        "pseudorange_m": pseudorange_m,
        "pseudorange_sigma_m": of_range(f"{stage}_sigma_m"),
        "pseudorange_bound_m": of_range(f"{stage}_bound_m"),
        "pseudorange_raw_m": carrier_m + raw_m,
        "pseudorange_raw_sigma_m": np.where(np.isnan(carrier_m), np.nan, raw_sigma_m),
        "carrier_phase_cycles": whole_cycles - cycles + (0.5 if estimate.half_cycle else 0),
        "doppler_hz": doppler_hz + ahead_s * rate_hz_s - tuner_offset_hz,
        "cn0_dbhz": rows["cn0_dbhz"],
        "lli": lli,
        "guided": np.full(len(rows), track.is_guided),
        "rays": delay["rays"],
        "pseudorange_bound_rays_m": of_range("bound_rays_m"),
        **{name: of_range(name) for name in ("tracking_error_m", "multipath_sigma_m")},
    }
    for name in ("phase_sigma_rad", "phase_bound_rad", "doppler_sigma_hz", "doppler_bound_hz"):
        columns[name] = rows[f"{stage}_{name}"]
    for kind in OTHER_BOUNDS:
        columns[f"pseudorange_bound_{kind}_m"] = of_range(f"bound_{kind}_m")
        columns[f"phase_bound_{kind}_rad"] = rows[f"phase_bound_{kind}_rad"]
    # A bound is infinite where it has nothing to go on, as the pilot's has for a signal without one.
    return {n: np.where(np.isinf(c), np.nan, c) if c.dtype.kind == "f" else c for n, c in columns.items()}
