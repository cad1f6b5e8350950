"""What lies between a precise orbit and clock and a signal: the antenna's offset, and the code's delay."""

import math
from collections import defaultdict
from dataclasses import replace
from statistics import median

from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris, NavigationData
from gnssrx.navigation.group_delays import UNKNOWN_M, signal_delay_s, signal_delay_sigma_m
from gnssrx.navigation.products.clock_pairs import CLOCK_PAIRS, pair_weight
from gnssrx.navigation.products.product import ANTEX, BIAS
from gnssrx.signals import SYSTEMS, Signal

# Round figures for each system's antennas: the offset along x and z, and the spread of z over its satellites.
_NOMINAL_M = {"G": (0.1, 1.15, 0.35), "E": (0.1, 0.9, 0.1), "C": (-0.1, 1.4, 0.4), "J": (0.0, 3.0, 1.2)}
_FILED_BIAS_M = 0.15  # what a receiver's filter and correlator make of a code, beyond the network's mean


def antenna_offset_m(navigation: NavigationData, sat: str, time_s: float) -> tuple[float, ...]:
    """x, y and z, and the sigma of z, which is zero unless the offset is nominal."""
    for rows in (one.rows for one in navigation.products if one.kind == ANTEX):
        holds = (rows["sat"] == sat.encode()) & (rows["time_s"] <= time_s) & (time_s <= rows["end_s"])
        if holds.any():
            return *rows["offset_m"][holds][0], 0.0
    x_m, z_m, sigma_m = _NOMINAL_M[sat[0]]
    return x_m, 0.0, z_m, sigma_m


def code_delays(
    navigation: NavigationData, system: str, signal: Signal, time_s: float
) -> dict[str, tuple[float, float]]:
    """By satellite, the signal's delay after the precise clock in seconds, and its sigma in metres.

    The delay is NaN where the broadcast one is known, but not how it stands to the precise clock.
    """
    spread_m, (first_mhz, _, pairs) = SYSTEMS[system].code_bias_m, CLOCK_PAIRS[system]
    delays: dict[str, tuple[float, float]] = defaultdict(lambda: (0.0, UNKNOWN_M))
    first_s = {}
    for sat, e in _broadcast(navigation, system, time_s).items():
        # The delay of the pair's first signal after the precise clock, and after the broadcast one.
        stated_s = e.group_delays_s.get({"E": "BGD_E5a", "C": "TGD1"}.get(system, "TGD"), math.nan)
        first_s[sat] = -pair_weight(system) * stated_s if system == "C" else stated_s
        own_s = signal_delay_s(e, "E1") if system == "E" else stated_s
        if (sigma_m := signal_delay_sigma_m(e, signal.name)) < UNKNOWN_M:
            delays[sat] = signal_delay_s(e, signal.name) + first_s[sat] - own_s, math.hypot(spread_m, sigma_m)

    filed_s, codes = {}, [f"C{code}" for code in signal.rinex_codes]
    for sat, biases_s in _biases(navigation, system, time_s).items():
        bias_s = next((biases_s[code] for code in codes if code in biases_s), math.nan)
        if any(biases_s.get(first) == 0 == biases_s.get(second) for first, second in pairs):
            # Such a file leaves out the part that differs between the pair's carriers.
            bias_s += (1e6 * first_mhz / signal.carrier_hz) ** 2 * first_s.get(sat, math.nan)
        if math.isfinite(bias_s):
            filed_s[sat] = bias_s
    # The file's biases have another zero than the broadcast delays, which serve the satellites that it lacks.
    zeros_s = [filed_s[sat] - delays[sat][0] for sat in filed_s.keys() & delays.keys()]
    zero_s = median([one for one in zeros_s if math.isfinite(one)] or [0.0])
    delays.update({sat: (bias_s - zero_s, min(spread_m, _FILED_BIAS_M)) for sat, bias_s in filed_s.items()})
    return delays


def _broadcast(navigation: NavigationData, system: str, time_s: float) -> dict[str, Ephemeris]:
    """Each satellite's nearest set within a week, with the group delays of all its messages."""
    time, nearest = GpsTime(0, time_s), dict[str, Ephemeris]()
    own = (e for e in navigation.ephemerides if e.satellite.system == system and e.message != COARSE_MESSAGE)
    for e in sorted((e for e in own if abs(e.toe - time) < WEEK_S), key=lambda e: abs(e.toe - time)):
        known = nearest.setdefault(str(e.satellite), e)
        if len(delays_s := {**e.group_delays_s, **known.group_delays_s}) > len(known.group_delays_s):
            nearest[str(e.satellite)] = replace(known, group_delays_s=delays_s)
    return nearest


def _biases(navigation: NavigationData, system: str, time_s: float) -> dict[str, dict[str, float]]:
    """By satellite and code, the bias that holds nearest to that time."""
    rows = [row for one in navigation.products if one.kind == BIAS for row in one.rows.tolist()]
    biases_s: dict[str, dict[str, float]] = defaultdict(dict)
    for sat, _, _, code, bias_s in sorted(rows, key=lambda row: max(row[1] - time_s, time_s - row[2], 0)):
        if sat.startswith(system.encode()):
            biases_s[sat.decode()].setdefault(code.decode(), bias_s)
    return biases_s
