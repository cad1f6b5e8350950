"""The I/NAV pages that a satellite with a given ephemeris would send."""

from collections.abc import Sequence
from math import cos, sin

import numpy as np

from gnssrx.arrays import Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.fec.bits import to_bits
from gnssrx.gps_time import GpsTime
from gnssrx.navigation import galileo_fields
from gnssrx.navigation.elements import referred_to
from gnssrx.navigation.ephemeris import Ephemeris, NavigationData
from gnssrx.navigation.fields import Values, fits, pack, rounded
from gnssrx.navigation.galileo_fields import FIRST_WEEK, IONOSPHERE_AND_UTC
from gnssrx.navigation.inav import outer_code, pages, words
from gnssrx.navigation.inav.carriers import E1B, Carrier
from gnssrx.navigation.inav.outer_code import DATA_WORDS


def encode_frames(
    carrier: Carrier, ephemeris: Ephemeris, navigation: NavigationData, starts: Sequence[GpsTime]
) -> Ints:
    """The symbols of the pages that start at these times. The almanac words are empty."""
    values = _values(carrier, ephemeris) | IONOSPHERE_AND_UTC.values(navigation, starts[0])
    fixed = outer_code.complete({word_type: _word(word_type, values) for word_type in DATA_WORDS})
    assert fixed is not None

    sent, slots = [], [int(start.tow_s) // pages.FRAME_S for start in starts]
    for start, slot in zip(starts, slots, strict=True):
        word_type = carrier.schedule[slot % len(carrier.schedule)]
        now = {"time_flag": words.TIME_IS_VALID, "week": start.week - FIRST_WEEK, "tow_s": start.tow_s}
        if word_type == words.COARSE_WORD:
            coarse = _coarse_values(ephemeris, start)
            is_offered = ephemeris.healthy and fits(words.LAYOUTS[word_type], coarse)
            sent.append(_word(word_type, coarse) if is_offered else _word(0, now))
        else:
            sent.append(fixed[word_type] if word_type in fixed else _word(word_type, values | now))
    ssp = to_bits(np.take(carrier.secondary_sync, slots, mode="wrap"), 8)
    return pages.encode_pages(pages.build_pages(np.array(sent), ssp))


def as_broadcast(carrier: Carrier, ephemeris: Ephemeris) -> Ephemeris:
    values = rounded([words.LAYOUTS[kind] for kind in (*DATA_WORDS, 5)], _values(carrier, ephemeris))
    return galileo_fields.to_ephemeris(ephemeris.satellite, "INAV", values, ephemeris.toe)


def _word(word_type: int, values: Values) -> Ints:
    layout = words.LAYOUTS.get(word_type, {"type": words.LAYOUTS[0]["type"]})
    return pack(layout, values | {"type": word_type}, pages.WORD_BITS)


def _values(carrier: Carrier, ephemeris: Ephemeris) -> Values:
    values = galileo_fields.from_ephemeris(ephemeris, (E1B.name, carrier.name))
    if ephemeris.message == "FNAV":
        values["BGD_E5b"] = values["BGD_E5a"]  # which makes I/NAV's clock equal to F/NAV's
    return values


def _coarse_values(ephemeris: Ephemeris, sent: GpsTime) -> Values:
    """The plain ellipse through the satellite's place at the word's epoch.

    The radius of that ellipse is rounded to 256 m. The clock takes up the error, which is all but the same
    for every user, since the whole Earth lies within 13 degrees of the satellite's nadir.
    """
    epoch = words.coarse_epoch(sent)
    e = referred_to(ephemeris, epoch, epoch)
    true_anomaly_rad = e.mean_anomaly_rad + 2 * e.eccentricity * sin(e.mean_anomaly_rad)
    twice_latitude_rad = 2 * (true_anomaly_rad + e.perigee_rad)
    sin2, cos2 = sin(twice_latitude_rad), cos(twice_latitude_rad)
    axis_offset_m = e.semi_major_axis_m + e.crs_m * sin2 + e.crc_m * cos2 - words.COARSE_AXIS_M
    step_m = words.LAYOUTS[words.COARSE_WORD]["axis_offset_m"].scale
    rounded_m = step_m * round(axis_offset_m / step_m)
    return {
        "type": words.COARSE_WORD,
        "axis_offset_m": rounded_m,
        "eccentricity_x": e.eccentricity * cos(e.perigee_rad),
        "eccentricity_y": e.eccentricity * sin(e.perigee_rad),
        "inclination_offset_rad": (
            e.inclination_rad + e.cis_rad * sin2 + e.cic_rad * cos2 - words.COARSE_INCLINATION_RAD
        ),
        "node_rad": e.node_rad,
        "mean_latitude_rad": e.mean_anomaly_rad + e.perigee_rad + e.cus_rad * sin2 + e.cuc_rad * cos2,
        "af0_s": (
            e.af0_s - e.group_delays_s.get("BGD_E5b", 0.0) + (rounded_m - axis_offset_m) / SPEED_OF_LIGHT_M_S
        ),
        "af1_s_s": e.af1_s_s,
    }
