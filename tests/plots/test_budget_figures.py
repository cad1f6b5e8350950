from dataclasses import replace

import numpy as np
import pytest

from gnssrx import plots
from tests.plots.test_figures import line, new_axes
from tests.plots.test_report_page import text_of


def with_budget(results, **parts_m):
    budget = {source: {"horizontal_m": across, "up_m": up} for source, (across, up) in parts_m.items()}
    return replace(results, summary=results.summary | {"error_budget": budget}, tracks=())


def without_ionosphere(table):
    return {name: column for name, column in table.items() if "ionosphere" not in name}


def test_the_budgets_parts_add_up_as_squares(results):
    axes = plots.plot_error_budget(with_budget(results, noise=(0.3, None), orbits=(0.4, 1.2)), new_axes())
    assert [label.get_text() for label in axes.get_yticklabels()] == ["Noise", "Orbits", "All"]
    drawn_m = {bars.get_label(): [bar.get_width() for bar in bars] for bars in axes.containers}
    assert drawn_m == {"horizontal": pytest.approx([0.3, 0.4, 0.5]), "up": pytest.approx([0, 1.2, 1.2])}


def test_the_whole_budget_of_a_run_is_the_sigma_of_its_last_fix(results):
    east_m, north_m, up_m = (results.positions[f"sigma_{axis}_m"][-1] for axis in ("east", "north", "up"))
    drawn_m = [bars[-1].get_width() for bars in plots.plot_error_budget(results, new_axes()).containers]
    assert drawn_m == pytest.approx([np.hypot(east_m, north_m), up_m], rel=0.01)


@pytest.mark.parametrize(("source", "cure"), [("orbits", "Precise products"), ("multipath", "from walls")])
def test_the_report_names_the_largest_source_and_its_cure(results, tmp_path, source, cure):
    text = text_of(plots.write_report(with_budget(results, noise=(1, 0), **{source: (0, 2)}), tmp_path))
    assert "with 80% of the variance" in text
    assert cure in text and "better antenna" not in text


def test_the_vertical_delay_is_drawn_with_its_95_percent_interval_and_the_model(results):
    ones = np.ones(len(results.positions["capture_s"]))
    columns = {"ionosphere_m": 3 * ones, "ionosphere_sigma_m": 0.5 * ones, "ionosphere_model_m": 2.5 * ones}
    axes = plots.plot_ionosphere(replace(results, positions=results.positions | columns), new_axes())
    assert [set(line(axes, name).get_ydata()) for name in ("estimate", "model")] == [{3}, {2.5}]
    assert axes.collections[0].get_paths()[0].get_extents().intervaly == pytest.approx([2.02, 3.98])


def test_slant_delays_of_two_bands_are_drawn_on_l1s_scale(results):
    is_e5a = results.observables["sat"] == "E02"
    delays_m = np.where(is_e5a, 4 * (1575.42 / 1176.45) ** 2, 4.0)
    table = results.observables | {"signal": np.where(is_e5a, "E5a", "E1"), "ionosphere_m": delays_m}
    axes = plots.plot_slant_ionosphere(replace(results, observables=table), new_axes())
    assert line(axes, "Galileo").get_ydata() == pytest.approx(4)
    assert delays_m.max() > 7  # the results are left as they were


def test_results_without_a_trajectory_have_a_report_without_these_figures(results, tmp_path):
    tables = {name: without_ionosphere(getattr(results, name)) for name in ("positions", "observables")}
    text = text_of(plots.write_report(replace(with_budget(results), **tables), tmp_path))
    assert "Over time" in text
    assert "What limits" not in text and "Ionosphere overhead" not in text
