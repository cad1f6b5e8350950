"""How the values of a capture fill their format, and what that says about the gain."""

import math
from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Array, Floats
from gnssrx.capture.conditioning.balance import to_complex
from gnssrx.capture.source import CaptureInfo, Source
from gnssrx.errors import Notice

_STRETCHES = 16
_STRETCH_SAMPLES = 1 << 14
_ROW_SAMPLES = 256
_HISTOGRAM_BINS = 64
_COARSE_LEVELS = 16  # up to four bits, a converter is meant to reach its outer levels
_CLIPPING_SHARE = 0.05
_IDLE_SHARE = 0.7
_UNEVEN_SHARE = 0.04  # of the power; far below what a wrong order gives, unless the noise is white
_DEAD_POWER = 0.01  # of one channel against the other


@dataclass(frozen=True, slots=True, kw_only=True)
class Levels:
    """Statistics of the values, in counts of the format, with unsigned bytes taken about 127.5.

    Silent stretches and missing values are left out of all but their own shares. Every field is plain,
    finite JSON.
    """

    standard_deviation: float  # of I and Q alike, each about its own mean
    mean: tuple[float, ...]  # of I and of Q, or of the real values
    rail_share: float  # at the format's limits, or piled up at a narrower converter's
    zero_share: float
    silent_share: float  # in stretches where the samples do not change at all
    missing_share: float  # NaN or infinite
    distinct_values: int
    effective_bits: float  # the entropy of a value; for floats, at the histogram's resolution
    histogram_values: tuple[float, ...]  # the values themselves if they are few, else the centres of bins
    histogram_shares: tuple[float, ...]


def spread_values(source: Source) -> Array:
    """A few stretches from all over a file or an array, end to end."""
    total = source.info.sample_count or 0
    # Starting at whole rows of the file keeps the values aligned, should their width be wrongly declared.
    first = -source.info.skipped_samples % _ROW_SAMPLES if total > 2 * _ROW_SAMPLES else 0
    if total <= (_STRETCHES + 1) * _STRETCH_SAMPLES:
        return source.read(first, total)
    step = (total - first - _STRETCH_SAMPLES) // (_STRETCHES - 1) // _ROW_SAMPLES * _ROW_SAMPLES
    return np.concatenate([source.read(first + k * step, _STRETCH_SAMPLES) for k in range(_STRETCHES)])


def levels_of(values: Array, info: CaptureInfo) -> Levels:
    """The levels of values as `Source.read` gives them. Of a long block, the last part is used."""
    values = values[-(_STRETCHES + 1) * _STRETCH_SAMPLES :]
    zero = 127.5 if values.dtype == np.uint8 else 0.0
    # With a row each for I and Q, numpy's sums are ten times as quick.
    rows = np.ascontiguousarray(values.T)
    is_present = np.isfinite(rows).all(axis=0)
    is_silent = _is_silent(rows) & is_present
    kept = is_present & ~is_silent
    live = rows if kept.all() else rows[:, kept if kept.any() else np.flatnonzero(is_present)[:1]]
    if not live.size:
        live, zero = np.zeros((len(rows), 1)), 0.0
    distinct, occurrences = _distinct(live)
    distinct, live = distinct - zero, live.astype(np.float64) - zero
    shares = occurrences / live.size
    centres, binned = _histogram(distinct, shares, is_integer=info.rails is not None)
    resolved = shares if info.rails else binned[binned > 0]
    rails = None if info.rails is None else (info.rails[0] - zero, info.rails[1] - zero)
    return Levels(
        standard_deviation=float(np.sqrt(live.var(axis=1).mean())),
        mean=tuple(live.mean(axis=1).tolist()),
        rail_share=_rail_share(distinct, shares, rails),
        zero_share=float(shares[distinct == 0].sum()),
        silent_share=float(is_silent.sum() / max(len(values), 1)),
        missing_share=float((~is_present).sum() / max(len(values), 1)),
        distinct_values=len(distinct),
        effective_bits=float(abs(resolved @ np.log2(resolved))),
        histogram_values=tuple(float(f"{centre:.6g}") for centre in centres),
        histogram_shares=tuple(round(share, 6) for share in binned.tolist()),
    )


def level_notices(levels: Levels, info: CaptureInfo) -> list[Notice]:
    """Advice on the gain. Samples of one to four bits get none for being what they are."""
    notices = []
    if levels.missing_share:
        message = (
            f"{100 * levels.missing_share:.2g}% of the samples are NaN or infinite, and count as missing."
        )
        notices.append(Notice("missing_samples", message))
    if levels.missing_share == 1:
        return notices
    if not levels.standard_deviation:
        message = "The samples never change. Raise the gain, and check that the radio was really recording."
        notices.append(Notice("low_gain", message))
    elif _is_clipped(levels):
        message = (
            f"{levels.rail_share:.0%} of the values are clipped at the limits of their range. "
            "Lower the gain until fewer than 1% are."
        )
        notices.append(Notice("clipping", message))
    elif _is_below_one_count(levels, info):
        size = (
            f"only {levels.standard_deviation:.2g} counts"
            if _has_unit_steps(levels, info)
            else "below one step"
        )
        message = (
            f"The noise is {size} of the converter, so rounding drowns the signals. Raise the gain until it "
            "is 5 to 30 counts in 8 bits, and check that an active antenna has power."
        )
        notices.append(Notice("low_gain", message))
    return notices


def dead_channel(values: Array) -> str | None:
    """Which of I and Q holds nothing of its own, as with a broken wire or a mono recording."""
    if values.shape[1] == 1 or len(values) < _ROW_SAMPLES:
        return None
    with np.errstate(all="ignore"):
        (power_i, shared), (_, power_q) = np.cov(values.T.astype(np.float64, order="C"))
        if power_i < _DEAD_POWER * power_q:
            return "I"
        # A strong tone can make the two much alike, but not equal.
        return "Q" if power_q < _DEAD_POWER * power_i or shared**2 > 0.9999 * power_i * power_q > 0 else None


def dead_channel_notices(values: Array) -> list[Notice]:
    stretches = (values[start:][:_STRETCH_SAMPLES] for start in range(0, len(values), _STRETCH_SAMPLES))
    dead = [channel for channel in map(dead_channel, stretches) if channel]
    if len(dead) * _STRETCH_SAMPLES < 0.1 * len(values) or not dead:
        return []
    message = (
        f"The {dead[0]} channel is dead: it is constant, far too weak, or a copy of the other. That costs "
        "3 dB, and at zero IF the satellites whose Doppler is near zero. Check the "
        "radio, and that the recorder saves both I and Q."
    )
    return [Notice("dead_channel", message)]


def neighbour_products(values: Array, period: int) -> tuple[bool, float]:
    """Whether the samples repeat a pattern of that period, and how much each has in common with the next.

    Noise has the same power, and the same likeness to its neighbour, at every place. Channels that take turns
    do not, and nor do samples in a wrong order.
    """
    rows = to_complex(values[: len(values) // period * period]).reshape(-1, period)
    if len(rows) < 2 or not (power := float(rows.var(axis=0).mean())) > 0:
        return False, 0.0
    samples = (rows - rows.mean(axis=0)).ravel()
    products = np.array([samples * np.roll(samples, -lag).conj() for lag in (0, 1)]) / power
    by_place = products.reshape(2, -1, period).mean(axis=1)
    scatter = float(products.std(axis=1).max()) / math.sqrt(len(rows))
    unevenness = np.abs(by_place - by_place.mean(axis=1, keepdims=True)).max()
    return bool(unevenness > _UNEVEN_SHARE + 5 * scatter), float(abs(by_place[1].mean()))


def _distinct(values: Array) -> tuple[Floats, Array]:
    """The values that occur, rising, and how often. Bytes are counted, which is quicker than sorting."""
    if values.itemsize > 1:
        distinct, occurrences = np.unique(values, return_counts=True)
        return distinct.astype(np.float64), occurrences
    levels = np.sort(np.arange(256, dtype=np.uint8).view(values.dtype))
    occurrences = np.bincount(values.ravel().view(np.uint8), minlength=256)[levels.view(np.uint8)]
    return levels[occurrences > 0].astype(np.float64), occurrences[occurrences > 0]


def _is_silent(rows: Array) -> Array:
    count = rows.shape[1]
    runs = rows[:, : count // _ROW_SAMPLES * _ROW_SAMPLES].reshape(len(rows), -1, _ROW_SAMPLES)
    constant = np.repeat((runs == runs[..., :1]).all(axis=(0, 2)), _ROW_SAMPLES)
    return np.pad(constant, (0, count - len(constant)), "edge" if len(constant) else "constant")


def _histogram(distinct: Floats, shares: Floats, is_integer: bool) -> tuple[Floats, Array]:
    if len(distinct) <= _HISTOGRAM_BINS:
        return distinct, shares
    # Rare outliers go into the end bins, so that they do not squeeze the rest into one.
    low, high = distinct[np.searchsorted(np.cumsum(shares), [1e-4, 1 - 1e-4])]
    width = (high - low) / _HISTOGRAM_BINS or 1.0
    bins = _HISTOGRAM_BINS
    if is_integer:
        # Bins that hold unequal numbers of levels would show a comb that is not there.
        step = np.diff(distinct).min()
        width = step * np.ceil((high - low + step) / (step * _HISTOGRAM_BINS))
        bins = int(np.ceil((high - low + step) / width))
        low -= step / 2
    index = np.clip((distinct - low) / width, 0, bins - 1).astype(int)
    return low + width * (np.arange(bins) + 0.5), np.bincount(index, shares, bins)


def _rail_share(distinct: Floats, shares: Floats, rails: tuple[float, float] | None) -> float:
    at_rails = np.zeros(len(distinct), bool) if rails is None else np.isin(distinct, rails)
    if len(distinct) > _COARSE_LEVELS:
        # Noise thins out towards its extremes, unless something has cut it off there.
        at_rails[0] |= shares[0] > 3 * shares[1:4].max()
        at_rails[-1] |= shares[-1] > 3 * shares[-4:-1].max()
    return float(shares[at_rails].sum())


def _is_clipped(levels: Levels) -> bool:
    if levels.rail_share < _CLIPPING_SHARE:
        return False
    if levels.distinct_values > _COARSE_LEVELS:
        return True
    # A coarse converter's levels are evenly spaced, unless clipping has pushed the outer ones in.
    steps = np.diff(levels.histogram_values)
    return len(steps) > 2 and min(steps[0], steps[-1]) < 0.9 * steps[1:-1].min()


def _has_unit_steps(levels: Levels, info: CaptureInfo) -> bool:
    return info.rails is not None and np.diff(levels.histogram_values).min(initial=2) <= 1


def _is_below_one_count(levels: Levels, info: CaptureInfo) -> bool:
    if info.rails is not None and info.rails[1] - info.rails[0] < 2 * _COARSE_LEVELS:
        return False
    if not _has_unit_steps(levels, info):
        # Scaled values, as in a float file, show an idle converter only by sitting on one level.
        return levels.distinct_values <= _COARSE_LEVELS and max(levels.histogram_shares) > _IDLE_SHARE
    is_sign_bit = not info.is_complex and levels.distinct_values == 2 and max(levels.histogram_shares) < 0.55
    return levels.standard_deviation < 1 and not is_sign_bit
