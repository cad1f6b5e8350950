"""What the sky and the fix add to each range's sigma. A track alone cannot see a near echo or a reflection.

Whatever takes power from most signals also scatters it. The scatter moves every code, and most those whose
direct ray is weakest. The shadows give each range's share of that error, and the residuals give its size.
"""

import numpy as np

from gnssrx.arrays import Floats, Ints, Table
from gnssrx.positioning.measurements import Ranges, stated
from gnssrx.positioning.reception import SHADOWED_DB, SLIP, group_quantile

_SIGMA, _FACTOR = "pseudorange_sigma_m", "pseudorange_sigma_factor"
_WEAKEST_OPEN_DBHZ = 30.0  # Prior: a weaker signal is shadowed, even where all the others are as weak
# Prior: among obstacles, an unshadowed code has echoes of about -20 dB and 15 m, which move it by 1 m in RMS.
# That size is log-normal, with a factor of e for its sigma.
_LOG_SIZES = np.linspace(-3.0, 3.0, 25)


def with_tracked_sigmas(observables: Table) -> Table:
    """The observables without what an earlier solution added to their sigmas."""
    if not {_SIGMA, _FACTOR} <= observables.keys():
        return observables
    sigma_m = stated(observables, _SIGMA) / stated(observables, _FACTOR, default=1.0)
    return {name: column for name, column in observables.items() if name != _FACTOR} | {_SIGMA: sigma_m}


def widened_sigmas(ranges: Ranges, tracked: Table, geometry: Table, positions: Table) -> Table:
    """The column of sigmas, and one of the factors by which they grew."""
    tracked_m, residual_m, used = stated(tracked, _SIGMA), geometry["residual_m"], geometry["used"]
    tracked_m2 = np.where(np.isfinite(tracked_m) & (tracked_m > 0), tracked_m**2, np.nan)
    # A fit hides a share of each error, and leaving the range out magnifies it by the inverse of that share.
    left_out_m = geometry["left_out_residual_m"]
    seen_m2 = np.abs(residual_m * np.where(np.isnan(left_out_m), residual_m, left_out_m))
    exposure, checked = _exposure(ranges, tracked), used & np.isfinite(left_out_m + tracked_m2)
    others_m2 = tracked_m2 + ranges.measured.orbit_m2
    parts = exposure, others_m2, seen_m2, ranges.satellite[ranges.channel]
    scatter_m2 = exposure * _scatter_m2(*(part[checked & (exposure > 0)] for part in parts))
    # Scatter has heavy tails, so it takes its share of what a residual has beyond its variance.
    excess_m2 = scatter_m2 * np.fmax(seen_m2 / (others_m2 + scatter_m2) - 1, 0.0)
    # A range that may be a reflection is known no better than the fix knows it.
    in_doubt = used & ~checked & (ranges.measured.shortfall_db > SHADOWED_DB)
    in_doubt |= np.isin(geometry["status"], ("blocked", "outlier"))
    fix_m2 = np.zeros(len(ranges.capture_s))
    for axis in ("east", "north", "up"):
        fix_m2[np.searchsorted(ranges.capture_s, positions["capture_s"])] += positions[f"sigma_{axis}_m"] ** 2
    added_m2 = scatter_m2 + np.where(in_doubt, residual_m**2 + fix_m2[ranges.epoch], excess_m2)
    factor = np.sqrt(1 + added_m2 / tracked_m2)
    return {_SIGMA: tracked_m * np.nan_to_num(factor, nan=1.0), _FACTOR: factor}


def _exposure(ranges: Ranges, tracked: Table) -> Floats:
    """The share of its power that the typical signal has lost, over the share that this one has kept.

    A smoothed code rests on its whole arc, and most on the epochs in which it was strong.
    """
    shortfall_db, cn0_dbhz = ranges.measured.shortfall_db, stated(tracked, "cn0_dbhz")
    own_db = shortfall_db - group_quantile(shortfall_db, ranges.epoch, 0.0)  # a jammer weakens all alike
    kept = 10 ** (np.minimum(SHADOWED_DB - np.fmax(own_db, _WEAKEST_OPEN_DBHZ - cn0_dbhz), 0.0) / 10)
    lost = (1 - group_quantile(kept, ranges.epoch, 0.5)) ** 2  # squared: a small loss may be the antenna's
    order, arc = np.lexsort((ranges.epoch, ranges.channel)), np.empty(len(kept), np.int64)
    has_slip = stated(tracked, "lli", default=0).astype(np.int64) & SLIP > 0
    arc[order] = np.cumsum(has_slip[order] | (np.diff(ranges.channel[order], prepend=-1) != 0)) - 1
    return group_quantile(lost, arc, 0.5) * (np.bincount(arc, kept**0.5) / np.bincount(arc, kept))[arc] ** 2


def _scatter_m2(exposure: Floats, others_m2: Floats, seen_m2: Floats, satellite: Ints) -> float:
    """The posterior mean for an exposure of 1. Smoothed errors hardly change, so a satellite counts once."""
    sizes_m2, weights = np.exp(2 * _LOG_SIZES), 1 / np.bincount(satellite)[satellite]
    variances_m2 = (others_m2 + size_m2 * exposure for size_m2 in sizes_m2)
    costs = np.array([weights @ (np.log(m2) + seen_m2 / m2) for m2 in variances_m2]) + _LOG_SIZES**2
    return float(np.average(sizes_m2, weights=np.exp((costs.min() - costs) / 2)))
