"""The bounds of the sweep and of `hcrb`, from the conditions. Nothing that a receiver estimated enters them.

The front end comes in through `front_end_spectra` alone, and the carrier's dynamics through `carrier_model`.
`gnssrx bound` imports this module, so it must need no compiled kernel.
"""

import math
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtr

from gnssrx.arrays import Complexes, Floats, Ints
from gnssrx.bounds.information import AIDINGS, delay_information, phase_information, soft_symbol_share
from gnssrx.bounds.joint import joint_bounds
from gnssrx.bounds.ziv_zakai import ziv_zakai_bound
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.models import StateModel, integrated_white_noise, polynomial_transition
from gnssrx.signals.response import DATA, PILOT, role
from gnssrx.simulation.passband import Passband
from gnssrx.studies._sweep.conditions import QUANTITIES, STAGES, Conditions
from gnssrx.studies._sweep.effect_bounds import echo_inflation, quantisation_noise

if TYPE_CHECKING:
    from gnssrx.simulation.channels import ChannelTruth

ZIV_ZAKAI = "ziv_zakai"  # stands among the quantities, for that bound on the delay

_STEPS = 4  # in a symbol: the phase moves within it, so its information enters in parts
_FEW_KNOTS, _MANY_KNOTS = 49, 512  # symbols at which the bound is exact; between the few it is within 0.2%
_MOST_SCORED = 4096  # symbols that stand for all in a mean
_RECOVERABLE_GAIN = 1e-3
_DETECTION_SNR = 20.0  # its delay is as good as this much energy allows, which is about the least it can have
_DETECTION_REACH_CHIPS = 1 / 3  # where the search sees only the envelope of many peaks
_FORWARD_POINTS = 8  # at which the Ziv-Zakai bound is taken


class FrontEndSpectra(NamedTuple):
    """What a front end does to signal and noise, on both sides of the carrier. The two sides may differ."""

    frequency_hz: Floats  # from the carrier, evenly spaced and rising
    power_gain: Floats  # for the signal; 1 in the passband
    noise: Floats  # the density at each frequency, with aliases and interference, over the N0 of the C/N0


class Whitened(NamedTuple):
    """Pilot and data after the best filter."""

    share: Floats  # of the capture's C/N0
    rms_bandwidth_hz: Floats  # about the centroid
    frequency_hz: Floats
    spectra: Floats  # each sums to its share
    passed: float  # the share of the signal's power that the front end lets through
    centroid_hz: float  # 0 unless the signal, the passband or the noise is lopsided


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


def front_end_spectra(conditions: Conditions) -> FrontEndSpectra:
    if conditions.background:
        return conditions.background.spectra
    passband = Passband.of(conditions.front_end)
    frequency_hz = np.linspace(-passband.stop_hz, passband.stop_hz, 7999)
    sampled_hz = frequency_hz - passband.sample_rate_hz * np.round(frequency_hz / passband.sample_rate_hz)
    noise = passband.noise_shape(sampled_hz)
    return FrontEndSpectra(frequency_hz, passband.response(frequency_hz) ** 2, noise)


def carrier_model(conditions: Conditions, step_s: float) -> StateModel:
    """The true dynamics of the phase in radians and of its derivatives. There may be any number of states."""
    noise = conditions.jerk_rad2_s5 * integrated_white_noise(3, step_s)
    noise[0, 0] += conditions.phase_noise_rad2_s * step_s
    walk_rad2_s3 = 2 * (math.pi * math.tau * conditions.signal.carrier_hz) ** 2 * conditions.effects.h_minus2
    noise[:2, :2] += walk_rad2_s3 * integrated_white_noise(2, step_s)
    return StateModel(polynomial_transition(3, step_s), noise, np.eye(3)[0])


@lru_cache(maxsize=16)
def whitened_signal(conditions: Conditions) -> Whitened:
    """The noise went through the front end too, so the best filter undoes its skirts, if aliasing allows."""
    signal, (frequency_hz, power_gain, noise) = conditions.signal, front_end_spectra(conditions)
    if bits := conditions.effects.bits:
        noise = noise + quantisation_noise(bits, frequency_hz, noise, conditions.sample_rate_hz)
    spectra = np.zeros((2, len(frequency_hz)))
    for component in signal.components:
        density = component.power_spectrum(frequency_hz / signal.chip_rate_hz)
        spectra[role(component)] += abs(component.amplitude) ** 2 * density * power_gain
    whitened = spectra / (noise + _RECOVERABLE_GAIN**2) / spectra.sum()
    share = whitened.sum(axis=1)
    centroid_hz = float(whitened.sum(axis=0) @ frequency_hz / share.sum())
    rms_hz = np.sqrt(whitened @ (frequency_hz - centroid_hz) ** 2 / np.where(share > 0, share, 1))
    passed = float(spectra.sum() * (frequency_hz[1] - frequency_hz[0])) / signal.chip_rate_hz
    return Whitened(share, rms_hz, frequency_hz, whitened, passed, centroid_hz)


def rays_factor(conditions: Conditions) -> float:
    """On the delay's bound, with the echo unknown too. NaN without an echo."""
    whitened, echo = whitened_signal(conditions), conditions.effects.reflection
    return echo_inflation(echo, whitened.frequency_hz, whitened.spectra.sum(axis=0)) if echo else math.nan


def true_snr(conditions: Conditions, cn0_dbhz: float) -> Floats:
    """Es/N0 of pilot and data."""
    return whitened_signal(conditions).share * 10 ** (cn0_dbhz / 10) * conditions.signal.symbol_s


def delay_prior(conditions: Conditions) -> DelayPrior:
    if conditions.has_many_peaks:
        return DelayPrior(_DETECTION_REACH_CHIPS * conditions.signal.chip_m, is_uniform=True)
    whitened = whitened_signal(conditions)
    per_s2 = delay_information(_DETECTION_SNR * whitened.share, whitened.rms_bandwidth_hz).sum()
    return DelayPrior(SPEED_OF_LIGHT_M_S / math.sqrt(per_s2), is_uniform=False)


def decoder_share(conditions: Conditions, cn0_dbhz: float, truth: "ChannelTruth", noise: Floats) -> Floats:
    """Each squared soft symbol of a decoder that has the true phase and delay, given unit `noise` for each.

    Its mean is the share of a known symbol's information that code aiding keeps.
    """
    from gnssrx.navigation import messages  # the decoders are slow to import, and only trials need them

    channel, snr = truth.channel, true_snr(conditions, cn0_dbhz)[DATA]
    symbols = truth.symbols[channel.start_symbol - truth.first_symbol :][: conditions.symbols]
    llr = 4 * snr * symbols + math.sqrt(8 * snr) * noise
    decoded = messages.decode(channel.signal, channel.satellite, llr, channel.start_symbol)
    return np.tanh((llr + decoded.extrinsic_llr) / 2) ** 2


def true_bounds(
    conditions: Conditions, cn0_dbhz: float, aided_share: Floats | float, satellites: int = 1
) -> dict[tuple[str, str, str], float]:
    """The root of each bound's mean over the scored symbols, by stage, aiding and quantity.

    `aided_share` is the decoder's: one number, or one for each symbol or other equal part of the trial.
    Several satellites share one clock, which lowers the bounds of their carriers but not of their codes.
    """
    scored = range(conditions.symbols)[conditions.scored]
    symbols = np.linspace(scored[0], scored[-1], min(len(scored), _MOST_SCORED))
    hybrid = variances_by_symbol(conditions, cn0_dbhz, aided_share, symbols, satellites)
    energy = _energy(conditions, cn0_dbhz, aided_share, np.append(symbols + 1, conditions.symbols))
    variances = {
        aiding: np.column_stack((hybrid[aiding].mean(axis=-1), _ziv_zakai_variances(conditions, gathered)))
        for aiding, gathered in energy.items()
    }
    # A decoder cannot lose information, though the mean over a few trials may say so.
    variances["ca"] = np.minimum(variances["ca"], variances["nda"])
    return {
        (stage, aiding, quantity): math.sqrt(variance)
        for aiding, by_stage in variances.items()
        for stage, by_quantity in zip(STAGES, by_stage, strict=True)
        for quantity, variance in zip((*QUANTITIES, ZIV_ZAKAI), by_quantity, strict=True)
    }


def variances_by_symbol(
    conditions: Conditions, cn0_dbhz: float, aided_share: Floats | float, symbols: Floats, satellites: int = 1
) -> dict[str, Floats]:
    """Each aiding's HCRB, as (stage, quantity, symbol): on-line at a symbol's end, off-line at its middle.

    The unknown constants are the first phase, Doppler and Doppler rate, and the code's offset.
    """
    count = min(conditions.symbols, _FEW_KNOTS if np.size(aided_share) < _FEW_KNOTS else _MANY_KNOTS)
    knots = np.linspace(0, conditions.symbols - 1, count).round()
    edges = np.append(0, np.add.outer(knots, [0.5, 1]))  # the middle and the end of each knot
    by_aiding = _energy(conditions, cn0_dbhz, aided_share, edges)
    energy, whitened = np.array([*by_aiding.values()]), whitened_signal(conditions)

    steps: Ints = np.rint(_STEPS * np.diff(edges)).astype(int)
    half_step = carrier_model(conditions, conditions.signal.symbol_s / _STEPS / 2)
    information = phase_information(np.diff(energy.sum(axis=1))) / steps
    online, offline = joint_bounds(half_step, information, steps, satellites)
    phase_rad2, doppler_rad2_s2 = np.moveaxis(np.stack((online[:, 1::2], offline[:, ::2]), axis=1), -1, 0)[:2]

    per_s2 = delay_information(energy, whitened.rms_bandwidth_hz[:, None]).sum(axis=1)[:, 2::2]
    delay_s2 = 1 / np.stack(np.broadcast_arrays(per_s2, per_s2[:, -1:]), axis=1)
    # The samples tell the phase at the centroid, and the delay's error turns it on the way to the carrier.
    phase_rad2 += (math.tau * whitened.centroid_hz) ** 2 * delay_s2
    exact = np.stack((phase_rad2, doppler_rad2_s2 / math.tau**2, delay_s2 * SPEED_OF_LIGHT_M_S**2), axis=2)

    def between_knots(variances: Floats) -> Floats:
        """Straight in the logarithms, since the bounds fall as powers of the time."""
        return np.exp(np.interp(np.log1p(symbols), np.log1p(knots), np.log(variances)))

    return dict(zip(by_aiding, np.apply_along_axis(between_knots, -1, exact), strict=True))


def _energy(
    conditions: Conditions, cn0_dbhz: float, aided_share: Floats | float, symbols: Floats
) -> dict[str, Floats]:
    """For each aiding, the usable E/N0 of pilot and data within so many symbols from the start."""
    snr = true_snr(conditions, cn0_dbhz)
    energy: dict[str, Floats] = {}
    for aiding, share in zip(AIDINGS, (0.0, soft_symbol_share(snr[DATA]), aided_share, 1.0), strict=True):
        ends = np.linspace(0, conditions.symbols, np.size(share) + 1)
        usable = np.interp(symbols, ends, ends[1] * np.append(0, np.cumsum(share)))
        if snr[PILOT] or aiding != "pilot":
            energy[aiding] = np.empty((2, len(symbols)))
            energy[aiding][PILOT], energy[aiding][DATA] = snr[PILOT] * symbols, snr[DATA] * usable
    return energy


def _ziv_zakai_variances(conditions: Conditions, gathered: Floats) -> Floats:
    """Of the delay, by stage: with the energy up to each scored symbol, and with all, which comes last."""
    lags_m, correlations = _correlations(conditions)
    overlap = delay_prior(conditions).overlap(lags_m)

    def variance_m2(energy: Floats) -> float:
        return ziv_zakai_bound(energy.sum(), lags_m, energy @ correlations / energy.sum(), overlap)

    stretches = [stretch for stretch in np.array_split(gathered.T[:-1], _FORWARD_POINTS) if len(stretch)]
    weights = [len(stretch) for stretch in stretches]
    forward = np.average([variance_m2(stretch.mean(axis=0)) for stretch in stretches], weights=weights)
    return np.array([forward, variance_m2(gathered[:, -1])])


@lru_cache(maxsize=2)
def _correlations(conditions: Conditions) -> tuple[Floats, Complexes]:
    """Lags that resolve both the main peak's tip and every side peak; pilot's and data's correlation."""
    whitened, widest_m = whitened_signal(conditions), delay_prior(conditions).widest_m
    finest = 1e-6 * min(1, math.sqrt(20 / conditions.duration_s))  # the tip narrows with the energy's root
    lags_m = widest_m * np.union1d(np.geomspace(finest, 1, 400), np.linspace(0, 1, 800))
    # With the frequencies in rows of a square, each turn is a row's times a column's: few exponentials.
    side = math.isqrt(len(whitened.frequency_hz)) + 1
    spectra = np.pad(whitened.spectra, ((0, 0), (0, side**2 - len(whitened.frequency_hz))))
    step_hz = np.ptp(whitened.frequency_hz) / (len(whitened.frequency_hz) - 1)
    turn = 1j * math.tau / SPEED_OF_LIGHT_M_S * step_hz * np.outer(np.arange(side), lags_m)
    correlations = (spectra.reshape(2, side, side) @ np.exp(turn) * np.exp(side * turn)).sum(axis=1)
    return lags_m, correlations / np.where(whitened.share > 0, whitened.share, 1)[:, None]
