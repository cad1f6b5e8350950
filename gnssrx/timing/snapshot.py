"""A fix and the true time from milliseconds of signal, given orbits and a rough place and time."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isfinite

import numpy as np
import pymap3d

from gnssrx.arrays import Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import Notice, UsageError
from gnssrx.gps_time import GpsTime
from gnssrx.models.ionosphere.choice import choose_ionosphere
from gnssrx.models.selection import select_all
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.health import unfit_reason
from gnssrx.positioning import no_fix
from gnssrx.positioning.options import DEFAULTS, PositioningOptions
from gnssrx.positioning.solution import Solution, empty_tables, utc_column
from gnssrx.positioning.solver import solve_with_time
from gnssrx.signals import Satellite, Signal
from gnssrx.timing.code_ambiguity import UNKNOWN_COUNT, resolve_milliseconds

# Nothing averages multipath away in a few milliseconds.
_MULTIPATH_M = 8.0
_DOPPLER_SIGMA_HZ = 20.0
# What the hints promise, with a margin.
_HINT_M, _HINT_S, _HIGHEST_M = 75e3, 4.0, 20e3
_SURE_CN0_DBHZ = 38.0
_FALSE_DETECTIONS_PER_SPARE = (2, 10)  # the most that one spare satellite vouches against, and that two do
_CYCLE_MS = 20  # after which all the codes start together again

_UNPROVEN = no_fix.no_fix(
    "too few of the detections agree to rule out a false one. "
    "Use a longer capture, or give the antenna a wider view of the sky."
)
_INCONSISTENT = no_fix.no_fix(
    "the code phases are inconsistent with any place and time near those given. Check that --near is right "
    "to 50 km, that --time is UTC and right to 2 s, and that --nav is for that day; otherwise too few of "
    "the detections are true, and a longer capture would help."
)


@dataclass(frozen=True, slots=True)
class CodePhase:
    """What acquisition measures of one signal."""

    satellite: Satellite
    signal: Signal
    delay_s: (
        float  # from the reference instant to the next start of a primary code period, by the sample clock
    )
    sigma_s: float
    doppler_hz: float  # oscillator error included
    cn0_dbhz: float


@dataclass(frozen=True, slots=True)
class SnapshotSolution(Solution):
    """A solution of at most one fix, whose `geometry` has a row for each code phase.

    `time` is that of the reference instant, good to some tens of milliseconds. The pseudoranges are for a
    receiver clock that reads `time` then; they are NaN for false detections and without a fix.
    """

    time: GpsTime | None
    pseudorange_m: Floats


def solve_snapshot(
    code_phases: Sequence[CodePhase],
    navigation: NavigationData,
    time: GpsTime,
    near_deg: tuple[float, float],
    options: PositioningOptions = DEFAULTS,
    capture_s: float = 0.0,
) -> SnapshotSolution:
    """Coarse-time positioning: the time is a fifth unknown, found from the satellites' motion.

    `time` is that of the reference instant to 2 s, and `near_deg` latitude and longitude to 50 km.
    `capture_s` labels the fix. False detections and ranges far off are rejected, given satellites to spare.
    """
    if not (abs(near_deg[0]) <= 90 and abs(near_deg[1]) <= 360):
        raise UsageError(
            f"{near_deg} is not a place. Give latitude, then longitude, in degrees: --near 51.76,-1.26."
        )
    model, notices = choose_ionosphere(navigation, options.ionosphere, time)

    def failure(notice: Notice) -> SnapshotSolution:
        count = len(code_phases)
        return SnapshotSolution(*empty_tables(count), model.model, (notice,), None, np.full(count, np.nan))

    satellites = {phase.satellite for phase in code_phases if isfinite(phase.delay_s)}
    if len(satellites) < UNKNOWN_COUNT:
        return failure(no_fix.too_few(len(satellites), UNKNOWN_COUNT))
    ephemerides = select_all(navigation, time)
    known = np.flatnonzero(
        [
            phase.satellite in ephemerides
            and isfinite(phase.delay_s)
            and (
                options.use_unhealthy
                or not unfit_reason(navigation, phase.satellite, phase.signal.name, time)
            )
            for phase in code_phases
        ]
    )
    if len({code_phases[k].satellite for k in known.tolist()}) < UNKNOWN_COUNT:
        return failure(no_fix.lacking_ephemerides(navigation, satellites, time, UNKNOWN_COUNT))
    delay_m = np.array([_delay_m(phase) for phase in code_phases])
    near_m = np.array(pymap3d.geodetic2ecef(*near_deg, 0.0))
    coarse = resolve_milliseconds(
        [ephemerides[code_phases[k].satellite] for k in known.tolist()], delay_m[known], time, near_m
    )
    if coarse is None:
        return failure(_INCONSISTENT)

    # Whole milliseconds can be added to the clock's reading without disturbing the code phases.
    reading = time + round(coarse.time - time, 3)
    pseudorange_m = np.full(len(code_phases), np.nan)
    pseudorange_m[known[coarse.agrees]] = coarse.pseudorange_m[coarse.agrees]
    observables = _as_observables(code_phases, reading, pseudorange_m)
    fix = solve_with_time(
        observables, navigation, options, near_m=coarse.position_m, multipath_m=_MULTIPATH_M
    )
    if not fix.fixed:
        return failure(_INCONSISTENT)

    positions, geometry, notices = fix.solution.positions, fix.solution.geometry, fix.solution.notices
    positions["capture_s"][0], used = capture_s, np.flatnonzero(geometry["used"])
    code_starts_s = reading.tow_s + (delay_m - pseudorange_m) / SPEED_OF_LIGHT_M_S
    late_ms = _whole_milliseconds(
        fix.late_s, code_starts_s[used], [code_phases[k].signal for k in used.tolist()]
    )
    solved = reading + float(late_ms * 1e-3 - fix.clock_m / SPEED_OF_LIGHT_M_S)
    as_hinted = (
        np.linalg.norm(fix.position_m - near_m) < _HINT_M
        and abs(solved - time) < _HINT_S
        and positions["height_m"][0] < _HIGHEST_M
    )
    agreeing = [code_phases[k] for k in known[coarse.agrees].tolist()]
    if not _is_beyond_chance(agreeing, len(known), bool(as_hinted)):
        return failure(_INCONSISTENT if not as_hinted else _UNPROVEN)
    if positions["satellites"][0] <= UNKNOWN_COUNT:
        notices += (no_fix.unchecked(1, 1),)
    positions["gps_week"][0], positions["gps_tow_s"][0] = solved.week, solved.tow_s
    positions["clock_bias_m"][0], positions["utc"] = 0.0, utc_column(positions, navigation.leap_seconds)
    return SnapshotSolution(positions, geometry, model.model, notices, solved, pseudorange_m - fix.clock_m)


def _delay_m(phase: CodePhase) -> float:
    """The delay in the satellite's own time, which Doppler speeds up: by 10 m over a 10 ms code."""
    return SPEED_OF_LIGHT_M_S * phase.delay_s * phase.signal.code_rate(float(np.nan_to_num(phase.doppler_hz)))


def _as_observables(code_phases: Sequence[CodePhase], reading: GpsTime, pseudorange_m: Floats) -> Table:
    count = len(code_phases)
    return {
        "capture_s": np.zeros(count),
        "gps_week": np.full(count, float(reading.week)),
        "gps_tow_s": np.full(count, reading.tow_s),
        "sat": np.array([str(phase.satellite) for phase in code_phases]),
        "signal": np.array([phase.signal.name for phase in code_phases]),
        "pseudorange_m": pseudorange_m,
        "pseudorange_sigma_m": np.array([phase.sigma_s * SPEED_OF_LIGHT_M_S for phase in code_phases]),
        "doppler_hz": np.array([phase.doppler_hz for phase in code_phases], np.float64),
        "doppler_bound_hz": np.full(count, _DOPPLER_SIGMA_HZ),
    }


def _whole_milliseconds(estimate_s: float, code_starts_s: Floats, signals: Sequence[Signal]) -> int:
    """The correction to the time nearest the estimate that also starts the longer codes when they must."""
    periods_ms = np.array([round(signal.code_period_s * 1e3) for signal in signals])
    candidates = round(estimate_s * 1e3) + np.arange(-_CYCLE_MS // 2, _CYCLE_MS // 2 + 1)
    votes = np.sum((np.round(code_starts_s * 1e3) + candidates[:, None]) % periods_ms == 0, axis=1)
    best = candidates[votes == votes.max()]
    return int(best[np.abs(best - estimate_s * 1e3).argmin()])


def _is_beyond_chance(agreeing: Sequence[CodePhase], detection_count: int, as_hinted: bool) -> bool:
    """Any five detections fit some place, and the more false ones there are, the more may fit it by luck."""
    spare = len({phase.satellite for phase in agreeing}) - UNKNOWN_COUNT
    false_count = detection_count - len(agreeing)
    if false_count == 0 and all(phase.cn0_dbhz >= _SURE_CN0_DBHZ for phase in agreeing):
        needed = 0
    else:
        needed = 1 + sum(false_count > limit for limit in _FALSE_DETECTIONS_PER_SPARE)
    return spare >= needed + (0 if as_hinted else 2)
