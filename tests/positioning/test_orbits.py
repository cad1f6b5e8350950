import csv

import numpy as np
import pytest

from gnssrx.gps_time import GpsTime
from gnssrx.navigation.rinex_reader import read_navigation
from gnssrx.positioning.orbits import satellite_state


@pytest.mark.parametrize(
    ("records", "states", "count"),
    [
        ("nav_20200625_mixed.rnx", "nav_20200625_expected.csv", 108),
        ("nav_20230312_cnv_rinex4.rnx", "nav_20230312_expected.csv", 62),
    ],
)
def test_real_orbits_agree_with_other_programs_to_a_millimetre(shared, records, states, count):
    folder = shared / "reference" / "orbits"
    ephemerides = [e for e in read_navigation(folder / records).ephemerides if e.message != "FNAV"]
    rows = list(csv.DictReader((folder / states).read_text().splitlines()))
    assert len(rows) == count
    for row in rows:
        toe_s = float(row["toe"]) + (14 if row["sat"].startswith("C") else 0)
        ephemeris = next(e for e in ephemerides if str(e.satellite) == row["sat"] and e.toe.tow_s == toe_s)
        state = satellite_state(
            ephemeris, GpsTime(int(row["gps_week"]), float(row["gps_tow"])) - ephemeris.toe
        )
        assert np.linalg.norm(state.position_m[0] - [float(row[f"{axis}_m"]) for axis in "xyz"]) < 1e-3
        assert state.clock_s[0] == pytest.approx(float(row["clock_s"]), abs=1e-12)
        if "vx_mps" in row:
            assert state.velocity_m_s[0] == pytest.approx(
                [float(row[f"v{axis}_mps"]) for axis in "xyz"], abs=1e-3
            )
