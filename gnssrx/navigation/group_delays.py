"""How much later each signal leaves a satellite than its broadcast clock says."""

from collections.abc import Mapping

from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris

# The squared ratio of L1's carrier to each of these.
L5_GAMMA = (154 / 115) ** 2
_E5B_GAMMA = (154 / 118) ** 2

# The errors of what stands in for a delay that the set does not state. Each is at least the RMS over real
# satellites, and about a third of the worst: docs/navigation.md has the measurements.
UNKNOWN_M = 5.0
_UNKNOWN_IN_E5_BAND_M = 9.0
_OTHER_BAND_M = 2.5
_B1I_M = 0.9
_SAME_BAND_M = 0.3

# GPS and QZSS mark a delay as not available by the lowest value of its field, which files round.
_NOT_AVAILABLE_S = {"LNAV": 2**-24, "CNAV": 2**-23, "CNV2": 2**-23}
_ROUNDING = 0.9999
_LONGEST_S = 1e-3  # RINEX's own mark is 0.9999e9


def available(message: str, delays_s: Mapping[str, float]) -> dict[str, float]:
    """The delays that are values, and not marks for a missing one."""
    limit_s = _ROUNDING * _NOT_AVAILABLE_S.get(message, _LONGEST_S)
    return {name: delay_s for name, delay_s in delays_s.items() if abs(delay_s) < limit_s}


def signal_delay_s(ephemeris: Ephemeris, signal_name: str) -> float:
    """What to subtract from the broadcast clock to get that of the signal (its pilot, where it has one)."""
    return _delay(ephemeris, signal_name)[0]


def signal_delay_sigma_m(ephemeris: Ephemeris, signal_name: str) -> float:
    """Zero where the set states the signal's delay; else the error of what stands in for it."""
    return _delay(ephemeris, signal_name)[1]


def _delay(ephemeris: Ephemeris, signal_name: str) -> tuple[float, float]:
    """The delay in seconds and its sigma in metres. A message may state it under the signal's own name."""
    if (ephemeris.message, signal_name) == (COARSE_MESSAGE, "E1"):
        return 0.0, 0.0  # word 16's clock is that of E1 itself
    if signal_name in ephemeris.group_delays_s:
        return ephemeris.group_delays_s[signal_name], 0.0
    try:
        return _RULES[signal_name](ephemeris, signal_name)
    except KeyError:  # the signal has no rule, or the set lacks a delay that the rule needs
        return 0.0, _UNKNOWN_IN_E5_BAND_M if signal_name in _E5_BAND else UNKNOWN_M


def _galileo(ephemeris: Ephemeris, signal_name: str) -> tuple[float, float]:
    """A clock is that of E1 with E5a (F/NAV) or with E5b (I/NAV), combined free of the ionosphere."""
    is_fnav = ephemeris.message == "FNAV"
    e5b_s = ephemeris.group_delays_s["BGD_E5a" if is_fnav else "BGD_E5b"]
    e5a_s = ephemeris.group_delays_s["BGD_E5a"] if signal_name in ("E5a", "E5") else e5b_s
    after_e1_s = {"E1": 0.0, "E5a": (L5_GAMMA - 1) * e5a_s, "E5b": (_E5B_GAMMA - 1) * e5b_s}
    after_e1_s["E5"] = (after_e1_s["E5a"] + after_e1_s["E5b"]) / 2
    sigma_m = _SAME_BAND_M if is_fnav and signal_name in ("E5b", "E5") else 0.0
    return e5b_s + after_e1_s[signal_name], sigma_m


def _gps(ephemeris: Ephemeris, signal_name: str) -> tuple[float, float]:
    """TGD is the delay of L1 P(Y), and an inter-signal correction (ISC) is a signal's lead on that."""
    delays_s = ephemeris.group_delays_s
    common_s = delays_s["TGD"]
    correction = {"L5": "ISC_L5Q5", "L1C": "ISC_L1CP"}.get(signal_name, "ISC_L1CA")
    if correction in delays_s:
        return common_s - delays_s[correction], 0.0
    if signal_name == "L5":
        return L5_GAMMA * common_s, _OTHER_BAND_M
    return common_s, _SAME_BAND_M if signal_name == "L1C" else 0.0


def _beidou(ephemeris: Ephemeris, signal_name: str) -> tuple[float, float]:
    """D1 states B1I's delay, which is near B1C's. Its TGD2 tells nothing of B2a."""
    delays_s = ephemeris.group_delays_s
    if signal_name == "B2a":
        return delays_s["TGD_B2ap"], 0.0
    return (delays_s["TGD_B1Cp"], 0.0) if "TGD_B1Cp" in delays_s else (delays_s["TGD1"], _B1I_M)


_E5_BAND = ("E5a", "E5b", "E5", "L5", "B2a")
_RULES = {
    **dict.fromkeys(("E1", "E5a", "E5b", "E5"), _galileo),
    **dict.fromkeys(("L1CA", "L1CB", "L1C", "L5"), _gps),
    **dict.fromkeys(("B1C", "B2a"), _beidou),
}
