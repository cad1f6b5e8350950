"""A part of a RINEX observation file as a table with the columns of observables.csv."""

import math
from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gnssrx.arrays import Floats, Ints, Table
from gnssrx.capture.bands import BANDS
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.navigation.rinex.observations import Epoch, Header, Observation, ObservationFile
from gnssrx.signals import SIGNALS, Signal

_SLIP, _HALF_CYCLE = 1, 2  # bits of the loss-of-lock digit
# RINEX holds no sigmas. These are round figures for a hardware receiver's tracking loops at the reference
# C/N0, and grow as thermal noise does. Positioning adds the errors that depend on elevation.
_REFERENCE_DBHZ = 45.0
_REFERENCE_SIGMAS = {"pseudorange_sigma_m": 0.3, "phase_sigma_rad": 0.03, "doppler_sigma_hz": 0.1}
_ASSUMED_DBHZ = 40.0  # where the file has no strength: a satellite at middling elevation
_STRONGEST_DBHZ = 60.0  # a larger strength is in some old receiver's own units
_TAG_SLACK_S = 0.005  # time tags lie up to this far before the round time that they stand for
_CLOCK_JUMP_S = 1e-3  # receivers keep their clocks near GPS time by jumps of whole milliseconds
_JUMP_TOLERANCE = 0.1  # of a jump. It is 30 km, which the satellites' motion stays under for half a minute.
_MISSING = Observation(math.nan, 0, 0)
_ROW = ("epoch", "channel", "pseudorange_m", "carrier_phase_cycles", "doppler_hz", "cn0_dbhz", "lli")

_Key = tuple[str, Signal]  # a channel, with its satellite as the file names it


@dataclass
class Observations:
    """The part that was read, and what was noticed on the way."""

    header: Header
    table: Table = field(default_factory=dict)
    signals: Sequence[Signal] = ()  # those that were asked for, or chosen by default
    file_start: GpsTime | None = None
    file_end_s: float = 0.0  # of the last epoch that was looked at, after `file_start`
    skipped_s: float = 0.0  # of the first epoch in the table, after `file_start`
    # Pseudoranges that were passed over: by system and RINEX code, and by the name of a signal not chosen.
    unsupported: Counter[str] = field(default_factory=Counter)
    not_chosen: Counter[str] = field(default_factory=Counter)
    epochs_out_of_order: int = 0
    clock_jumps: int = 0
    restarts_s: list[float] = field(default_factory=list)  # epochs at which every carrier had lost lock
    is_cut: bool = False


def read_observations(
    path: Path,
    signals: Sequence[Signal] | None = None,
    skip_s: float = 0.0,
    duration_s: float = math.inf,
    interval_s: float | None = None,
) -> Observations:
    """Reads `duration_s` from `skip_s` after the first epoch on, with at most an epoch each `interval_s`.

    Without `signals`, those of one band are read: L1 if the file has it.
    """
    file, known = ObservationFile(path), _signals_by_code()
    found, rows, last_interval = Observations(file.header), _Rows(), None
    for epoch in file:
        if found.file_start is None:
            found.header, found.file_start = file.header, epoch.time
            found.signals = signals or _first_band(file.header)
        elif epoch.time - found.file_start <= found.file_end_s:
            found.epochs_out_of_order += 1
            continue
        found.file_end_s = epoch.time - found.file_start
        into_part_s = found.file_end_s + _TAG_SLACK_S - skip_s
        if into_part_s >= duration_s:
            break
        if into_part_s >= 0:
            interval = into_part_s // interval_s if interval_s else into_part_s
            rows.add(epoch, _measurements(file, epoch, known, found), keep=interval != last_interval)
            last_interval = interval
    found.is_cut = file.is_cut
    if found.file_start and rows.times:
        found.skipped_s = rows.times[0] - found.file_start
        rows.tabulate(found)
    return found


def _signals_by_code() -> dict[tuple[str, str], Signal]:
    """By a system's letter and a RINEX code, such as 1C."""
    return {
        (satellite.system, code): signal
        for signal in SIGNALS.values()
        for satellite in signal.satellites
        for code in signal.rinex_codes
    }


def _first_band(header: Header) -> list[Signal]:
    known = _signals_by_code().items()
    types = {(key[:1], name) for key, names in header.types.items() for name in names}
    listed = {signal for (system, code), signal in known if {(system, f"C{code}"), ("", f"C{code}")} & types}
    by_band = ([s for s in SIGNALS.values() if s in listed and band.holds(s)] for band in BANDS.values())
    return next(filter(None, by_band), [])


@dataclass(frozen=True, slots=True)
class _Measurement:
    code: str  # RINEX's band and attribute. A signal may be logged by its data, its pilot or both.
    pseudorange_m: float
    phase_cycles: float
    doppler_hz: float
    cn0_dbhz: float
    loss_of_lock: int


def _measurements(
    file: ObservationFile, epoch: Epoch, known: dict[tuple[str, str], Signal], found: Observations
) -> dict[_Key, _Measurement]:
    """One for each chosen signal that has a pseudorange, from the first of its codes in the header."""
    measurements: dict[_Key, _Measurement] = {}
    for sat, record in epoch.records.items():
        values = file.observations(sat, record)
        for code in (name[1:] for name in values if name[0] == "C"):
            if (signal := known.get((sat[0], code))) is None:
                found.unsupported[f"{sat[0]} {code}"] += 1
            elif signal not in found.signals:
                found.not_chosen[signal.name] += 1
            elif (sat, signal) not in measurements:
                pseudorange, phase, doppler, cn0 = (values.get(kind + code, _MISSING) for kind in "CLDS")
                digit = phase.strength or pseudorange.strength or math.nan
                measurements[sat, signal] = _Measurement(
                    code,
                    pseudorange.value,
                    phase.value - signal.rinex_phase_shift_cycles,
                    doppler.value,
                    cn0.value
                    if 0 < cn0.value <= _STRONGEST_DBHZ
                    else 6 * digit + 3,  # the middle of the digit's 6 dB
                    phase.loss_of_lock,
                )
    return measurements


class _Rows:
    """Gathers the rows compactly, and carries a loss of lock over to the next epoch that is kept."""

    def __init__(self) -> None:
        self.times: list[GpsTime] = []
        self._values = array("d")
        self._channels: dict[_Key, int] = {}
        self._locked: dict[_Key, str] = {}  # the code of each carrier held since the last epoch kept
        self._restarts: list[int] = []

    def add(self, epoch: Epoch, measurements: dict[_Key, _Measurement], keep: bool) -> None:
        with_phase = {key: one.code for key, one in measurements.items() if math.isfinite(one.phase_cycles)}
        self._locked = {
            key: code
            for key, code in with_phase.items()
            if self._locked.get(key) == code
            and not (measurements[key].loss_of_lock & _SLIP or epoch.after_power_failure)
        }
        if not (keep and measurements):
            return
        if self.times and with_phase and not self._locked:
            self._restarts.append(len(self.times))
        for key, one in measurements.items():
            lli = one.loss_of_lock & _HALF_CYCLE | _SLIP * (key in with_phase and key not in self._locked)
            channel = self._channels.setdefault(key, len(self._channels))
            self._values.extend(
                (
                    len(self.times),
                    channel,
                    one.pseudorange_m,
                    one.phase_cycles,
                    one.doppler_hz,
                    one.cn0_dbhz,
                    lli,
                )
            )
        self.times.append(epoch.time)
        self._locked = with_phase

    def tabulate(self, found: Observations) -> None:
        columns = dict(zip(_ROW, np.reshape(self._values, (-1, len(_ROW))).T.copy(), strict=True))
        epoch, channel, lli = (columns.pop(name).astype(np.int64) for name in ("epoch", "channel", "lli"))
        sats, signals = zip(*self._channels, strict=True)
        wavelength_m = np.array([signal.wavelength_m for signal in signals])[channel]
        time_s = np.array([time - self.times[0] for time in self.times])

        # Take the clock's jumps out of tags, codes and phases, so that the clock runs on as a radio's does.
        code_s = columns["pseudorange_m"] / SPEED_OF_LIGHT_M_S
        phase_s = columns["carrier_phase_cycles"] * wavelength_m / SPEED_OF_LIGHT_M_S
        code_steps_s = _common_steps(code_s, epoch, channel)
        drift = np.median(rates) if len(rates := _finite(code_steps_s[1:] / np.diff(time_s))) else 0.0
        code_jumps_s = _whole_jumps(code_steps_s - drift * np.diff(time_s, prepend=0))
        phase_jumps_s = code_jumps_s + _whole_jumps(_common_steps(phase_s - code_s, epoch, channel))
        columns["pseudorange_m"] -= SPEED_OF_LIGHT_M_S * np.cumsum(code_jumps_s)[epoch]
        columns["carrier_phase_cycles"] -= SPEED_OF_LIGHT_M_S * np.cumsum(phase_jumps_s)[epoch] / wavelength_m
        time_s = (time_s - np.cumsum(code_jumps_s)).round(9)

        weeks, tow_s = np.divmod(self.times[0].tow_s + time_s[epoch], WEEK_S)
        noise = 10 ** ((_REFERENCE_DBHZ - np.nan_to_num(columns["cn0_dbhz"], nan=_ASSUMED_DBHZ)) / 20)
        found.clock_jumps = int(np.count_nonzero(np.abs(code_jumps_s) + np.abs(phase_jumps_s)))
        found.restarts_s = ((time_s[self._restarts] + time_s[np.array(self._restarts, int) - 1]) / 2).tolist()
        found.table = {
            "capture_s": time_s[epoch],
            "gps_week": self.times[0].week + weeks,
            "gps_tow_s": tow_s,
            "sat": np.array(sats)[channel],
            "signal": np.array([signal.name for signal in signals])[channel],
            **columns,
            **{name: sigma * noise for name, sigma in _REFERENCE_SIGMAS.items()},
            "lli": lli,
        }
        if_raw = math.nan if found.header.is_smoothed else 1.0
        for end in ("m", "sigma_m"):
            found.table[f"pseudorange_raw_{end}"] = if_raw * found.table[f"pseudorange_{end}"]


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]


def _common_steps(values: Floats, epoch: Ints, channel: Ints) -> Floats:
    """For each epoch, the median over the channels of the change since the epoch before; NaN if unknown."""
    order = np.lexsort((epoch, channel))
    steps = np.diff(values[order])
    known = (np.diff(channel[order]) == 0) & (np.diff(epoch[order]) == 1) & np.isfinite(steps)
    steps, step_epoch = steps[known], epoch[order][1:][known]
    epochs, counts = np.unique(step_epoch, return_counts=True)
    medians = np.full(epoch[-1] + 1, np.nan)
    medians[epochs] = steps[np.lexsort((steps, step_epoch))][np.cumsum(counts) - (counts + 1) // 2]
    return medians


def _whole_jumps(steps_s: Floats) -> Floats:
    """The steps that are whole clock jumps, rounded; zero for the others."""
    jumps = steps_s / _CLOCK_JUMP_S
    return np.where(np.abs(jumps - jumps.round()) < _JUMP_TOLERANCE, jumps.round(), 0.0) * _CLOCK_JUMP_S
