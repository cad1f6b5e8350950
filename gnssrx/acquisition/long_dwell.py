"""A search that adds up seconds of signal, for satellites whose Doppler is roughly known.

It reaches about 18 dB-Hz. The code drifts by many chips in that time, so each block's spectrum is turned to
put the drift back before its power is added.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np

from gnssrx.acquisition.detection import Detection
from gnssrx.arrays import Complexes, Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.kernels.fourier import transform
from gnssrx.kernels.jit import kernel
from gnssrx.signals import Signal
from gnssrx.signals.correlator import PROMPT
from gnssrx.signals.prior import Prior
from gnssrx.signals.replica import build_replica, period_samples
from gnssrx.signals.response import response_of

_COHERENT_S = 0.01  # half a data bit of C/A, so that at most every other block holds an edge
_BATCH_S = 0.1  # of samples transformed at once; it bounds the memory
_FINE_BINS = 128  # a phase ramp is the product of two short ones, which saves its sines
_OVERSAMPLING = 2  # of the delay, where a peak is to be measured


@dataclass(frozen=True, slots=True)
class PowerMap:
    """One prior's power over Doppler and delay."""

    prior: Prior
    doppler_hz: Floats
    sigmas: Floats  # (Doppler, delay): how unlikely that power is in noise, as a Gaussian's deviation
    over_noise: Floats  # the same cells' power, over that of the noise
    first_s: float  # the capture time of delay 0, in the middle of the dwell
    step_s: float
    noise_hz: float  # the C/N0 that would double the power

    def best(self) -> tuple[Detection, float]:
        """The highest peak, and the log of the chance that noise alone reaches it somewhere in the map."""
        row, column = np.unravel_index(self.sigmas.argmax(), self.sigmas.shape)
        early, peak, late = self.over_noise[row].take([column - 1, column, column + 1], mode="wrap")
        start_s = self.first_s + self.step_s * (column + (late - early) / (2 * (2 * peak - early - late)))
        cn0_hz, doppler_hz = float(peak - 1) * self.noise_hz, float(self.doppler_hz[row])
        cn0_dbhz = 10 * math.log10(cn0_hz)
        found = Detection(*self.prior.channel, doppler_hz, float(start_s), cn0_dbhz, certain_cn0_hz=cn0_hz)
        return found, float(log_chance(self.sigmas[row, column], self.sigmas.size / 2))


def log_chance(sigmas: Floats, cells: float) -> Floats:
    """The log of the chance that the largest of so many Gaussian cells reaches that many sigmas."""
    return np.minimum(
        math.log(cells / math.sqrt(math.tau)) - sigmas**2 / 2 - np.log(np.maximum(sigmas, 1)), 0
    )


def coherent_periods(signal: Signal) -> int:
    """A secondary code changes sign at any period, and its place is not yet known."""
    has_secondary = any(component.secondary_code for component in signal.components)
    return 1 if has_secondary else max(round(_COHERENT_S / signal.code_period_s), 1)


def doppler_step_hz(signal: Signal) -> float:
    return 2 / (3 * coherent_periods(signal) * signal.code_period_s)


def power_maps(
    baseband: Baseband, priors: Sequence[Prior], dwell_s: float, threads: Executor, fine: bool = False
) -> list[PowerMap]:
    """The priors are of one signal and time, each at most 400 Hz wide. `fine` samples the delay closely."""
    from scipy import fft

    signal, baseband = priors[0].channel.signal, baseband.tuned_to(priors[0].channel.carrier_hz)
    rate_hz, coherent = baseband.rate_hz, coherent_periods(signal)
    period = signal.code_period_s * rate_hz
    length = fft.next_fast_len(math.ceil(2 * period))  # a whole period fits at every delay
    band = min(round(2 * signal.main_lobes_hz / rate_hz * length), length)
    points = fft.next_fast_len(band * (_OVERSAMPLING if fine else 1))
    delays = math.ceil(period / length * points)
    batch = max(round(_BATCH_S / (coherent * signal.code_period_s)), 1) * coherent
    batches = max(int((dwell_s - signal.code_period_s) / (batch * signal.code_period_s)), 1)
    middle, origin = batches * batch // 2, round(priors[0].capture_s * rate_hz)
    response = response_of(signal, baseband.passband)
    channels = {prior.channel for prior in priors}
    replicas = {channel: build_replica(response, channel.satellite, rate_hz, 0.0) for channel in channels}

    def advance(samples: Floats) -> Complexes:
        """What moves each row's signal earlier by that many samples."""
        coarse, fine = (
            np.exp(1j * math.tau * np.multiply.outer(samples, bins / length)).astype(np.complex64)
            for bins in (np.arange(0, band, _FINE_BINS) - band // 2, np.arange(_FINE_BINS))
        )
        return (coarse[:, :, None] * fine[:, None]).reshape(len(samples), -1)[:, :band]

    def matched_filter(prior: Prior) -> tuple[Floats, int, Complexes]:
        """The Dopplers, the nearest bin, and the spectra of pilot and data moved by what is left."""
        centre_hz, step_hz = prior.doppler_hz, doppler_step_hz(signal)
        count = max(round(2 * prior.reach_hz / step_hz), 1)
        shift, replica = round(centre_hz / rate_hz * length), replicas[prior.channel]
        mains = np.unique(replica.roles, return_index=True)[1]
        waveforms = replica.table[0, mains, PROMPT, replica.margin :][:, : round(period)]
        doppler_hz = centre_hz + step_hz * (np.arange(count) - (count - 1) / 2)
        # Where periods are added in phase, their turns tell the Dopplers apart. Else each has a filter.
        left_cycles = (doppler_hz if coherent == 1 else np.array([centre_hz])) / rate_hz - shift / length
        turns = np.exp(1j * math.tau * np.outer(left_cycles, np.arange(round(period))))
        spectra = fft.fft(waveforms[:, None] * turns, length)[..., np.arange(band) - band // 2].conj()
        spectra /= np.linalg.norm(spectra, axis=-1, keepdims=True)
        spectra *= np.sqrt(response.share[replica.roles[mains], None, None])
        return doppler_hz, shift, spectra.astype(np.complex64, order="C")

    filters = [matched_filter(prior) for prior in priors]
    powers = [np.zeros((len(doppler_hz), delays), np.float32) for doppler_hz, _, _ in filters]
    margin = max(abs(shift) for _, shift, _ in filters)

    def add(index: int, spectra: Complexes, periods: Floats) -> None:
        doppler_hz, shift, codes = filters[index]
        blocks = spectra[:, margin + shift :][:, :band].reshape(-1, coherent, band)
        cycles = np.multiply.outer(doppler_hz / rate_hz, periods * period).reshape(
            len(doppler_hz), -1, coherent
        )
        turns = np.exp(-1j * math.tau * cycles).swapaxes(0, 1).astype(np.complex64, order="C")
        stretch = period_samples(signal, rate_hz, float(doppler_hz.mean()) - priors[index].tuner_hz) - period
        undrifts = advance(stretch * (periods.reshape(-1, coherent).mean(axis=1) - middle))
        plan = transform(len(doppler_hz), points, inverse=True)
        # A block at a time stays in the processor's cache.
        for block, turn, undrift in zip(blocks, turns, undrifts, strict=True):
            summed = turn @ block if coherent > 1 else block
            for code in codes:
                _multiply(summed, undrift, code, plan.input_array)
                plan.execute()
                _add_power(plan.output_array, powers[index])

    for first_period in range(0, batches * batch, batch):
        periods = first_period + np.arange(batch, dtype=np.float64)
        starts = np.rint(periods * period).astype(np.int64)
        rows = baseband.read(origin + starts[0], starts[-1] - starts[0] + length).astype(np.float32)
        segments = np.lib.stride_tricks.sliding_window_view(rows[0] + np.complex64(1j) * rows[1], length)
        bins = np.arange(-margin, band + margin) - band // 2
        spectra = fft.fft(segments[starts - starts[0]], overwrite_x=True).take(bins, axis=1, mode="wrap")
        if np.abs(late := periods * period - starts).max() > 0.01:
            spectra *= np.exp(1j * math.tau * np.multiply.outer(late, bins / length)).astype(np.complex64)
        list(threads.map(partial(add, spectra=spectra, periods=periods), range(len(priors))))

    first_s, step_s = (origin + middle * period) / rate_hz, length / points / rate_hz
    noise_hz = 1 / (coherent * signal.code_period_s * float(np.sum(response.share**2)))
    return [
        PowerMap(prior, doppler_hz, *_against_noise(power), first_s, step_s, noise_hz)
        for prior, (doppler_hz, _, _), power in zip(priors, filters, powers, strict=True)
    ]


@kernel
def _multiply(spectra: Complexes, ramp: Complexes, filters: Complexes, products: Complexes) -> None:
    """For each Doppler, padded with zeros. A single spectrum or filter serves them all."""
    for row in range(len(products)):
        spectrum, matched, out = spectra[row % len(spectra)], filters[row % len(filters)], products[row]
        for n in range(len(ramp)):
            out[n] = spectrum[n] * ramp[n] * matched[n]
        out[len(ramp) :] = 0


@kernel
def _add_power(correlations: Complexes, power: Floats) -> None:
    """Of the first delays, at each Doppler."""
    for row in range(len(power)):
        values, out = correlations[row], power[row]
        for n in range(len(out)):
            out[n] += values[n].real * values[n].real + values[n].imag * values[n].imag


def _against_noise(power: Floats) -> tuple[Floats, Floats]:
    """A sum of powers has a gamma distribution, whose cube root is Gaussian (Wilson and Hilferty).

    Each Doppler is judged by its own row, where a tone or a strong satellite's cross-correlation shows.
    """
    over_noise = power / np.maximum(np.median(power, axis=1, keepdims=True), 1e-30)
    roots = np.cbrt(over_noise) - 1
    sigma = 1.4826 * np.median(np.abs(roots), axis=1, keepdims=True)
    return roots / np.maximum(sigma, 1e-9), over_noise
