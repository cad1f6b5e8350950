import pytest
from click.testing import CliRunner

from gnssrx.cli import main
from gnssrx.simulation.truth_files import find_truth


def simulate(*arguments):
    return CliRunner().invoke(main, ["simulate", *map(str, arguments)])


def test_without_a_scenario_it_writes_every_signal_at_an_rtl_sdrs_rate(tmp_path):
    result = simulate("-o", tmp_path / "sky.cu8", "--duration", "0.01")
    assert result.exit_code == 0, result.output
    assert (tmp_path / "sky.cu8").stat().st_size == 2 * 24_000
    assert {signal for _, signal in find_truth(tmp_path / "sky.cu8").channels} == {"E1", "L1C", "B1C", "L1CA"}
    assert "sky.truth" in result.stdout


def test_flags_override_the_scenario(tmp_path):
    scenario = tmp_path / "one.toml"
    scenario.write_text("duration_s = 5\nseed = 7\nsignals = ['E1']\nsatellites = ['E30']\n")
    captures = []
    for seed in ([], ["--seed", "7"], ["--seed", "0"]):
        result = simulate(scenario, "-o", tmp_path / "sky.ci16", "--duration", "0.01", "--rate", "4M", *seed)
        assert "E1   E30\n" in result.stdout
        captures.append((tmp_path / "sky.ci16").read_bytes())
    assert len(captures[0]) == 4 * 40_000
    assert captures[0] == captures[1] != captures[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "sky.bin"], "End it in one of .cu8"),
        (["none.toml", "-o", "sky.cu8"], "none.toml: No such file"),
        (["-o", "sky.cu8", "--rate", "2.4"], "sample_rate_hz is 2.4"),
        (["-o", "sky.cu8", "--duration", "0"], "duration_s is 0"),
        (["-o", "sky.cu8", "--seed", "-1"], "seed is -1"),
    ],
)
def test_a_bad_call_exits_2_with_the_cause_and_writes_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    result = simulate(*arguments)
    assert result.exit_code == 2
    assert message in result.stderr
    assert not list(tmp_path.iterdir())
