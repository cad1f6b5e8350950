"""What a fix's ranges leave in doubt: a reflection or a fault that the other satellites cannot rule out."""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import POSITION, Fixes, code_equations, sigma_3d_m, unnoticed_moves_m
from gnssrx.positioning.integrity import FaultTests
from gnssrx.positioning.measurements import BRIDGE_S, Block, Ranges
from gnssrx.positioning.reception import SHADOWED_DB, group_quantile, pattern_loss_db
from gnssrx.signals import SYSTEMS, Satellite

_ECHO_DB = -10 * np.log10(SURROUNDINGS.echo_power)
_LOW_RAD = np.radians(25)  # lower down, antennas differ by 10 dB, so that weakness proves no obstacle


class Anchor(NamedTuple):
    """The epoch whose own ranges place it best. A trajectory cannot settle what even those leave in doubt."""

    sigma_m: float
    doubt_m2: Floats  # of the position
    unchecked_m: dict[Satellite, float]  # how far an unnoticed error in each of these could move the fix


def add_doubt(
    ranges: Ranges,
    fixes: Fixes,
    cn0_dbhz: Floats,
    at_rest: Bools | None = None,
    earlier: Anchor | None = None,
) -> list[Anchor]:
    """Widen the covariances in place, set `doubt`, and return the anchor of each fix.

    `at_rest` comes with a trajectory. Its epochs share an anchor, the first ones the `earlier` one too, until
    the antenna moves during an outage.
    """
    steps_s = np.diff(ranges.capture_s, prepend=ranges.capture_s[:1])
    usual_s = np.median(steps_s[1:]) if len(steps_s) > 1 else 0.0
    is_outage = ~fixes.fixed | (steps_s > 2 * max(BRIDGE_S, usual_s))
    stretch = np.arange(len(steps_s)) if at_rest is None else np.cumsum(is_outage & ~at_rest)
    # An epoch's own fix, which alone comes with some doubt, may stand amid a trajectory that it outvoted.
    stretch = np.where(fixes.doubt.any(axis=(1, 2)), -1 - np.arange(len(stretch)), stretch)
    best, epochs = {0: earlier} if earlier else {}, np.flatnonzero(fixes.fixed)
    for block in ranges.blocks(epochs):
        for number, anchor in zip(stretch[block.epochs], _own_anchors(block, fixes, cn0_dbhz), strict=True):
            best[number] = min(anchor, best.get(number, anchor), key=lambda one: one.sigma_m)
    anchors, cells = [best[number] for number in stretch[epochs]], (epochs, POSITION, POSITION)
    doubt_m2 = np.reshape([anchor.doubt_m2 for anchor in anchors], (-1, 3, 3))
    fixes.covariance[cells] += doubt_m2 - fixes.doubt[cells]
    fixes.doubt[cells] = doubt_m2
    return anchors


def _own_anchors(block: Block, fixes: Fixes, cn0_dbhz: Floats) -> list[Anchor]:
    """Each epoch is judged by the ranges that its fix used, whichever solver chose them."""
    unknowns, used = fixes.unknowns[block.epochs], block.take(fixes.used)
    predicted = block.predict(unknowns[:, POSITION])
    equations = code_equations(block, predicted, unknowns, used)
    tests = FaultTests(equations, equations.present)
    odds = _reflection_odds(block, used, cn0_dbhz[block.row], predicted.seen.elevation_rad)
    doubts_m2 = tests.doubt_covariance(odds)[:, POSITION, POSITION]
    sigmas_m = sigma_3d_m(tests.fit.covariance[:, POSITION, POSITION] + doubts_m2)
    moves_m = unnoticed_moves_m(block, tests, fixes.covariance[block.epochs] - fixes.doubt[block.epochs])
    unchecked_m = [{block.satellites[k]: row_m[k] for k in np.flatnonzero(row_m)} for row_m in moves_m]
    return list(map(Anchor, sigmas_m, doubts_m2, unchecked_m))


def _reflection_odds(block: Block, used: Bools, cn0_dbhz: Floats, elevation_rad: Floats) -> Floats:
    """Each satellite's odds of arriving only by a reflection, before its range is looked at.

    Those that should be up, and are not received at their usual power, are hidden. A satellite's power
    against the strong ones' is normal about zero if it is direct, and about an echo's if it is not.
    """
    systems = {one.system for one in block.satellites if not SYSTEMS[one.system].sends_signals_of}
    is_clear = (block.measured.shortfall_db < SHADOWED_DB) | (elevation_rad < _LOW_RAD)
    clear = block.satellite_count(block.present & is_clear)[:, None]
    hidden = np.maximum(SURROUNDINGS.satellites_in_view * len(systems) - clear, 0)
    level_dbhz = np.where(used, cn0_dbhz + pattern_loss_db(elevation_rad), np.nan)
    strong_dbhz = group_quantile(level_dbhz.ravel(), np.indices(used.shape)[0].ravel(), 0.75)
    below_db = np.maximum(strong_dbhz.reshape(used.shape) - level_dbhz, block.measured.shortfall_db)
    below_db, signals = np.nan_to_num(below_db, nan=_ECHO_DB / 2), used @ block.members  # NaN proves nothing
    # A direct signal may fade deeply too, so a still weaker one proves no more.
    below_db = np.minimum((used * below_db) @ block.members / np.maximum(signals, 1), _ECHO_DB)
    ratio = (signals > 0) * np.exp((below_db - _ECHO_DB / 2) * _ECHO_DB / SURROUNDINGS.power_spread_db**2)
    return np.asarray(ratio * SURROUNDINGS.heard_if_hidden * hidden / np.maximum(clear, 1))
