from xml.etree import ElementTree

import numpy as np
import pytest

GPX = {"": "http://www.topografix.com/GPX/1/1"}


def test_each_fix_is_a_point_in_utc(make_results, tmp_path):
    make_results(fixes=[{}, {"longitude_deg": 180.0, "hdop": np.nan}]).save(tmp_path)
    first, second = ElementTree.parse(tmp_path / "position.gpx").findall("trk/trkseg/trkpt", GPX)
    assert first.attrib == {"lat": "55.476500000", "lon": "8.459400000"}
    above_sea_m, sea_m, hdop = (float(first.findtext(tag, "", GPX)) for tag in ("ele", "geoidheight", "hdop"))
    assert (above_sea_m + sea_m, hdop) == pytest.approx((62.0, 0.9), abs=0.002)
    assert sea_m == pytest.approx(41.0, abs=0.3)  # EGM96 at Esbjerg, by PROJ
    assert first.findtext("time", "", GPX) == "2020-06-25T03:30:24.123Z"
    assert (second.get("lon"), second.find("hdop", GPX)) == ("-180.000000000", None)


def test_a_users_text_stays_text(make_results, tmp_path):
    capture = {"name": "</name><a> & 'Zürich' {0}", "description": "one\ntwo\x00\udcff\uffff]]>"}
    make_results(summary={"capture": capture}).save(tmp_path)
    track = ElementTree.parse(tmp_path / "position.gpx").find("trk", GPX)
    assert track.findtext("name", "", GPX) == capture["name"]
    assert track.findtext("desc", "", GPX) == "one two\ufffd\ufffd\ufffd]]>"
