"""A few captures of scripts/campaign, and its judge."""

import runpy
from dataclasses import replace
from pathlib import Path

import pytest

import gnssrx

campaign = runpy.run_path(str(Path(__file__).parents[2] / "scripts/campaign"))


@pytest.mark.parametrize("number", [2, 4, 26, 86])
def test_a_faulty_capture_gives_no_wrong_fix_in_silence(number):
    verdict = campaign["run_trial"](0, number)
    assert verdict.faults
    assert not verdict.failures


def test_a_step_just_before_the_end_cuts_the_tracks_that_rode_through_it():
    verdict = campaign["run_trial"](0, 236)
    assert "frequency_step" in verdict.faults
    assert "frequency_step" in verdict.warnings


def test_a_faultless_capture_passes_and_the_same_moved_by_30_m_fails(tmp_path):
    trial, faults = campaign["draw"](0, 5)
    capture, truth = campaign["record"](trial, tmp_path)
    results = gnssrx.run(capture, nav=tmp_path / "nav.rnx", **trial.hints)
    verdict = campaign["judge"](5, faults, results, truth)
    assert verdict.fixes
    assert not (faults or verdict.warnings or verdict.failures)
    moved = replace(results, positions=results.positions | {"x_m": results.positions["x_m"] + 30})
    assert campaign["judge"](5, faults, moved, truth).failures
