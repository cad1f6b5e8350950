"""The sweep's table as charts: each quantity against its bound, and all of them as ratios."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gnssrx.arrays import Bools, Table
from gnssrx.studies._sweep.receiver import SHIPPED
from gnssrx.studies.charts import Axis, Chart, Curve

_SWEPT = (
    Axis("cn0_dbhz", "C/N0", "dB-Hz"),
    Axis("sample_rate_hz", "Sample rate", "MS/s"),
    Axis("phase_noise_rad2_s", "Phase noise", "rad²/s"),
)
_QUANTITIES = {"phase_rad": ("Phase", "rad"), "doppler_hz": ("Doppler", "Hz"), "delay_m": ("Delay", "m")}
_AIDINGS = {"pilot": "pilot", "nda": "NDA", "ca": "CA", "da": "DA"}
_RATIO = Axis("ratio", "RMSE over the bound", "")


def sweep_charts(table: Table) -> Iterator[Chart]:
    """Along the setting with the most values, with a set of charts for each choice of the other two."""
    table = table | {"sample_rate_hz": table["sample_rate_hz"] / 1e6}
    x = max(_SWEPT, key=lambda axis: len(set(table[axis.column])))
    held = [axis for axis in _SWEPT if axis is not x]
    along = table[x.column]
    if along.max() > 10 * along.min() > 0:
        x = replace(x, log=True)
    choices = list(dict.fromkeys(zip(*(table[axis.column] for axis in held), strict=True)))
    for choice in choices:
        chosen = np.all(
            [table[axis.column] == value for axis, value in zip(held, choice, strict=True)], axis=0
        )
        suffix = "".join(f"-{value:g}" for value in choice) if len(choices) > 1 else ""
        setting = ", ".join(f"{value:g} {axis.unit}" for axis, value in zip(held, choice, strict=True))
        yield from _charts(_rows(table, chosen), x, suffix, setting)


def _charts(table: Table, x: Axis, suffix: str, setting: str) -> Iterator[Chart]:
    lost = f"up to {table['lost'].max()} lost" if table["lost"].any() else "none lost"
    caption = f"{setting}; {table['trials'][0]} trials a point, {lost}; 99% intervals"
    ratios: dict[str, list[Curve]] = {}
    for stage in ("forward", "smoothed"):
        for quantity, (label, _) in _QUANTITIES.items():
            rows = _rows(table, (table["stage"] == stage) & (table["quantity"] == quantity))
            ratios[f"{label}, {stage}"] = _curves(rows, x, as_ratio=True)
    yield Chart(f"ratio{suffix}", f"RMSE over the bound at {caption}", x, _RATIO, ratios)

    for quantity, (label, unit) in _QUANTITIES.items():
        panels = {
            stage.capitalize(): _curves(
                _rows(table, (table["stage"] == stage) & (table["quantity"] == quantity)), x, as_ratio=False
            )
            for stage in ("forward", "smoothed")
        }
        y = Axis("rmse", f"{label} RMSE", unit, log=True)
        yield Chart(f"{label.lower()}{suffix}", f"{label} at {caption}", x, y, panels)


def _curves(table: Table, x: Axis, as_ratio: bool) -> list[Curve]:
    """An aiding has one colour, and a tracker one marker."""
    curves = []
    trackers = list(dict.fromkeys(table["tracker"].tolist()))
    for aiding, label in _AIDINGS.items():
        for tracker in trackers:
            rows = _rows(table, (table["aiding"] == aiding) & (table["tracker"] == tracker))
            along, bound = rows[x.column], rows["bound"]
            if not len(along):
                continue
            y, low, high = (
                rows[name] / (bound if as_ratio else 1) for name in ("rmse", "rmse_low", "rmse_high")
            )
            if as_ratio:
                curves.append(Curve("bound", "bound", along, np.ones(len(along)), "bound", 1))
            else:
                curves.append(Curve(f"bound, {label}", "bound", along, bound, aiding))
            is_known = tracker in SHIPPED
            name, family = (f"{tracker}, {label}", aiding) if is_known else (tracker, tracker)
            curves.append(
                Curve(
                    name,
                    "simulated",
                    along,
                    y,
                    family,
                    list(SHIPPED).index(tracker) if is_known else 3,
                    low,
                    high,
                )
            )
    return curves


def _rows(table: Table, chosen: Bools) -> Table:
    return {name: column[chosen] for name, column in table.items()}
