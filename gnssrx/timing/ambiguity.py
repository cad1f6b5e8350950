"""The whole code periods that one epoch's signals leave open, and with them the place and the time.

This is coarse-time positioning. A time that is wrong by t makes each range wrong by its rate times t, so t is
a fifth unknown beside the position and the clock. The fitted t then says which period is the right one.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, compress

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.estimation.modular import Modular
from gnssrx.models.knowledge import Knowledge
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import design_matrix
from gnssrx.positioning.least_squares import fit
from gnssrx.positioning.measurements import Ranges, gather_ranges
from gnssrx.positioning.options import DEFAULTS, PositioningOptions
from gnssrx.positioning.solver import TimedFix, solve_with_time
from gnssrx.signals import SYSTEMS
from gnssrx.tracking.arrivals import Arrival

UNKNOWN_COUNT = 5  # position, clock and time
# Times of flight differ from their systems' usual ones by under half of this. Longer codes need no place.
LONG_CODE_MS = 100
HINT_MARGIN = 2.0  # a hint counts as right if it is within this many times what the manual asks for

_MILLISECOND_M = SPEED_OF_LIGHT_M_S / 1000  # every code period is a multiple
_SUBSETS = 2000  # with two detections in three false, about one set of five in 500 is clean
_AGREEMENT_M = 600.0  # covers noise, a side peak, the atmosphere, and a range's curvature over 150 km
_FARTHEST_M, _LATEST_S = 200e3, 60.0  # beyond these a hint no longer predicts ranges to half a millisecond
_FALSE_FIX_RATE = 1e-4  # of false code phases that agree by chance
# Prior: the multipath error to allow each range when no residual can show it. Found by trial: each spare
# satellite makes it e times less.
_UNSEEN_MULTIPATH_M = 20.0
_MOST_SIGMAS = 5.0  # between the fitted time and the nearest whole period
_FREEDOM = 6  # of the Student's t that the fitted time's error follows; multipath gives it heavy tails


@dataclass(frozen=True, slots=True)
class Resolution:
    """What `resolve` found. The sequences have one entry for each arrival."""

    knowledge: Knowledge  # with place and time; the time's sigma is that of being whole periods off
    period_ms: int  # after which all the codes start together again
    shift_m_s: float  # how far a fix moves for each second that its time is wrong
    sent: Sequence[Modular | None]  # `Arrival.sent` without ambiguity; None for a false one
    pseudorange_m: Floats  # for a clock that reads the time found; NaN for a false one
    used: Bools  # in the fix


def resolve(
    arrivals: Sequence[Arrival],
    knowledge: Knowledge,
    multipath_m: float = 0.0,
    options: PositioningOptions = DEFAULTS,
) -> Resolution | None:
    """The place and the time at `knowledge.capture_s`. None if none fits, or one fits only by chance.

    With five satellites whose codes are long, the known time may be half an hour out and no place is needed.
    With the bit edges of five, the place may be 1000 km out. Otherwise the time must be good to a minute,
    and the place to some 100 km. Some arrivals may be false. `multipath_m` is a further sigma for each.
    """
    if count_with_orbits(arrivals, knowledge) < UNKNOWN_COUNT:
        return None
    prior = next(_first_fixes(arrivals, knowledge, options), knowledge)
    if not (agreed := _consensus(arrivals, prior)):
        return None
    reading, near_m, pseudorange_m = agreed
    agrees = np.isfinite(pseudorange_m)
    agreeing = list(compress(arrivals, agrees))
    unseen_m = _UNSEEN_MULTIPATH_M * math.exp(UNKNOWN_COUNT - _satellite_count(agreeing))
    table = epoch_table(arrivals, prior.capture_s, reading, pseudorange_m)
    fix = solve_with_time(table, prior.model, options, near_m=near_m, multipath_m=max(multipath_m, unseen_m))
    if not fix.fixed:
        return None
    now = reading + -fix.clock_m / SPEED_OF_LIGHT_M_S
    fitted = replace(now + fix.late_s, sigma_s=fix.sigma_s)
    if not _is_beyond_chance(arrivals, agreeing, fix, fitted, prior):
        return None

    # The ranges place each signal's sending to the millisecond, but for one lateness that all share.
    placed = [reading + -range_m / SPEED_OF_LIGHT_M_S for range_m in np.nan_to_num(pseudorange_m)]
    sent_now = [one.sent_at(prior.capture_s) for one in arrivals]
    lates_ms = np.array([round(1000 * (a - b)) for a, b in zip(sent_now, placed, strict=True)])
    moduli_ms = np.array([one.sent.modulus_ms for one in arrivals])
    late_ms, period_ms = _common_lateness_ms(lates_ms[agrees], moduli_ms[agrees])
    if not (time := choose_period(replace(now + late_ms / 1000, modulus_ms=period_ms), fitted)):
        return None
    sent = [
        replace(one.sent, modulus_ms=1).nearest(when + (time - now + one.capture_s - prior.capture_s))
        for one, when in zip(arrivals, placed, strict=True)
    ]
    sigma_m = math.hypot(*(fix.solution.positions[f"sigma_{axis}_m"][0] for axis in ("east", "north", "up")))
    return Resolution(
        replace(prior, time=time, place=Gaussian(fix.position_m, np.full(3, sigma_m))),
        period_ms,
        fix.shift_m_s,
        [one if is_true else None for one, is_true in zip(sent, agrees, strict=True)],
        pseudorange_m - fix.clock_m,
        fix.solution.geometry["used"],
    )


def choose_period(time: Modular, rough: Modular) -> Modular | None:
    """The likeliest value of `time`, given a rough one with its sigma. None if no value agrees with that.

    The result's sigma is the rms error over all the values, each weighted by its odds.
    """
    off_s, period_s = time - rough, time.modulus_ms / 1000
    if abs(off_s) > _MOST_SIGMAS * rough.sigma_s:
        return None
    reach = math.ceil(2 * _MOST_SIGMAS * rough.sigma_s / period_s)
    errors_s = period_s * np.arange(-reach, reach + 1)
    odds = (1 + ((off_s + errors_s) / rough.sigma_s) ** 2 / _FREEDOM) ** (-(_FREEDOM + 1) / 2)
    return replace(time.nearest(rough), sigma_s=math.sqrt(np.average(errors_s**2, weights=odds)))


def is_sure(time: Modular, period_ms: int) -> bool:
    """Whether `choose_period` left less than one chance in 20 of another period."""
    return 20 * time.sigma_s**2 < (period_ms / 1000) ** 2


def count_with_orbits(arrivals: Sequence[Arrival], knowledge: Knowledge) -> int:
    """How many of the satellites have an orbit at the known time."""
    if not (knowledge.time and arrivals):
        return 0
    orbits = knowledge.model.select([one.channel for one in arrivals], knowledge.time.gps_time)
    return _satellite_count(list(compress(arrivals, orbits.has_orbit)))


def rough_ranges(arrivals: Sequence[Arrival], knowledge: Knowledge, options: PositioningOptions) -> Ranges:
    """The arrivals at the known time, with blank codes: enough to tell which could be used in a fix."""
    assert knowledge.time
    table = epoch_table(arrivals, knowledge.capture_s, knowledge.time, np.zeros(len(arrivals)))
    return gather_ranges(table, knowledge.model, options)


def epoch_table(arrivals: Sequence[Arrival], capture_s: float, reading: Modular, ranges_m: Floats) -> Table:
    """The arrivals as one epoch of observables, with pseudoranges for a clock that shows `reading`."""
    each, time = np.ones(len(arrivals)), reading.gps_time
    return {
        "capture_s": capture_s * each,
        "gps_week": time.week * each,
        "gps_tow_s": time.tow_s * each,
        "sat": np.array([str(one.channel.satellite) for one in arrivals]),
        "signal": np.array([one.channel.signal.name for one in arrivals]),
        "pseudorange_m": ranges_m,
        "pseudorange_sigma_m": SPEED_OF_LIGHT_M_S * np.array([one.sent.sigma_s for one in arrivals]),
        "doppler_hz": np.array([one.doppler_hz - one.tuner_hz for one in arrivals]),
    }


def _satellite_count(arrivals: Sequence[Arrival]) -> int:
    return len({one.channel.satellite for one in arrivals})


def _first_fixes(
    arrivals: Sequence[Arrival], knowledge: Knowledge, options: PositioningOptions
) -> Iterator[Knowledge]:
    """Rough fixes from the arrivals whose periods are so long that rough times of flight settle them."""
    assert knowledge.time
    long = [one for one in arrivals if one.sent.modulus_ms >= LONG_CODE_MS]
    trials = [(long, np.array([SYSTEMS[one.channel.satellite.system].travel_s for one in long]))]
    synchronised = [one for one in arrivals if one.sent.modulus_ms > 1000 * one.channel.signal.code_period_s]
    if knowledge.place and len(synchronised) > len(long):
        channels, time = [one.channel for one in synchronised], knowledge.time.gps_time
        ranges_m = knowledge.model.predict(channels, time, knowledge.place.mean).vacuum_m
        known = np.isfinite(ranges_m)
        trials.append((list(compress(synchronised, known)), ranges_m[known] / SPEED_OF_LIGHT_M_S))
    for some, flights_s in trials:
        if _satellite_count(some) < UNKNOWN_COUNT:
            continue
        received = [one.sent_at(knowledge.capture_s) + s for one, s in zip(some, flights_s, strict=True)]
        reading = max(received, key=lambda one: one.modulus_ms).nearest(knowledge.time)
        ranges_m = SPEED_OF_LIGHT_M_S * (flights_s + [reading - one for one in received])
        table = epoch_table(some, knowledge.capture_s, reading, ranges_m)
        if (fix := solve_with_time(table, knowledge.model, options)).fixed:
            now = reading + (fix.late_s - fix.clock_m / SPEED_OF_LIGHT_M_S)
            yield replace(knowledge, time=now, place=Gaussian(fix.position_m, np.full(3, _AGREEMENT_M)))


def _consensus(arrivals: Sequence[Arrival], knowledge: Knowledge) -> tuple[Modular, Floats, Floats] | None:
    """A clock's reading, the place on which most code phases agree, and their pseudoranges or else NaN.

    Near the known place and time, the differences between ranges are predicted to under half a millisecond.
    So any five code phases give a fix, and a fix from five true ones is borne out by the other true ones.
    """
    if not (knowledge.time and knowledge.place):
        return None
    time, place_m, channels = knowledge.time, knowledge.place.mean, [one.channel for one in arrivals]
    satellites = np.unique([str(channel.satellite) for channel in channels], return_inverse=True)[1]
    for _ in range(2):  # the second time from where the ranges' curvature no longer matters
        reading, predicted = time, knowledge.model.predict(channels, time.gps_time, place_m)
        design = design_matrix(predicted.lines.direction, predicted.rate_m_s())
        phases_s = np.array([time - one.sent_at(knowledge.capture_s) for one in arrivals])
        misfit_m = SPEED_OF_LIGHT_M_S * phases_s - predicted.vacuum_m
        known = np.isfinite(misfit_m)
        if (unknowns := _best_supported(design[known], misfit_m[known], satellites[known])) is None:
            return None
        time, place_m, fitted_m = time + unknowns[4], place_m + unknowns[:3], design @ unknowns
        if np.linalg.norm(unknowns[:3]) < _AGREEMENT_M:
            break
    residuals_m = _wrapped(misfit_m - fitted_m)
    ranges_m = predicted.vacuum_m + fitted_m + residuals_m
    return reading, place_m, np.where(np.abs(residuals_m) < _AGREEMENT_M, ranges_m, np.nan)


def _wrapped(distance_m: Floats) -> Floats:
    return distance_m - _MILLISECOND_M * np.round(distance_m / _MILLISECOND_M)


def _best_supported(design: Floats, misfit_m: Floats, satellites: Ints) -> Floats | None:
    """RANSAC: of the solutions of sets of five, the one with the least sum of capped squared residuals."""
    count = len(satellites)
    if math.comb(count, UNKNOWN_COUNT) <= _SUBSETS:
        subsets = np.array(list(combinations(range(count), UNKNOWN_COUNT)), int).reshape(-1, UNKNOWN_COUNT)
    else:  # twice as many, since a set with two signals of one satellite is of no use
        subsets = np.random.default_rng(0).random((2 * _SUBSETS, count)).argsort(axis=1)[:, :UNKNOWN_COUNT]
    subsets = subsets[np.diff(np.sort(satellites[subsets], axis=1), axis=1).all(axis=1)]
    first_m = _wrapped(misfit_m[subsets[:, :1]])
    values_m = first_m + _wrapped(misfit_m[subsets] - first_m)
    unknowns = fit(design[subsets], values_m, np.ones(subsets.shape)).unknowns
    is_near = (np.linalg.norm(unknowns[:, :3], axis=1) < _FARTHEST_M) & (np.abs(unknowns[:, 4]) < _LATEST_S)
    squares = np.minimum(_wrapped(misfit_m - unknowns[is_near] @ design.T) ** 2, _AGREEMENT_M**2)
    return unknowns[is_near][squares.sum(axis=1).argmin()] if is_near.any() else None


def _is_beyond_chance(
    arrivals: Sequence[Arrival], agreeing: Sequence[Arrival], fix: TimedFix, time: Modular, prior: Knowledge
) -> bool:
    """Any five code phases fit some place, and the more false ones there are, the more may fit it by luck."""
    assert prior.time and prior.place
    horizon_deg = -math.degrees(math.sqrt(2 * SURROUNDINGS.highest_m / np.linalg.norm(fix.position_m)))
    lowest_deg = np.min(fix.solution.geometry["elevation_deg"][fix.solution.geometry["used"]])
    is_as_expected = (
        np.linalg.norm(fix.position_m - prior.place.mean) < HINT_MARGIN * SURROUNDINGS.hint_place_m
        and abs(time - prior.time) < HINT_MARGIN * SURROUNDINGS.hint_time_s
        and fix.solution.positions["height_m"][0] < SURROUNDINGS.highest_m
        and lowest_deg > horizon_deg
    )
    sure_count = count_with_orbits([one for one in arrivals if not one.may_be_false], prior)
    do_all_agree = _satellite_count([one for one in agreeing if not one.may_be_false]) == sure_count
    if is_as_expected and do_all_agree and sure_count >= UNKNOWN_COUNT:
        return True
    # The likeliest false fix has four true satellites. Each further one must agree by chance, but for the
    # first, which only has to put the fix where it was expected.
    lucky = _satellite_count(agreeing) - (UNKNOWN_COUNT - 1)
    chance = (2 * _AGREEMENT_M / _MILLISECOND_M) ** (lucky - (not is_as_expected))
    return math.comb(lucky + len(arrivals) - len(agreeing), lucky) * chance < _FALSE_FIX_RATE


def _common_lateness_ms(lates_ms: Ints, moduli_ms: Ints) -> tuple[int, int]:
    """The number that most of `lates_ms` equal, each modulo its own modulus; and that number's modulus."""
    period_ms, longest_ms = math.lcm(*moduli_ms.tolist()), moduli_ms.max()
    candidates = np.add.outer(lates_ms[moduli_ms == longest_ms], np.arange(0, period_ms, longest_ms)).ravel()
    votes = ((candidates[:, None] - lates_ms) % moduli_ms == 0).sum(axis=1)
    return int(candidates[votes.argmax()]), period_ms
