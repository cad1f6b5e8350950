"""What the report says in words of the recording's time and place."""

import math

from gnssrx.gps_time import GpsTime
from gnssrx.plots.true_errors import position_errors_m
from gnssrx.results.folder import Results
from gnssrx.results.verdict import known
from gnssrx.results.words import Fix, last_fix, length_text, place_text

_MAP_ZOOM = 18


def start_time(results: Results) -> tuple[str, str] | None:
    """The UTC of the first sample, and where it comes from. A recorder's clock may be years off."""
    summary, positions = results.summary, results.positions
    is_hinted = any(warning["code"] == "time_from_hint" for warning in summary["warnings"])
    source = "from a hint that could not be checked" if is_hinted else "from the satellites"
    if utc := summary.get("first_sample_utc"):
        sigma_s = known(summary, "first_sample_sigma_s")
        if is_hinted or not sigma_s < 1:
            return _spaced(utc[:19]), source
        sigma = f"{1e6 * sigma_s:.2g} µs" if sigma_s < 1e-4 else f"{1e3 * sigma_s:.3g} ms"
        return _spaced(utc.rstrip("Z")), f"{source}, ± {sigma}"
    if len(positions["capture_s"]) and math.isfinite(positions["gps_week"][0] + positions["gps_tow_s"][0]):
        fix_s = float(positions["capture_s"][0])
        start = GpsTime(int(positions["gps_week"][0]), float(positions["gps_tow_s"][0])) + (1e-3 - fix_s)
        if any(gap["capture_s"] < fix_s for gap in summary["gaps"]):
            source += "; earlier by what was lost in gaps"
        return f"{start.utc_reading(results.navigation.leap_seconds):%Y-%m-%d %H:%M:%S}", source
    if utc := summary["capture"]["start_utc"]:
        return _spaced(utc[:19]), "by the recorder's clock"
    return None


def _spaced(iso: str) -> str:
    return iso.replace("T", " ")


def reported_fix(results: Results) -> Fix | None:
    """The one place of an antenna that never moved, or else the last fix."""
    positions = results.positions
    return results.summary.get("mean_position") or (
        last_fix(positions) if len(positions["capture_s"]) else None
    )


def map_address(fix: Fix) -> str:
    """A link to the fix on OpenStreetMap. Nothing is fetched unless the reader follows it."""
    latitude, longitude = (f"{fix[name]:.7f}" for name in ("latitude_deg", "longitude_deg"))
    return f"https://www.openstreetmap.org/?mlat={latitude}&mlon={longitude}#map={_MAP_ZOOM}/{latitude}/{longitude}"


def position_facts(results: Results, fix: Fix) -> dict[str, str]:
    """The facts about the position, by their names on the page."""
    summary = results.summary
    facts = {"Mean position" if summary.get("mean_position") else "Last fix": place_text(fix)}
    if math.isfinite(sea_m := known(fix, "height_above_sea_m")):
        facts["Height above the sea"] = f"{sea_m:.1f} m"
    for kind in ("bound", "sigma"):
        sizes_m = [known(fix, f"{kind}_{axis}_m") for axis in ("east", "north", "up")]
        if math.isfinite(sum(sizes_m)):
            facts[f"{kind.capitalize()} east, north, up"] = ", ".join(map(length_text, sizes_m))
    if math.isfinite((errors_m := position_errors_m(results)).sum()):
        facts["True RMS error east, north, up"] = ", ".join(map(length_text, errors_m))
    delays_m = {name: m for name, m in summary.get("signal_delays_m", {}).items() if m is not None}
    if len(delays_m) > 1:
        first, *others = delays_m
        facts[f"Delays in the radio, against {first}"] = ", ".join(
            f"{name} {delays_m[name]:+z.2f}\N{NO-BREAK SPACE}m" for name in others
        )
    if reference := summary.get("reference"):
        facts["Reference"] = str(reference.get("source", ""))
    return facts
