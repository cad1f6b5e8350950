"""Folders of each format, made from simulated captures. Every later release must open them whole."""

import subprocess
import sys
from pathlib import Path

import pytest

import gnssrx
from gnssrx.plots import write_report

GUIDED = Path(__file__).with_name("format-1-guided")  # GPS C/A for 3 s, with G21 at 24 dB-Hz


def test_format_1_opens_whole_and_gives_a_report(tmp_path):
    results = gnssrx.load(Path(__file__).with_name("format-1"))
    assert (len(results.observables["sat"]), results.observables["pseudorange_m"][0]) == (21, 23720404.1616)
    assert results.positions["latitude_deg"] == pytest.approx([43.56] * 3, abs=1e-6)
    assert len(results.navigation.ephemerides) == len(results.tracks) == len(results.summary["channels"]) == 7
    assert results.tracks[0].record["pilot"][0] == pytest.approx(7.860887 - 0.7112448j)
    assert results.tracks[0].carrier["smoothed_doppler_hz"][0] == pytest.approx(47.412123)
    assert "E24" in write_report(results, tmp_path).read_text("utf-8")


def test_the_tracks_of_format_1_can_be_estimated_again():
    stored = gnssrx.load(Path(__file__).with_name("format-1")).tracks
    for again, first in zip(gnssrx.estimate(stored), stored, strict=True):
        assert again.carrier["smoothed_phase_cycles"] == pytest.approx(
            first.carrier["smoothed_phase_cycles"], abs=0.01
        )
        assert again.delay["smoothed_bound_m"] == pytest.approx(first.delay["smoothed_bound_m"], rel=0.15)


def test_a_folder_with_a_guided_track_opens_whole_and_gives_a_report(tmp_path):
    results = gnssrx.load(GUIDED)
    assert (len(results.observables["sat"]), results.observables["pseudorange_m"][0]) == (20, 21492049.9892)
    assert results.positions["latitude_deg"] == pytest.approx([43.56] * 3, abs=1e-5)
    assert {track.sat: len(track.guide) for track in results.tracks if len(track.guide)} == {"G21": 148}
    assert "G21" in write_report(results, tmp_path).read_text("utf-8")


def test_stored_tracks_give_the_estimates_of_the_release_that_wrote_them_guided_or_not():
    stored = gnssrx.load(GUIDED).tracks
    for again, first in zip(gnssrx.estimate(stored), stored, strict=True):
        assert len(again.guide) == len(first.guide)
        for name in ("smoothed_phase_cycles", "forward_phase_cycles"):
            assert again.carrier[name] == pytest.approx(first.carrier[name], abs=1e-3)
        for part, name in (("carrier", "smoothed_phase_sigma_rad"), ("delay", "smoothed_bound_m")):
            assert getattr(again, part)[name] == pytest.approx(getattr(first, part)[name], rel=0.02)


def test_a_program_that_still_holds_tracks_ends_cleanly():
    code = "import gc, gnssrx, sys; kept = gnssrx.load(sys.argv[1]); kept.tracks[0].record[:1]; gc.freeze()"
    assert subprocess.run([sys.executable, "-c", code, Path(__file__).with_name("format-1")]).returncode == 0
