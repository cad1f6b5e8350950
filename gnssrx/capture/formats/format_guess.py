"""Works out a sample format from the bytes alone.

A GNSS recording is noise about zero. Read in the right format it is compact; read in a wrong one its values
are flung across the whole range. So the likeliest format is the one that describes the bytes in fewest bits.
"""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gnssrx.arrays import Array
from gnssrx.capture.formats.packed_guess import packed_costs
from gnssrx.capture.formats.sample_formats import USUAL_FORMATS, SampleFormat, parse_format
from gnssrx.errors import CaptureError, UnknownFormatError

_STRETCHES = 16
_STRETCH_BYTES = 1 << 15
_ROW_BYTES = 256
_SPECTRUM_ROWS = 512  # enough for each bin to 5%
# Narrower types come first, and a later one must be clearly better to win.
_INTEGERS = ("i1", "u1", "i2", "i4")
_WIDER_MARGIN_BITS = 0.1
_COARSE_LEVELS = 16
_RANDOM_BITS = 8.0
_NO_BETTER_THAN_RANDOM_BITS = 7.9
_OVERRULE_MARGIN_BITS = 0.25
_OTHER_KIND_BITS = 0.015


def guess_format(path: str | os.PathLike[str]) -> str | None:
    """The likely format of a headerless file, such as "cu8"; None if its bytes do not look like samples.

    Real samples are told from I and Q only where their spectrum is not flat.
    """
    path = Path(path)
    try:
        with path.open("rb") as file:

            def read(start: int, size: int) -> bytes:
                file.seek(start)
                return file.read(size)

            found = likely_format(spread_bytes(read, path.stat().st_size))
    except OSError as error:
        raise CaptureError(
            f"{path} cannot be read: {error.strerror}. Check the name and the folder."
        ) from None
    return None if found is None else found.name


def spread_bytes(read: Callable[[int, int], Any], size: int) -> bytes:
    """A few stretches from all over that many bytes, end to end. `read` takes a start and a size."""
    last = max(0, size - _STRETCH_BYTES)
    starts = np.linspace(0, last, min(_STRETCHES, 1 + last // _STRETCH_BYTES)).astype(np.int64)
    return b"".join(read(int(start), _STRETCH_BYTES) for start in starts // _ROW_BYTES * _ROW_BYTES)


def likely_format(stored: bytes, declared: SampleFormat | None = None) -> SampleFormat | None:
    """The likely format of bytes that start at a sample. A `declared` one stands unless clearly wrong."""
    plain, costs = _plain_format_and_costs(stored, declared)
    best = min(costs, key=costs.__getitem__, default=None)
    to_beat = costs[plain] - _OVERRULE_MARGIN_BITS if plain in costs else math.inf
    if best and best.is_packed and costs[best] < min(to_beat, _NO_BETTER_THAN_RANDOM_BITS):
        return best
    return plain or declared


def rival_formats(stored: bytes) -> dict[SampleFormat, float]:
    """If the values may be packed: the readings that the bytes leave open, best first, with their costs."""
    costs = _plain_format_and_costs(stored, None)[1]
    ranked = sorted(costs, key=costs.__getitem__)
    close = [each for each in ranked if costs[each] < costs[ranked[0]] + _OVERRULE_MARGIN_BITS]
    if not any(each.is_packed for each in close):
        return {}
    # Costs compare less surely between widths, so the best of each stays.
    best_of_widths = {each.bits: each for each in reversed(ranked)}.values()
    return {each: costs[each] for each in ranked if each in close or each in best_of_widths}


def unknown_format_error(name: str, guess: str | None, inspect_command: str | None) -> CaptureError:
    fix = f"Pass --format with {USUAL_FORMATS}"
    if guess and parse_format(guess).is_packed:
        fix = f"Its values look packed, perhaps as {guess}, but only satellites can show their order and "
        fix += "coding. Pass --format if you know it"
    elif guess:
        fix = f"Its values look like {guess}: pass --format {guess}"
    if inspect_command:
        fix += f", or let `{inspect_command}` work out the format and the rate"
    return UnknownFormatError(f"Nothing says what the sample format of {name} is. {fix}.")


def _plain_format_and_costs(
    stored: bytes, declared: SampleFormat | None
) -> tuple[SampleFormat | None, dict[SampleFormat, float]]:
    """The likeliest format of whole bytes. Where packed ones are possible too, bits a byte for them all."""
    rows = np.frombuffer(stored, np.uint8, len(stored) // _ROW_BYTES * _ROW_BYTES).reshape(-1, _ROW_BYTES)
    # Stretches of one repeated byte, such as a start of zeros, say nothing.
    rows = rows[rows.min(axis=1) != rows.max(axis=1)]
    if not len(live := rows.ravel()):
        return None, {}
    float_type = _float_type(live)
    costs = {} if float_type else packed_costs(rows)
    if costs:
        # A spectrum that is even about zero is as easy to predict as real values, so the costs are equal.
        is_real = _is_real(min(costs, key=costs.__getitem__).decode(live[:_STRETCH_BYTES]))
        costs = {each: cost + _OTHER_KIND_BITS * (each.is_complex == is_real) for each, cost in costs.items()}
    if not (value_type := float_type or _integer_type(live, declared)):
        return None, costs
    values = live.view(f"<{value_type}")
    is_complex = not _is_real(values) and (declared is None or declared.is_complex)
    plain = SampleFormat(is_complex, values.dtype.kind, 8 * values.itemsize)
    return plain, costs and costs | {plain: _bits_per_byte(values)}


def _float_type(stored: Array) -> str | None:
    """Floats of noise have moderate exponents, and a top byte unlike the byte half a value below it."""
    for size in (4, 8):
        columns = stored.reshape(-1, size)
        top, middle = (np.bincount(columns[:, at], minlength=256) for at in (size - 1, size // 2 - 1))
        pairs = stored.view(f"<f{size}").reshape(-1, 2)
        if np.abs(top - middle).sum() > 0.5 * len(columns) and all(map(_is_moderate, pairs.T)):
            return f"f{size}"
    return None


def _is_moderate(values: Array) -> bool:
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return len(sizes) > 0.02 * len(values) and np.mean((sizes > 1e-12) & (sizes < 1e10)) > 0.98


def _integer_type(stored: Array, declared: SampleFormat | None) -> str | None:
    costs = {name: _bits_per_byte(stored.view(f"<{name}")) for name in _INTEGERS}
    best = min(_INTEGERS, key=lambda name: costs[name] + _WIDER_MARGIN_BITS * math.log2(int(name[1])))
    own = None if declared is None else f"{declared.kind}{declared.bits // 8}"
    # Bytes that are just clipped gain less than that margin over random ones, even when rightly read.
    if own in costs and costs[own] < min(costs[best] + _OVERRULE_MARGIN_BITS, _NO_BETTER_THAN_RANDOM_BITS):
        return own
    if costs[best] < _NO_BETTER_THAN_RANDOM_BITS:
        return best
    if declared is None and np.count_nonzero(np.bincount(stored)) <= _COARSE_LEVELS:
        # A few levels far apart are not compact in any format, and yet not random.
        return "i1" if np.abs(stored - 127.5).mean() > 64 else "u1"
    return None


def _bits_per_byte(values: Array) -> float:
    """What it takes to describe integers as Gaussian noise about zero, which may be clipped at the rails."""
    limits = np.iinfo(values.dtype)
    at_low, at_high = values == limits.min, values == limits.max
    at_rails = at_low | at_high
    share = float(at_rails.mean())
    cost = _gaussian_bits(values, _flatness(values))
    if 0 < share < 0.9 and min(at_low.mean(), at_high.mean()) > share / 5:
        which = -share * math.log2(share / 2) - (1 - share) * math.log2(1 - share)
        cost = min(cost, which + (1 - share) * _gaussian_bits(values[~at_rails], 1.0))
    return cost / values.itemsize


def _flatness(values: Array) -> float:
    """The share of the variance that is left once a tone, or whatever else can be predicted, is taken out."""
    length = _ROW_BYTES // 4
    rows = values.reshape(-1, length)
    if len(rows) < length:
        return 1.0
    rows = rows[:: max(len(rows) // _SPECTRUM_ROWS, 1)] - values.mean()
    spectrum = np.mean(np.abs(np.fft.rfft(rows * np.hanning(length))) ** 2, axis=0) + 1e-9
    return float(np.exp(np.log(spectrum).mean()) / spectrum.mean())


def _gaussian_bits(values: Array, flatness: float) -> float:
    # A narrow converter's values, shifted up to fill a wider type, leave the low bits zero.
    used_bits = int(np.bitwise_or.reduce(values))
    step = used_bits & -used_bits or 1
    offset = values.mean() - (127.5 if values.dtype.kind == "u" else 0.0)
    power = (flatness * values.var() + offset**2) / step**2
    return min(0.5 * math.log2(2 * math.pi * math.e * (power + 1 / 12)), _RANDOM_BITS * values.itemsize)


def _is_real(values: Array) -> bool:
    """Whether values follow each other as one real sequence, with a band that I and Q would not give.

    In a real sequence the correlation at an odd lag is the same from even and from odd places. I and Q are
    uncorrelated, and their band is about zero, which makes the correlation at lag 2 positive.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        rows = values.reshape(-1, 2).T.astype(np.float64, order="C")
    rows[~np.isfinite(rows)] = 0
    even, odd = rows - rows.mean(axis=1, keepdims=True)
    power = (even @ even + odd @ odd) / 2
    if not power:
        return False
    lag_1 = np.array([even @ odd, odd[:-1] @ even[1:]]) / power
    lag_2 = (even[:-1] @ even[1:] + odd[:-1] @ odd[1:]) / (2 * power)
    lag_3 = np.array([even[:-1] @ odd[1:], odd[:-2] @ even[2:]]) / power
    scatter = 5 / math.sqrt(len(even))
    is_stationary = max(np.ptp(lag_1), np.ptp(lag_3)) < 0.01 + scatter
    return bool(is_stationary and max(np.abs(lag_1).min(), -lag_2) > 0.1 + scatter)
