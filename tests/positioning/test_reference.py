import numpy as np
import pymap3d
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnssrx.errors import GnssrxError, UsageError
from gnssrx.positioning.reference import parse_reference, read_reference

PLACE = (-0.5, 11.6, 520.0)
X, Y, Z = pymap3d.geodetic2ecef(*PLACE)
GEODETIC = "%  {}  latitude(deg) longitude(deg)  height(m)   Q  ns\n"
# All are at 2024-02-06 12:00:00 GPS time, which is second 216 000 of week 2300, and one second later.
FILES = {
    "trajectory": "gps_tow_s,ecef_x_m,ecef_y_m,ecef_z_m\n" + f"21600{{0}},{X},{Y},{Z}\n",
    "positions": "\ufeffgps_week,gps_tow_s,x_m,y_m,z_m,utc\r\n" + f"2300,21600{{0}},{X},{Y},{Z},noon\r\n",
    "geodetic": "gps_tow_s,latitude_deg,longitude_deg,height_m\n21600{0},-0.5,11.6,520\n",
    "pos": GEODETIC.format("GPST") + "2024/02/06 12:00:0{0}.000  -0.5  11.6  520.0  1  9\n",
    "pos in UTC": GEODETIC.format("UTC") + "2024/02/06 11:59:4{2}.000  -0.5  11.6  520.0  1  9\n",
    "pos in JST": GEODETIC.format("JST") + "2024/02/06 20:59:4{2}.000,-0.5,11.6,520.0,1,9\n",
    "pos in ECEF": "%  GPST  x-ecef(m)  y-ecef(m)  z-ecef(m)  Q\n" + f"2300 21600{{0}}.000 {X} {Y} {Z} 1 9\n",
    "pos in dms": "%  GPST  latitude(d'\") longitude(d'\")\n2300 21600{0}.0 -0 30 00.0 11 36 00.0 520 1 9\n",
    "pos of a baseline": "% ref pos : -0.5 11.6 500\n%  GPST  e-baseline(m)\n2300 21600{0}.000 0 0 20 1 9\n",
}


def content(name):
    *header, row = FILES[name].splitlines(keepends=True)
    return "".join([*header, row.format(0, 1, 2), row.format(1, 2, 3)]).encode()


def at(reference, *tow_s, week=2300):
    return reference.at(np.full(len(tow_s), float(week)), np.array(tow_s))


@pytest.mark.parametrize("name", FILES)
def test_every_form_gives_the_place_at_its_times_only(name):
    place_m = at(parse_reference(content(name), name), 216_000.0, 216_000.5, 216_001.0, 216_002.0)
    assert place_m[:3] == pytest.approx(np.tile([X, Y, Z], (3, 1)), abs=1e-3)
    assert np.isnan(place_m[3]).all()


@pytest.mark.parametrize("point", ["-0.5,11.6,520", "0.5S 11.6E 520 m", PLACE])
def test_a_point_holds_for_all_time(point):
    assert at(read_reference(point), 5.0)[0] == pytest.approx([X, Y, Z], abs=1e-3)


def test_a_curve_is_followed_across_the_weeks_end_but_not_across_a_hole():
    seconds = np.r_[0:10, 30:40]
    rows = "".join(f"{(604_795 + s) % 604_800},{X + s**2},{Y},{Z}\n" for s in seconds)
    reference = parse_reference(f"gps_tow_s,x_m,y_m,z_m\n{rows}".encode(), "curve")
    assert at(reference, 604_797.5, 2.5, 15.0)[:, 0] - X == pytest.approx(
        [2.5**2, 7.5**2, np.nan], nan_ok=True
    )


def test_another_week_is_not_the_same_time():
    assert np.isnan(at(parse_reference(content("positions"), "old"), 216_000.0, week=2301)).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("a,b\n1,2\n", "header"),
        (f"x_m,y_m,z_m\n{X},{Y},{Z}\n{X},{Y},{Z}\n", "gps_tow_s"),
        ("gps_tow_s,x_m,y_m,z_m\n1,10,20,30\n", "near the Earth"),
        ("2300 216000.000 1 2 3 1 9\n", "time scale"),
        ("% (lat/lon/height=WGS84/geodetic)\n" + content("pos").decode(), "above the sea"),
    ],
)
def test_says_what_is_wrong_with_a_file(text, cause):
    with pytest.raises(UsageError, match=cause):
        parse_reference(text.encode(), "file")


@pytest.mark.parametrize(
    ("text", "cause"), [("48.2,11.6", "height"), ("missing.csv", "neither a file"), ("\0", "neither")]
)
def test_says_what_is_wrong_with_a_name(text, cause):
    with pytest.raises(UsageError, match=cause):
        read_reference(text)


TOKENS = st.sampled_from([b"nan", b"inf", b"-", b"e99", b"9" * 30, b",", b"\n", b'"', b"%", b"/", b":", b" "])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
@given(
    edits=st.lists(
        st.tuples(st.integers(0, 250), st.integers(0, 12), TOKENS | st.binary(max_size=20)), max_size=4
    )
)
def test_any_bytes_give_a_reference_or_a_clear_error(name, edits):
    damaged = content(name)
    for start, length, inserted in edits:
        damaged = damaged[:start] + inserted + damaged[start + length :]
    try:
        reference = parse_reference(damaged, name)
    except GnssrxError:
        return
    assert np.isfinite(reference.position_m).all()
    assert at(reference, 216_000.5).shape == (1, 3)
