"""Any modulation as a signal, for experiments.

Each is Galileo E1 with other chips: a pilot and data of equal power, 4 ms codes, the 100 ms secondary code,
and I/NAV. So two of them differ in nothing but the modulation. AltBOC alone is all pilot, as E5 is.
"""

import math
import re
from dataclasses import replace
from functools import cache, partial

import numpy as np

from gnssrx.arrays import Ints
from gnssrx.errors import UsageError
from gnssrx.signals.catalog import BASE_RATE_HZ, E1, E5, SIGNALS, TMBOC, altboc
from gnssrx.signals.model import Component, Signal, square_wave
from gnssrx.signals.names import find_signal

_NUMBER = r"([0-9]{1,3}(?:\.[0-9]{1,4})?)"
_BPSK = re.compile(rf"BPSK(?:-?R)?\({_NUMBER}\)")
_BOC = re.compile(rf"BOC(SIN|S|COS|C|)\({_NUMBER},{_NUMBER}\)")
_ALTBOC = re.compile(rf"ALT-?BOC\({_NUMBER},{_NUMBER}\)")
_MBOC = re.compile(rf"MBOC\({_NUMBER},{_NUMBER}(?:,{_NUMBER}(?:/{_NUMBER})?)?\)")
_MULTIPLEXED = {"CBOC": "CBOC", "CBOC(6,1,1/11)": "CBOC", "TMBOC": "TMBOC", "TMBOC(6,1,4/33)": "TMBOC"}
_RATE_STEP = 0.25  # a 4 ms code then has a whole number of chips
_MAX_RATE = 20  # of chips and of subcarriers, in units of 1.023 MHz
_MAX_HALF_CYCLES = 40


def signal_named(name: str) -> Signal:
    """A signal of the catalogue, or BPSK(n), BOC(m,n), BOCcos(m,n), AltBOC(m,n), MBOC(m,n,r), CBOC or TMBOC.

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
    if (match := _ALTBOC.fullmatch(plain)) and float(match[1]):
        return _altboc(float(match[1]), float(match[2]))
    if match := _MBOC.fullmatch("MBOC(6,1)" if plain == "MBOC" else plain):
        share = (float(match[3]), float(match[4] or 1)) if match[3] else (1.0, 11.0)
        return _mboc(float(match[1]), float(match[2]), *share)
    raise UsageError(
        f"There is no signal or modulation called {name[:40]!r}. Choose from {', '.join(SIGNALS)}, MBOC, "
        "CBOC and TMBOC, or give numbers as in BPSK(1), BOC(10,5), BOCcos(15,2.5) and AltBOC(15,10)."
    )


@cache
def _multiplexed(name: str) -> Signal:
    if name == "CBOC":
        return replace(E1, name=name, message_of=E1)
    return _with_chips(name, 1.0, [replace(c, subcarriers=TMBOC) for c in E1.components])


@cache
def _square_wave_signal(m: float, n: float, cosine: bool) -> Signal:
    """A subcarrier at m times 1.023 MHz, on n times 1.023 million chips a second."""
    name = f"BOC{'cos' * cosine}({m:g},{n:g})" if m else f"BPSK({n:g})"
    subcarriers = (square_wave(_cycles_per_chip(name, m, n), cosine),)
    return _with_chips(name, n, [replace(c, subcarriers=subcarriers) for c in E1.components])


@cache
def _mboc(m: float, n: float, numerator: float, denominator: float) -> Signal:
    """BOC(n,n), and that share of the power in BOC(m,n). In quadrature, their spectra simply add."""
    name = f"MBOC({m:g},{n:g},{numerator:g}/{denominator:g})".replace("/1)", ")").replace("(6,1,1/11)", "")
    if not 0 < numerator < denominator:
        raise UsageError(f"{name} cannot be made. Give a share of the power between 0 and 1, such as 1/11.")
    share = numerator / denominator
    parts = (math.sqrt(1 - share), 1.0), (-1j * math.sqrt(share), _cycles_per_chip(name, m, n))
    components = [
        replace(c, amplitude=c.amplitude * amplitude, subcarriers=(square_wave(cycles),))
        for amplitude, cycles in parts
        for c in E1.components
    ]
    return _with_chips(name, n, components)


@cache
def _altboc(m: float, n: float) -> Signal:
    """Like E5, a pilot on each sideband, without the data and the product terms of the constant envelope."""
    name = f"AltBOC({m:g},{n:g})"
    if (m, n) == (15, 10):
        return replace(E5, name=name)
    cycles, (pilot, data) = _cycles_per_chip(name, m, n), E1.components
    components = [
        replace(pilot, amplitude=amplitude, code=code, subcarriers=altboc(late_slots, cycles))
        for code, turn in ((pilot.code, -1j), (data.code, 1j))
        for amplitude, late_slots in ((1 / 2, 0), (turn / 2, 2))
    ]
    if round(n * E1.code_chips) % len(components[0].subcarriers[0].chip_pattern):
        raise UsageError(f"{name} would end its code within a cycle. Use a chip rate in steps of 0.5.")
    return _with_chips(name, n, components)


def _cycles_per_chip(name: str, m: float, n: float) -> float:
    if not (0 < n <= _MAX_RATE and m <= _MAX_RATE and n % _RATE_STEP == 0):
        raise UsageError(
            f"{name} cannot be made. Use rates up to {_MAX_RATE}, and a chip rate in steps of {_RATE_STEP}."
        )
    if 2 * m % n or 2 * m / n > _MAX_HALF_CYCLES:
        raise UsageError(
            f"{name} has {2 * m / n:.4g} half cycles in a chip. "
            f"Make 2m/n a whole number up to {_MAX_HALF_CYCLES}."
        )
    return m / n


def _with_chips(name: str, n: float, components: list[Component]) -> Signal:
    """The components come with E1's two codes, which random ones replace at another chip rate."""
    chips = round(n * E1.code_chips)
    if n != 1:
        codes = {c.code: partial(_random_code, chips, c.is_pilot) for c in E1.components}
        components = [replace(c, code=codes[c.code]) for c in components]
    rate_hz = n * BASE_RATE_HZ
    return replace(
        E1, name=name, chip_rate_hz=rate_hz, code_chips=chips, components=tuple(components), message_of=E1
    )


@cache
def _random_code(chips: int, is_pilot: bool, prn: int) -> Ints:
    return 1 - 2 * np.random.default_rng([chips, is_pilot, prn]).integers(2, size=chips, dtype=np.int8)
