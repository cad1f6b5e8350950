"""From the receiver's statuses to the scenes and details that a view shows."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gnssrx.arrays import Table
from gnssrx.plots import stretches
from gnssrx.plots.history import ChannelHistory, read_history, rows_of_channel
from gnssrx.plots.live.scene import ChannelName, Detail, Input, Reading, Scene
from gnssrx.receiver.live import LAGS_CHIPS, ChannelStatus, CloseUp, Status
from gnssrx.receiver.monitor import Condition
from gnssrx.results.folder import Results
from gnssrx.signals import signal_named

_KEPT_FIXES = 600
_JOINED_BINS = 4  # a few milliseconds give a rough spectrum
_LAST_SYMBOLS = 200
_LOST = Reading(math.nan, math.nan)
_SPAN_S, _SPAN_STEP_S = 30.0, 10.0
_RESIDUAL_COLUMNS = ("capture_s", "sat", "signal", *stretches.LEFT_OUT_COLUMNS)


def _appended(table: Table, rows: Table) -> Table:
    return {name: np.append(table.get(name, column[:0]), column) for name, column in rows.items()}


def advanced(scene: Scene, status: Status) -> Scene:
    readings = dict.fromkeys(scene.readings, _LOST)
    readings |= {
        (c.sat, c.signal): Reading(c.cn0_dbhz, c.doppler_hz, signal_named(c.signal).has_pilot)
        for c in status.channels
    }
    positions = scene.positions
    if len(status.positions["capture_s"]):
        # The view shows no text, and a column of it would be most of what is sent.
        numbers = {name: column for name, column in status.positions.items() if column.dtype.kind != "U"}
        positions = {name: column[-_KEPT_FIXES:] for name, column in _appended(positions, numbers).items()}
    return replace(
        scene,
        capture_s=status.capture_s,
        duration_s=status.duration_s,
        readings=dict(sorted(readings.items())),
        sky_deg=_sky_deg(status.observables) or scene.sky_deg,
        positions=positions,
        utc=_last_utc(status.positions) or scene.utc,
    )


def with_condition(scene: Scene, condition: Condition) -> Scene:
    check, levels = condition.check, condition.check.levels
    frequency_hz, density = (
        values[: len(values) // _JOINED_BINS * _JOINED_BINS].reshape(-1, _JOINED_BINS).mean(axis=1)
        for values in (check.frequency_hz, 10 ** (check.density_db / 10))
    )
    seen = Input(
        condition.capture_s,
        frequency_hz,
        10 * np.log10(density),
        levels.standard_deviation,
        levels.rail_share,
    )
    capture_s = max(scene.capture_s, condition.capture_s)
    return replace(scene, capture_s=capture_s, lag_s=condition.lag_s, input=seen, warnings=condition.notices)


def _last_utc(positions: Table) -> str:
    return "".join(str(text)[:19].replace("T", " ") for text in positions["utc"][-1:])


def concluded(scene: Scene, results: Results) -> Scene:
    """The scene with the final results in place of the running ones."""
    summary = results.summary
    reasons = (w["message"] for w in summary["warnings"] if w["code"] in ("no_satellite", "no_fix"))
    return replace(
        scene,
        capture_s=summary["capture"]["duration_s"] or scene.capture_s,
        readings={
            (c["sat"], c["signal"]): Reading(c["cn0_dbhz"] or math.nan, math.nan) for c in summary["channels"]
        },
        sky_deg=_sky_deg(results.observables),
        positions=results.positions,
        remark=next(reasons, ""),
        utc=_last_utc(results.positions),
    )


def _sky_deg(observables: Table) -> dict[str, tuple[float, float]]:
    if "azimuth_deg" not in observables:
        return {}
    placed = np.isfinite(observables["azimuth_deg"])
    columns = (observables[name][placed].tolist() for name in ("sat", "azimuth_deg", "elevation_deg"))
    return {sat: (azimuth, elevation) for sat, azimuth, elevation in zip(*columns, strict=True)}


class Details:
    """Looks closely at few channels at a time, since that takes the receiver's time."""

    def __init__(self) -> None:
        self._latest: dict[ChannelName, Detail] = {}  # the stalest first
        self._residuals: Table = {}  # the observables that the plots still reach back to

    def refresh(
        self, channels: Sequence[ChannelStatus], chosen: ChannelName | None, observables: Table | None = None
    ) -> dict[ChannelName, Detail]:
        """The chosen channel, any that is new, and one other in turn. `observables` are the new epochs."""
        if observables and all(name in observables for name in _RESIDUAL_COLUMNS) and len(observables["sat"]):
            table = _appended(self._residuals, {name: observables[name] for name in _RESIDUAL_COLUMNS})
            recent = table["capture_s"] > table["capture_s"][-1] - _SPAN_S
            self._residuals = {name: column[recent] for name, column in table.items()}
        locked = {(channel.sat, channel.signal): channel for channel in channels}
        stalest = next((name for name in self._latest if name in locked), None)
        due = [name for name in locked if name in (chosen, stalest) or name not in self._latest]
        for name in due:
            self._latest[name] = self._detail(locked[name], self._latest.pop(name, None))
        return {name: self._latest[name] for name in due}

    def _detail(self, channel: ChannelStatus, before: Detail | None) -> Detail:
        seen = channel.close_up()
        # Estimates come ten times less often than prompts.
        if before and np.array_equal(
            before.history.carrier["capture_s"][-1:], seen.carrier["capture_s"][-1:]
        ):
            history = before.history
        else:
            history = self._history(channel, seen)
        return Detail(
            seen.pilot, seen.data, signal_named(channel.signal).symbol_s, seen.end_s,
            LAGS_CHIPS, seen.correlation, seen.expected_correlation, history, seen.error_to_bound,
        )  # fmt: skip

    def _history(self, channel: ChannelStatus, seen: CloseUp) -> ChannelHistory:
        # The time axis moves in steps, so that its frame is seldom drawn again.
        end_s = _SPAN_STEP_S * math.ceil(seen.carrier["capture_s"].max(initial=1.0) / _SPAN_STEP_S)
        own = rows_of_channel(self._residuals, channel.sat, channel.signal) if self._residuals else slice(0)
        residuals = {name: column[own] for name, column in self._residuals.items()}
        return ChannelHistory(
            channel.sat,
            (max(end_s - _SPAN_S, 0.0), end_s),
            seen.carrier,
            seen.delay,
            stretches.range_errors(residuals, _SPAN_STEP_S),
            stretches.phase_errors([seen.delay], _SPAN_STEP_S),
        )

    def final(self, results: Results) -> dict[ChannelName, Detail]:
        """The details of the whole run. The correlation needs samples, so it stays as it was last seen."""
        last_tracks = {(track.sat, track.signal): track for track in results.tracks}
        details = {}
        for channel in results.summary["channels"]:
            name = channel["sat"], channel["signal"]
            rows, seen = last_tracks[name].record[-_LAST_SYMBOLS:], self._latest.get(name)
            unseen = np.full(len(LAGS_CHIPS), np.nan)
            measured, expected = (seen.correlation, seen.expected_correlation) if seen else (unseen, unseen)
            history, ratio = read_history(results, *name), channel["error_to_bound"] or math.nan
            details[name] = Detail(
                rows["pilot"], rows["data"], signal_named(name[1]).symbol_s, history.span_s[1],
                LAGS_CHIPS, measured, expected, history, ratio,
            )  # fmt: skip
        return details
