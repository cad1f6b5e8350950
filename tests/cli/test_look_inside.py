import numpy as np
import pytest

import gnssrx
from gnssrx.errors import UsageError
from gnssrx.plots import draw_capture
from gnssrx.results.authorship import is_foreign
from gnssrx.signals import SIGNALS, Satellite
from gnssrx.simulation.channels import Channel, simulate_channels

RATE_HZ = 2.4e6
SKY = "sky.cf32 --rate 2.4e6 --signals L1CA --threads 1"


@pytest.fixture(scope="module")
def samples():
    channel = Channel(SIGNALS["L1CA"], Satellite.parse("G07"), 47, delay_s=300e-6, doppler_hz=-1500)
    return simulate_channels([channel], 0.1).samples


def test_unsigned_bytes_are_read_about_zero_from_where_asked(tmp_path):
    stored = np.random.default_rng(0).integers(256, size=(9000, 2), dtype="u1")
    stored.tofile(tmp_path / "sky.cu8")
    read, info = gnssrx.read_samples(tmp_path / "sky.cu8", rate=2e6, skip=1e-3, duration=2e-3, invert=True)
    assert read.dtype == np.complex64
    assert np.array_equal(read, (stored[2000:6000] - 127.5) @ [1, -1j])
    assert (info.sample_rate_hz, info.inverted) == (2e6, False)


def test_real_samples_that_were_read_give_the_satellites_of_their_file(shared):
    path = shared / "captures/real/sx3/SX3_AltBOC_DualRF_Band1_FE0_ANT0_f1575420000.stream"
    read, info = gnssrx.read_samples(path)
    again = gnssrx.acquire(read, rate=info.sample_rate_hz, if_hz=info.if_hz, signals="L1CA")
    assert set(read) == {-3, -1, 1, 3}
    assert again["doppler_hz"][:4] == pytest.approx(gnssrx.acquire(path, signals="L1CA")["doppler_hz"][:4])


def test_a_file_too_long_for_memory_is_read_only_in_parts():
    endless = np.broadcast_to(np.complex64(1), 1 << 32)
    with pytest.raises(UsageError, match="`duration` of at most 111 s"):
        gnssrx.read_samples(endless, rate=RATE_HZ)
    assert len(gnssrx.read_samples(endless, rate=RATE_HZ, skip=1000, duration=1e-3)[0]) == 2400


@pytest.mark.parametrize("is_complex", [True, False])
@pytest.mark.parametrize("invert", [False, True])
def test_the_spectrum_is_absolute_in_density_and_in_frequency(is_complex, invert):
    rate_hz, random = 8e6, np.random.default_rng(0)
    values = random.normal(0, 20, 200_000).view(complex) + 10 * np.exp(
        2j * np.pi * 2.5 / 8 * np.arange(100_000)
    )
    figure = draw_capture(values if is_complex else values.real, rate=rate_hz, if_hz=2e6, invert=invert)
    radio_mhz, density_db = next(
        line for line in figure.axes[1].lines if line.get_label() == "mean"
    ).get_data()
    assert radio_mhz[density_db.argmax()] == pytest.approx(1575.42 + (-0.5 if invert else 0.5), abs=0.01)
    assert np.median(density_db) == pytest.approx(10 * np.log10(2 * 20**2 / rate_hz), abs=0.1)


def test_the_surface_peaks_at_the_true_doppler_and_delay_and_only_for_its_satellite(samples):
    surface = gnssrx.search_surface(samples, rate=RATE_HZ, signals="L1CA")
    row, column = np.unravel_index(surface.power.argmax(), surface.power.shape)
    assert (surface.sat, surface.was_found) == ("G07", True)
    assert surface.doppler_hz[row] == pytest.approx(-1500, abs=340)
    assert surface.code_delay_samples[column] == pytest.approx(300e-6 * RATE_HZ, abs=1)
    assert 0.4 < surface.power.max() / (10**4.7 * 1e-3) < 1.1
    absent = gnssrx.search_surface(samples, "G08", rate=RATE_HZ, signals="L1CA")
    assert not absent.was_found
    assert absent.power.mean() == pytest.approx(1, abs=1e-3)
    assert absent.power.max() < 4


@pytest.mark.parametrize(("command", "name"), [("inspect", "new/look.png"), ("acquire", "look.svg")])
def test_a_plot_is_written_where_asked_and_known_as_ours(cli, tmp_path, samples, command, name):
    samples.tofile("sky.cf32")
    assert cli(f"{command} {SKY} --plot {name}").exit_code == 0
    assert (tmp_path / name).stat().st_size > 20_000
    assert not is_foreign(tmp_path / name)


@pytest.mark.parametrize("command", ["inspect", "acquire"])
@pytest.mark.parametrize(
    ("name", "cause"),
    [("mine.png", "did not write"), ("sky.png", "capture itself"), ("a.jpg", "End its name")],
)
def test_a_plot_never_takes_the_place_of_a_users_file(cli, tmp_path, command, name, cause):
    (tmp_path / "mine.png").write_bytes(b"mine")
    (tmp_path / "sky.png").write_bytes(bytes(100_000))  # zeros would pass for a figure that a power cut left
    result = cli(f"{command} sky.png --format ci8 --rate 2.4e6 --plot {name}")
    assert (result.exit_code, cause in result.stderr) == (2, True)
    assert sorted(path.stat().st_size for path in tmp_path.iterdir()) == [4, 100_000]


def test_with_interference_off_a_tone_stays_in_and_the_results_say_so(samples):
    tone = 40 * np.exp(2j * np.pi * 200.3e3 / RATE_HZ * np.arange(len(samples)))  # 5 dB over all the noise
    auto, off = (
        gnssrx.run(samples + tone, rate=RATE_HZ, signals="L1CA", interference=choice).summary
        for choice in (None, "OFF")
    )
    assert [summary["settings"]["interference"] for summary in (auto, off)] == ["auto", "off"]
    assert auto["capture"]["tones"][0]["offset_hz"] == pytest.approx(200.3e3, abs=600)
    assert off["capture"]["tones"] == []


def test_with_interference_off_pulses_cost_all_their_power(samples):
    noise = np.random.default_rng(0).normal(0, 16 * 30**0.5, 2 * len(samples)).view(complex)
    jammed = samples + noise * (np.arange(len(samples)) % 1000 < 100)  # three times the noise on average
    auto, off = (
        gnssrx.acquire(jammed, rate=RATE_HZ, signals="L1CA", interference=choice)["cn0_dbhz"][0]
        for choice in ("auto", "off")
    )
    assert (auto, off) == pytest.approx((47 - 0.5, 47 - 6), abs=1.2)
