import shutil
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings

from gnssrx.errors import GnssrxError
from gnssrx.navigation.rinex.reader import read_navigation
from gnssrx.results.folder import load
from tests.damage import bounded, damaged

STORED = Path(__file__).with_name("format-1")


@pytest.mark.parametrize(
    "name", ["summary.json", "observables.csv", "position.csv", "navigation.nav", "tracking.nc"]
)
def test_a_folder_with_any_damage_loads_or_gives_a_clear_error(make_results, tmp_path, name):
    make_results(navigation=read_navigation(STORED / "navigation.nav")).save(tmp_path)
    if name != "tracking.nc":
        (tmp_path / "tracking.nc").unlink()
    if name != "navigation.nav":
        (tmp_path / "navigation.nav").unlink()
    sound = (tmp_path / name).read_bytes()
    load(tmp_path)

    @settings(max_examples=30)
    @given(damaged(sound))
    def check(content):
        # A new file each time, as an earlier load may still hold the old one.
        (tmp_path / "new").write_bytes(content)
        shutil.move(tmp_path / "new", tmp_path / name)
        with bounded(), suppress(GnssrxError):
            for track in load(tmp_path).tracks:
                assert len(track.carrier[:]) == len(track.carrier)

    check()
