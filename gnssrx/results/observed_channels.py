"""The channels of a summary, as far as the observables alone describe them."""

from typing import Any

import numpy as np

from gnssrx.arrays import Floats, Table


def observed_channels(table: Table, interval_s: float) -> list[dict[str, Any]]:
    names = sorted(set(zip(table["sat"].tolist(), table["signal"].tolist(), strict=True)))
    times_s = np.unique(table["capture_s"])
    return [_channel(table, sat, signal, times_s, interval_s) for sat, signal in names]


def _channel(table: Table, sat: str, signal: str, times_s: Floats, interval_s: float) -> dict[str, Any]:
    own = (table["sat"] == sat) & (table["signal"] == signal)

    def mean(name: str, power: int = 1) -> float | None:
        known = table[name][own & np.isfinite(table[name])]
        return round(float(np.mean(known**power) ** (1 / power)), 4) if len(known) else None

    epochs = np.searchsorted(times_s, table["capture_s"][own])
    runs = np.split(times_s[epochs], np.flatnonzero(np.diff(epochs) > 1) + 1)
    return {
        "sat": sat,
        "signal": signal,
        "locked_s": round(len(epochs) * interval_s, 3),
        "cn0_dbhz": mean("cn0_dbhz"),
        "doppler_hz": mean("doppler_hz"),
        "frames": 0,
        "pseudorange_bound_m": mean("pseudorange_bound_m", 2),
        "error_to_bound": None,
        "phase_sigma_rad": mean("phase_sigma_rad", 2),
        "multipath": False,
        "events": [
            {"capture_s": round(float(time_s), 3), "event": event, "cause": None}
            for run in runs
            for time_s, event in ((run[0], "locked"), (run[-1] + interval_s, "ended"))
        ],
    }
