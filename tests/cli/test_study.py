import csv

import pytest
from click.testing import CliRunner

from gnssrx.cli import main


def study(*arguments):
    return CliRunner().invoke(main, ["study", *map(str, arguments)])


def test_lists_the_studies_name_first():
    names = [line.split()[0] for line in study().stdout.splitlines()]
    assert names == [
        "oversampled-ekf",
        "smoothing-pll",
        "delay-smoothing",
        "timing-detectors",
        "turbo-timing",
        "multipath",
    ]


def test_writes_a_csv_and_a_png_for_each_figure_and_table(tmp_path):
    assert (
        study("timing-detectors", "-o", tmp_path, "--trials", 2, "--seed", 3, "--threads", 1).exit_code == 0
    )
    names = {f"figure-{number}" for number in range(1, 7)} | {"table-3", "table-4"}
    assert {path.name for path in tmp_path.iterdir()} == {
        f"{n}.{end}" for n in names for end in ("csv", "png")
    }
    with (tmp_path / "figure-4.csv").open() as file:
        assert {row["trials"] for row in csv.DictReader(file) if row["kind"] == "simulated"} == {"2"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["kalman"], "Choose from oversampled-ekf"),
        (["turbo-timing"], "-o"),
        (["turbo-timing", "--trials", 0], "trials"),
    ],
)
def test_a_bad_call_says_what_to_do(arguments, message):
    result = study(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr
