"""A second peak of a signal that is being received, and whether the two carry the same bits and Doppler."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.dwell import FALSE_ALARM_RATE, PROPOSAL_RATE, threshold
from gnssrx.acquisition.search import tuned
from gnssrx.arrays import Complexes, Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.signals.correlator import PROMPT, correlate_periods
from gnssrx.signals.replica import build_replica
from gnssrx.signals.response import Response

_NEAR_CHIPS = 2.25  # within this, each peak's ringing moves the other, so the two are fitted together
_TAPS_CHIPS = np.arange(-15, 16) / 5  # close enough for BOC's main lobes, and beyond that reach
_LAGS_CHIPS = np.arange(-125, 126) / 50  # that the taps are interpolated to
_LEAST_APART_M = 3 * SURROUNDINGS.echo_delay_m  # closer peaks are a street's echoes, or a filter's distortion
_LEAST_SHARE = 0.04  # of the power: twice what one pulse leaves unexplained behind a dongle's filter
_ONE_DELAY_CHIPS = 0.07  # the median error of a pair's distance, where its weaker peak just shows
_ONE_PHASE_RAD = 0.25  # twice the error of its phase there
_LEAST_LIKENESS = 0.6  # more than half; over 0.1 s, Dopplers that are 5 Hz apart leave this much


class PeakPair(NamedTuple):
    """Two peaks of a signal that was `seen` on one of them. That one comes first."""

    seen: Detection
    lates_m: Floats  # against `seen`, within half a code period
    cn0s_hz: Floats
    apart_hz: float  # the second's Doppler, less the first's
    is_alike: bool  # they share their bits and their Doppler
    turn_rad: float  # of the later peak's carrier against the earlier's

    @property
    def later_m(self) -> float:
        return float(self.lates_m[1] - self.lates_m[0])


def pair_of(
    baseband: Baseband,
    seen: Detection,
    far: Detection | None,
    tuner_hz: float,
    look_s: float,
    least_hz: float,
) -> PeakPair | None:
    """The peak that was seen, with the one that a search found `far` from it, or else with a near one.

    Both must have a C/N0 over `least_hz` in each half of the look, for lost samples give two peaks in turn.
    """
    baseband, response = tuned(baseband, seen.channel)
    signal, rate_hz = seen.signal, baseband.rate_hz
    replica = build_replica(response, seen.satellite, rate_hz, seen.doppler_hz - tuner_hz)
    first, start = divmod(seen.code_start_s * rate_hz, 1)
    samples = baseband.read(int(first), baseband.available(int(first), round(look_s * rate_hz)))
    if (periods := int(samples.shape[1] / replica.period_samples)) < 2:
        return None

    def correlate(late_m: float, apart_hz: float, taps_chips: ArrayLike = (0.0,)) -> Complexes:
        """Shaped (tap, period, pilot or data)."""
        return correlate_periods(
            samples,
            replica,
            first_start=start + late_m / replica.sample_m,
            periods=periods,
            cycles_per_sample=(seen.doppler_hz + apart_hz) / rate_hz,
            taps_m=np.multiply(taps_chips, signal.chip_m),
        )[:, 0, :, :, PROMPT].swapaxes(0, 1)[..., response.share > 0]

    far = far or seen
    chips = seen.prior(0.0, 0.0, tuner_hz).chips_from(far.code_start_s, seen.code_start_s)
    lates_m, apart_hz = np.array([0.0, chips * signal.chip_m]), far.doppler_hz - seen.doppler_hz
    # A search also finds the ringing of the peak itself, and of its mirror image at the opposite Doppler.
    is_own = min(abs(apart_hz), abs(far.doppler_hz + seen.doppler_hz)) * signal.code_period_s < 1 / 2
    if is_own and abs(chips) < _NEAR_CHIPS:
        lates_m, apart_hz = _near_pair_m(correlate(0.0, 0.0, _TAPS_CHIPS), response), 0.0
        if not len(lates_m):
            return None
    prompts = np.concatenate((correlate(lates_m[0], 0.0), correlate(lates_m[1], apart_hz)))
    overlap = _overlap(response, np.ptp(lates_m) / signal.chip_m) * (not apart_hz)
    gains = (prompts - overlap * prompts[::-1]) / math.sqrt(1 - overlap**2)  # each with noise of variance 1
    for half in np.array_split(np.abs(gains) ** 2, 2, axis=1):
        excess = half.sum(axis=(1, 2)).min() - threshold(half[0].size, 1, PROPOSAL_RATE)
        if excess < least_hz * half.shape[1] * signal.code_period_s:
            return None
    snrs = (np.abs(gains) ** 2 - 1).sum(axis=2).mean(axis=1)
    gains[1] *= np.exp(2j * np.pi * apart_hz * signal.code_period_s * np.arange(periods)[:, None])
    cn0s_hz = snrs / (1 - overlap**2) / signal.code_period_s
    turn_rad = float(np.angle(np.vdot(*gains[lates_m.argsort()])))
    return PeakPair(seen, lates_m, cn0s_hz, apart_hz, _are_alike(gains[np.argsort(-snrs)], snrs), turn_rad)


def without_filters(pairs: Sequence[PeakPair]) -> list[PeakPair]:
    """A harsh filter splits the peak too, but by one delay and phase for all satellites, unlike a sky."""
    close = [pair for pair in pairs if abs(pair.later_m) < 2 * _NEAR_CHIPS * pair.seen.signal.chip_m]
    for signal in {pair.seen.signal for pair in close}:
        own = {p.seen: (abs(p.later_m), p.turn_rad) for p in close if p.seen.signal is signal}
        aparts_m, turns_rad = np.array([*own.values()]).T
        is_one_delay = np.median(np.abs(aparts_m - np.median(aparts_m))) < _ONE_DELAY_CHIPS * signal.chip_m
        strays_rad = np.abs(np.angle(np.exp(1j * (turns_rad[:, None] - turns_rad))))
        if len(own) > 2 and is_one_delay and np.quantile(strays_rad, 0.75, axis=1).min() < _ONE_PHASE_RAD:
            pairs = [pair for pair in pairs if pair.seen not in own]
    return list(pairs)


def _overlap(response: Response, apart_chips: Floats) -> Floats:
    return np.interp(np.abs(apart_chips), response.lag_chips, response.correlation, right=0.0)


def _near_pair_m(taps: Complexes, response: Response) -> Floats:
    """The two delays that explain most of the taps' power, the nearer first. Empty if one does as well."""
    interpolation = np.sinc((_LAGS_CHIPS[:, None] - _TAPS_CHIPS) / np.diff(_TAPS_CHIPS)[0])
    taps = taps.reshape(len(taps), -1)
    products = interpolation @ (taps @ taps.conj().T).real @ interpolation.T
    power, apart_chips = np.diag(products), np.abs(_LAGS_CHIPS[:, None] - _LAGS_CHIPS)
    # Closer pairs compete too, so that a near echo does not pass for one at the limit.
    competes = apart_chips * response.signal.chip_m > _LEAST_APART_M / 2
    overlap = competes * _overlap(response, apart_chips)
    both = competes * (power[:, None] + power - 2 * overlap * products) / (1 - overlap**2)
    lates_m = response.signal.chip_m * _LAGS_CHIPS[[*np.unravel_index(both.argmax(), both.shape)]]
    least = threshold(taps.shape[1], len(taps), FALSE_ALARM_RATE) + _LEAST_SHARE * power.max()
    is_pair = both.max() - power.max() > least and np.ptp(lates_m) > _LEAST_APART_M
    return lates_m[np.abs(lates_m).argsort()] if is_pair else np.empty(0)


def _are_alike(gains: Complexes, snrs: Floats) -> bool:
    """Whether the weaker peak is a multiple of the stronger. A shift of whole periods shows at edges."""
    strong, weak = gains
    flips = np.pad((strong[1:] * strong[:-1].conj()).real < 0, ((1, 1), (0, 0)))
    at_edges = flips[1:] | flips[:-1] if flips.any() else ~flips[1:]
    factor = np.vdot(strong, weak) / np.vdot(strong, strong)
    edge_factor = np.vdot(strong[at_edges], weak[at_edges]) / np.vdot(strong[at_edges], strong[at_edges])
    likeness = abs(np.vdot(strong, weak)) / len(strong) / math.sqrt(snrs.prod())
    return bool(min(likeness, (edge_factor / factor).real) > _LEAST_LIKENESS)
