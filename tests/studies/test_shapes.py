"""The expected values are closed forms, written here from each modulation's definition."""

import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.special import sici

from gnssrx.errors import UsageError
from gnssrx.studies import shapes

F0 = 1.023e6
# Each signal's chip rate over F0, and its shares of power by (half cycles in a chip, whether a cosine).
MIXTURES = {
    "BPSK(1)": (1, {(1, False): 1}),
    "C/A": (1, {(1, False): 1}),
    "E5a": (10, {(1, False): 1}),
    "BOC(1,1)": (1, {(2, False): 1}),
    "BOC(10,5)": (5, {(4, False): 1}),
    "BOCcos(15,2.5)": (2.5, {(12, True): 1}),
    "TMBOC": (1, {(2, False): 29 / 33, (12, False): 4 / 33}),
    **{name: (1, {(2, False): 10 / 11, (12, False): 1 / 11}) for name in ("CBOC", "E1", "L1C", "B1C")},
}


def corners(halves, cosine):
    """Lags in chips and the correlation there, between which it is straight.

    A shift of k half cycles leaves halves - k of them overlapping, with the sign (-1)^k. Half way between,
    a cosine's overlaps cancel but for one quarter cycle.
    """
    k = np.arange(halves + 1)
    points = dict(zip(k / halves, (-1.0) ** k * (1 - k / halves), strict=True))
    if cosine:
        points |= dict(zip((k[:-1] + 0.5) / halves, -((-1.0) ** k[:-1]) / (2 * halves), strict=True))
    return np.array(sorted(points.items())).T


def density(u, halves, cosine):
    """At u chip rates from the carrier."""
    x = math.pi * u / halves
    return np.sinc(u) ** 2 * (1 if halves == 1 else (1 / np.cos(x) - 1 if cosine else np.tan(x)) ** 2)


def mixed(name, function, *arguments):
    return sum(share * function(*arguments, *shape) for shape, share in MIXTURES[name][1].items())


@pytest.mark.parametrize("name", MIXTURES)
def test_autocorrelation_and_spectrum(name):
    lags, u = np.linspace(-1.3, 1.3, 521), np.linspace(-9.013, 9.013, 200)
    expected = mixed(name, lambda *shape: np.interp(np.abs(lags), *corners(*shape)))
    assert shapes.autocorrelation(name, lags) == pytest.approx(expected, abs=1e-12)
    assert shapes.autocorrelation(name, lags[::20], 1e9) == pytest.approx(expected[::20], abs=0.02)
    chip_hz = MIXTURES[name][0] * F0
    assert chip_hz * shapes.spectrum(name, u * chip_hz) == pytest.approx(mixed(name, density, u), abs=1e-9)


@pytest.mark.parametrize("name", MIXTURES)
@pytest.mark.parametrize("bandwidth_hz", [4e6, 40e6])
def test_rms_bandwidth(name, bandwidth_hz):
    """A correlation of straight pieces with bends b at lags t has the spectrum -sum b cos(w t) / w²."""
    chip_hz = MIXTURES[name][0] * F0
    edge = math.pi * bandwidth_hz / chip_hz

    def moments(halves, cosine):
        lags, values = corners(halves, cosine)
        bends = np.diff(np.diff(values) / np.diff(lags), prepend=0, append=0)
        power = bends @ (lags * sici(edge * lags)[0] - (1 - np.cos(edge * lags)) / edge)
        return np.array([power, -edge * bends @ np.sinc(edge * lags / math.pi)])

    power, second = mixed(name, moments)
    expected_hz = chip_hz / math.tau * math.sqrt(second / power)
    assert shapes.rms_bandwidth_hz(name, bandwidth_hz) == pytest.approx(expected_hz, rel=1e-5)


def test_a_filter_rounds_the_peak():
    area = [quad(lambda u, t=t: np.sinc(u) ** 2 * math.cos(math.tau * u * t), 0, 1)[0] for t in (0, 0.3)]
    assert shapes.autocorrelation("BPSK(1)", 0.3, 2 * F0) == pytest.approx(area[1] / area[0], rel=1e-6)


def test_cbocs_pilot_and_data_differ_by_their_cross_term():
    """One slot apart, the two subcarriers correlate by 1/12 either way round."""
    pilot, data = (shapes.autocorrelation("CBOC", 1 / 12, part=part) for part in ("pilot", "data"))
    assert data - pilot == pytest.approx(4 * math.sqrt(10) / 11 / 12)


@pytest.mark.parametrize("name", ["BOCcos(15,2.5)", "L1C", "B1C", "E5"])
def test_the_waveform_has_unit_power_and_that_autocorrelation(name):
    chip_hz = F0 * (10 if name == "E5" else MIXTURES[name][0])
    samples = shapes.waveform(name, (np.arange(24 * 10230) + 0.5) / 24 / chip_hz)
    measured = [np.mean(samples * np.roll(samples, lag).conj()).real for lag in range(30)]
    assert measured == pytest.approx(shapes.autocorrelation(name, np.arange(30) / 24), abs=0.03)


def test_each_plot_draws_a_line_for_each_signal():
    for plot in (shapes.plot_waveform, shapes.plot_spectrum, shapes.plot_autocorrelation):
        ax = plot(["bpsk(1)", "BOC(10, 5)"], ax=Figure().add_subplot())
        assert [line.get_label() for line in ax.lines] == ["BPSK(1)", "BOC(10,5)"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: shapes.spectrum("C/A", 0, part="pilot"), "no part 'pilot'"),
        (lambda: shapes.rms_bandwidth_hz("E1", math.nan), "bandwidth cannot be"),
        (lambda: shapes.waveform("E1", 0, sat="G01"), "does not send"),
        (lambda: shapes.plot_spectrum([]), "nothing to draw"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(UsageError, match=message):
        call()
