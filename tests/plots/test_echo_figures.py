from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from gnssrx import plots
from gnssrx.plots.taps import read_taps
from gnssrx.smoothing.tables import RAYS, SHAPE

LAGS_M = 30.0 * np.arange(-12, 17)
ECHO_M, ECHO_DB, ECHO_FROM_S = 100.0, -6.0, 5.0


def pulse(lag_m):
    return np.exp(-0.5 * (lag_m / 35) ** 2)


@pytest.fixture(scope="module")
def echoed(results):
    """The first channel with a turning echo in its second half, and a carrier phase that is not zero."""
    time_s = np.arange(0.25, 10, 0.5)[:, None]
    rows = np.zeros((len(time_s), len(LAGS_M)), SHAPE)
    rows["capture_s"], rows["span_s"], rows["lag_m"] = time_s, 0.5, LAGS_M
    gain = 10 ** (ECHO_DB / 20) * np.exp(1j * (time_s - 7.25)) * (time_s > ECHO_FROM_S)
    rows["direct"] = 80j * pulse(LAGS_M)
    rows["correlation"] = rows["fitted"] = rows["direct"] + 80j * gain * pulse(LAGS_M - ECHO_M)
    rays = np.zeros(3, RAYS)
    rays["start_s"], rays["stop_s"], rays["ray"] = (0, 5, 5), (5, 10, 10), (0, 0, 1)
    rays["lag_m"], rays["power_db"] = (0, 0, ECHO_M), (0, 0, ECHO_DB)
    return replace(results, tracks=(replace(results.tracks[0], shape=rows.ravel(), rays=rays),))


def drawn(axes, label):
    (found,) = (line for line in axes.lines if line.get_label() == label)
    return found.get_xydata()


def test_an_echo_shows_at_its_delay_time_and_power(echoed):
    taps = read_taps(echoed, "E02", "E1")
    before, after = np.hsplit(taps.power_db, 2)
    assert before.max() < -60
    assert after.max(axis=0) == pytest.approx(ECHO_DB, abs=0.2)
    assert taps.lags_m[after.argmax(axis=0)] == pytest.approx(ECHO_M, abs=5)
    axes = plots.plot_echoes(echoed, Figure().add_subplot())
    assert drawn(axes, "echoes")[:2].tolist() == [[ECHO_FROM_S, ECHO_M], [10, ECHO_M]]


def test_the_fit_is_shown_where_the_echo_is_in_phase(echoed):
    axes = plots.plot_rays(echoed, Figure().add_subplot())
    lag_m, echo = drawn(axes, "echoes").T
    assert echo == pytest.approx(0.501 * pulse(lag_m - ECHO_M), abs=0.005)
    assert drawn(axes, "measured")[:, 1] == pytest.approx(
        pulse(LAGS_M) + 0.501 * pulse(LAGS_M - ECHO_M), abs=0.005
    )
    assert drawn(axes, "each ray")[[1, 4]].ravel() == pytest.approx([0, 1, ECHO_M, 0.501], abs=0.001)


def test_taps_without_a_fit_show_the_whole_correlation(echoed):
    rows = echoed.tracks[0].shape.copy()
    rows["fitted"] = rows["direct"] = np.nan
    unfitted = replace(echoed, tracks=(replace(echoed.tracks[0], shape=rows, rays=np.empty(0, RAYS)),))
    axes = plots.plot_echoes(unfitted, Figure().add_subplot())
    assert axes.images[0].get_array().max() == pytest.approx(0, abs=0.2)
    assert drawn(plots.plot_rays(unfitted, Figure().add_subplot()), "measured")[:, 1].max() == pytest.approx(
        1
    )


def test_the_report_has_the_echoes_and_the_filter_of_each_carrier(echoed, tmp_path):
    curves = {
        "frequency_hz": [-1e6, 1e6],
        "gain_db": [-3, -4],
        "noise_gain_db": [-3, -3],
        "phase_deg": [9, -9],
    }
    carrier_hz = echoed.summary["capture"]["carrier_hz"]
    front_ends = [curves | {"carrier_hz": carrier_hz + offset_hz} for offset_hz in (-15e6, 15e6)]
    brief = {"front_ends": front_ends, "channels": echoed.summary["channels"][:1]}
    learnt = replace(echoed, summary=echoed.summary | brief)
    gain = drawn(plots.plot_filter(learnt, Figure().add_subplot()), "gain")
    assert gain[[0, 1, 3, 4]].tolist() == [[-16, -3], [-14, -4], [14, -3], [16, -4]]
    page = plots.write_report(learnt, tmp_path).read_text("utf-8")
    assert all(
        f'alt="{name}' in page for name in ("Echoes of E02 E1", "Rays of E02 E1", "The radio&#39;s filter")
    )
