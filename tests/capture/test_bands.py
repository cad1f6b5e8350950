import json
from dataclasses import replace

import numpy as np
import pytest

from gnssrx.capture import bands
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.description import tuning_hz
from gnssrx.capture.history import History
from gnssrx.capture.opening import open_capture
from gnssrx.errors import CaptureError, UsageError
from gnssrx.signals import E1

LOWER, UPPER = (replace(E1, name="test", carrier_hz=hz) for hz in (1176.45e6, 1207.14e6))
SAMPLES = np.zeros(100, np.complex64)


@pytest.mark.parametrize(
    ("description", "name", "if_hz"),
    [
        ({}, "L1", 0),
        ({"band": "e5b", "if_hz": 1e6}, "E5b", 1e6),
        ({"band": "E5a"}, "L5", 0),
        ({"center_hz": 1176e6}, "L5", 450e3),
        ({"center_hz": 1185e6}, "L5", -8.55e6),  # E5's carrier is nearer, but its sidebands do not fit
        ({"center_hz": 1191e6, "rate": 50e6}, "E5", 795e3),
        ({"center_hz": 1191e6, "rate": 50e6, "signals": [UPPER]}, "E5b", 16.14e6),
        ({"signals": [LOWER]}, "L5", 0),
        ({"signals": [LOWER, UPPER], "rate": 50e6}, "E5", 0),
        ({"signals": [E1, LOWER]}, "L1", 0),
        ({"signals": [E1, LOWER], "center_hz": 1176.45e6}, "L5", 0),
    ],
)
def test_the_band_follows_from_flag_signals_or_tuning(description, name, if_hz):
    info = open_capture(SAMPLES, **{"rate": 20e6} | description).info
    assert (info.band.name, info.if_hz) == (name, pytest.approx(if_hz))
    assert tuning_hz(info) == pytest.approx(description.get("center_hz", info.carrier_hz - if_hz), abs=1e-3)


def test_a_band_that_the_tuning_rules_out_is_refused():
    with pytest.raises(CaptureError, match=r"does not hold 1575\.42 MHz\. It holds the L5 band"):
        open_capture(SAMPLES, rate=8e6, center_hz=1176.45e6, signals=[E1])
    with pytest.raises(CaptureError, match="both sidebands of E5, which takes 36 MS/s"):
        open_capture(SAMPLES, rate=20e6, signals=[LOWER, UPPER])
    with pytest.raises(UsageError, match="no band called 'L2'"):
        open_capture(SAMPLES, rate=8e6, band="L2")


def test_signals_are_narrowed_to_the_band():
    assert bands.signals_in(bands.E5, [E1, LOWER, UPPER]) == (LOWER, UPPER)
    assert bands.signals_in(bands.L5, [E1, LOWER, UPPER]) == (LOWER,)
    with pytest.raises(UsageError, match="none of E1"):
        bands.signals_in(bands.L5, [E1])


def test_a_retuned_sigmf_recording_gives_the_stretch_of_the_band(tmp_path):
    np.repeat([1, 5], 200).astype("i1").tofile(tmp_path / "sky.sigmf-data")
    captures = [{"core:sample_start": 100 * k, "core:frequency": hz} for k, hz in enumerate((1176e6, 1575e6))]
    content = {"global": {"core:datatype": "ci8", "core:sample_rate": 8e6}, "captures": captures}
    (tmp_path / "sky.sigmf-meta").write_text(json.dumps(content))
    for band, value in ((None, 5), ("L5", 1)):
        source = open_capture(tmp_path / "sky.sigmf-meta", band=band)
        assert (source.read(0, 1000) == value).all()
        source.close()


@pytest.mark.parametrize(
    ("name", "band", "found", "rate_hz", "if_hz"),
    [
        ("estec/estec.xml", None, "L1", 24e6, 420e3),
        ("estec/estec.dat", "L5", "L5", 24e6, 450e3),
        ("sx3/SX3_AltBOC_DualRF.smfx", None, "L1", 20e6, 5000445.886),
        ("sx3/SX3_AltBOC_DualRF.smfx", "E5", "E5", 100e6, 74999467.595 - 100e6),
        ("sx3/SX3_AltBOC_DualRF.smfx", "L5", "L5", 100e6, 74999467.595 - 115.345e6),
        ("sx3/SX3_AltBOC_DualRF_Band0_FE0_ANT0_f1191795000.stream", None, "E5", 100e6, -25000532.405),
    ],
)
def test_the_band_picks_the_stream_of_real_ion_recordings(shared, name, band, found, rate_hz, if_hz):
    source = open_capture(shared / "captures/real" / name, band=band)
    source.close()
    assert (source.info.band.name, source.info.sample_rate_hz) == (found, rate_hz)
    assert source.info.if_hz == pytest.approx(if_hz, abs=0.01)


@pytest.mark.parametrize("is_real", [False, True])
@pytest.mark.parametrize("invert", [False, True])
def test_a_baseband_can_be_centred_on_one_sideband(is_real, invert):
    rate_hz, if_hz, count = 100e6, 25e6, 300_000
    random = np.random.default_rng(1)
    place_hz = if_hz + (15.345e6 + 100e3) * (-1 if invert else 1)
    samples = 0.05 * np.exp(2j * np.pi * place_hz / rate_hz * np.arange(count))
    samples += random.standard_normal(2 * count).view(complex)
    source = open_capture(
        samples.real if is_real else samples, rate=rate_hz, band="E5", if_hz=if_hz, invert=invert
    )
    baseband = Baseband(History(source), carrier_hz=bands.E5B.carrier_hz)
    i, q = baseband.read(0, baseband.end)
    frequencies_hz = np.fft.fftfreq(len(i), 1 / baseband.rate_hz)
    assert frequencies_hz[np.abs(np.fft.fft(i + 1j * q)).argmax()] == pytest.approx(100e3, abs=500)
