import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.path import Path

import gnssrx
from gnssrx import plots
from gnssrx.plots import style
from gnssrx.plots.history import read_history
from gnssrx.plots.position_panels import SkyPanel, error_ellipse_m
from gnssrx.results.words import length_text, place_text
from gnssrx.simulation.truth_files import find_truth

FIGURES = [name for name in plots.__all__ if name.startswith("plot_")]
OF_A_CHANNEL = [name for name in FIGURES if getattr(plots, name).__module__.endswith("channel_figures")]
OF_A_CHANNEL += ["plot_echoes", "plot_rays"]


NEED_TROUBLE = ("plot_spectrogram", "plot_filter")


def new_axes():
    return Figure().add_subplot()


def line(axes, label):
    (found,) = (line for line in axes.lines if line.get_label() == label)
    return found


@pytest.mark.parametrize("name", FIGURES)
def test_draws_on_the_given_axes_with_units(results, name):
    axes = new_axes()
    assert getattr(plots, name)(results, axes) is axes
    axes.figure.draw_without_rendering()
    assert axes.lines or axes.collections or name in NEED_TROUBLE
    if name != "plot_sky":
        assert re.search(r"\(.+\)$", axes.get_xlabel())
        first_row = axes.get_yticklabels()[0].get_text()
        assert re.search(r"\(.+\)$", axes.get_ylabel()) or first_row in ("E02 E1", "Noise")


def test_without_axes_it_makes_a_figure_that_pyplot_can_show(results):
    axes = plots.plot_sky(results)
    assert pyplot.gcf() is axes.figure
    pyplot.close(axes.figure)


@pytest.mark.parametrize("name", FIGURES)
def test_empty_results_give_a_note_or_a_clear_error(silence, name):
    if name in OF_A_CHANNEL:
        with pytest.raises(gnssrx.GnssrxError, match="hold no track"):
            getattr(plots, name)(silence, new_axes())
    else:
        axes = getattr(plots, name)(silence, new_axes())
        assert name in ("plot_spectrum", "plot_histogram") or any(" " in t.get_text() for t in axes.texts)


def test_a_channel_that_was_not_tracked_lists_those_that_were(results):
    with pytest.raises(gnssrx.GnssrxError, match=r"G01 was not tracked\. Choose from E02 E1, E05 E1"):
        plots.plot_delay(results, new_axes(), sat="G01")


def test_a_satellite_has_one_colour_everywhere(results):
    colour = style.satellite_colour("E24")
    assert line(plots.plot_sky(results, new_axes()), "E24").get_color() == colour
    assert line(plots.plot_doppler(results, new_axes(), sat="e24"), "smoothed").get_color() == colour
    assert line(plots.plot_constellation(results, new_axes(), sat="E24"), "pilot").get_color() == colour


def test_the_sky_has_north_up_and_east_to_the_right():
    panel = SkyPanel(new_axes())
    panel.show({"E01": np.array([[0.0], [0.0]]), "E02": np.array([[90.0], [45.0]])})
    assert panel.places == pytest.approx({"E01": 1j, "E02": 0.5})


def test_the_ellipse_holds_95_errors_in_100():
    errors_m = np.random.default_rng(1).multivariate_normal([0, 0], [[4, -1.5], [-1.5, 1]], 20_000)
    inside = Path(error_ellipse_m(2, 1, -1.5).T).contains_points(errors_m)
    assert inside.mean() == pytest.approx(0.95, abs=0.005)


def test_the_timeline_and_the_curves_show_a_blockage(results):
    faded = line(plots.plot_timeline(results, new_axes()), "faded")
    assert faded.get_xydata().ravel() == pytest.approx([5, 1], abs=0.2)
    time_s = line(plots.plot_doppler(results, new_axes(), sat="E05"), "smoothed").get_xdata()
    assert not ((time_s > 5.2) & (time_s < 6.9)).any()
    assert np.nanmax(np.diff(time_s)) < 0.1  # no line is drawn across it


def test_true_errors_allow_for_a_skipped_start(capture):
    late = gnssrx.run(capture, signals="E1", skip=8.5, threads=1)
    late.observables["gps_tow_s"][:] = np.nan  # so that only the sample count tells the time
    errors_m = plots.with_true_errors(late, capture).observables["true_pseudorange_error_m"]
    assert np.isfinite(errors_m).any()
    assert np.nanmax(np.abs(errors_m)) < 3


def test_the_truth_is_drawn_where_the_antenna_was(results, capture):
    axes = plots.plot_position(plots.with_true_errors(results, capture), new_axes())
    last_m = [results.positions[f"{axis}_m"][-1] for axis in "xyz"]
    off_m = find_truth(capture).position_m(np.array([9.0]))[0] - last_m
    longitude_rad = np.radians(1.48)
    east_m = off_m @ [-np.sin(longitude_rad), np.cos(longitude_rad), 0]
    assert line(axes, "truth").get_xdata()[-1] == pytest.approx(east_m, abs=1e-3)


def test_a_real_capture_has_no_truth(results, tmp_path):
    with pytest.raises(gnssrx.GnssrxError, match="no truth"):
        plots.with_true_errors(results, tmp_path / "sky.cu8")


def test_a_long_track_is_read_in_little_memory(results, tmp_path):
    track = results.tracks[0]
    long = replace(track, carrier=np.tile(track.carrier[:], 160))
    replace(results, tracks=(long,)).save(tmp_path)
    stored = gnssrx.load(tmp_path)
    tracemalloc.start()
    history = read_history(stored, track.sat, track.signal)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 300 < len(history.carrier) < 500
    assert peak_bytes < long.carrier.nbytes / 20


def test_lengths_and_places_are_said_as_a_person_would():
    assert [length_text(m) for m in (0.0591, 0.4, 0.999, 37.4)] == ["5.9 cm", "40 cm", "1.0 m", "37 m"]
    lima = {"latitude_deg": -12.05, "longitude_deg": -77.04, "height_m": 154.0}
    assert place_text(lima) == "12.050000° S, 77.040000° W, height 154.0 m"


def bars(axes, label):
    """Each as its row and its two ends."""
    (found,) = (collection for collection in axes.collections if collection.get_label() == label)
    boxes = [path.get_extents() for path in found.get_paths()]
    return [(round(box.y0 + box.height / 2), box.x0, box.x1) for box in boxes]


def during(table, sat, start_s, stop_s):
    return (table["sat"] == sat) & (table["capture_s"] > start_s) & (table["capture_s"] < stop_s)


def test_blocked_and_guided_stretches_are_drawn_where_they_were(results):
    table = results.observables
    columns = {
        "status": np.where(during(table, "E02", 2, 5), "blocked", table["status"]),
        "guided": during(table, "E05", 1, 3) | during(table, "E05", 8, 10),
    }
    marked = replace(results, observables=table | columns)
    (blocked,) = bars(plots.plot_status(marked, new_axes()), "blocked")
    assert blocked == pytest.approx((0, 2, 5), abs=0.51)
    guided = bars(plots.plot_timeline(marked, new_axes()), "guided")
    assert np.ravel(guided) == pytest.approx([1, 1, 3, 1, 8, 10], abs=0.51)


def test_a_long_track_has_enlarged_ellipses_and_shows_its_bridged_fixes(results):
    positions = results.positions
    step = np.arange(len(positions["capture_s"]))
    sigmas_m = {"sigma_east_m": 1.0 + 0 * step, "sigma_north_m": 1.0 + 0 * step}
    changes = {
        "z_m": positions["z_m"] + 200.0 * step,
        "bridged": step == 3,
        "covariance_east_north_m2": 0 * step,
    }
    axes = plots.plot_position(replace(results, positions=positions | sigmas_m | changes), new_axes())
    assert len(line(axes, "bridged").get_xdata()) == 1
    assert len(line(axes, "fixes").get_xdata()) == len(step) - 1
    (ellipses,) = (each for each in axes.lines if each.get_label().startswith("95% ellipse"))
    times, east_m = int(ellipses.get_label()[13:]), ellipses.get_xdata()
    assert np.isnan(east_m).sum() > 4
    assert np.ptp(east_m[: np.isnan(east_m).argmax()]) == pytest.approx(2 * 2.448 * times, rel=0.01)


def test_the_spectrogram_puts_a_jammer_at_its_time_and_frequency(results):
    level_db = [[0, 0, 0, 0], None, [0, 0, 0, 25], [0, 0, 0, 0]]
    spectrogram = {"step_s": 2.5, "offset_hz": [-9e5, -3e5, 3e5, 9e5], "level_db": level_db}
    jamming = {"spectrogram": spectrogram, "jamming": [{"start_s": 5.0, "stop_s": 7.5}]}
    axes = plots.plot_spectrogram(replace(results, summary=results.summary | jamming), new_axes())
    (image,) = axes.images
    assert image.get_extent() == pytest.approx([0, 10, -1.2, 1.2])
    assert image.origin == "lower" and image.get_array()[3, 2] == 25 and image.get_array().mask[:, 1].all()
    assert line(axes, "jammed").get_xdata()[:2].tolist() == [5.0, 7.5]


def test_another_band_and_its_signals_are_named(results):
    def renamed(entries):
        return [entry | {"signal": "E5a"} for entry in entries]

    summary = results.summary | {name: renamed(results.summary[name]) for name in ("channels", "detections")}
    summary["capture"] = summary["capture"] | {"carrier_hz": 1176.45e6}
    other = replace(results, summary=summary, tracks=[replace(t, signal="E5a") for t in results.tracks])
    assert line(plots.plot_spectrum(other, new_axes()), "1176.45 MHz")
    assert plots.plot_cn0(other, new_axes(), signal="e5a").get_title("left") == "E02 E5a"
