"""Spreading codes, from the constants in `tables/`. Chips are +1 for logic 0 and -1 for logic 1.

A signal's `_secondary` code is its pilot's. Its `_data_secondary` code spans one data symbol.
"""

import json
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from gnssrx.arrays import Ints

_E1_CHIPS = 4092
_E1_SECONDARY = "0011100000001010110110010"
_L1C_INSERT = (0, 1, 1, 0, 1, 0, 0)
_LONG_CODE_CHIPS = 10230
_OVERLAY_CHIPS = 1800
_WIDE_SECONDARY_CHIPS = 100
_SHORTENED_CHIPS = 8190  # the first register of L5 and B2a restarts one chip before its period ends
_ALL_ONES = -1
_FIRST_QZSS_PRN = 193
# A QZSS satellite sends L1C/B under another code number than its other signals.
L1CB_CODE_NUMBERS = {196: 203, 197: 204, 198: 198, 200: 205, 201: 206, 202: 202}
_TABLES = files("gnssrx.signals") / "tables"


def _chips(bits: Any) -> Ints:
    chips = 1 - 2 * np.asarray(bits, np.int8)
    chips.flags.writeable = False
    return chips


def _spelled(bits: str) -> Ints:
    return _chips([int(bit) for bit in bits])


@cache
def _parameters() -> dict[str, list[Any]]:
    """For each code family, a list of generator parameters that starts at its first PRN."""
    return json.loads((_TABLES / "generators.json").read_text())


@cache
def _start_masks(delays: tuple[int, ...], length: int) -> Ints:
    """For each output of a linear shift register, which bits of its start value add up to it."""
    masks = [1 << bit for bit in reversed(range(max(delays)))]
    while len(masks) < length:
        mask = 0
        for delay in delays:
            mask ^= masks[-delay]
        masks.append(mask)
    return np.array(masks, np.int16)


def _shift_register(start: int, delays: tuple[int, ...], length: int) -> Ints:
    """s[n] = XOR of s[n - delay] over the delays. It begins with the bits of `start`, highest first."""
    return np.bitwise_count(_start_masks(delays, length) & start) & 1


def _weil(prime: int, shift: int) -> Ints:
    legendre = np.zeros(prime, np.int8)
    legendre[np.arange(1, prime) ** 2 % prime] = 1
    return legendre ^ np.roll(legendre, -shift)


def _e1_memory_code(prn: int, is_pilot: bool) -> Ints:
    """The table holds 512 bytes of E1-B and then 512 of E1-C for each PRN."""
    table = np.frombuffer((_TABLES / "galileo_e1.bin").read_bytes(), np.uint8).reshape(-1, 2, 512)
    return _chips(np.unpackbits(table[prn - 1, int(is_pilot)])[:_E1_CHIPS])


@cache
def e1_data(prn: int) -> Ints:
    return _e1_memory_code(prn, is_pilot=False)


@cache
def e1_pilot(prn: int) -> Ints:
    return _e1_memory_code(prn, is_pilot=True)


def e1_secondary(_prn: int) -> Ints:
    return _spelled(_E1_SECONDARY)


@cache
def _gold_pair() -> tuple[Ints, Ints]:
    return _shift_register(_ALL_ONES, (3, 10), 1023), _shift_register(_ALL_ONES, (2, 3, 6, 8, 9, 10), 1023)


@cache
def l1ca(prn: int) -> Ints:
    first, second = _gold_pair()
    return _chips(first ^ np.roll(second, _parameters()["l1ca_g2_delay"][prn - 1]))


def l1cb(prn: int) -> Ints:
    """The L1C/B code of the QZSS satellite whose other signals have this PRN."""
    return l1ca(L1CB_CODE_NUMBERS[prn])


def _l1c_primary(family: str, prn: int) -> Ints:
    shift, insertion = _parameters()[family][prn - 1]
    return _chips(np.insert(_weil(10223, shift), insertion - 1, _L1C_INSERT))


@cache
def l1c_data(prn: int) -> Ints:
    return _l1c_primary("l1c_data", prn)


@cache
def l1c_pilot(prn: int) -> Ints:
    return _l1c_primary("l1c_pilot", prn)


@cache
def l1c_overlay(prn: int) -> Ints:
    bits = np.zeros(_OVERLAY_CHIPS, np.uint8)
    for polynomial, state in _parameters()["l1c_overlay"][prn - 1]:
        delays = tuple(delay for delay in range(1, 12) if polynomial >> delay & 1)
        bits ^= _shift_register(state, delays, _OVERLAY_CHIPS)
    return _chips(bits)


def _truncated_weil(family: str, prn: int, prime: int, length: int) -> Ints:
    shift, first = _parameters()[family][prn - 1]
    return _chips(np.roll(_weil(prime, shift), 1 - first)[:length])


@cache
def b1c_data(prn: int) -> Ints:
    return _truncated_weil("b1c_data", prn, 10243, _LONG_CODE_CHIPS)


@cache
def b1c_pilot(prn: int) -> Ints:
    return _truncated_weil("b1c_pilot", prn, 10243, _LONG_CODE_CHIPS)


@cache
def b1c_secondary(prn: int) -> Ints:
    return _truncated_weil("b1c_secondary", prn, 3607, _OVERLAY_CHIPS)


def _e5_primary(family: str, prn: int, first_delays: tuple[int, ...], second_delays: tuple[int, ...]) -> Ints:
    first = _shift_register(_ALL_ONES, first_delays, _LONG_CODE_CHIPS)
    return _chips(first ^ _shift_register(_parameters()[family][prn - 1], second_delays, _LONG_CODE_CHIPS))


def _e5_secondary(family: str, prn: int) -> Ints:
    return _spelled(f"{int(_parameters()[family][prn - 1], 16):0{_WIDE_SECONDARY_CHIPS}b}")


@cache
def e5a_data(prn: int) -> Ints:
    return _e5_primary("e5a_data", prn, (1, 6, 8, 14), (4, 5, 7, 8, 12, 14))


@cache
def e5a_pilot(prn: int) -> Ints:
    return _e5_primary("e5a_pilot", prn, (1, 6, 8, 14), (4, 5, 7, 8, 12, 14))


def e5a_data_secondary(_prn: int) -> Ints:
    return _spelled("10000100001011101001")


@cache
def e5a_secondary(prn: int) -> Ints:
    return _e5_secondary("e5a_secondary", prn)


@cache
def e5b_data(prn: int) -> Ints:
    return _e5_primary("e5b_data", prn, (4, 11, 13, 14), (2, 5, 8, 9, 12, 14))


@cache
def e5b_pilot(prn: int) -> Ints:
    return _e5_primary("e5b_pilot", prn, (4, 11, 13, 14), (1, 5, 6, 9, 10, 14))


def e5b_data_secondary(_prn: int) -> Ints:
    return _spelled("1110")


@cache
def e5b_secondary(prn: int) -> Ints:
    return _e5_secondary("e5b_secondary", prn)


def _shortened_register(delays: tuple[int, ...]) -> Ints:
    return np.resize(_shift_register(_ALL_ONES, delays, _SHORTENED_CHIPS), _LONG_CODE_CHIPS)


def _l5_primary(family: str, prn: int) -> Ints:
    is_qzss = prn >= _FIRST_QZSS_PRN
    advance = _parameters()["qzss_" * is_qzss + family][prn - (_FIRST_QZSS_PRN if is_qzss else 1)]
    second = _shift_register(_ALL_ONES, (1, 3, 4, 6, 7, 8, 12, 13), 2**13 - 1)
    advanced = np.resize(np.roll(second, -advance), _LONG_CODE_CHIPS)
    return _chips(_shortened_register((9, 10, 12, 13)) ^ advanced)


@cache
def l5_data(prn: int) -> Ints:
    return _l5_primary("l5_data", prn)


@cache
def l5_pilot(prn: int) -> Ints:
    return _l5_primary("l5_pilot", prn)


def l5_data_secondary(_prn: int) -> Ints:
    return _spelled("0000110101")


def l5_secondary(_prn: int) -> Ints:
    return _spelled("00000100110101001110")


def _b2a_primary(
    family: str, prn: int, first_delays: tuple[int, ...], second_delays: tuple[int, ...]
) -> Ints:
    second = _shift_register(_parameters()[family][prn - 1], second_delays, _LONG_CODE_CHIPS)
    return _chips(_shortened_register(first_delays) ^ second)


@cache
def b2a_data(prn: int) -> Ints:
    return _b2a_primary("b2a_data", prn, (1, 5, 11, 13), (3, 5, 9, 11, 12, 13))


@cache
def b2a_pilot(prn: int) -> Ints:
    return _b2a_primary("b2a_pilot", prn, (3, 6, 7, 13), (1, 5, 7, 8, 12, 13))


def b2a_data_secondary(_prn: int) -> Ints:
    return _spelled("00010")


@cache
def b2a_secondary(prn: int) -> Ints:
    return _truncated_weil("b2a_secondary", prn, 1021, _WIDE_SECONDARY_CHIPS)
