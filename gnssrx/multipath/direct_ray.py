"""From fitted rays back to a track's estimate: the direct ray's delay and phase become the observables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gnssrx.arrays import Array, Floats, Rows
from gnssrx.multipath.front_end import Fit, Sky, filter_equations
from gnssrx.multipath.rays import Rays, direct_bound_m2, misfit
from gnssrx.multipath.shape import Shape
from gnssrx.runtime.spool import RowSpan
from gnssrx.smoothing.delay import delay_bounds
from gnssrx.smoothing.tables import OTHER_BOUNDS, RAYS
from gnssrx.smoothing.track_estimate import TrackEstimate

# The ground returns about a sixth of the amplitude, a metre or two late. No bandwidth resolves that.
_GROUND_ERROR_M = 0.15
_WORST_MISFIT, _HARMLESS_MISFIT = 12.0, 1e-3  # against the noise, and against the signal
_UNSTEADIEST_DIRECT = 0.2  # its amplitude's standard deviation over its mean: more is a shadow, not an echo


@dataclass(frozen=True, slots=True, eq=False)
class DirectRay:
    """What a fit says of one stretch. Delays are on the scale of the estimate's own."""

    start_s: float
    stop_s: float
    middle_s: float
    delay_m: float
    drift_m_s: float
    covariance: Floats  # of those two
    is_clean: bool  # one ray and no scatter, so that the estimate's own smoother holds
    added_bound_m2: float  # what it costs any estimator not to know the echoes
    rays: Array  # RAYS rows
    time_s: Floats
    phase_rad: Floats  # ahead of the carrier that was tracked, which is that of all rays together
    phase_variance_rad2: float


def is_steady(shape: Shape, fit: Fit) -> bool:
    """Whether the direct ray is always there."""
    amplitude = np.abs(shape.view.snapshots.over_time(fit.rays.gains[:, 0]))
    return bool(amplitude.std() < _UNSTEADIEST_DIRECT * amplitude.mean())


def explains_all(shape: Shape, fit: Fit) -> bool:
    """Whether the same few rays fit the whole stretch. A strong signal shows even the pulse's own errors."""
    left = misfit(fit.rays) * len(fit.fitter.pulse.model.lags_m) / shape.stretch.snr
    return misfit(fit.rays) < _WORST_MISFIT or left < _HARMLESS_MISFIT


def direct_ray(shape: Shape, fit: Fit, sky: Sky) -> DirectRay:
    fitter, rays, stretch = fit.fitter, fit.rays, shape.stretch
    peak_m, peak_gradient = fitter.pulse.peak()
    # An error in the filter that moves this fit and the peak alike is the clock's, or the signal's delay.
    moves = filter_equations(fit)[2] + peak_gradient
    covariance = misfit(rays) * rays.covariance
    own = covariance[np.ix_([0, -1], [0, -1])] + np.diag([moves @ sky.front_end.covariance @ moves, 0])

    rows = np.empty(len(rays.delays_m), RAYS)
    rows["start_s"], rows["stop_s"], rows["ray"] = stretch.start_s, stretch.stop_s, np.arange(len(rows))
    rows["lag_m"], rows["delay_m"] = rays.delays_m + peak_m, rays.delays_m - rays.delays_m[0]
    behind_m2 = np.diag(covariance)[1:-1] - 2 * covariance[0, 1:-1] + covariance[0, 0]
    rows["delay_sigma_m"], rows["power_db"] = np.sqrt([own[0, 0], *behind_m2]), 10 * np.log10(rays.powers)

    def phase_rad(fitted: Rays) -> Floats:
        prompt = fitted.gains[:, 0] * fitter.pulse.correlation(np.array([peak_m]))[0]
        return np.angle(shape.view.snapshots.over_time(prompt))

    # Errors in the delays trade gain between the rays. The largest of them stands for all.
    variances, vectors = np.linalg.eigh(covariance[:-1, :-1])
    spoilt = fitter.evaluate(rays.delays_m + math.sqrt(variances[-1]) * vectors[:, -1], rays.drift_m_s)
    phase_variance_rad2 = np.mean((phase_rad(spoilt) - phase_rad(rays)) ** 2) + rays.direct_noise / 2
    has_echoes = len(rows) > 1
    with_echoes_m2, alone_m2 = (
        direct_bound_m2(fitter.pulse, rays.delays_m[:count], rays.gains[:, :count])
        for count in (len(rows), 1)
    )
    return DirectRay(
        start_s=stretch.start_s,
        stop_s=stretch.stop_s,
        middle_s=shape.middle_s,
        delay_m=shape.offset_m + float(rays.delays_m[0]) + peak_m,
        drift_m_s=rays.drift_m_s,
        covariance=own,
        is_clean=not has_echoes and not fitter.scatter.power,
        added_bound_m2=max(with_echoes_m2 - alone_m2, 0.0),
        rays=rows,
        time_s=shape.rows["capture_s"][:, 0].copy(),
        phase_rad=phase_rad(rays) * has_echoes,
        phase_variance_rad2=float(phase_variance_rad2) * has_echoes,
    )


def with_direct_rays(estimate: TrackEstimate, directs: Sequence[DirectRay]) -> TrackEstimate:
    """Outside their stretches the estimate stays as it was."""
    rows = estimate.delay[:].copy()
    step_s = float(np.median(np.diff(rows["capture_s"], prepend=estimate.track.start_s)))
    time_s, information = rows["capture_s"] - step_s / 2, rows["measured_sigma_m"].astype(np.float64) ** -2
    # The smoother took the echoes for a random error, which raised its bounds.
    old, calm = (
        delay_bounds(information, step_s, noise).offline[:, 0]
        for noise in (estimate.delay_noise, replace(estimate.delay_noise, echo_m2=0.0))
    )
    for direct in directs:
        inside = (time_s > direct.start_s) & (time_s < direct.stop_s)
        part, line = rows[inside], np.vander(time_s[inside] - direct.middle_s, 2, increasing=True)
        line_m = line @ [direct.delay_m, direct.drift_m_s]
        if direct.is_clean:
            part["smoothed_m"] += np.average(line_m - part["measured_m"], weights=information[inside])
        else:
            for name in ("smoothed_bound_m", *(f"bound_{kind}_m" for kind in OTHER_BOUNDS)):
                part[name] *= np.sqrt(calm / old)[inside]
            part["smoothed_m"], part["rays"] = line_m, len(direct.rays)
            part["bound_rays_m"] = np.sqrt(part["smoothed_bound_m"] ** 2 + direct.added_bound_m2)
            sigma_m = np.sqrt((line @ direct.covariance * line).sum(axis=1))
            part["smoothed_sigma_m"] = np.maximum(sigma_m, part["bound_rays_m"])
        rows[inside] = part
    echoed = [direct for direct in directs if len(direct.rays) > 1]
    return replace(
        estimate,
        delay=rows,
        carrier=_DirectCarrier(estimate.carrier, echoed) if echoed else estimate.carrier,
        rays=np.concatenate([estimate.rays, *(direct.rays for direct in directs)]),
    )


def with_ground_error(estimate: TrackEstimate) -> TrackEstimate:
    """For a sky that shows any reflection: an antenna that sees those sees the ground too."""
    rows = estimate.delay[:].copy()
    rows["smoothed_sigma_m"] = np.hypot(rows["smoothed_sigma_m"], _GROUND_ERROR_M)
    return replace(estimate, delay=rows)


@dataclass(frozen=True, slots=True, eq=False)
class _DirectCarrier:
    """CARRIER rows with the echoes taken out of the smoothed phase as they are read."""

    _rows: Rows
    _directs: Sequence[DirectRay]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._rows.dtype

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, rows_or_field: slice | str, /) -> Array:
        if isinstance(rows_or_field, str):
            return RowSpan(self, range(len(self)))[rows_or_field]
        rows = self._rows[rows_or_field].copy()
        for direct in self._directs:
            inside = (rows["capture_s"] > direct.start_s) & (rows["capture_s"] < direct.stop_s)
            time_s, cycles = rows["capture_s"][inside], direct.phase_rad / math.tau
            rows["smoothed_phase_cycles"][inside] += np.interp(time_s, direct.time_s, cycles)
            if len(cycles) > 1:
                doppler_hz = np.gradient(cycles, direct.time_s)
                rows["smoothed_doppler_hz"][inside] += np.interp(time_s, direct.time_s, doppler_hz)
            sigma_rad = rows["smoothed_phase_sigma_rad"]
            sigma_rad[inside] = np.sqrt(sigma_rad[inside] ** 2 + direct.phase_variance_rad2)
        return rows

    def __reduce__(self) -> Any:
        return self[:].__reduce__()
