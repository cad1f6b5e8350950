"""How much later each signal leaves a satellite than its broadcast clock says."""

from gnssrx.navigation.ephemeris import COARSE_MESSAGE, Ephemeris

# The squared ratio of L1's carrier to each of these.
L5_GAMMA = (154 / 115) ** 2
_E5B_GAMMA = (154 / 118) ** 2

# Typical errors of a delay that the set does not state.
_UNKNOWN_M = 4.0
_OTHER_BAND_M = 2.5
_B1I_M = 0.9
_SAME_BAND_M = 0.3


def signal_delay_s(ephemeris: Ephemeris, signal_name: str) -> float:
    """What to subtract from the broadcast clock to get that of the signal (its pilot, where it has one)."""
    return _delay(ephemeris, signal_name)[0]


def signal_delay_sigma_m(ephemeris: Ephemeris, signal_name: str) -> float:
    """Zero where the set states the signal's delay; else the error of what stands in for it."""
    return _delay(ephemeris, signal_name)[1]


def _delay(ephemeris: Ephemeris, signal_name: str) -> tuple[float, float]:
    """The delay in seconds and its sigma in metres. A message may state it under the signal's own name."""
    if not ephemeris.group_delays_s:
        # Word 16's clock is that of E1 itself.
        return 0.0, 0.0 if (ephemeris.message, signal_name) == (COARSE_MESSAGE, "E1") else _UNKNOWN_M
    if signal_name in ephemeris.group_delays_s:
        return ephemeris.group_delays_s[signal_name], 0.0
    return _RULES[signal_name](ephemeris, signal_name) if signal_name in _RULES else (0.0, _UNKNOWN_M)


def _galileo(ephemeris: Ephemeris, signal_name: str) -> tuple[float, float]:
    """A clock is that of E1 with E5a (F/NAV) or with E5b (I/NAV), combined free of the ionosphere."""
    is_fnav = ephemeris.message == "FNAV"
    e5a_s = ephemeris.group_delays_s.get("BGD_E5a", 0.0)
    e5b_s = e5a_s if is_fnav else ephemeris.group_delays_s.get("BGD_E5b", 0.0)
    after_e1_s = {"E1": 0.0, "E5a": (L5_GAMMA - 1) * e5a_s, "E5b": (_E5B_GAMMA - 1) * e5b_s}
    after_e1_s["E5"] = (after_e1_s["E5a"] + after_e1_s["E5b"]) / 2
    sigma_m = _SAME_BAND_M if is_fnav and signal_name in ("E5b", "E5") else 0.0
    return (e5a_s if is_fnav else e5b_s) + after_e1_s[signal_name], sigma_m


def _gps(ephemeris: Ephemeris, signal_name: str) -> tuple[float, float]:
    """TGD is the delay of L1 P(Y), and an inter-signal correction (ISC) is a signal's lead on that."""
    delays_s = ephemeris.group_delays_s
    common_s = delays_s.get("TGD", 0.0)
    correction = {"L5": "ISC_L5Q5", "L1C": "ISC_L1CP"}.get(signal_name, "ISC_L1CA")
    if correction in delays_s:
        return common_s - delays_s[correction], 0.0 if "TGD" in delays_s else _UNKNOWN_M
    if signal_name == "L5":
        return L5_GAMMA * common_s, _OTHER_BAND_M
    return common_s, _SAME_BAND_M if signal_name == "L1C" else 0.0


def _beidou(ephemeris: Ephemeris, signal_name: str) -> tuple[float, float]:
    """D1 states B1I's delay, which is near B1C's. Its TGD2 tells nothing of B2a."""
    delays_s = ephemeris.group_delays_s
    own = "TGD_B2ap" if signal_name == "B2a" else "TGD_B1Cp"
    if own in delays_s:
        return delays_s[own], 0.0
    return (0.0, _UNKNOWN_M) if signal_name == "B2a" else (delays_s.get("TGD1", 0.0), _B1I_M)


_RULES = {
    **dict.fromkeys(("E1", "E5a", "E5b", "E5"), _galileo),
    **dict.fromkeys(("L1CA", "L1CB", "L1C", "L5"), _gps),
    **dict.fromkeys(("B1C", "B2a"), _beidou),
}
