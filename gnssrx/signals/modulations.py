"""Any modulation as a signal, for experiments.

Each is Galileo E1 with other chips: a pilot and data of equal power, 4 ms codes, the 100 ms secondary code,
and I/NAV. So two of them differ in nothing but the modulation.
"""

import re
from dataclasses import replace
from functools import cache, partial

import numpy as np

from gnssrx.arrays import Ints
from gnssrx.errors import UsageError
from gnssrx.signals.catalog import BASE_RATE_HZ, E1, SIGNALS, TMBOC
from gnssrx.signals.model import Signal, Subcarrier, square_wave
from gnssrx.signals.names import find_signal

_NUMBER = r"([0-9]{1,3}(?:\.[0-9]{1,4})?)"
_BPSK = re.compile(rf"BPSK(?:-?R)?\({_NUMBER}\)")
_BOC = re.compile(rf"BOC(SIN|S|COS|C|)\({_NUMBER},{_NUMBER}\)")
_MULTIPLEXED = {"CBOC": "CBOC", "CBOC(6,1,1/11)": "CBOC", "TMBOC": "TMBOC", "TMBOC(6,1,4/33)": "TMBOC"}
_RATE_STEP = 0.25  # a 4 ms code then has a whole number of chips
_MAX_RATE = 20  # of chips and of subcarriers, in units of 1.023 MHz
_MAX_HALF_CYCLES = 40


def signal_named(name: str) -> Signal:
    """A signal of the catalogue, or BPSK(n), BOC(m,n), BOCcos(m,n), CBOC or TMBOC.

    The same name always gives the same record, in any process. So pass names between processes.
    """
    plain = re.sub(r"[\s_]", "", name.upper())
    if signal := find_signal(name):
        return signal
    if plain in _MULTIPLEXED:
        return _multiplexed(_MULTIPLEXED[plain])
    if match := _BPSK.fullmatch(plain):
        return _square_wave_signal(0.0, float(match[1]), False)
    if (match := _BOC.fullmatch(plain)) and float(match[2]):
        return _square_wave_signal(float(match[2]), float(match[3]), match[1].startswith("C"))
    raise UsageError(
        f"There is no signal or modulation called {name[:40]!r}. Choose from {', '.join(SIGNALS)}, CBOC and "
        "TMBOC, or give numbers as in BPSK(1), BOC(10,5) and BOCcos(15,2.5)."
    )


@cache
def _multiplexed(name: str) -> Signal:
    if name == "CBOC":
        return replace(E1, name=name, message_of=E1)
    return _with_chips(name, 1.0, TMBOC)


@cache
def _square_wave_signal(m: float, n: float, cosine: bool) -> Signal:
    """A subcarrier at m times 1.023 MHz, on n times 1.023 million chips a second."""
    name = f"BOC{'cos' * cosine}({m:g},{n:g})" if m else f"BPSK({n:g})"
    if not (0 < n <= _MAX_RATE and m <= _MAX_RATE and n % _RATE_STEP == 0):
        raise UsageError(
            f"{name} cannot be made. Use rates up to {_MAX_RATE}, and a chip rate in steps of {_RATE_STEP}."
        )
    if 2 * m % n or 2 * m / n > _MAX_HALF_CYCLES:
        raise UsageError(
            f"{name} has {2 * m / n:.4g} half cycles in a chip. "
            f"Make 2m/n a whole number up to {_MAX_HALF_CYCLES}."
        )
    return _with_chips(name, n, (square_wave(m / n, cosine),))


def _with_chips(name: str, n: float, subcarriers: tuple[Subcarrier, ...]) -> Signal:
    chips = round(n * E1.code_chips)
    components = tuple(
        replace(
            c, subcarriers=subcarriers, code=c.code if n == 1 else partial(_random_code, chips, c.is_pilot)
        )
        for c in E1.components
    )
    return replace(
        E1, name=name, chip_rate_hz=n * BASE_RATE_HZ, code_chips=chips, components=components, message_of=E1
    )


@cache
def _random_code(chips: int, is_pilot: bool, prn: int) -> Ints:
    return 1 - 2 * np.random.default_rng([chips, is_pilot, prn]).integers(2, size=chips, dtype=np.int8)
