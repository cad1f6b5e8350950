"""Finished results, set against where the antenna really was."""

from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from gnssrx.arrays import Floats, rms
from gnssrx.errors import Notice, UsageError
from gnssrx.gps_time import WEEK_S
from gnssrx.positioning.options import PositioningOptions
from gnssrx.positioning.reference import Reference, read_reference
from gnssrx.positioning.solution import axes_of_fixes
from gnssrx.positioning.true_errors import position_errors_m, range_errors_m
from gnssrx.results.folder import Results

_ERROR_COLUMNS = ("true_east_error_m", "true_north_error_m", "true_up_error_m")
_STORED_M = 1e-3  # position.csv rounds to a tenth of this
_ELSEWHERE_M = 1000.0
_WARNING = "reference"


def with_reference(results: Results, reference: Reference | None) -> Results:
    """The results with their true errors, as further columns and keys. No estimate changes."""
    if reference is None:
        return results
    observables, positions, summary = results.observables, results.positions, results.summary
    settings = summary.get("settings", {})
    # Folders from before the choice of troposphere were all solved with the flat one.
    keywords: dict[str, Any] = (
        {"tropo": "flat"}
        | PositioningOptions.stored_keywords(settings)
        | {"iono": settings.get("ionosphere")}
    )
    range_m = range_errors_m(observables, results.navigation, PositioningOptions.of(**keywords), reference)
    error_m = position_errors_m(positions, reference)
    known_m = error_m[np.isfinite(error_m).all(axis=1)]
    horizontal_m = np.hypot(known_m[:, 0], known_m[:, 1])
    figures = {
        "source": reference.source,
        "fixes": len(known_m),
        "rms_3d_m": _rms(np.linalg.norm(known_m, axis=1)),
        "rms_horizontal_m": _rms(horizontal_m),
        "p95_horizontal_m": round(float(np.percentile(horizontal_m, 95)), 4) if len(known_m) else None,
    }

    def with_true_error(channel: dict[str, Any]) -> dict[str, Any]:
        own = (observables["sat"] == channel["sat"]) & (observables["signal"] == channel["signal"])
        return channel | {"true_error_m": _rms(range_m[own])}

    warnings = [warning for warning in summary.get("warnings", []) if warning["code"] != _WARNING]
    caveats = (Notice(_WARNING, text) for text in reference.caveats)
    notices = dict.fromkeys((*_notices(len(error_m), known_m), *caveats))
    additions = {
        "reference": figures,
        "channels": [with_true_error(channel) for channel in summary.get("channels", [])],
        "warnings": warnings + [asdict(notice) for notice in notices],
    }
    return replace(
        results,
        summary=summary | additions,
        observables=observables | {"true_pseudorange_error_m": range_m},
        positions=positions | dict(zip(_ERROR_COLUMNS, error_m.T, strict=True)),
    )


def stored_reference(results: Results) -> Reference | None:
    """The reference that the results were compared with.

    Its file is read again if that still gives the stored errors. Otherwise it is each fix less its error.
    """
    positions, figures = results.positions, results.summary.get("reference")
    if not figures or not set(_ERROR_COLUMNS) <= positions.keys():
        return None
    source, error_m = str(figures["source"]), np.column_stack([positions[name] for name in _ERROR_COLUMNS])
    with suppress(UsageError):
        again = read_reference(source)
        if np.allclose(position_errors_m(positions, again), error_m, rtol=0, atol=_STORED_M, equal_nan=True):
            return again
    if not (known := np.isfinite(error_m).all(axis=1)).any():
        return None
    fix_m = np.column_stack([positions[f"{axis}_m"] for axis in "xyz"])
    true_m = fix_m - (error_m[:, None] @ axes_of_fixes(positions))[:, 0]
    week, tow_s = positions["gps_week"][known], positions["gps_tow_s"][known]
    since_s, rows = np.unique((week - week[0]) * WEEK_S + tow_s - tow_s[0], return_index=True)
    caveats = tuple(one["message"] for one in results.summary["warnings"] if one["code"] == _WARNING)
    return Reference(source, true_m[known][rows], since_s, float(tow_s[0]), float(week[0]), caveats=caveats)


def _rms(values_m: Floats) -> float | None:
    return round(rms_m, 4) if np.isfinite(rms_m := rms(values_m)) else None


def _notices(fix_count: int, known_m: Floats) -> list[Notice]:
    if fix_count and not len(known_m):
        return [
            Notice(_WARNING, "The reference has no place for the times of the fixes. Check its day and hour.")
        ]
    if fix_count and (nearest_m := np.linalg.norm(known_m, axis=1).min()) > _ELSEWHERE_M:
        message = (
            f"Every fix is at least {nearest_m / 1000:.1f} km from the reference. Check that it gives "
            "latitude before longitude, with their signs."
        )
        return [Notice(_WARNING, message)]
    return []
