import csv

import pytest
from click.testing import CliRunner

from gnssrx.cli import main


def sweep(*arguments):
    return CliRunner().invoke(main, ["sweep", *map(str, arguments)])


def test_writes_the_table_and_its_figures(tmp_path):
    result = sweep("-o", tmp_path, "--cn0", "12,40", "--trials", 2, "--duration", 0.5, "--threads", 1)
    assert result.exit_code == 0
    assert {p.name for p in tmp_path.iterdir()} == {
        "sweep.csv",
        "phase.png",
        "doppler.png",
        "delay.png",
        "ratio.png",
    }
    with (tmp_path / "sweep.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert " ".join(list(rows[0])[:9]) == "cn0_dbhz tracker stage aiding quantity rmse bound trials lost"
    assert {(row["cn0_dbhz"], row["trials"], row["lost"], bool(row["rmse"])) for row in rows} == {
        ("12", "2", "2", False),
        ("40", "2", "0", True),
    }
    assert [line.split()[-1] for line in result.stdout.splitlines()[:5]] == ["Lost", "2", "2", "0", "0"]


def test_sweeps_the_sample_rate(tmp_path):
    options = "--cn0 40 --rate 2.4M,4e6 --tracker pll --trials 1 --duration 0.5 --threads 1"
    assert sweep("-o", tmp_path, *options.split()).exit_code == 0
    with (tmp_path / "sweep.csv").open() as file:
        rows = [
            row for row in csv.DictReader(file) if (row["stage"], row["quantity"]) == ("smoothed", "delay_m")
        ]
    assert [float(row["sample_rate_hz"]) for row in rows] == [2.4e6, 4e6]
    assert float(rows[0]["bound"]) > float(rows[1]["bound"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--cn0", "30,,40"], "--cn0"),
        (["--cn0", "300"], "from 10 to 60"),
        (["--tracker", "x"], "Choose from"),
    ],
)
def test_a_bad_call_says_what_to_do_and_writes_nothing(arguments, message, tmp_path):
    result = sweep("-o", tmp_path / "out", *arguments)
    assert result.exit_code == 2
    assert message in result.stderr
    assert not (tmp_path / "out").exists()
