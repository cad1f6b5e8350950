"""Spreading codes, from the constants in `tables/`. Chips are +1 for logic 0 and -1 for logic 1."""

import json
from collections.abc import Sequence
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
_TABLES = files("gnssrx.signals") / "tables"


def _chips(bits: Any) -> Ints:
    chips = 1 - 2 * np.asarray(bits, np.int8)
    chips.flags.writeable = False
    return chips


@cache
def _parameters() -> dict[str, list[Any]]:
    """For each code family, a list of generator parameters that starts at PRN 1."""
    return json.loads((_TABLES / "generators.json").read_text())


def _shift_register(start: Sequence[int], delays: Sequence[int], length: int) -> Ints:
    # Bit d - 1 of the register is the output of d steps ago.
    bits, taps = list(start), sum(1 << delay - 1 for delay in delays)
    register = sum(bit << age for age, bit in enumerate(reversed(start)))
    while len(bits) < length:
        bits.append((register & taps).bit_count() & 1)
        register = (register << 1 | bits[-1]) & (1 << len(start)) - 1
    return np.array(bits, np.int8)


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
    return _chips([int(bit) for bit in _E1_SECONDARY])


@cache
def _gold_pair() -> tuple[Ints, Ints]:
    return _shift_register([1] * 10, (3, 10), 1023), _shift_register([1] * 10, (2, 3, 6, 8, 9, 10), 1023)


@cache
def l1ca(prn: int) -> Ints:
    first, second = _gold_pair()
    return _chips(first ^ np.roll(second, _parameters()["l1ca_g2_delay"][prn - 1]))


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
    bits = np.zeros(_OVERLAY_CHIPS, np.int8)
    for polynomial, state in _parameters()["l1c_overlay"][prn - 1]:
        delays = [delay for delay in range(1, 12) if polynomial >> delay & 1]
        bits ^= _shift_register([int(bit) for bit in f"{state:011b}"], delays, _OVERLAY_CHIPS)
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
