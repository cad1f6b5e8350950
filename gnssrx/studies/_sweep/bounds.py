"""The sweep's bounds, from the simulator's parameters. Nothing that the receiver measured enters them."""

import math
from functools import lru_cache

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.hybrid import state_bounds
from gnssrx.bounds.information import delay_information, phase_information, soft_symbol_share
from gnssrx.constants import CHIP_RATE_HZ, SPEED_OF_LIGHT_M_S
from gnssrx.navigation import messages
from gnssrx.signals.response import DATA, PILOT, chip_spectrum, role
from gnssrx.simulation.channels import ChannelTruth
from gnssrx.simulation.passband import Passband
from gnssrx.studies._sweep.conditions import QUANTITIES, SIGNAL, Conditions
from gnssrx.tracking.kalman import CarrierNoise, carrier_model

_NODES = 8  # in a symbol, where the phase moves too; information enters at every other one
_RECOVERABLE_GAIN = 1e-3


@lru_cache(maxsize=16)
def whitened_signal(passband: Passband) -> tuple[Floats, Floats]:
    """For pilot and data after the best filter: the share of the capture's C/N0, and the rms bandwidth.

    The noise went through the front end too, so that filter undoes its skirts as far as aliasing allows.
    """
    rate_hz = passband.sample_rate_hz
    frequency_hz = np.linspace(0, passband.stop_hz, 4000)
    spectra = np.zeros((2, len(frequency_hz)))
    for component in SIGNAL.components:
        chip = sum(
            subcarrier.weight * chip_spectrum(subcarrier.cycles_per_chip, frequency_hz / CHIP_RATE_HZ)
            for subcarrier in component.subcarriers
        )
        spectra[role(component)] += np.abs(component.amplitude * chip * passband.response(frequency_hz)) ** 2
    noise = passband.noise_shape(np.minimum(frequency_hz, rate_hz - frequency_hz))
    whitened = spectra / (noise + _RECOVERABLE_GAIN**2)
    power = whitened.sum(axis=1)
    return power / spectra.sum(), np.sqrt(whitened @ frequency_hz**2 / power)


def true_snr(conditions: Conditions, cn0_dbhz: float) -> Floats:
    """Es/N0 of pilot and data."""
    share, _ = whitened_signal(Passband.of(conditions.front_end))
    return share * 10 ** (cn0_dbhz / 10) * SIGNAL.symbol_s


def delay_sigma_s(conditions: Conditions, snr: float) -> float:
    """The root of the bound on a delay measured with that total Es/N0."""
    share, bandwidth_hz = whitened_signal(Passband.of(conditions.front_end))
    return float(delay_information(snr * share, bandwidth_hz).sum() ** -0.5)


def decoder_share(conditions: Conditions, cn0_dbhz: float, truth: ChannelTruth, noise: Floats) -> Floats:
    """Each squared soft symbol of a decoder that has the true phase and delay, given unit `noise` for each.

    Its mean is the share of a known symbol's information that code aiding keeps.
    """
    channel, snr = truth.channel, true_snr(conditions, cn0_dbhz)[DATA]
    symbols = truth.symbols[channel.start_symbol - truth.first_symbol :][: conditions.symbols]
    llr = 4 * snr * symbols + math.sqrt(8 * snr) * noise
    decoded = messages.decode(SIGNAL, channel.satellite, llr, channel.start_symbol)
    return np.tanh((llr + decoded.extrinsic_llr) / 2) ** 2


def true_bounds(
    conditions: Conditions, cn0_dbhz: float, aided_share: Floats
) -> dict[tuple[str, str, str], float]:
    """The root of the mean HCRB over the scored symbols, by stage, aiding and quantity."""
    snr = true_snr(conditions, cn0_dbhz)
    shares = {"pilot": 0.0, "nda": soft_symbol_share(snr[DATA]), "ca": aided_share, "da": 1.0}
    variances = {}
    for aiding, share in shares.items():
        usable_snr = np.empty((2, conditions.symbols))
        usable_snr[PILOT], usable_snr[DATA] = snr[PILOT], snr[DATA] * share
        variances[aiding] = _variances(conditions, usable_snr)
    # A decoder cannot lose information, though the mean over a few trials may say so.
    variances["ca"] = np.minimum(variances["ca"], variances["nda"])
    return {
        (stage, aiding, quantity): math.sqrt(variance)
        for aiding, by_stage in variances.items()
        for stage, by_quantity in zip(("forward", "smoothed"), by_stage, strict=True)
        for quantity, variance in zip(QUANTITIES, by_quantity, strict=True)
    }


def _variances(conditions: Conditions, snr: Floats) -> Floats:
    """By stage and quantity: on-line at the end of each symbol, and off-line at its middle.

    The unknown constants are the first phase, Doppler and Doppler rate, and the code's offset.
    """
    noise = CarrierNoise(conditions.phase_noise_rad2_s, conditions.jerk_rad2_s5)
    information = np.zeros((conditions.symbols, _NODES))
    information[:, ::2] = phase_information(snr.sum(axis=0))[:, None] / (_NODES // 2)
    carrier = state_bounds(carrier_model(SIGNAL.symbol_s / _NODES, noise), information.ravel())

    _, bandwidth_hz = whitened_signal(Passband.of(conditions.front_end))
    per_m2 = delay_information(snr, bandwidth_hz[:, None]).sum(axis=0).cumsum() / SPEED_OF_LIGHT_M_S**2
    scale = [1, math.tau**-2]
    online = carrier.online[_NODES - 1 :: _NODES, :2][conditions.scored].mean(axis=0) * scale
    offline = carrier.offline[_NODES // 2 - 1 :: _NODES, :2][conditions.scored].mean(axis=0) * scale
    return np.array([[*online, np.mean(1 / per_m2[conditions.scored])], [*offline, 1 / per_m2[-1]]])
