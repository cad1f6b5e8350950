"""Observables as a RINEX 3.05 observation file."""

import math
import re
import textwrap
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from gnssrx.arrays import Ints, Table
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.navigation.rinex.observations import CODE_COMMENTS, L1CB_COMMENT
from gnssrx.results.tables import rows_of
from gnssrx.signals import L1CA, L1CB, SIGNALS, Signal

_TICKS_PER_S = 10**7  # an epoch has seven decimals
_BLANK = " " * 16
_PHASE_WRAP_CYCLES = 1e9
_MOST_COMMENT_LINES = 40
_SLOW_WALK_M_S = 0.3  # prior: half a stroll, and several times the noise of a speed from Dopplers
_FASTEST_TRAIN_M_S = 100.0  # 360 km/h
_COLUMNS = (
    "ticks", "sat", "signal", "pseudorange_m", "carrier_phase_cycles", "doppler_hz", "cn0_dbhz", "lli",
)  # fmt: skip

SignalsBySystem = dict[str, list[Signal]]


def write_observations(
    path: Path,
    observables: Table,
    positions: Table,
    name: str,
    description: str,
    settings: Mapping[str, Any] | None = None,
) -> None:
    """Writes the rows whose week and time are known. With none there is no valid header, and so no file.

    The summary's `settings` may choose the code, name the marker and the antenna, and give its height.
    """
    settings, raw_m = dict(settings or {}), observables.get("pseudorange_raw_m")
    if raw_m is not None and settings.get("rinex_code") == "raw":
        observables = observables | {"pseudorange_m": raw_m}
    # Another receiver's codes and a snapshot's are raw, whatever was asked for.
    is_raw = raw_m is not None and np.array_equal(raw_m, observables["pseudorange_m"], equal_nan=True)
    settings["rinex_code"] = "raw" if is_raw else "smoothed"
    rows = _dated_rows(observables)
    if not len(rows["ticks"]):
        return
    # RINEX 3 has no code for L1C/B, and georinex, for one, refuses RINEX 4. A satellite sends L1C/B in place
    # of C/A, with the same message and clock, so it takes C/A's code and a comment says so. Only a satellite
    # with both signals in one file needs the code 1E, and so RINEX 4.01.
    is_l1cb = rows["signal"] == L1CB.name
    as_l1ca = sorted(set(rows["sat"][is_l1cb].tolist()))
    if np.isin(rows["sat"][rows["signal"] == L1CA.name], as_l1ca).any():
        as_l1ca = []
    elif as_l1ca:
        rows["signal"] = np.where(is_l1cb, L1CA.name, rows["signal"])
    present = {(sat[0], signal) for sat, signal in rows_of(rows, ("sat", "signal"))}
    systems: SignalsBySystem = {}
    # Programs that use one signal of a band take the first, so the reference signal leads.
    for system, signal in sorted(present, key=lambda pair: (pair[0], SIGNALS[pair[1]].rinex_code)):
        systems.setdefault(system, []).append(SIGNALS[signal])
    with path.open("w", encoding="ascii", newline="\n") as file:
        ticks = np.unique(rows["ticks"])
        header = _header(systems, as_l1ca, ticks, positions, name, description, settings)
        file.writelines(f"{content:<60}{label}\n" for content, label in header)
        file.writelines(_epochs(rows, systems))


def _dated_rows(observables: Table) -> Table:
    """The rows that RINEX can hold, in order of time, with `ticks` since the start of GPS time."""
    dated = np.isfinite(observables["gps_week"] + observables["gps_tow_s"])
    dated &= np.isin(observables["signal"].astype(str), list(SIGNALS))
    dated &= observables.get("spoofed", 0) != 1  # RINEX has no flag for them, and its reader would be misled
    rows = {name: observables[name][dated] for name in _COLUMNS[1:]}
    rows["lli"] = np.nan_to_num(rows["lli"]).astype(np.int64)
    # Rounding before the calendar is worked out keeps a minute from ending in 60.0000000.
    rows["ticks"] = np.rint(observables["gps_tow_s"][dated] * float(_TICKS_PER_S)).astype(np.int64)
    rows["ticks"] += observables["gps_week"][dated].astype(np.int64) * (WEEK_S * _TICKS_PER_S)
    order = np.argsort(rows["ticks"], kind="stable")
    return {name: column[order] for name, column in rows.items()}


def _calendar(ticks: int) -> tuple[datetime, float]:
    """The minute on the GPS scale, and the seconds into it."""
    minutes, rest = divmod(ticks, 60 * _TICKS_PER_S)
    return GpsTime(0, 0).calendar() + timedelta(minutes=minutes), rest / _TICKS_PER_S


def _header(
    systems: SignalsBySystem,
    l1cb_as_l1ca: list[str],
    epoch_ticks: Ints,
    positions: Table,
    name: str,
    description: str,
    settings: Mapping[str, Any],
) -> Iterator[tuple[str, str]]:
    version = 4.01 if any(L1CB in signals for signals in systems.values()) else 3.05
    # Always "mixed": some readers take a file of one system to be on that system's time, not on GPS time.
    yield f"{version:9.2f}{'':11}{'OBSERVATION DATA':20}M", "RINEX VERSION / TYPE"
    yield f"{'gnssrx':40}{datetime.now(UTC):%Y%m%d %H%M%S} UTC", "PGM / RUN BY / DATE"
    for line in textwrap.wrap(_header_text(description), 60, max_lines=_MOST_COMMENT_LINES):
        yield line, "COMMENT"
    yield CODE_COMMENTS[settings["rinex_code"]], "COMMENT"
    yield _header_text(settings.get("marker") or name)[:60] or "UNKNOWN", "MARKER NAME"
    if craft := _craft(positions):
        yield craft, "MARKER TYPE"
    yield "", "OBSERVER / AGENCY"
    yield f"{'':20}gnssrx", "REC # / TYPE / VERS"
    yield f"{'':20}{_header_text(settings.get('antenna') or '')[:20]}", "ANT # / TYPE"
    yield "".join(f"{value:14.4f}" for value in _approximate_position_m(positions)), "APPROX POSITION XYZ"
    yield f"{settings.get('antenna_height_m') or 0:14.4f}{0:14.4f}{0:14.4f}", "ANTENNA: DELTA H/E/N"
    for system, signals in systems.items():
        types = [f" {kind}{signal.rinex_code}" for signal in signals for kind in "CLDS"]
        for start in range(0, len(types), 13):
            lead = "" if start else f"{system}{len(types):5d}"
            yield f"{lead:6}{''.join(types[start : start + 13])}", "SYS / # / OBS TYPES"
    yield from ((sat + L1CB_COMMENT, "COMMENT") for sat in l1cb_as_l1ca)
    yield "DBHZ", "SIGNAL STRENGTH UNIT"
    if len(epoch_ticks) > 1:
        interval_s = np.median(np.diff(epoch_ticks)) / _TICKS_PER_S
        if 0.001 <= interval_s < 1e6:
            yield f"{interval_s:10.3f}", "INTERVAL"
    for ticks, label in (epoch_ticks[0], "TIME OF FIRST OBS"), (epoch_ticks[-1], "TIME OF LAST OBS"):
        minute, seconds = _calendar(int(ticks))
        yield "".join(f"{part:6d}" for part in minute.timetuple()[:5]) + f"{seconds:13.7f}     GPS", label
    for system, signals in systems.items():
        for signal in signals:
            yield f"{system} L{signal.rinex_code} {signal.rinex_phase_shift_cycles:8.5f}", "SYS / PHASE SHIFT"
    yield "", "END OF HEADER"


def _header_text(line: str) -> str:
    """RINEX is ASCII, and some readers look for the header's last label anywhere in a line."""
    printable = re.sub(r"[\x00-\x1f\x7f]", " ", str(line))
    return printable.encode("ascii", "backslashreplace").decode().replace("END OF HEADER", "end of header")


def _craft(positions: Table) -> str:
    """RINEX's type for a marker that moves; empty for one at rest. Only the speed tells craft apart."""
    speed_m_s = np.linalg.norm([positions[f"v{axis}_m_s"] for axis in "xyz"], axis=0)
    held_m_s = np.minimum(speed_m_s[1:], speed_m_s[:-1])  # one fix alone may be an outlier
    if (held_m_s > _FASTEST_TRAIN_M_S).any():
        return "AIRBORNE"
    return "GROUND_CRAFT" if (held_m_s > _SLOW_WALK_M_S).any() else ""


def _approximate_position_m(positions: Table) -> list[float]:
    """The median fix, or RINEX's zeros for an unknown place."""
    fixes_m = np.column_stack([positions[axis] for axis in ("x_m", "y_m", "z_m")])
    fixes_m = fixes_m[(np.abs(fixes_m) < 1e8).all(axis=1)]
    return np.median(fixes_m, axis=0).tolist() if len(fixes_m) else [0.0] * 3


def _epochs(rows: Table, systems: SignalsBySystem) -> Iterator[str]:
    last_wraps: dict[tuple[str, str], int | None] = {}  # None while a slip's flag waits for the next phase
    for ticks, epoch in groupby(rows_of(rows, _COLUMNS), itemgetter(0)):
        satellites: dict[str, dict[str, str]] = {}
        for _, sat, signal, range_m, cycles, doppler_hz, cn0_dbhz, lli in epoch:
            strength = str(int(min(max(cn0_dbhz / 6, 1), 9))) if math.isfinite(cn0_dbhz) else " "
            if math.isfinite(cycles):
                cycles, wraps = _wrapped(cycles + SIGNALS[signal].rinex_phase_shift_cycles)
                lli |= last_wraps.get((sat, signal), wraps) != wraps
                last_wraps[sat, signal] = wraps
            elif lli & 1:
                last_wraps[sat, signal] = None
            satellites.setdefault(sat, {})[signal] = (
                _observation(range_m, f" {strength}")
                + _observation(cycles, f"{lli & 7 or ' '}{strength}")
                + _observation(doppler_hz, "  ")
                + _observation(cn0_dbhz, "  ")
            )
        minute, seconds = _calendar(ticks)
        yield f"> {minute:%Y %m %d %H %M} {seconds:010.7f}  0{len(satellites):3d}\n"
        for sat, fields in sorted(satellites.items()):
            line = sat + "".join(fields.get(signal.name, _BLANK * 4) for signal in systems[sat[0]])
            yield f"{line.rstrip()}\n"


def _wrapped(cycles: float) -> tuple[float, int]:
    """The phase, and how many times 1e9 cycles were taken off, as RINEX asks, to make it fit its field."""
    if -999_999_999.999 <= cycles <= 9_999_999_999.999:
        return cycles, 0
    wraps, rest = divmod(cycles, _PHASE_WRAP_CYCLES)
    return rest, int(wraps)


def _observation(value: float, digits: str) -> str:
    text = f"{value:z14.3f}"
    return text + digits if len(text) == 14 and math.isfinite(value) else _BLANK
