import pytest
from click.testing import CliRunner

from gnssrx.cli import main
from gnssrx.simulation import simulate_samples
from tests.bench import sky


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GNSSRX_TRACEBACK", raising=False)
    return lambda line, *more: CliRunner().invoke(main, [*line.split(), *map(str, more)])


@pytest.fixture(scope="session")
def second_of_sky():
    """Values of I and Q in turn, with a deviation of 1, and their truth."""
    samples, truth = simulate_samples(sky(duration_s=1, signals=("E1", "L1CA")))
    values = samples.view("f4")
    return values / values.std(), truth
