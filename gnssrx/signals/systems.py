"""The satellite systems, with every fact that holds for a whole system."""

import math
from dataclasses import dataclass

EARTH_RATE_RAD_S = 7.2921151467e-5  # WGS 84, as IS-GPS-200 gives it


@dataclass(frozen=True, slots=True, kw_only=True)
class System:
    """A constellation with its own time scale. The defaults suit one in medium Earth orbit."""

    letter: str  # as in RINEX, where it starts the name of each satellite
    name: str
    abbreviation: str  # three letters, as in the headers of RINEX files
    prn_offset: int = 0  # a satellite's PRN minus its number in RINEX
    sends_signals_of: str | None = None  # the letter of a system whose signals it copies

    time_lag_s: int = 0  # GPS time minus the system's time, in whole seconds
    first_week: int = 0  # the GPS week that the system counts as week 0
    # How far the rest of that difference may be from zero, as one antenna and front end see it.
    # Zero marks the system that the receiver's clock is measured against.
    offset_sigma_m: float = 25.0

    # The constants that its broadcast orbits are fitted with, from its interface document.
    gravity_m3_s2: float = 3.986004418e14
    earth_rate_rad_s: float = EARTH_RATE_RAD_S
    fit_reach_s: float = math.inf  # how far from `toe` they hold, if less far than their message allows
    travel_s: float = 0.085  # a signal's time of flight to the ground, midway between zenith and horizon
    # The usual error of orbit and clock over the broadcast accuracy, which is a bound for integrity.
    error_per_stated_accuracy: float = 0.25
    # The spread of its satellites' code biases that the broadcast group delays leave, as of C/A against P(Y).
    code_bias_m: float = 0.35

    # NMEA 0183 4.11. Sentences that list satellites leave out a system that has no ID.
    nmea_talker: str = "GN"
    nmea_id: int | None = None


GPS = System(
    letter="G",
    name="GPS",
    abbreviation="GPS",
    offset_sigma_m=0.0,
    gravity_m3_s2=3.986005e14,
    travel_s=0.077,
    nmea_talker="GP",
    nmea_id=1,
)
GALILEO = System(
    letter="E",
    name="Galileo",
    abbreviation="GAL",
    first_week=1024,
    offset_sigma_m=10.0,
    travel_s=0.087,
    error_per_stated_accuracy=0.07,
    code_bias_m=0.12,
    nmea_talker="GA",
    nmea_id=3,
)
BEIDOU = System(
    letter="C",
    name="BeiDou",
    abbreviation="BDS",
    time_lag_s=14,
    first_week=1356,
    earth_rate_rad_s=7.2921150e-5,
    nmea_talker="GB",
    nmea_id=4,
)
QZSS = System(
    letter="J",
    name="QZSS",
    abbreviation="QZS",
    prn_offset=192,
    sends_signals_of=GPS.letter,
    offset_sigma_m=5.0,
    gravity_m3_s2=GPS.gravity_m3_s2,
    fit_reach_s=3600.0,
    travel_s=0.129,
    nmea_talker="GQ",
    nmea_id=5,
)

SYSTEMS = {system.letter: system for system in (GPS, GALILEO, BEIDOU, QZSS)}
