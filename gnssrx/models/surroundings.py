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
    new_tcxo_error: float = 1.5e-6  # a temperature-compensated crystal as it is sold
    settling_s: float = 1.0  # of the gain and the tuning, after the radio starts
    crystal_wander: float = 0.63e-6  # all that a crystal moves as it warms up: 1 kHz on L1
    crystal_jump_m_s: float = 30.0  # 0.1 ppm between two epochs
    largest_retuning_hz: float = 25e3  # a change of the ppm correction while recording
    longest_gap_s: float = 3600.0  # no recorder stalls for longer and then goes on
    radio_delay_s: float = 2e-6  # of the cable and the filters; it passes for the clock's error
    signal_delay_sigma_m: float = 10.0  # by which a filter delays one signal more than another
    antenna_pattern_db: float = 8.0  # what a patch antenna loses at the horizon
    false_lock_s: float = 60.0  # for which a receiver may go on tracking a signal that is gone

    # The vehicle.
    acceleration_m_s2: float = 2.0  # a car in traffic
    fastest_m_s: float = 266.0  # an airliner
    unnoticed_m_s: float = 28.0  # a car; a few Dopplers that fit a receiver at rest do not rule it out
    largest_jolt_hz: float = 100.0  # no knock changes the antenna's speed by over 19 m/s
    highest_m: float = 20e3  # no aircraft flies higher

    # The sky.
    strongest_dbhz: float = 56.0  # of any satellite, with the best of antennas
    power_spread_db: float = 2.0  # between satellites in the open
    calm_drift_m_s: float = 3e-3  # of code less carrier, through a calm ionosphere
    storm_drift_m_s: float = 0.1  # the same in a storm

    # The place.
    echo_delay_m: float = 30.0  # a reflection from across a street
    detour_m: float = 50.0  # the mean, if only a reflection arrives: to a wall 25 m away and back
    satellites_in_view: int = 8  # of a global system: a third of its 24 slots stand above 10°
    heard_if_hidden: float = 0.3  # the chance that a hidden satellite is still received, by a reflection
    false_lock_dbhz: float = 25.0  # a fainter code with no carrier may be a loop that tracks noise
    latest_echo_m: float = 500.0  # a reflection from a distant tower, which may be all that arrives
    echo_doppler_hz: float = 120.0  # an echo's against the direct ray's, in a vehicle
    echo_drift_m_s: float = 5.0  # of an echo's range, as the direct ray fades behind a wall
    multipath_memory_s: float = 20.0  # the correlation time of multipath at a fixed antenna
    bridge_s: float = 3.0  # the longest that a bridge hides the whole sky
    obstacle_s: float = 60.0  # the longest that an obstacle hides one satellite
    echo_power: float = 0.25  # against the direct ray's
    code_multipath_m: float = 0.3  # of a tracked code under an open sky
    snapshot_multipath_m: float = 8.0  # nothing averages multipath away in a few milliseconds
    ground_share: float = 0.5  # of the scattered power
    ground_delay_m: float = 2.0  # twice the antenna's height times the sine of the elevation, for 2 m and 30°
    ground_error_m: float = 0.15  # a sixth of the amplitude, a metre or two late; no bandwidth resolves that
    spoilt_in_the_open: float = 0.02  # the chance that a measurement is spoilt
    spoilt_in_shadow: float = 0.7  # the same for a signal that is weaker than usual

    # The user's hints, as the manual asks for them.
    hint_place_m: float = 50e3
    hint_time_s: float = 2.0
    set_clock_s: float = 120.0  # a computer that has the time of week this well also has the right week


SURROUNDINGS = Surroundings()
