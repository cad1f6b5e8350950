import matplotlib
import numpy as np
import pytest

import gnssrx
from gnssrx.simulation import Scenario, simulate
from gnssrx.simulation.scenario import Blockage

matplotlib.use("agg")


@pytest.fixture(scope="session")
def capture(tmp_path_factory):
    """Ten seconds of nine Galileo satellites, in which E05 is hidden from 5 s to 7 s."""
    path = tmp_path_factory.mktemp("capture") / "sky.cu8"
    scenario = Scenario(
        duration_s=10,
        signals=("E1",),
        blockages=(Blockage(satellites=("E05",), start_s=5, end_s=7),),
    )
    simulate(scenario, path)
    return path


@pytest.fixture(scope="session")
def results(capture):
    return gnssrx.run(capture, signals="E1", nav=capture.with_suffix(".truth") / "nav.rnx", threads=1)


@pytest.fixture(scope="session")
def silence():
    return gnssrx.run(np.zeros(24_000, np.complex64), rate=2.4e6, signals="E1", threads=1)
