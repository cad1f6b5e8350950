"""The backgrounds here are simulated, so that their passband and noise are known."""

from functools import cache

import numpy as np
import pytest
from click.testing import CliRunner

import gnssrx
from gnssrx.cli import main
from gnssrx.errors import GnssrxError
from gnssrx.signals import E1, L1CA, Satellite
from gnssrx.simulation.channels import Channel, simulate_channels
from gnssrx.simulation.scenario import FrontEnd
from gnssrx.studies import run_sweep

SHORT_S = 0.04  # so short a recording, like a full sky, is not searched deeply
SKY = [Channel(E1, Satellite.parse(f"E0{n}"), 42, 4e-4 * n, 300 * n) for n in range(1, 9)]
SKY.append(Channel(L1CA, Satellite.parse("G01"), 46, 1e-4, -900))


@cache
def recording(duration_s, **radio):
    sky = SKY[:2] + SKY[-1:] if radio else SKY
    return simulate_channels(sky, duration_s, front_end=FrontEnd(tuner_offset_hz=0, **radio)).samples


def sweep(background, trials, rate=2.4e6, **keywords):
    return run_sweep(background=background, rate=rate, cn0=45, trials=trials, threads=1, **keywords)


def smoothed(table, quantity, column, tracker="ekf"):
    rows = (table["stage"] == "smoothed") & (table["aiding"] == "da") & (table["quantity"] == quantity)
    return table[column][rows & (table.get("tracker", tracker) == tracker)].item()


@pytest.mark.parametrize("is_complex", [True, False])
def test_a_crooked_radio_gives_the_bound_of_its_filter_and_the_tracker_reaches_it(is_complex):
    radio = {"sample_rate_hz": 3e6, "bandwidth_hz": 2.4e6}
    if is_complex:  # a signal without this imbalance would be turned by 0.17 rad
        faults = {"iq_gain_db": 2.0, "iq_phase_deg": 20.0, "dc_i_counts": 9.0, "mirrored": True}
        samples, description = recording(SHORT_S, **radio, **faults), {"rate": 3e6, "invert": True}
    else:
        centred = recording(SHORT_S, sample_rate_hz=6e6, bandwidth_hz=2.4e6)
        samples = (centred * np.exp(2j * np.pi * 1.4 / 6 * np.arange(len(centred)))).real
        description = {"rate": 6e6, "if_hz": 1.4e6}
    blocks = []
    table = sweep(samples, 4, estimators={"spy": lambda b: blocks.append(b) or {"delay_m": 0}}, **description)

    theory = gnssrx.hcrb(cn0=45, rate=3e6, bandwidth_hz=2.4e6, duration=0.5)
    for quantity in ("phase_rad", "delay_m"):
        assert smoothed(table, quantity, "bound") == pytest.approx(smoothed(theory, quantity, "bound"), 0.07)
    assert smoothed(table, "phase_rad", "rmse") == pytest.approx(smoothed(theory, "phase_rad", "bound"), 0.2)
    assert smoothed(table, "delay_m", "rmse") < 2 * smoothed(theory, "delay_m", "bound")
    assert (table["duration_s"][0], table["background_s"][0], table["lost"].max()) == (0.5, SHORT_S, 0)

    assert not {block.detection.satellite for block in blocks} & {channel.satellite for channel in SKY[:2]}
    power = np.mean([abs(block.pilot) ** 2 + abs(block.data) ** 2 for block in blocks]) - 2
    assert 10 * np.log10(power / E1.symbol_s) == pytest.approx(45, abs=0.5)
    found = gnssrx.acquire(
        blocks[0].samples, duration=SHORT_S, rate=blocks[0].rate_hz, signals="E1", invert=False
    )
    doppler_hz = found["doppler_hz"][found["sat"] == str(blocks[0].detection.satellite)].item()
    assert doppler_hz == pytest.approx(blocks[0].detection.doppler_hz, abs=40)


def test_a_jammer_raises_the_errors_and_neither_the_signal_nor_the_bound():
    clean = recording(0.6)
    pulses = np.random.default_rng(0).normal(0, 16 * 100**0.5, 2 * len(clean)).view(complex)
    index = np.arange(len(clean))
    jammed = clean + pulses * ((index % 1000 < 100) & (index > 0.2 * len(clean)))  # 10 times the noise
    quiet, auto, off = sweep(clean, 1), sweep(jammed, 3), sweep(jammed, 3, interference="off")
    bound_rad = smoothed(quiet, "phase_rad", "bound")
    assert smoothed(off, "phase_rad", "bound") == pytest.approx(bound_rad, 0.02)
    assert smoothed(auto, "phase_rad", "rmse") < 1.5 * bound_rad < smoothed(off, "phase_rad", "rmse")
    assert off["noise_rise_db"][0] == pytest.approx(10 * np.log10(1 + 0.8 * 10), abs=0.3)
    assert (off["duration_s"][0], off["interference"][0]) == (0.6, "off")
    assert "may beat" not in off["bound_model"][0]
    assert "may beat" in sweep(jammed, 1, skip=0.6 - SHORT_S)["bound_model"][0]


def test_a_dropout_takes_the_test_signal_too():
    samples = recording(0.6).copy()
    samples[len(samples) // 3 :] = 0
    table = sweep(samples, 1)
    assert smoothed(table, "phase_rad", "lost") or smoothed(table, "phase_rad", "rmse") > 0.1


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"duration": 1}, "only 0.04 s long"),
        ({"rate": [2.4e6, 4e6]}, "one sample rate"),
        ({"rate": None}, "what the sample rate"),
        ({"bits": 2}, "own filter and converter"),
        ({"bandwidth": 0.9}, "own filter and converter"),
        ({"satellites": 2}, "Leave out --satellites"),
        ({"interference": "on"}, "auto, off"),
        ({"background": None, "if_hz": 1e5}, "Add --background"),
        ({"background": np.zeros(50_000, "c8")}, "holds no noise"),
        ({"skip": SHORT_S - 0.003}, "shorter than a code period"),
    ],
)
def test_what_a_background_cannot_do_is_refused(keywords, cause):
    with pytest.raises(GnssrxError, match=cause):
        sweep(**{"background": recording(SHORT_S), "trials": 1} | keywords)


def test_a_background_in_a_wrongly_declared_format_is_refused(tmp_path):
    (recording(SHORT_S).view("f4") + 128).astype("u1").tofile(tmp_path / "sky.bin")
    with pytest.raises(GnssrxError, match="Pass --format cu8"):
        sweep(tmp_path / "sky.bin", 1, format="ci8")


def test_the_command_takes_a_real_recording_with_its_metadata_and_an_echo(shared, tmp_path):
    path = shared / "captures/real/bladerf/20170911_1118Z.sdrx"
    words = ["sweep", "--background", str(path), "-o", str(tmp_path), "--echo", "30:-6", "--skip", "0.16"]
    result = CliRunner().invoke(main, [*words, "--cn0", "45", "--trials", "2", "--threads", "1"])
    assert "trials share 0.04 s of noise" in result.stdout
    table = np.genfromtxt(
        tmp_path / "sweep.csv", None, delimiter=",", names=True, usecols=("background", "bias")
    )
    assert set(table["background"]) == {path.name}
    assert 5 < table["bias"][-1] < 11  # an echo of half the amplitude pulls by a third of its path at most
