"""What the receiver assumes of the radio, the vehicle and the place, before it has measured them."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Surroundings:
    """Priors. Each describes the world that a receiver may meet, and none is a setting of an algorithm."""

    # The radio. An oscillator's errors are fractions of its frequency.
    calibrated_crystal_error: float = 0.3e-6  # a disciplined or corrected oscillator
    tcxo_error: float = 7e-6  # a temperature-compensated crystal, after years of ageing
    crystal_error: float = 105e-6  # a plain crystal is sold to within 100 ppm
    crystal_drift_m_s2: float = 0.6  # 2 parts in 10^9 each second, as while a dongle warms up
    tuner_sigma_hz: float = 400.0  # RTL-SDR drivers round the tuning by up to 640 Hz

    # The vehicle.
    acceleration_m_s2: float = 2.0  # a car in traffic
    fastest_m_s: float = 266.0  # an airliner

    # The place.
    echo_delay_m: float = 30.0  # a reflection from across a street
    latest_echo_m: float = 500.0  # a reflection from a distant tower, which may be all that arrives

    # The user's hints, as the manual asks for them.
    hint_place_m: float = 50e3
    hint_time_s: float = 2.0


SURROUNDINGS = Surroundings()
