import numpy as np
import pymap3d
import pytest

from gnssrx.gps_time import GpsTime
from gnssrx.models.range_model import range_model
from gnssrx.signals import E1
from gnssrx.simulation import Scenario, simulate_samples
from gnssrx.vector.geometry import smooth_ranges


def test_the_loops_ranges_follow_the_users_choice_of_atmosphere():
    """At sea level, the troposphere delays a high satellite by about 2.4 m over the sine of its elevation."""
    scenario = Scenario(duration_s=0.001, signals=("E1",))
    navigation, time = simulate_samples(scenario)[1].navigation, GpsTime.from_utc(scenario.start)
    place_m = np.array(pymap3d.geodetic2ecef(43.56, 1.48, 50.0))
    channels, seen = range_model(navigation, time).in_view([E1], time, place_m, mask_deg=20)

    def ranges_m(ionosphere, troposphere):
        model = range_model(navigation, time, ionosphere, troposphere)
        return smooth_ranges(model, channels, time, place_m)(time, place_m)[0]

    vacuum_m = ranges_m("none", "none")
    slant_m = 2.4 / np.sin(seen.seen.elevation_rad)
    assert ranges_m("none", "standard") - vacuum_m == pytest.approx(slant_m, rel=0.05)
    assert (ranges_m("klobuchar", "none") - vacuum_m > 1.5).all()  # that model's least is 5 ns
