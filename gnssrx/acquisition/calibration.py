"""Checks that codes keep step with carriers: a rounding tuner and a mirrored spectrum both break that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gnssrx.acquisition.detection import Detection, Target
from gnssrx.acquisition.detector import Detector
from gnssrx.acquisition.strategy import dwell_for
from gnssrx.arrays import Floats
from gnssrx.constants import SPEED_OF_LIGHT_M_S

TUNER_SIGMA_HZ = 400.0  # RTL-SDR drivers leave up to 640 Hz
_BASELINES_S = (0.4, 0.06)  # the shorter serves a short capture, or one with an early gap
_SATELLITES = 4
_DOPPLER_SIGMA_HZ = 10.0
_MIRROR_ODDS = 1e4
_MAX_OFFSET_HZ = 50e3  # a sample rate that is declared 30 ppm wrong


@dataclass(frozen=True, slots=True)
class Calibration:
    """A first estimate of the front end's faults. The smoother finds the tuner's offset far more finely."""

    mirrored: bool = False
    tuner_offset_hz: float = 0.0  # once the spectrum is the right way round
    tuner_sigma_hz: float = TUNER_SIGMA_HZ


def calibrate(detector: Detector, detections: Sequence[Detection]) -> Calibration:
    """Find the strongest satellites again a little later, and compare the codes' rates with the Dopplers."""
    strongest = sorted(detections, key=lambda d: -d.cn0_dbhz)[:_SATELLITES]
    for baseline_s in _BASELINES_S:
        rates = [rate for first in strongest if (rate := _rates(detector, first, baseline_s))]
        if rates:
            doppler_hz, code_hz, sigma_hz = np.array(rates).T
            upright, mirrored = (_fit(sign * doppler_hz - code_hz, sigma_hz) for sign in (1, -1))
            is_mirrored = upright[0] - mirrored[0] > 2 * math.log(_MIRROR_ODDS)
            misfit, offset_hz, offset_sigma_hz = mirrored if is_mirrored else upright
            # A gap between the two looks gives rates that fit nothing.
            if abs(offset_hz) < _MAX_OFFSET_HZ and misfit < 50:
                return Calibration(bool(is_mirrored), offset_hz, offset_sigma_hz)
    return Calibration()


def _rates(detector: Detector, first: Detection, baseline_s: float) -> tuple[float, float, float] | None:
    """The carrier's Doppler, the Doppler that the code's rate implies, and the sigma of their difference."""
    signal = first.signal
    target = Target(first.satellite, signal, first.doppler_hz - 60, first.doppler_hz + 60)
    for later in detector.find([target], first.code_start_s + baseline_s, dwell_for(first.cn0_dbhz)):
        elapsed_s = later.code_start_s - first.code_start_s
        periods = round(elapsed_s / signal.code_period_s)
        code_hz = (periods * signal.code_period_s / elapsed_s - 1) * signal.carrier_hz
        sigma_m = math.hypot(first.delay_sigma_m, later.delay_sigma_m, SPEED_OF_LIGHT_M_S * 1e-8)
        sigma_hz = math.hypot(1.5 * sigma_m / signal.wavelength_m / elapsed_s, _DOPPLER_SIGMA_HZ)
        return (first.doppler_hz + later.doppler_hz) / 2, code_hz, sigma_hz
    return None


def _fit(offsets_hz: Floats, sigma_hz: Floats) -> tuple[float, float, float]:
    """One offset for all: minus twice its log-probability, its value and its sigma."""
    weights = sigma_hz**-2.0
    mean_hz, variance_hz2 = float(np.average(offsets_hz, weights=weights)), 1 / float(weights.sum())
    # Heavy tails: a wrongly declared rate gives a large offset, and that is no proof of a mirror.
    surprise = 6 * math.log1p(mean_hz**2 / (TUNER_SIGMA_HZ**2 + variance_hz2))
    misfit = float(weights @ (offsets_hz - mean_hz) ** 2) + surprise
    if variance_hz2 > TUNER_SIGMA_HZ**2:
        return misfit, 0.0, TUNER_SIGMA_HZ
    return misfit, mean_hz, math.sqrt(variance_hz2)
