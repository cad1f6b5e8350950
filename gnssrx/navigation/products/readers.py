"""Reads SP3, RINEX clock, Bias-SINEX, IONEX and ANTEX files into rows.

A reader raises ValueError or LookupError at a damaged line, and EOFError or StopIteration at an early end.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from gnssrx.arrays import Array
from gnssrx.errors import NavigationFileError
from gnssrx.gps_time import DAY_S, GpsTime, leap_seconds
from gnssrx.navigation.products.clock_pairs import CLOCK_PAIRS, pair_weight
from gnssrx.navigation.products.product import ANTEX, BIAS, CLOCK, IONEX, SP3, Product
from gnssrx.signals.systems import BEIDOU

MAX_LINES = 5_000_000  # a day's clocks of all systems, every 5 s, have half as many
_CLOCK_STEP_S = 30.0  # closer epochs are passed over: between these, a clock strays by a centimetre or two
_LAGS_S = dict.fromkeys(("GPS", "GAL", "QZS", "IRN", "ccc", ""), 0) | {"TAI": -19}
_LAGS_S |= dict.fromkeys(("BDT", "BDS"), BEIDOU.time_lag_s)
_ROW = [("sat", "S3"), ("time_s", "f8")]
_CLOCK_VALUE = re.compile(r"[-+]?\d*\.\d+[EeDd][-+]\d\d+")  # with its exponent, which a cut line would lose
_OTHER_CLOCK_LINE = re.compile(r"(AR|CR|DR|MS) |[-+ .\dEeDd]*$")


def _number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError
    return value


def _time_s(fields: Sequence[str], system: str = "GPS") -> float:
    year, month, day, hour, minute, second = fields
    time = datetime(int(year), int(month), int(day)) + timedelta(hours=int(hour), minutes=int(minute))
    lag_s = leap_seconds(time) if system in ("UTC", "GLO") else _LAGS_S[system]
    return GpsTime.from_calendar(time) - GpsTime(0, 0) + _number(second) + lag_s


def _sp3(lines: Iterator[str]) -> Array:
    """Predicted clocks count as missing, since they are no better than broadcast ones."""
    rows, system, time_s, has_ended = [], None, None, False
    for line in filter(None, lines):
        has_ended = line == "EOF"
        if line.startswith("%c"):
            system = system or line[9:12].strip()
        elif line[0] == "*":
            time_s = _time_s(line[1:].split(), system or "")
        elif line[0] == "P" and time_s is not None and (len(line) == 46 or len(line) >= 60):
            sat = f"{line[1].strip() or 'G'}{int(line[2:4]):02d}"
            place_m = [1e3 * _number(line[k : k + 14]) for k in (4, 18, 32)]
            clock_s = 1e-6 * _number(line[46:60].strip() or "0")
            # Zeros and nines mark what is missing. Flags: E, a clock's step; P, predicted; M, a manoeuvre.
            has_clock = 0 < abs(clock_s) < 0.9 and not line[74:76].strip()
            if sat[0] in CLOCK_PAIRS and any(place_m) and line[78:79] != "M":
                rows.append((sat, time_s, place_m, clock_s if has_clock else math.nan))
        elif not line.startswith(("#", "+", "%", "/*", "V", "EP", "EV", "EOF")):
            raise ValueError
    if not has_ended:
        raise EOFError
    return np.array(rows, [*_ROW, ("position_m", "f8", 3), ("clock_s", "f8")])


def _clocks(lines: Iterator[str]) -> Array:
    def rows() -> Iterator[tuple[str, float, float]]:
        system, in_header, date, time_s, is_kept = "", True, [""], -math.inf, False
        for line in lines:
            if in_header or line.endswith("TYPE"):
                system = line[:60].strip() if "TIME SYSTEM ID" in line else system
                in_header = "END OF HEADER" not in line
            elif line.startswith("AS "):
                fields = line.split()
                if fields[2:8] != date:
                    date, next_s = fields[2:8], _time_s(fields[2:8], system)
                    is_kept = not 0 < next_s - time_s < _CLOCK_STEP_S
                    time_s = next_s if is_kept else time_s
                if is_kept and fields[1][0] in CLOCK_PAIRS:
                    if not (_CLOCK_VALUE.fullmatch(fields[9]) and fields[1][1:].isdigit()):
                        raise ValueError
                    if abs(clock_s := float(fields[9].upper().replace("D", "E"))) < 0.9:
                        yield fields[1], time_s, clock_s
            elif not _OTHER_CLOCK_LINE.match(line):
                raise ValueError

    return np.fromiter(rows(), [*_ROW, ("clock_s", "f8")])


def _biases(lines: Iterator[str]) -> Array:
    """The satellites' code biases. Differences between two codes (DSB) become biases of single ones (OSB)."""

    def time_s(text: str, unstated_s: float) -> float:
        year, day, second = map(int, text.split(":"))
        return _time_s([str(year), *"11000"]) + (day - 1) * DAY_S + second if year else unstated_s

    sets: dict[tuple[str, float, float], dict[tuple[str, str], float]] = defaultdict(dict)
    in_solution = False
    for line in lines:
        if line[1:].startswith("BIAS/SOLUTION"):
            in_solution = line[0] == "+"
        elif in_solution and line and line[0] != "*":
            key = line[11:14], time_s(line[35:49], -math.inf), time_s(line[50:64], math.inf)
            bias_s = 1e-9 * _number(line[70:].split()[0])
            is_code = line[1:4] in ("OSB", "DSB") and line[25] == "C" and line[65:67] == "ns"
            if is_code and line[11] in CLOCK_PAIRS and not line[15:24].strip():
                sets[key][line[25:28], line[30:33].strip()] = bias_s
    if in_solution:
        raise EOFError
    rows = [
        (*key, *bias) for key, stated in sets.items() for bias in _of_single_codes(key[0][0], stated).items()
    ]
    return np.array(rows, [*_ROW, ("end_s", "f8"), ("code", "S3"), ("bias_s", "f8")])


def _of_single_codes(system: str, stated_s: dict[tuple[str, str], float]) -> dict[str, float]:
    """Differences give each code's bias, since the clocks' combination of two has none."""
    known_s = {code: bias_s for (code, other), bias_s in stated_s.items() if not other}
    for pair in CLOCK_PAIRS[system][2]:
        if pair in stated_s and not known_s:
            known_s[pair[0]] = -pair_weight(system) * stated_s[pair]
    for (code, other), bias_s in [*stated_s.items()] * len(stated_s):
        if other in known_s:
            known_s.setdefault(code, known_s[other] + bias_s)
        elif other and code in known_s:
            known_s[other] = known_s[code] - bias_s
    return known_s


def _ionex(lines: Iterator[str]) -> Array:
    """A row for each map: the electron content and its RMS error, by latitude and longitude."""
    stated: dict[str, str] = {"EXPONENT": "-1"}
    maps: dict[str, dict[float, list[Any]]] = {"TEC": {}, "RMS": {}}

    def grid(label: str) -> tuple[float, float, int]:
        first, last, step = (_number(stated[label][k : k + 6]) for k in (2, 8, 14))
        return first, step, round((last - first) / step) + 1 if step else 1

    for line in lines:
        stated[line[60:].strip()] = line[:60]
        if (kind := line[60:].removeprefix("START OF ").removesuffix(" MAP")) in maps:
            (_, _, height), (_, _, width) = axes = grid("LAT1 / LAT2 / DLAT"), grid("LON1 / LON2 / DLON")
            bands = maps[kind][_time_s(next(lines)[:60].split(), "UTC")] = []
            while not (line := next(lines))[60:].startswith("END OF"):
                stated[line[60:].strip()] = line[:60]
                if line[60:] != "EXPONENT":
                    text = "".join(next(lines) for _ in range(0, width, 16))
                    counts = np.frombuffer(text.encode(), "S5").astype(int).reshape(width)
                    bands.append(np.where(counts == 9999, np.nan, counts * 10.0 ** int(stated["EXPONENT"])))
            if len(bands) != height or min(height, width) < 2:
                raise ValueError
    if not maps["TEC"] or len(maps["TEC"]) < int(stated["# OF MAPS IN FILE"]):
        raise EOFError
    radius_km = _number(stated["BASE RADIUS"])
    shell = radius_km / (radius_km + grid("HGT1 / HGT2 / DHGT")[0])
    rows = [
        (time_s, np.stack((tec, np.nan_to_num(maps["RMS"].get(time_s, np.zeros_like(tec)))), -1), axes, shell)
        for time_s, tec in sorted(maps["TEC"].items())
    ]
    fields = [("tecu", "f4", (height, width, 2)), ("axes_deg", "f8", (2, 3)), ("radius_ratio", "f8")]
    return np.array(rows, [_ROW[1], *fields])


def _antennas(lines: Iterator[str]) -> Array:
    """Each satellite's offset along its own x, y and z, for the clocks' pair of signals."""
    rows = []
    for line in lines:
        if line[60:] != "TYPE / SERIAL NO" or not re.fullmatch(r"[GECJ]\d\d +", line[20:40]):
            continue
        sat, frequency, offsets_m = line[20:23], "", {}
        valid_s = {"VALID FROM": -math.inf, "VALID UNTIL": math.inf}
        while (label := (line := next(lines))[60:]) != "END OF ANTENNA":
            if label in valid_s:
                valid_s[label] = _time_s(line[:60].split())
            elif label.startswith("START OF FREQ"):
                frequency = line[5] if label == "START OF FREQUENCY" else "RMS"
            elif label == "NORTH / EAST / UP":
                offsets_m[frequency] = np.array([_number(line[k : k + 10]) for k in (0, 10, 20)]) / 1e3
        first_m, second_m = (offsets_m.get(code[1]) for code in CLOCK_PAIRS[sat[0]][2][0])
        if first_m is not None and second_m is not None:
            rows.append((sat, *valid_s.values(), first_m + pair_weight(sat[0]) * (first_m - second_m)))
    return np.array(rows, [*_ROW, ("end_s", "f8"), ("offset_m", "f8", 3)])


# Each kind's first line, and its reader.
_READERS: dict[str, tuple[str, Callable[[Iterator[str]], Array]]] = {
    SP3: (r"#[a-d][PV ]\d{4} ", _sp3),
    CLOCK: (r" *\d\.\d+ +C.*RINEX VERSION / TYPE", _clocks),
    BIAS: (r"%=BIA", _biases),
    IONEX: (r".*IONEX VERSION / TYPE", _ionex),
    ANTEX: (r".*ANTEX VERSION / SYST", _antennas),
}


def product_kind(first_line: str) -> str | None:
    return next((kind for kind, (pattern, _) in _READERS.items() if re.match(pattern, first_line)), None)


def read_product(path: Path, kind: str, lines: Iterator[str]) -> Product:
    number, line = 0, ""

    def counted() -> Iterator[str]:
        nonlocal number, line
        for number, line in enumerate(lines, 1):
            if number > MAX_LINES:
                raise NavigationFileError(f"{path} is over the limit of {MAX_LINES} lines. Pass daily files.")
            yield line

    try:
        rows = _READERS[kind][1](counted())
    except (EOFError, StopIteration, RuntimeError):  # the last is a StopIteration within a generator
        raise NavigationFileError(f"{path} is cut short after line {number}. Download it again.") from None
    except (ValueError, LookupError, OverflowError):
        raise NavigationFileError(
            f"{path}, line {number}: this {kind} file is damaged at or before {line[:80]!r}. "
            "Repair that line or download the file again."
        ) from None
    if not len(rows):
        raise NavigationFileError(
            f"{path} is a {kind} file with nothing for the satellites of GPS, Galileo, BeiDou or QZSS. "
            "Leave it out, or download it again."
        )
    return Product.of(path.name, kind, rows)
