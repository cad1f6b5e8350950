"""From fitted rays back to a track's estimate: the direct ray's delay and phase become the observables."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.multipath.front_end import filter_equations
from gnssrx.multipath.rays import RayFit, direct_bound_m2
from gnssrx.multipath.snapshots import AlignedTaps, relative_amplitude
from gnssrx.multipath.taps import TapStore, rows_between
from gnssrx.runtime.spool import Spool, SpooledRows
from gnssrx.smoothing.tables import RAYS, SHAPE
from gnssrx.smoothing.track_estimate import TrackEstimate


def with_direct_rays(
    estimate: TrackEstimate,
    fits: Iterable[tuple[AlignedTaps, RayFit]],
    has_ground_echo: bool,
    store: TapStore,
    spool: Spool,
) -> TrackEstimate:
    """The estimate with the direct ray's delay and phase in each fitted stretch. These come in order."""
    shape = _Splice(SpooledRows(spool, SHAPE), partial(store.pieces, estimate))
    carrier = _Splice(SpooledRows(spool, estimate.carrier.dtype), partial(rows_between, estimate.carrier))
    delay, rays = estimate.delay[:].copy(), [estimate.rays]
    for taps, fit in fits:
        start_s, stop_s = taps.stretch.start_s, taps.stretch.stop_s
        peak_m, peak_gradient = fit.fitter.pulse.peak()
        # An error of the filter that moves this fit and the peak alike is common to all satellites.
        moves = filter_equations(fit)[2] + peak_gradient
        covariance = (
            fit.misfit * fit.covariance[np.ix_([0, -1], [0, -1])]
        )  # of the direct delay and the drift
        covariance[0, 0] += moves @ fit.fitter.pulse.front_end.covariance @ moves
        _set_direct_delay(delay, taps, fit, taps.offset_m + fit.delays_m[0] + peak_m, covariance)
        rays.append(_ray_rows(taps, fit, peak_m, covariance[0, 0]))
        shape.insert(start_s, stop_s, _shape_rows(taps, fit))
        if fit.has_echo:
            carrier.insert(start_s, stop_s, _direct_carrier(taps, fit, peak_m))
    if has_ground_echo:
        delay["smoothed_sigma_m"] = np.hypot(delay["smoothed_sigma_m"], SURROUNDINGS.ground_error_m)
    return replace(
        estimate,
        delay=spool.keep(delay) if has_ground_echo or len(rays) > 1 else estimate.delay,
        carrier=carrier.finish() if len(carrier.rows) else estimate.carrier,
        shape=shape.finish(),
        rays=np.concatenate(rays),
    )


def _set_direct_delay(
    delay: Array, taps: AlignedTaps, fit: RayFit, direct_m: float, covariance: Floats
) -> None:
    """Changes the stretch's rows of `delay`. `direct_m` holds at the middle of its taps."""
    estimate = taps.stretch.estimate
    step_s = float(np.median(np.diff(delay["capture_s"], prepend=estimate.track.start_s)))
    time_s, information = delay["capture_s"] - step_s / 2, delay["measured_sigma_m"].astype(np.float64) ** -2
    inside = slice(*np.searchsorted(time_s, [taps.stretch.start_s, taps.stretch.stop_s]))
    rows, line = delay[inside], np.vander(time_s[inside] - taps.time_s.mean(), 2, increasing=True)
    line_m = line @ [direct_m, fit.drift_m_s]
    moved_m, noise = (
        np.average(line_m - rows["measured_m"], weights=information[inside]),
        estimate.delay_noise,
    )
    rows["raw_m"] += moved_m
    if fit.has_echo and (noise.echo_m2 or noise.ripple > 1):  # the echoes swing the loop's code
        own_m, own_sigma_m = _direct_code(taps, fit)
        at = np.minimum(np.searchsorted(rows["capture_s"], taps.time_s), len(rows) - 1)
        rows["raw_m"] = rows["raw_sigma_m"] = np.nan
        rows["raw_m"][at], rows["raw_sigma_m"][at] = line_m[at] + own_m, own_sigma_m
    if not fit.has_echo and not fit.fitter.scatter.power:  # the smoother's own model holds
        rows["smoothed_m"] += moved_m
        return
    with_echoes_m2 = direct_bound_m2(fit.fitter.pulse, fit.delays_m, fit.gains)
    alone_m2 = direct_bound_m2(fit.fitter.pulse, fit.delays_m[:1], fit.gains[:, :1])
    rows["smoothed_m"], rows["rays"] = line_m, len(fit.delays_m)
    rows["bound_rays_m"] = np.sqrt(rows["smoothed_bound_m"] ** 2 + max(with_echoes_m2 - alone_m2, 0.0))
    rows["smoothed_sigma_m"] = np.maximum(np.sqrt((line @ covariance * line).sum(1)), rows["bound_rays_m"])
    rows["multipath_sigma_m"] = np.sqrt(
        np.fmax(rows["smoothed_sigma_m"] ** 2 - rows["smoothed_bound_m"] ** 2, 0)
    )


def _ray_rows(taps: AlignedTaps, fit: RayFit, peak_m: float, direct_m2: float) -> Array:
    rows, covariance = np.empty(len(fit.delays_m), RAYS), fit.misfit * fit.covariance
    rows["start_s"], rows["stop_s"] = taps.stretch.start_s, taps.stretch.stop_s
    rows["ray"], rows["power_db"] = np.arange(len(rows)), 10 * np.log10(fit.powers)
    rows["lag_m"], rows["delay_m"] = fit.delays_m + peak_m, fit.delays_m - fit.delays_m[0]
    behind_m2 = np.diag(covariance)[1:-1] - 2 * covariance[0, 1:-1] + covariance[0, 0]
    rows["delay_sigma_m"] = np.sqrt([direct_m2, *behind_m2])
    return rows


def _taps_by_ray(taps: AlignedTaps, fit: RayFit) -> tuple[Complexes, Complexes]:
    """The fitted taps on each block's own path, and their slopes in lag; shaped (block, tap, ray)."""
    snapshots, rows, pulse = taps.snapshots, taps.rows, fit.fitter.pulse
    gains = snapshots.over_time(fit.gains) * snapshots.noise_sigma * relative_amplitude(rows)
    lags_m = np.subtract.outer(rows["lag_m"][0].astype(np.float64), fit.delays_m)
    late_m = -(taps.moved_m + fit.drift_m_s * snapshots.time_s)[:, None, None]
    value, slope, bend = (pulse.correlation(lags_m.ravel(), n).reshape(lags_m.shape) for n in range(3))
    return (value + slope * late_m + bend * late_m**2 / 2) * gains[:, None], slope * gains[:, None]


def _direct_code(taps: AlignedTaps, fit: RayFit) -> tuple[Floats, Floats]:
    """How much later than its fit each block alone puts the direct ray, and the sigma of that."""
    (by_ray, slopes), model = _taps_by_ray(taps, fit), taps.snapshots.model
    used = np.isin(taps.rows["lag_m"][0], model.lags_m)
    left, slope = (
        t[:, used] @ model.whitener for t in (taps.rows["correlation"] - by_ray.sum(axis=2), slopes[..., 0])
    )
    weights = (np.abs(slope) ** 2).sum(axis=1)
    late_m = -(left * slope.conj()).real.sum(axis=1) / weights
    late_m -= np.average(late_m, weights=weights)
    return late_m, np.sqrt(max(np.mean(weights * late_m**2), taps.snapshots.noise_sigma**2 / 2) / weights)


def _shape_rows(taps: AlignedTaps, fit: RayFit) -> Array:
    rows, by_ray = taps.rows.copy(), _taps_by_ray(taps, fit)[0]
    rows["fitted"], rows["direct"] = by_ray.sum(axis=2), by_ray[:, :, 0]
    return rows.ravel()


def _direct_carrier(taps: AlignedTaps, fit: RayFit, peak_m: float) -> Array:
    """The stretch's CARRIER rows, moved from the phase of all rays together to the direct ray's."""

    def phase_rad(fitted: RayFit) -> Floats:
        prompt = fitted.gains[:, 0] * fit.fitter.pulse.correlation(np.array([peak_m]))[0]
        return np.angle(taps.snapshots.over_time(prompt))

    # Errors in the delays trade gain between the rays. The largest of them stands for all.
    variances, vectors = np.linalg.eigh(fit.misfit * fit.covariance[:-1, :-1])
    spoilt = fit.fitter.evaluate(fit.delays_m + math.sqrt(variances[-1]) * vectors[:, -1], fit.drift_m_s)
    variance_rad2 = np.mean((phase_rad(spoilt) - phase_rad(fit)) ** 2) + fit.direct_noise / 2
    stretch, cycles = taps.stretch, phase_rad(fit) / math.tau
    rows = np.concatenate([*rows_between(stretch.estimate.carrier, stretch.start_s, stretch.stop_s)])
    rows["smoothed_phase_cycles"] += np.interp(rows["capture_s"], taps.time_s, cycles)
    if len(cycles) > 1:
        rows["smoothed_doppler_hz"] += np.interp(
            rows["capture_s"], taps.time_s, np.gradient(cycles, taps.time_s)
        )
    rows["smoothed_phase_sigma_rad"] = np.sqrt(rows["smoothed_phase_sigma_rad"] ** 2 + variance_rad2)
    return rows


class _Splice:
    """Copies a table to disk, with new rows in some spans of time. `original` gives the rows of a span."""

    def __init__(self, rows: SpooledRows, original: Callable[[float, float], Iterable[Array]]) -> None:
        self.rows, self._original, self._done_s = rows, original, -math.inf

    def insert(self, start_s: float, stop_s: float, *new: Array) -> None:
        for piece in chain(self._original(self._done_s, start_s), new):
            self.rows.append(piece)
        self._done_s = stop_s

    def finish(self) -> SpooledRows:
        self.insert(math.inf, math.inf)
        self.rows.flush()
        return self.rows
