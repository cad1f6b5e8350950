"""The sweep's bounds, from the simulator's parameters. Nothing that the receiver measured enters them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from gnssrx.arrays import Floats
from gnssrx.bounds.information import delay_information, phase_information, soft_symbol_share
from gnssrx.bounds.joint import joint_bounds
from gnssrx.bounds.ziv_zakai import ziv_zakai_bound
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.navigation import messages
from gnssrx.signals.response import DATA, PILOT, role
from gnssrx.simulation.channels import ChannelTruth
from gnssrx.simulation.passband import Passband
from gnssrx.studies._sweep.conditions import QUANTITIES, STAGES, Conditions
from gnssrx.tracking.ekf import CarrierNoise, carrier_model

ZIV_ZAKAI = "ziv_zakai"  # stands among the quantities, for that bound on the delay

_NODES = 8  # in a symbol, where the phase moves too; information enters at every other one
_RECOVERABLE_GAIN = 1e-3
_DETECTION_SNR = 20.0  # its delay is as good as this much energy allows, which is about the least it can have
_DETECTION_REACH_CHIPS = 1 / 3  # where the search sees only the envelope of many peaks
_FORWARD_POINTS = 8  # at which the Ziv-Zakai bound is taken


class Whitened(NamedTuple):
    """Pilot and data after the best filter."""

    share: Floats  # of the capture's C/N0
    rms_bandwidth_hz: Floats
    frequency_hz: Floats
    spectra: Floats  # each sums to its share
    passed: float  # the share of the signal's power that the front end lets through


class DelayPrior(NamedTuple):
    """The error of the delay that tracking starts from: Gaussian, or uniform within a reach."""

    scale_m: float
    is_uniform: bool

    def draw_m(self, rng: np.random.Generator) -> float:
        return self.scale_m * (rng.uniform(-1, 1) if self.is_uniform else rng.standard_normal())

    @property
    def widest_m(self) -> float:
        """The longest lag at which it still overlaps itself."""
        return self.scale_m * (2 if self.is_uniform else 14)

    def overlap(self, lags_m: Floats) -> Floats:
        """The area that it shares with itself moved by each lag."""
        half = lags_m / (2 * self.scale_m)
        return np.maximum(1 - half, 0) if self.is_uniform else 2 * ndtr(-half)


@lru_cache(maxsize=16)
def whitened_signal(conditions: Conditions) -> Whitened:
    """The noise went through the front end too, so the best filter undoes its skirts, if aliasing allows."""
    signal, passband = conditions.signal, Passband.of(conditions.front_end)
    frequency_hz = np.linspace(0, passband.stop_hz, 4000)
    spectra = np.zeros((2, len(frequency_hz)))
    for component in signal.components:
        density = component.power_spectrum(frequency_hz / signal.chip_rate_hz)
        spectra[role(component)] += abs(component.amplitude) ** 2 * density
    spectra *= passband.response(frequency_hz) ** 2
    spectra[:, 0] /= 2  # the other frequencies stand for their negatives too
    noise = passband.noise_shape(np.minimum(frequency_hz, passband.sample_rate_hz - frequency_hz))
    whitened = spectra / (noise + _RECOVERABLE_GAIN**2) / spectra.sum()
    share = whitened.sum(axis=1)
    rms_hz = np.sqrt(whitened @ frequency_hz**2 / np.where(share > 0, share, 1))
    passed = 2 * float(spectra.sum() * frequency_hz[1]) / signal.chip_rate_hz
    return Whitened(share, rms_hz, frequency_hz, whitened, passed)


def true_snr(conditions: Conditions, cn0_dbhz: float) -> Floats:
    """Es/N0 of pilot and data."""
    return whitened_signal(conditions).share * 10 ** (cn0_dbhz / 10) * conditions.signal.symbol_s


def delay_prior(conditions: Conditions) -> DelayPrior:
    if conditions.has_many_peaks:
        return DelayPrior(_DETECTION_REACH_CHIPS * conditions.signal.chip_m, is_uniform=True)
    whitened = whitened_signal(conditions)
    per_s2 = delay_information(_DETECTION_SNR * whitened.share, whitened.rms_bandwidth_hz).sum()
    return DelayPrior(SPEED_OF_LIGHT_M_S / math.sqrt(per_s2), is_uniform=False)


def decoder_share(conditions: Conditions, cn0_dbhz: float, truth: ChannelTruth, noise: Floats) -> Floats:
    """Each squared soft symbol of a decoder that has the true phase and delay, given unit `noise` for each.

    Its mean is the share of a known symbol's information that code aiding keeps.
    """
    channel, snr = truth.channel, true_snr(conditions, cn0_dbhz)[DATA]
    symbols = truth.symbols[channel.start_symbol - truth.first_symbol :][: conditions.symbols]
    llr = 4 * snr * symbols + math.sqrt(8 * snr) * noise
    decoded = messages.decode(channel.signal, channel.satellite, llr, channel.start_symbol)
    return np.tanh((llr + decoded.extrinsic_llr) / 2) ** 2


def true_bounds(
    conditions: Conditions, cn0_dbhz: float, aided_share: Floats | float, satellites: int = 1
) -> dict[tuple[str, str, str], float]:
    """The root of each bound's mean over the scored symbols, by stage, aiding and quantity.

    Several satellites share one clock, which lowers the bounds of their carriers but not of their codes.
    """
    snr = true_snr(conditions, cn0_dbhz)
    shares = {"pilot": 0.0, "nda": soft_symbol_share(snr[DATA]), "ca": aided_share, "da": 1.0}
    if not snr[PILOT]:
        del shares["pilot"]
    variances = {}
    for aiding, share in shares.items():
        usable_snr = np.empty((2, conditions.symbols))
        usable_snr[PILOT], usable_snr[DATA] = snr[PILOT], snr[DATA] * share
        hybrid = _hybrid_variances(conditions, usable_snr, satellites)
        variances[aiding] = np.column_stack((hybrid, _ziv_zakai_variances(conditions, usable_snr)))
    # A decoder cannot lose information, though the mean over a few trials may say so.
    variances["ca"] = np.minimum(variances["ca"], variances["nda"])
    return {
        (stage, aiding, quantity): math.sqrt(variance)
        for aiding, by_stage in variances.items()
        for stage, by_quantity in zip(STAGES, by_stage, strict=True)
        for quantity, variance in zip((*QUANTITIES, ZIV_ZAKAI), by_quantity, strict=True)
    }


def _hybrid_variances(conditions: Conditions, snr: Floats, satellites: int) -> Floats:
    """By stage and quantity: on-line at the end of each symbol, and off-line at its middle.

    The unknown constants are the first phase, Doppler and Doppler rate, and the code's offset.
    """
    noise = CarrierNoise(conditions.phase_noise_rad2_s, conditions.jerk_rad2_s5)
    information = np.zeros((conditions.symbols, _NODES))
    information[:, ::2] = phase_information(snr.sum(axis=0))[:, None] / (_NODES // 2)
    model = carrier_model(conditions.signal.symbol_s / _NODES, noise)
    carrier = joint_bounds(model, information.ravel(), satellites)

    bandwidth_hz = whitened_signal(conditions).rms_bandwidth_hz
    per_m2 = delay_information(snr, bandwidth_hz[:, None]).sum(axis=0).cumsum() / SPEED_OF_LIGHT_M_S**2
    scale = [1, math.tau**-2]
    online = carrier.online[_NODES - 1 :: _NODES, :2][conditions.scored].mean(axis=0) * scale
    offline = carrier.offline[_NODES // 2 - 1 :: _NODES, :2][conditions.scored].mean(axis=0) * scale
    return np.array([[*online, np.mean(1 / per_m2[conditions.scored])], [*offline, 1 / per_m2[-1]]])


def _ziv_zakai_variances(conditions: Conditions, snr: Floats) -> Floats:
    """Of the delay, by stage: with the energy up to each scored symbol, and with all of it."""
    lags_m, correlations = _correlations(conditions)
    overlap = delay_prior(conditions).overlap(lags_m)

    def variance_m2(energy: Floats) -> float:
        return ziv_zakai_bound(energy.sum(), lags_m, energy @ correlations / energy.sum(), overlap)

    gathered = snr.cumsum(axis=1).T
    stretches = np.array_split(gathered[conditions.scored], _FORWARD_POINTS)
    weights = [len(stretch) for stretch in stretches]
    forward = np.average([variance_m2(stretch.mean(axis=0)) for stretch in stretches], weights=weights)
    return np.array([forward, variance_m2(gathered[-1])])


@lru_cache(maxsize=2)
def _correlations(conditions: Conditions) -> tuple[Floats, Floats]:
    """Lags that resolve both the main peak's tip and every side peak; pilot's and data's correlation."""
    whitened, widest_m = whitened_signal(conditions), delay_prior(conditions).widest_m
    lags_m = widest_m * np.union1d(np.geomspace(1e-6, 1, 400), np.linspace(0, 1, 800))
    turn_rad = math.tau / SPEED_OF_LIGHT_M_S * np.outer(whitened.frequency_hz, lags_m)
    share = np.where(whitened.share > 0, whitened.share, 1)
    return lags_m, whitened.spectra @ np.cos(turn_rad) / share[:, None]
