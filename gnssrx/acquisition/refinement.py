"""From a cell of the search to a Doppler good to a few hertz and a delay on the main peak."""

import math

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.dwell import threshold
from gnssrx.arrays import Complexes, Floats
from gnssrx.bounds.information import delay_information
from gnssrx.capture.baseband import Baseband
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.signals.correlator import PROMPT, SLOPE, correlate_periods
from gnssrx.signals.prior import PEAK_REACH_CHIPS, Prior
from gnssrx.signals.replica import build_replica
from gnssrx.signals.response import Response

_PIECES = 8  # of a code period, summed apart: they resolve Dopplers up to the search's step with little loss
_NEAR_TAPS_CHIPS = np.linspace(-1, 1, 21)  # the main peak and BOC's side peaks
_FAR_TAPS_CHIPS = np.array([-11.0, -8.0, -5.0, 5.0, 8.0, 11.0])  # clear of the peak, to measure the noise
_MIN_PERIOD_SHARE = 0.02  # less of a period, at either end of the samples, adds only noise


def _best_offset_hz(pieces: Complexes, time_s: Floats, period_s: float, reach_hz: float) -> float:
    """The Doppler that maximises the sum of squared real parts, over one phase and unknown signs.

    Squaring finds the frequency finely but only modulo 1/(2T); the power within each period settles that.
    """
    within_s, across_s = time_s[0] - time_s[0, 0], time_s[:, 0] - time_s[0, 0]

    def power_and_squares(offsets_hz: Floats) -> tuple[Floats, Complexes]:
        sums = np.tensordot(np.exp(-2j * np.pi * np.outer(offsets_hz, within_s)), pieces, (1, 1))
        return (np.abs(sums) ** 2).sum(axis=(1, 2)), (sums**2).sum(axis=2)

    # A period's sum changes slowly with the offset, so a few offsets serve all the bins of an FFT.
    coarse_hz = np.linspace(-reach_hz, reach_hz, _PIECES + 1)
    power, squares = power_and_squares(coarse_hz)
    points = 1 << (2 * (len(pieces) + 4)).bit_length()
    fit = power[:, None] + np.abs(np.fft.fft(squares, points))
    coarse, fine = np.unravel_index(fit.argmax(), fit.shape)
    alias_hz = 1 / (2 * period_s)
    nearest_hz = coarse_hz[coarse] + math.remainder(alias_hz * fine / points - coarse_hz[coarse], alias_hz)

    offsets_hz = (nearest_hz + alias_hz * np.add.outer([-1, 0, 1], np.linspace(-1, 1, 17) / points)).ravel()
    offsets_hz = offsets_hz[np.abs(offsets_hz) < max(reach_hz, abs(nearest_hz)) + 2 * alias_hz / points]
    power, squares = power_and_squares(offsets_hz)
    turned = squares * np.exp(-4j * np.pi * np.outer(offsets_hz, across_s))
    return float(offsets_hz[(power + np.abs(turned.sum(axis=1))).argmax()])


def refine(
    baseband: Baseband,
    response: Response,
    peak: Prior,
    duration_s: float,
    cells: float,
    false_alarm_rate: float,
) -> Detection:
    """Correlate code-aligned blocks around a peak's Doppler and delay. Part periods at the ends count too.

    `certain_cn0_hz` is negative if noise would give such a peak in one of `cells` at more than that rate.
    """
    assert peak.code_start_s is not None
    (satellite, signal), doppler_hz, rate_hz = peak.channel, peak.doppler_hz, baseband.rate_hz
    first = round(peak.capture_s * rate_hz)
    samples = baseband.read(first, baseband.available(first, round(duration_s * rate_hz)))
    replica = build_replica(response, satellite, rate_hz, doppler_hz - peak.tuner_hz)
    period = replica.period_samples
    start = (peak.code_start_s * rate_hz - first) % period - period
    bounds = np.clip(
        start + period * np.arange(math.ceil(samples.shape[1] / period) + 2), 0, samples.shape[1]
    )
    filled = np.diff(bounds) / period
    used, present = filled > _MIN_PERIOD_SHARE, response.share > 0
    weights = np.sqrt(response.share[present])

    def correlate(taps_m: Floats, pieces: int = 1) -> Complexes:
        sums = correlate_periods(
            samples,
            replica,
            first_start=start,
            periods=len(filled),
            cycles_per_sample=doppler_hz / rate_hz,
            taps_m=taps_m,
            pieces=pieces,
        )
        return sums[used][:, :, :, present]

    pieces = correlate(np.zeros(1), _PIECES)[:, :, 0, :, PROMPT] * weights
    time_s = signal.code_period_s * (np.flatnonzero(used)[:, None] + np.arange(_PIECES) / _PIECES)
    reach_hz = 0.75 / signal.code_period_s
    doppler_hz += _best_offset_hz(pieces, time_s, signal.code_period_s, reach_hz)

    # The search may have caught a side peak, so all delays within a chip compete.
    taps_m = signal.chip_m * np.concatenate((_NEAR_TAPS_CHIPS, _FAR_TAPS_CHIPS))
    prompts = correlate(taps_m)[:, 0, :, :, PROMPT]
    near, far = np.split(prompts, [len(_NEAR_TAPS_CHIPS)], axis=1)
    squares = (near * weights) ** 2
    fits = np.abs(squares).sum(axis=(0, 2)) + np.abs(squares.sum(axis=(0, 2)))
    if peak.besides_s is not None:
        known_chips = peak.chips_from(peak.besides_s, peak.code_start_s)
        fits *= np.abs(_NEAR_TAPS_CHIPS - known_chips) > PEAK_REACH_CHIPS
        far = far[:, np.abs(_FAR_TAPS_CHIPS - known_chips) > 2 * PEAK_REACH_CHIPS]
    late_m = float(taps_m[fits.argmax()])
    # The noise is 1 by construction; more than that far from the peak is interference.
    far_power = np.abs(far) ** 2 / filled[used, None, None]
    noise = max(1.0, float(far_power.mean()) - 2 / math.sqrt(far_power.size))

    curvature = response.curvature_per_m2[present]
    for _ in range(2):
        sums = correlate(np.array([late_m]))[:, 0, 0]
        prompt, slope = sums[..., PROMPT], sums[..., SLOPE]
        steepness = (np.abs(prompt) ** 2 * curvature).sum()
        step_m = (slope * prompt.conj()).real.sum() / max(steepness, 1e-30)
        late_m += float(np.clip(step_m, -signal.chip_m / 10, signal.chip_m / 10))

    powers = np.abs(prompt) ** 2 / (noise * filled[used, None])
    snr = max(float(powers.sum()) - powers.size, 1e-3)
    cn0_hz = snr / (filled[used].sum() * signal.code_period_s)
    start_s = (first + (start + late_m / replica.sample_m) % period) / rate_hz
    information_per_s2 = delay_information(snr * response.share, response.rms_bandwidth_hz).sum()
    bound_m = SPEED_OF_LIGHT_M_S / math.sqrt(information_per_s2)
    sigma_m = bound_m * math.sqrt(1 + powers.size / snr)  # the loss from not knowing phases and signs
    # At its fold, a spectrum's noise is real, so its powers scatter like half as many of twice the size.
    scale = (
        1
        + baseband.is_folded * float(np.sinc(2 * (doppler_hz - baseband.fold_hz) * signal.code_period_s)) ** 2
    )
    excess = float(powers.sum()) - scale * threshold(math.ceil(powers.size / scale), cells, false_alarm_rate)
    cn0_dbhz, certain_hz = 10 * math.log10(cn0_hz), excess * rate_hz / samples.shape[1]
    return Detection(satellite, signal, doppler_hz, start_s, cn0_dbhz, sigma_m, bound_m, certain_hz)
