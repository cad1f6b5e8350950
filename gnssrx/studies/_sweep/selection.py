"""Which rows of a sweep make one curve, and the words for them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gnssrx.arrays import Array, Table, select_rows
from gnssrx.bounds.information import AIDINGS
from gnssrx.errors import UsageError
from gnssrx.smoothing.methods import METHODS
from gnssrx.studies._sweep.conditions import STAGES
from gnssrx.studies._sweep.receiver import is_only_compared
from gnssrx.studies._sweep.table import KEPT, RESULTS
from gnssrx.studies.charts import Axis

# Each condition's axis, and the words for one of its values.
_CONDITIONS = {
    "cn0_dbhz": ("C/N0", "dB-Hz", "{} dB-Hz"),
    "sample_rate_hz": ("Sample rate", "MS/s", "{} MS/s"),
    "phase_noise_rad2_s": ("Phase noise", "rad²/s", "{} rad²/s"),
    "bandwidth_hz": ("Bandwidth", "MHz", "{} MHz"),
    "samples_per_chip": ("Samples a chip", "", "{} samples a chip"),
    "bandwidth_share": ("Bandwidth over the sample rate", "", "{} of the rate"),
    "h0": ("h₀", "s", "h₀ {} s"),
    "jerk_rad2_s5": ("Jerk", "rad²/s⁵", "jerk {} rad²/s⁵"),
    "duration_s": ("Duration", "s", "{} s"),
    "satellites": ("Satellites", "", "satellites: {}"),
    "echo_m": ("Echo's extra path", "m", "echo at {} m"),
    "echo_db": ("Echo's power", "dB", "echo of {} dB"),
    "echo_phase_deg": ("Echo's phase", "degrees", "{}°"),
    "s4": ("S4", "", "S4 {}"),
    "decorrelation_s": ("Decorrelation time", "s", "τ₀ {} s"),
    "bits": ("Bits", "", "{}-bit"),
    "doppler_rate_hz_s": ("Doppler rate", "Hz/s", "{} Hz/s"),
    "ramp_start_s": ("The ramp's start", "s", "from {} s"),
    "h_minus1": ("h₋₁", "", "h₋₁ {}"),
    "h_minus2": ("h₋₂", "1/s", "h₋₂ {}/s"),
    "channel_value": ("The channel's value", "", "value {}"),
    "channel": ("Channel", "", ""),
    "background": ("Background", "", ""),
    "sweep": ("Sweep", "", ""),
}
_TIED = list(_CONDITIONS)[:7]  # `_free_settings` picks among these, since some follow from others
_IN_MEGAHERTZ = ("sample_rate_hz", "bandwidth_hz")
_OFF = {"echo_m": "no echo", "echo_db": "no echo", "background": "white noise", "bits": "unquantised"}
ROW_NAMES = ("tracker", "stage", "aiding", "quantity")
QUANTITY_WORDS = {"phase_rad": ("Phase", "rad"), "doppler_hz": ("Doppler", "Hz"), "delay_m": ("Delay", "m")}
_APART = 1.1  # times the HCRB; any nearer, the two lines are one


def keys(column: Iterable[Any]) -> list[str]:
    """The cells as sweep.csv has them, so that NaN equals NaN, and a table equals its file."""
    return [f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in np.asarray(column).tolist()]


def groups(table: Table, names: Sequence[str]) -> list[Table]:
    """The rows that agree in those columns, in the order of their first."""
    places: dict[tuple[Any, ...], list[int]] = {}
    for place, *key in zip(range(len(table["bound"])), *(keys(table[name]) for name in names), strict=True):
        places.setdefault(tuple(key), []).append(place)
    return [select_rows(table, np.array(rows)) for rows in places.values()]


def words(name: str, value: Any) -> str:
    if name == "aiding":
        return "pilot" if value == "pilot" else str(value).upper()
    if str(value) in ("", "nan") or (name == "bits" and not value):
        return _OFF.get(name, f"no {name}")
    if isinstance(value, str):
        return str(value)
    number = f"{in_unit(name, value):.4g}"
    return _CONDITIONS[name][2].format(number) if name in _CONDITIONS else f"{name} {number}"


def in_unit(name: str, values: Any) -> Any:
    return values / 1e6 if name in _IN_MEGAHERTZ else values


def check_columns(table: Table, x: str | None, by: str | None) -> None:
    known = sorted(set(table) - {*RESULTS, *KEPT, "quantity"})
    for given in (x, by):
        if given is not None and given not in known:
            raise UsageError(f"A sweep cannot be drawn by {given!r}. Choose from {', '.join(known)}.")
    if x is not None and x == by:
        raise UsageError(f"{x!r} cannot be both the axis and the colour. Choose another for one of them.")


def settings(table: Table, x: str | None, by: str | None) -> list[str]:
    """The conditions that may tell two rows apart. A user's own column counts if nothing else does."""
    others = [name for name in _CONDITIONS if name not in _TIED and len(set(keys(table[name]))) > 1]
    names = ["signal", *_free_settings(table, (x, by)), *others]
    for own in (name for name in table if name not in (*_CONDITIONS, *RESULTS, *KEPT, *ROW_NAMES, *names)):
        told = [*ROW_NAMES, *names, *filter(None, (x, by))]
        if own != "bound_model" and len(groups(table, [*told, own])) > len(groups(table, told)):
            names.append(own)
    return names


def _free_settings(table: Table, wanted: tuple[str | None, ...]) -> list[str]:
    """The rate and the samples a chip are one setting; so is a bandwidth that is a share of it; so is h0."""
    has_own_width = len(set(keys(table["bandwidth_share"]))) > 1
    has_rates = "sample_rate_hz" not in wanted and value_count(table, "sample_rate_hz") > 1
    is_oversampled = (has_own_width and has_rates) or "samples_per_chip" in wanted
    rate = "samples_per_chip" if is_oversampled else "sample_rate_hz"
    width = ["bandwidth_share" if "bandwidth_share" in wanted else "bandwidth_hz"] if has_own_width else []
    if "bandwidth_hz" in wanted and not has_own_width:
        rate = "bandwidth_hz"
    is_h0 = np.isfinite(table["h0"]).all() and "phase_noise_rad2_s" not in wanted
    return ["cn0_dbhz", rate, "h0" if is_h0 else "phase_noise_rad2_s", *width]


def value_count(table: Table, name: str) -> int:
    """For a rate, the most for any one signal, since each may have its own."""
    is_rate = name in (*_IN_MEGAHERTZ, "samples_per_chip")
    parts = [table["signal"] == signal for signal in set(table["signal"])] if is_rate else [slice(None)]
    return max(len(set(keys(table[name][part]))) for part in parts)


def along_axis(table: Table, x: str | None, by: str | None) -> tuple[Table, Axis]:
    """The rows that have a place on the axis, with that as the column "x". By default the longest list."""
    numbers = [name for name in settings(table, x, by) if name != by and table[name].dtype.kind == "f"]
    x = x or max(numbers, key=lambda name: value_count(table, name))
    axis = Axis(x, *_CONDITIONS.get(x, (x.replace("_", " ").capitalize(), ""))[:2])
    if table[x].dtype.kind == "U" or (x == "bits" and not table[x].all()):  # no quantisation comes last
        cells = sorted(table[x], key=lambda bits: bits or math.inf) if x == "bits" else table[x]
        names = tuple(dict.fromkeys(words(x, cell) for cell in cells))
        along: Array = np.array([names.index(words(x, cell)) for cell in table[x]], float)
        return table | {"x": along}, replace(axis, names=names)
    table = select_rows(table | {"x": in_unit(x, table[x])}, np.isfinite(table[x]))
    if not len(along := table["x"]):
        raise UsageError(f"The sweep has no values of {x}. Choose another column for the axis.")
    is_wide = x != "echo_m" and along.min() >= 0 and along.max() > 10 * along[along > 0].min(initial=math.inf)
    return table, replace(axis, log=bool(is_wide))


def like_for_like(table: Table) -> Table:
    """Of the EKF's aidings, those that the other trackers have; without others, those of `gnssrx run`."""
    is_ekf = np.isin(table["tracker"], ("ekf", ""))  # the rows of `hcrb` have every aiding too
    variants, chosen = zip(table["stage"], table["aiding"], strict=True), ~is_ekf
    is_as_run = np.array([not is_only_compared("ekf", *variant) for variant in variants])
    for in_stage in (table["stage"] == stage for stage in STAGES):
        rivals = (np.isin(table["aiding"], table["aiding"][~is_ekf & among]) for among in (in_stage, True))
        choices = (is_ekf & in_stage & choice for choice in (*rivals, is_as_run, True))
        chosen |= next((choice for choice in choices if choice.any()), False)
    return select_rows(table, chosen)


def in_order(table: Table) -> Table:
    """From the least aiding to the most."""
    return select_rows(
        table, np.argsort([AIDINGS.index(aiding) for aiding in table["aiding"]], kind="stable")
    )


def looks_ahead(tracker: str, stage: str) -> bool:
    """A shipped forward estimate takes its tuning, and its correlation peak, from the whole trial."""
    return stage == "forward" and tracker in METHODS


def bound_note(rows: Table) -> str:
    """For the legend: which bound those rows have, unless it is the plain one."""
    notes = dict.fromkeys(n for model in rows["bound_model"] for n in model.split("; ") if n != "white noise")
    return f" ({'; '.join(notes)})" if notes else ""


def higher_bounds(rows: Table) -> dict[str, Array]:
    """By their names, the other bounds that leave the HCRB somewhere."""
    others = {"Ziv-Zakai": rows["ziv_zakai"], "HCRB with the echo unknown": rows["bound_rays"]}
    return {name: bound for name, bound in others.items() if (bound > _APART * rows["bound"]).any()}


def drawn_values(rows: Table, y: str) -> tuple[Array, ...]:
    """A column or "ratio": its values, the two ends of their interval, and the bound. NaN for none."""
    if y in ("rmse", "ratio"):
        scale = rows["bound"] if y == "ratio" else 1
        return tuple(rows[name] / scale for name in ("rmse", "rmse_low", "rmse_high", "bound"))
    nothing = np.full(len(rows[y]), math.nan)
    return rows[y], nothing, nothing, nothing


def y_axis(y: str, quantity: str) -> Axis:
    label, unit = QUANTITY_WORDS[quantity]
    counts = {"slips": "Cycle slips", "lost": "Lost trials", "side_peak": "Trials on a side peak"}
    counts["s4_measured"] = "Measured S4"
    axes = {
        "rmse": Axis(y, f"{label} RMSE", unit, log=True),
        "ratio": Axis(y, f"{label} RMSE / bound", ""),
        "bias": Axis(y, f"{label} bias", unit),
    } | {name: Axis(name, text, "") for name, text in counts.items()}
    if y not in axes:
        raise UsageError(f"A sweep has no {y!r} to draw. Choose from {', '.join(axes)}.")
    return axes[y]
