"""Whole runs on captures and into folders that are easy to get wrong."""

from pathlib import Path

import numpy as np

import gnssrx
from tests.bench import quantised, range_errors_m, rms, warnings_of

OPTIONS = "--rate 2.4e6 --signals E1 --no-report --threads 1"


def test_parts_with_a_stray_first_byte_and_a_lost_one_give_the_true_ranges(cli, second_of_sky):
    values, truth = second_of_sky
    stored = np.insert(np.delete(quantised(values, 20, "u1"), 2_700_001), 0, 128)
    stored[:1_000_001].tofile("sky-1.cu8")
    stored[1_000_001:].tofile("sky-2.cu8")
    Path("report.html").write_text("mine")
    assert cli(f"run sky-1.cu8 sky-2.cu8 {OPTIONS} -o .").exit_code == 0
    results = gnssrx.load(".")
    assert "iq_skew" in warnings_of(results)
    assert (results.summary["gaps"], len(results.summary["channels"])) == ([], 9)
    assert rms(range_errors_m(results, truth)) < 1
    assert Path("report.html").read_text() == "mine"


def test_a_users_own_file_stops_a_run_before_it_begins(cli):
    Path("navigation.nav").write_text("mine")
    outcome = cli(f"run sky.cu8 {OPTIONS} -o .")
    assert (outcome.exit_code, Path("navigation.nav").read_text()) == (2, "mine")
    assert "navigation.nav, which gnssrx did not write" in outcome.stderr
