"""Each thing that is judged is spoilt, and the verdict and the figures must show it."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from gnssrx import plots
from gnssrx.cli.closing_table import print_results
from gnssrx.plots.report.verdict import judge
from gnssrx.receiver.solve_again import solve_again
from gnssrx.results.verdict import far_off, verdict_of
from tests.bench import hand_over, on_air, rms, track
from tests.smoothing.test_joint import CHANNEL, estimated


def words(results):
    verdict = judge(results)
    return " ".join([*verdict.sentences, *(f"{title}: {text}" for title, text in verdict.warnings)])


def spoilt(results, errors_m):
    table = results.observables
    added_m = np.array([errors_m.get(sat, 0.0) for sat in table["sat"]])
    return solve_again(
        replace(results, observables=table | {"pseudorange_m": table["pseudorange_m"] + added_m})
    )


def with_channels(results, only=None, **keys):
    channels = [c | keys if only in (None, c["sat"]) else c for c in results.summary["channels"]]
    return replace(results, summary=results.summary | {"channels": channels})


def points(axes, label):
    (found,) = (artist for artist in (*axes.lines, *axes.collections) if artist.get_label() == label)
    return np.array(found.get_xydata() if found in axes.lines else found.get_offsets())


def new_axes():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def one_spoilt(results):
    return spoilt(results, {"E24": 10.0})


def test_a_clean_sky_is_near_the_bound_and_limited_by_noise_with_or_without_its_truth(results, capture):
    for judged in (results, plots.with_true_errors(results, capture)):
        verdict = judged.summary["verdict"]
        assert (verdict["tracking"], verdict["limited_by"], verdict["far_off"]) == ("near_bound", "noise", [])
        assert verdict["code_ratio_low"] < 1.1 and verdict["code_ratio_high"] > 0.9
        assert judge(judged).grade == "good" and verdict["text"] in words(judged)


def test_a_range_spoilt_by_10_m_is_named_with_its_error(one_spoilt, capture, capsys):
    for judged in (one_spoilt, plots.with_true_errors(one_spoilt, capture)):
        assert far_off(judged) == {"E24": pytest.approx(10, rel=0.1)}
        assert "budget: E24 by" in words(judged)
    for channel in one_spoilt.summary["channels"]:
        assert channel["model_error_m"] == pytest.approx(10 * (channel["sat"] == "E24"), abs=1)
    assert "E24" in dict(judge(one_spoilt).warnings)["Left out of the fix"]
    print_results(one_spoilt)
    lines = capsys.readouterr().out.splitlines()
    assert float(next(line for line in lines if line[:3] == "E24").split()[4]) == pytest.approx(10, rel=0.3)
    assert "budget: E24 by" in " ".join(lines)


def test_the_figures_show_that_range(one_spoilt):
    row = [channel["sat"] for channel in one_spoilt.summary["channels"]].index("E24")
    measured = points(plots.plot_accuracy(one_spoilt, new_axes()), "measured")
    assert measured[measured[:, 0].argmax()] == pytest.approx([10, row], abs=1)
    models = points(plots.plot_error_parts(one_spoilt, new_axes()), "models")
    assert models[np.nanargmax(models[:, 0])] == pytest.approx([10, row], abs=1)
    left_out = points(plots.plot_residuals(one_spoilt, new_axes()), "left out")
    assert np.abs(left_out - [10, row]).max() < 1
    axes = plots.plot_delay_error(one_spoilt, new_axes(), sat="E24")
    assert points(axes, "measured")[:, 1] == pytest.approx(10, abs=1)
    assert axes.get_ylim()[1] > 10


def test_lasting_errors_on_every_satellite_are_the_models_and_leave_the_tracker_near_the_bound(results):
    sats, rng, measured_m = (
        [channel["sat"] for channel in results.summary["channels"]],
        np.random.default_rng(1),
        [],
    )
    for errors_m in (drawn_m := rng.normal(0, 0.7, (6, len(sats)))):
        summary = spoilt(results, dict(zip(sats, errors_m, strict=True))).summary
        measured_m += [channel["model_error_m"] for channel in summary["channels"]]
        assert (summary["verdict"]["tracking"], summary["verdict"]["far_off"]) == ("near_bound", [])
    assert summary["verdict"]["limited_by"] == "models"
    assert rms(measured_m) == pytest.approx(rms(drawn_m), rel=0.2)


@pytest.mark.parametrize(
    ("code", "phase", "tracking"),
    [
        (1.6, 1.6, "near_bound"),
        (1.9, 1.0, "unknown"),
        (2.6, 1.0, "above_bound"),
        (1.0, 2.6, "above_bound"),
        (1.0, None, "unknown"),
        (2.6, None, "above_bound"),
        (None, None, "unknown"),
    ],
)
def test_near_takes_both_upper_limits_and_above_takes_one_lower_limit(results, code, phase, tracking):
    keys = {
        "pseudorange_bound_m": 1,
        "tracking_error_m": code,
        "phase_bound_rad": 1,
        "phase_error_rad": phase,
    }
    keys |= {"phase_error_rad2": phase and phase**2, "phase_error_high_rad": phase and 1.2 * phase}
    assert verdict_of(with_channels(results, **keys))["tracking"] == tracking


def test_a_poor_phase_is_named_and_one_too_small_to_measure_is_an_upper_limit(results, capsys):
    keys = "phase_error_rad", "phase_error_low_rad", "phase_error_high_rad"
    poor = with_channels(results, "E24", **dict(zip(keys, (0.2, 0.19, 0.21), strict=True)))
    assert "phase error of E24 E1 is over" in words(poor)
    unseen = with_channels(results, **dict(zip(keys, (0.0, 0.0, 0.017), strict=True)))
    assert "too small to measure, and at most 17 mrad" in words(unseen)
    assert points(plots.plot_phase_accuracy(unseen, new_axes()), "at most")[:, 0] == pytest.approx(0.017)
    print_results(unseen)
    assert " <0.017 " in capsys.readouterr().out


def test_the_phase_plot_follows_the_measured_error_and_not_the_sigma(results):
    stored = results.tracks[0]
    rows = stored.delay[:].copy()
    rows["smoothed_phase_error_rad2"] += 0.3**2
    axes = plots.plot_phase_error(replace(results, tracks=[replace(stored, delay=rows)]), new_axes())
    low, high = points(axes, "interval")[:2, 1]
    assert 0.29 < low < points(axes, "measured")[0, 1] < high < 0.31
    assert np.nanmedian(points(axes, "smoothed \N{GREEK SMALL LETTER SIGMA}")[:, 1]) < 0.05


def test_a_delay_started_30_m_off_shows_and_one_that_never_settled_is_a_warning(results):
    baseband, _ = on_air([CHANNEL], 1)
    bank = track(baseband, [hand_over(CHANNEL, 30 / CHANNEL.signal.chip_m)])
    far = with_channels(results, "E24", em_moves_m=estimated(bank.tracks[0], baseband, bank.spool).em_moves_m)
    axes = plots.plot_convergence(far, new_axes())
    named = axes.get_legend().get_texts()[0].get_text()
    moves_m = points(axes, named)[:, 1]
    assert named.startswith("E24 E1") and moves_m[0] == pytest.approx(30, abs=3) and moves_m[-1] < 0.1
    assert "Not converged" not in words(far)
    assert "delay of E24 E1" in words(with_channels(results, "E24", em_moves_m=[30, 20, 15]))


def test_excess_noise_is_a_warning(results):
    assert "2.0 times as noisy" in words(with_channels(results, error_to_bound=2.0))
