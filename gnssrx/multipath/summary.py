"""What summary.json says of echoes and of the front end's filter."""

import math
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from gnssrx.errors import Notice
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.multipath.front_end import SharedModel
from gnssrx.multipath.stretches import LEAST_SATELLITES, NOTABLE_ECHO_M, Stretch, satellite_count
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.tracking.record import Track

_MARKED_ECHO_DB = -20.0  # a tenth of the amplitude, which moves a range by metres
_MARKED_FITTED_M = 2.0  # Prior: scatter alone moves a range by less
_OPEN_SKY_M = 1.2  # the error budget's multipath at 15° of elevation
_FILTER_POINTS = 129  # enough to draw the filter
NO_PULSE = Notice(
    "no_pulse",
    f"No rays were fitted. It takes the smoothed tracks of {LEAST_SATELLITES} steady satellites to tell an "
    "echo from the radio's filter.",
)


def describe_front_end(
    model: SharedModel, signal_delays_m: Mapping[str, float], stretches: Sequence[Stretch]
) -> dict[str, Any]:
    front_end, passband = model.front_end, model.front_end.passband
    frequency_hz = np.linspace(-1, 1, _FILTER_POINTS) * passband.edge_hz
    response = front_end.response(frequency_hz)
    # Nothing shows a gain, a phase or a delay that all frequencies share. The middle of the band sets them.
    middle, phase_rad = np.abs(frequency_hz) <= passband.edge_hz / 2, np.unwrap(np.angle(response))
    phase_rad -= np.polyval(np.polyfit(frequency_hz[middle], phase_rad[middle], 1), frequency_hz)
    gains = np.abs(response), np.interp(np.abs(frequency_hz), passband.offset_hz, passband.signal_gain)
    gain_db, noise_gain_db = (20 * np.log10(np.maximum(gain / gain[middle].mean(), 1e-3)) for gain in gains)
    scatter_power = model.scatter.power * (1 - SURROUNDINGS.ground_share)
    return {
        "carrier_hz": stretches[0].estimate.track.signal.carrier_hz,
        "satellites": satellite_count(stretches),
        "signal_delays_m": {name: round(delay_m, 3) for name, delay_m in signal_delays_m.items()},
        "scatter_db": round(10 * math.log10(scatter_power), 1) if scatter_power else None,
        "scatter_delay_m": round(model.scatter.delay_m, 1) if scatter_power else None,
        "frequency_hz": frequency_hz.round().tolist(),
        "gain_db": gain_db.round(2).tolist(),
        "phase_deg": np.degrees(phase_rad).round(2).tolist(),
        "noise_gain_db": noise_gain_db.round(2).tolist(),
    }


def describe_channels(
    single: Mapping[Track, TrackEstimate], refined: Mapping[Track, TrackEstimate]
) -> dict[tuple[str, str], dict[str, Any]]:
    """Each channel's worst track, from its estimates with a single ray and with the echoes removed."""
    channels: dict[tuple[str, str], dict[str, Any]] = {}
    for track, estimate in single.items():
        key, described = (str(track.satellite), track.signal.name), _describe_track(estimate, refined[track])
        channels[key] = max(described, channels.get(key, described), key=itemgetter("multipath", "echo_m"))
    return channels


def _describe_track(single: TrackEstimate, refined: TrackEstimate) -> dict[str, Any]:
    rays, time_s = refined.rays, single.delay["capture_s"]
    is_fitted = np.zeros(len(time_s), bool)
    for direct in rays[rays["ray"] == 0]:
        is_fitted |= (time_s > direct["start_s"]) & (time_s <= direct["stop_s"])
    echoes = rays[rays["ray"] > 0]
    if len(echoes):
        echoes = echoes[echoes["start_s"] == echoes["start_s"][echoes["power_db"].argmax()]]

    echo_m = math.sqrt(single.delay_noise.echo_m2)
    is_marked = echo_m > NOTABLE_ECHO_M
    if is_fitted.mean() > 0.8:
        # Noise is independent from block to block, and so drops out of the product of neighbours.
        error_m = (single.delay["measured_m"] - refined.delay["smoothed_m"])[is_fitted].astype(np.float64)
        echo_m = math.sqrt(max(float(error_m[1:] @ error_m[:-1]) / len(error_m), 0))
        is_marked = echo_m > _MARKED_FITTED_M + 2 * float(refined.delay["smoothed_bound_m"].mean())
    return {
        "rays": int(refined.delay["rays"].max()),
        "echoes": [
            {name: round(float(echo[name]), 1) for name in ("delay_m", "power_db")} for echo in echoes
        ],
        "echo_m": float(f"{echo_m:.3g}"),
        "multipath": bool(is_marked or (echoes["power_db"] > _MARKED_ECHO_DB).any()),
    }


def echo_notices(channels: Mapping[tuple[str, str], dict[str, Any]]) -> tuple[Notice, ...]:
    """No warning where the code only wanders as it does under any open sky."""
    echoed = sorted({sat for (sat, _), channel in channels.items() if channel["multipath"]})
    was_fitted = any(channel["rays"] > 1 for channel in channels.values())
    remedy = "They were taken out where they could be told apart, and the" if was_fitted else "The"
    message = (
        f"Echoes move the code of {', '.join(echoed)}. {remedy} sigmas allow for what is left. "
        "Put the antenna on a ground plane, away from walls."
    )
    is_unusual = any(
        c["multipath"] and (c["rays"] > 1 or c["echo_m"] > _OPEN_SKY_M) for c in channels.values()
    )
    return (Notice("multipath", message),) if is_unusual else ()
