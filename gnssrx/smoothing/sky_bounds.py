"""Keeps one track's misfit out of its carrier's bounds.

Each track's phase noise and jerk are tuned to that track, so an echo that turns passes for a shaken antenna.
But all tracks have one oscillator and one antenna, so the others' noise says what the bound may assume.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.hybrid import state_bounds
from gnssrx.bounds.information import phase_information
from gnssrx.runtime.spool import Spool, SpooledRows
from gnssrx.smoothing.carrier import DOPPLER, PHASE
from gnssrx.smoothing.tables import OTHER_BOUNDS
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.tracking.ekf import CarrierNoise, carrier_model
from gnssrx.tracking.record import Track

# The phase's bound goes as the eighth root of the noise, and tunings scatter by a factor of 2.
_TOLERATED = 1.08
_SETTLED_SYMBOLS = 500  # on each side of the middle: over the memory of any carrier filter
_ROWS_AT_ONCE = 1 << 14  # bounds the memory


def with_sky_bounds(estimates: Collection[TrackEstimate], spool: Spool) -> list[TrackEstimate]:
    """The estimates, of which those that were tuned far noisier than their sky get the sky's bounds."""
    free = [one for one in estimates if not one.track.is_guided]
    return [
        one if one.track.is_guided else _bounded(one, _sky_noise(one.track, free), spool) for one in estimates
    ]


def _sky_noise(track: Track, estimates: list[TrackEstimate]) -> CarrierNoise:
    """The median of the tracks on that carrier which run at the middle of this one."""
    middle_s, carrier_hz = (track.start_s + track.stop_s) / 2, track.signal.carrier_hz
    beside = (e for e in estimates if e.track.start_s <= middle_s <= e.track.stop_s)
    noises = [e.carrier_noise for e in beside if e.track.signal.carrier_hz == carrier_hz]
    return CarrierNoise(*np.quantile(noises, 0.5, axis=0, method="lower").tolist())


def _bounded(estimate: TrackEstimate, sky: CarrierNoise, spool: Spool) -> TrackEstimate:
    symbol_s, middle = estimate.track.signal.symbol_s, len(estimate.carrier) // 2
    cn0_dbhz = estimate.carrier[max(middle - _SETTLED_SYMBOLS, 0) : middle + _SETTLED_SYMBOLS]["cn0_dbhz"]
    if np.isfinite(cn0_dbhz).sum() <= 3:  # too few to bound three states
        return estimate
    information = phase_information(np.full(len(cn0_dbhz), np.nanmean(10 ** (cn0_dbhz / 10)) * symbol_s))

    def settled(noise: CarrierNoise) -> Floats:
        bounds = state_bounds(carrier_model(symbol_s, noise), information)
        return np.sqrt([bounds.online[-1], bounds.offline[len(information) // 2]])

    forward, smoothed = settled(sky) / settled(estimate.carrier_noise)
    if not min(forward[PHASE], smoothed[PHASE]) * _TOLERATED < 1:
        return estimate
    factors = {f"phase_bound_{kind}_rad": smoothed[PHASE] for kind in OTHER_BOUNDS}
    for stage, factor in (("forward", forward), ("smoothed", smoothed)):
        factors |= {f"{stage}_phase_bound_rad": factor[PHASE], f"{stage}_doppler_bound_hz": factor[DOPPLER]}
    carrier = SpooledRows(spool, estimate.carrier.dtype)
    for first in range(0, len(estimate.carrier), _ROWS_AT_ONCE):
        rows = estimate.carrier[first : first + _ROWS_AT_ONCE].copy()
        for name, factor in factors.items():
            rows[name] *= factor
        carrier.append(rows)
    carrier.flush()
    return replace(estimate, carrier=carrier)
