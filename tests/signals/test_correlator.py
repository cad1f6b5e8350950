import numpy as np
import pytest

from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals import B1C, E1, L1C, L1CA
from gnssrx.signals.correlator import (
    PROMPT,
    SLOPE,
    correlate_periods,
    correlate_span,
    make_carrier,
    workspace,
)
from gnssrx.signals.replica import build_replica
from gnssrx.signals.response import response_of
from gnssrx.simulation.channels import Channel
from tests.bench import on_air


@pytest.mark.parametrize(("first", "stop"), [(0, 4096), (7, 5000), (-50, 31), (5900, 6100), (10, 10)])
@pytest.mark.parametrize("peak", [24, 10_000])
def test_a_span_is_the_dot_product_of_its_definition(first, stop, peak):
    rng = np.random.default_rng(stop)
    samples, table = (rng.normal(0, peak, (2, 6000)).clip(-127, 127).astype(np.int8) for _ in range(2))
    offsets, sums, work = np.array([60, 5003]), np.empty(2, complex), workspace()
    make_carrier(0.0123, work)
    correlate_span(samples, first, stop, 0.3, 0.0123, work, table.ravel(), offsets, sums)
    n = np.arange(max(first, 0), min(stop, 6000))
    wiped = (samples[0, n] + 1j * samples[1, n]) * np.exp(-2j * np.pi * (0.3 + 0.0123 * (n - first)))
    expected = [wiped @ table.ravel()[offset + n - first] for offset in offsets]
    assert sums == pytest.approx(expected, abs=0.01 * min(peak, 127) ** 2 * np.sqrt(len(n)))


def test_samples_that_match_at_full_scale_do_not_overflow():
    samples, sums, work = np.full((2, 9000), 127, np.int8), np.empty(2, complex), workspace()
    make_carrier(0.0, work)
    correlate_span(samples, 0, 8192, 0.0, 0.0, work, samples.ravel(), np.array([0, 1]), sums)
    assert sums == pytest.approx([8192 * 127**2 * (1 + 1j)] * 2)


@pytest.mark.parametrize("rate_hz", [2.4e6, 4e6, 16e6])
def test_b1cs_second_pilot_does_not_turn_the_phase_in_any_bandwidth(rate_hz):
    channel = Channel(B1C, B1C.satellites[20], 66, doppler_hz=500)
    baseband = on_air([channel], 0.105, rate_hz)[0]
    replica = build_replica(response_of(B1C, baseband.passband), channel.satellite, baseband.rate_hz, 500)
    sums = correlate_periods(
        baseband.read(0, baseband.end),
        replica,
        first_start=0,
        periods=10,
        cycles_per_sample=500 / baseband.rate_hz,
        taps_m=np.zeros(1),
    )
    assert abs(np.angle(np.sum(sums[:, 0, 0, 0, PROMPT] ** 2))) / 2 < 0.004


@pytest.mark.parametrize("signal", [E1, L1C, B1C, L1CA], ids=lambda signal: signal.name)
@pytest.mark.parametrize("rate_hz", [2.046e6, 4.092e6, 16e6])
def test_the_slope_measures_a_delay_between_samples_even_at_a_multiple_of_the_chip_rate(signal, rate_hz):
    channel = Channel(signal, signal.satellites[20], 60, delay_s=100.37 / rate_hz)
    baseband = on_air([channel], 0.205, rate_hz)[0]
    response = response_of(signal, baseband.passband)
    sums = correlate_periods(
        baseband.read(0, baseband.end),
        build_replica(response, channel.satellite, baseband.rate_hz, 0),
        first_start=channel.delay_s * baseband.rate_hz,
        periods=round(0.2 / signal.code_period_s),
        cycles_per_sample=0,
        taps_m=np.array([0.0, -1.0]),
    )[:, 0]
    prompt, slope = sums[..., PROMPT], sums[..., SLOPE]
    steepness = (np.abs(prompt) ** 2 * response.curvature_per_m2).sum(axis=(0, 2))
    on_time_m, early_m = (slope * prompt.conj()).real.sum(axis=(0, 2)) / steepness
    bound_m = SPEED_OF_LIGHT_M_S / (2 * np.pi * response.rms_bandwidth_hz.min() * np.sqrt(2e6 * 0.2))
    assert abs(on_time_m) < 4 * bound_m
    assert early_m - on_time_m == pytest.approx(1, abs=0.15)
