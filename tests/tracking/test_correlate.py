from dataclasses import replace

import numpy as np
import pytest

from gnssrx.signals import B1C, E1, L1CA
from gnssrx.simulation.channels import Channel
from gnssrx.tracking.correlate import PathFollower, correlate
from gnssrx.tracking.record import RECORD, main_role, prompts
from tests.bench import hand_over, on_air, rms, track


@pytest.fixture(scope="module", params=[E1, B1C, L1CA], ids=lambda signal: signal.name)
def tracked(request):
    channel = Channel(request.param, request.param.satellites[20], 50, 0.0007, -3210, start_symbol=7)
    baseband = on_air([channel], 1)[0]
    return baseband, track(baseband, [hand_over(channel)]).tracks[0]


def test_the_loops_own_path_gives_its_record_again(tracked):
    baseband, followed = tracked
    again = correlate(baseband, followed.response, followed.satellite, followed.path(5, 45))
    rows = followed.record[5:45]
    assert rms(np.abs(prompts(again) - prompts(rows))) < 0.01 * np.abs(rows["data"]).mean()
    assert again.dtype == RECORD
    for name in ("middle_sample", "middle_fraction", "replica_phase_cycles", "replica_doppler_hz"):
        assert np.array_equal(again[name], rows[name])
    for name in ("early_side", "late_side"):  # NaN in both for a signal without side peaks
        np.testing.assert_allclose(again[name], rows[name], atol=0.2 * np.abs(rows["data"]).mean())


def test_a_path_two_centimetres_away_takes_nearly_always_the_same_rows(tracked):
    baseband, followed = tracked
    path = followed.path(0, len(followed.record))
    one, other = (
        correlate(baseband, followed.response, followed.satellite, each)["data_slope"]
        for each in (path, path.delayed(0.02, 2.4e6))
    )
    assert np.mean(np.abs(one - other) > 0.02 * rms(np.abs(one))) < 0.1


def test_taps_trace_the_correlation_and_a_delayed_path_moves_it(tracked):
    baseband, followed = tracked
    response, chip_m = followed.response, followed.signal.chip_m
    lags_chips = np.array([-1.2, -0.5, -0.13, 0, 0.07, 0.31, 0.9])
    path = followed.path(0, 45)
    prompt = prompts(correlate(baseband, response, followed.satellite, path))
    late = PathFollower(baseband, response, followed.satellite, lags_chips * chip_m).taps(
        path.delayed(30, 2.4e6)
    )
    role = main_role(response)
    shape = prompt[role].conj() @ late[role] / np.sum(np.abs(prompt[role]) ** 2)
    expected = np.interp(np.abs(lags_chips + 30 / chip_m), response.lag_chips, response.correlation)
    assert shape == pytest.approx(expected, abs=0.07)  # a Gold code's own sidelobes reach 65 / 1023


def test_the_rows_of_a_path_that_is_early_show_by_how_much_whatever_its_phase(tracked):
    baseband, followed = tracked
    path = followed.path(0, len(followed.record))
    early = replace(path.delayed(-8, 2.4e6), phase_cycles=path.phase_cycles + 0.2)
    on_time_m, early_m = (
        followed.delay_errors_m(correlate(baseband, followed.response, followed.satellite, each)).mean()
        for each in (path, early)
    )
    assert early_m - on_time_m == pytest.approx(8, rel=0.1)
