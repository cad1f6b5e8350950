"""From the receiver's statuses to the scenes and details that a view shows."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gnssrx.arrays import Table
from gnssrx.plots.history import History, read_history
from gnssrx.plots.live.scene import ChannelName, Detail, Reading, Scene
from gnssrx.receiver.status import LAGS_CHIPS, ChannelStatus, Status
from gnssrx.results.folder import Results
from gnssrx.signals import SIGNALS

_KEPT_FIXES = 600
_LAST_SYMBOLS = 200
_LOST = Reading(math.nan, math.nan)
_SPAN_S, _SPAN_STEP_S = 30.0, 10.0


def advanced(scene: Scene, status: Status) -> Scene:
    readings = dict.fromkeys(scene.readings, _LOST)
    readings |= {(c.sat, c.signal): Reading(c.cn0_dbhz, c.doppler_hz) for c in status.channels}
    positions = scene.positions
    if len(status.positions["capture_s"]):
        positions = {
            name: np.append(positions.get(name, column[:0]), column)[-_KEPT_FIXES:]
            for name, column in status.positions.items()
        }
    return replace(
        scene,
        capture_s=status.capture_s,
        duration_s=status.duration_s,
        readings=dict(sorted(readings.items())),
        sky_deg=_sky_deg(status.observables) or scene.sky_deg,
        positions=positions,
    )


def concluded(scene: Scene, results: Results) -> Scene:
    """With the final results in place of the running ones."""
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

    def refresh(
        self, channels: Sequence[ChannelStatus], chosen: ChannelName | None
    ) -> dict[ChannelName, Detail]:
        """The chosen channel, any that is new, and one other in turn."""
        locked = {(channel.sat, channel.signal): channel for channel in channels}
        stalest = next((name for name in self._latest if name in locked), None)
        due = [name for name in locked if name in (chosen, stalest) or name not in self._latest]
        for name in due:
            self._latest.pop(name, None)
            self._latest[name] = _detail(locked[name])
        return {name: self._latest[name] for name in due}

    def final(self, results: Results) -> dict[ChannelName, Detail]:
        """Of the whole run. The correlation needs samples, so it stays as it was last seen."""
        last_tracks = {(track.sat, track.signal): track for track in results.tracks}
        details = {}
        for channel in results.summary["channels"]:
            name = channel["sat"], channel["signal"]
            rows, seen = last_tracks[name].record[-_LAST_SYMBOLS:], self._latest.get(name)
            unseen = np.full(len(LAGS_CHIPS), np.nan)
            measured, expected = (seen.correlation, seen.expected_correlation) if seen else (unseen, unseen)
            history, ratio = read_history(results, *name), channel["error_to_bound"] or math.nan
            details[name] = Detail(
                rows["pilot"], rows["data"], SIGNALS[name[1]].symbol_s, history.span_s[1],
                LAGS_CHIPS, measured, expected, history, ratio,
            )  # fmt: skip
        return details


def _detail(channel: ChannelStatus) -> Detail:
    seen = channel.close_up()
    # The time axis moves in steps, so that its frame is seldom drawn again.
    end_s = _SPAN_STEP_S * math.ceil(seen.carrier["capture_s"].max(initial=1.0) / _SPAN_STEP_S)
    history = History(channel.sat, (max(end_s - _SPAN_S, 0.0), end_s), seen.carrier, seen.delay)
    return Detail(
        seen.pilot, seen.data, SIGNALS[channel.signal].symbol_s, seen.end_s,
        LAGS_CHIPS, seen.correlation, seen.expected_correlation, history, seen.error_to_bound,
    )  # fmt: skip
