"""Checks that codes keep step with carriers, which a tuner, a wrong IF or rate, and a mirror all break."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gnssrx.acquisition.cross_correlation import without_cross_correlations
from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.dwell import DEEP_S, LEAST_LOOK_S, QUICK_S, dwell_for
from gnssrx.acquisition.search import Effort, search
from gnssrx.arrays import Floats
from gnssrx.capture.baseband import Baseband
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.knowledge import ANY_TUNER, REACH_SIGMAS
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.signals import Channel

_BASELINE_S = 0.4  # from the first look to the last: enough for an offset to about 70 Hz
_LOOKS = 6  # of a careful measurement, so that two gaps leave most of the intervals whole
_CODE_RATES = 21  # tried on one satellite: between neighbours, C/A drifts by under a chip in a look
_SATELLITES = 4  # enough to show a misfit; each costs one more search
_DOPPLER_SIGMA_HZ = 10.0  # of a detection
_MULTIPATH_M = 3.0  # Prior: how far multipath moves a code between two looks
_LEAST_SPREAD_HZ = 1e3  # among Dopplers closer than this a mirror looks like an offset, so more are sought
_MIRROR_LOG_ODDS = math.log(1e4)  # by which a mirror must be the likelier, since the user said otherwise
_SIGN_LOG_ODDS = math.log(1e6)  # a wrong sign puts a range kilometres off
_LONGEST_BASELINE_S = 2.0  # a stream must wait this long for the second look
_MOST_SURPRISE = 4 * _MIRROR_LOG_ODDS  # so a mirror with a usual offset beats a large offset without one
_MAX_MISFIT = 30.0 + _MOST_SURPRISE  # with a chi-square that noise never reaches


def calibrate(
    baseband: Baseband, detections: Sequence[Detection], effort: Effort, tuner_hz: float = 0.0
) -> tuple[Gaussian[float], bool]:
    """Find the strongest satellites again a little later, and compare the codes' rates with the Dopplers.

    Returns a first value of the tuner's offset, and whether the spectrum must be mirrored for that to hold.
    """
    strongest = sorted(detections, key=lambda d: -d.cn0_dbhz)[:_SATELLITES]
    log_odds, tuner = mirror_and_offset(baseband, strongest, effort, tuner_hz)
    if effort.may_be_mirrored and strongest and np.ptp([d.doppler_hz for d in strongest]) < _LEAST_SPREAD_HZ:
        lead, dwell_s = strongest[0], DEEP_S / 2 if is_beyond_rounding(tuner) else QUICK_S
        apart_hz = tuner.mean + 2 * lead.doppler_hz * (log_odds > _MIRROR_LOG_ODDS)
        centre = lead.prior(lead.code_start_s, 2 * lead.signal.max_doppler_hz(lead.satellite), apart_hz)
        sky = [replace(centre, channel=Channel(one, lead.signal)) for one in lead.signal.satellites]
        found = without_cross_correlations(search(baseband, sky, Effort(effort.threads, dwell_s)))
        if len(found) > len(strongest):
            log_odds, tuner = mirror_and_offset(baseband, found[:_SATELLITES], effort, tuner_hz)
    return tuner, log_odds > _MIRROR_LOG_ODDS


def with_sign(baseband: Baseband, found: Detection, tuner: Gaussian[float], effort: Effort) -> Detection:
    """Of a detection in a folded spectrum and its image, the one whose Doppler goes with the code's rate."""
    fold_hz, rate_hz, start_s = baseband.fold_hz, baseband.rate_hz, found.code_start_s
    size_hz, unsigned = abs(found.doppler_hz - fold_hz), replace(found, has_sign=False)
    if abs(fold_hz) > SURROUNDINGS.crystal_error * found.channel.carrier_hz:  # no search reaches the image
        return found
    if size_hz < 2 * tuner.sigma:
        return unsigned
    one_chip_s = found.signal.chip_m / (2 * size_hz * found.channel.wavelength_m)  # to part the two codes
    wanted_s, prior = (
        min(max(one_chip_s, _BASELINE_S), _LONGEST_BASELINE_S),
        found.prior(0.0, 0.0, tuner.mean),
    )
    left_s = baseband.available(round(start_s * rate_hz), round((wanted_s + DEEP_S) * rate_hz)) / rate_hz
    after_s, before_s = min(left_s - dwell_for(prior), wanted_s), start_s - baseband.earliest / rate_hz
    other_s = start_s + max(after_s, -min(before_s, wanted_s), key=abs)
    effort, other = Effort(effort.threads), found.prior(other_s, SURROUNDINGS.echo_doppler_hz, tuner.mean)
    looks = sorted([found, *search(baseband, [other], effort)], key=lambda look: look.code_start_s)
    if len(looks) < 2 or not (rates := _rates(looks)):
        return unsigned
    doppler_hz, code_hz, sigma_hz = rates
    sign = (code_hz + tuner.mean - fold_hz) / (doppler_hz - fold_hz)  # 1 or -1, unless there was a gap
    log_odds = 2 * abs(sign) * size_hz**2 / (sigma_hz**2 + tuner.sigma**2)
    if abs(abs(sign) - 1) > 1 / 2 or log_odds < _SIGN_LOG_ODDS:
        return unsigned
    image = replace(prior, capture_s=start_s, doppler_hz=2 * fold_hz - found.doppler_hz)
    return found if sign > 0 else next(iter(search(baseband, [image], effort)), unsigned)


def is_beyond_rounding(tuner: Gaussian[float]) -> bool:
    return abs(tuner.mean) > REACH_SIGMAS * (ANY_TUNER.sigma + tuner.sigma)


def mirror_and_offset(
    baseband: Baseband, detections: Sequence[Detection], effort: Effort, tuner_hz: float = 0.0
) -> tuple[float, Gaussian[float]]:
    """The log-odds of a mirror, and the tuner's offset; 0 and about `tuner_hz` if the codes do not tell."""
    usual = Gaussian(tuner_hz, ANY_TUNER.sigma)
    for is_careful, looks in enumerate(_looks(baseband, detections, effort, tuner_hz)):
        rates = list(filter(None, map(_rates, looks)))
        for count in range(len(rates), len(rates) // 2, -1):  # the weakest may be cross-correlations
            doppler_hz, code_hz, sigma_hz = np.array(rates[:count]).T
            fits = [_fit(sign * doppler_hz - code_hz, sigma_hz, usual) for sign in (1, -1)]
            log_odds = (fits[0][0] - fits[1][0]) / 2 if effort.may_be_mirrored else 0.0
            misfit, tuner = fits[log_odds > _MIRROR_LOG_ODDS]
            is_usual = abs(tuner.mean - tuner_hz) < 2 * math.hypot(usual.sigma, tuner.sigma)
            if misfit < _MAX_MISFIT and (is_usual or is_careful):  # between two looks, a gap fits any offset
                return log_odds, usual if is_usual and tuner.sigma > usual.sigma else tuner
    return 0.0, usual


def _looks(
    baseband: Baseband, detections: Sequence[Detection], effort: Effort, tuner_hz: float
) -> Iterator[list[list[Detection]]]:
    """Each signal at two times; then carefully at several, and at the codes' own rate, as others smear it."""
    start_s, reach_hz = max((d.code_start_s for d in detections), default=math.inf), 6 * _DOPPLER_SIGMA_HZ
    if not (left_s := (baseband.end or math.inf) / baseband.rate_hz - start_s) > LEAST_LOOK_S / 2:
        return
    times_s = start_s + np.linspace(0, min(_BASELINE_S, max(left_s - LEAST_LOOK_S, left_s / 2)), _LOOKS)
    laters = search(baseband, [d.prior(times_s[-1], reach_hz, tuner_hz) for d in detections], effort)
    yield [[first, later] for later in laters for first in detections if first.channel == later.channel]

    def follow(one: Detection, code_hz: float, at_s: Floats = times_s) -> list[Detection]:
        priors = (one.prior(each_s, reach_hz, one.doppler_hz - code_hz) for each_s in at_s)
        looks = [d for prior in priors for d in search(baseband, [prior], Effort(effort.threads))]
        return looks if 2 * len(looks) >= len(at_s) else []

    lead = detections[0]  # a wrong rate adds to the crystal's error
    tried_hz = 2 * SURROUNDINGS.crystal_error * lead.channel.carrier_hz * np.linspace(-1, 1, _CODE_RATES)
    peaks = [(d.cn0_dbhz, hz) for hz in tried_hz for d in follow(lead, hz, times_s[:1])]
    if peaks and (rough := next(filter(None, (_rates(follow(d, max(peaks)[1])) for d in detections)), None)):
        yield [follow(one, rough[1]) for one in detections]


def _rates(looks: Sequence[Detection]) -> tuple[float, float, float] | None:
    """The carrier's Doppler, the Doppler that the code's rate implies, and the sigma of their difference.

    Most intervals between the looks must agree. The others hold a gap, and each leaves two more loose ends.
    """
    if not looks:
        return None
    channel, period_s = looks[0].channel, looks[0].signal.code_period_s
    elapsed_s = np.diff([d.code_start_s for d in looks])
    cycles = (np.round(elapsed_s / period_s) * period_s - elapsed_s) * channel.carrier_hz
    # Half as much again is kept in hand, since a detection's sigma is only its theory.
    sigma_m = 1.5 * math.hypot(looks[0].delay_sigma_m, looks[-1].delay_sigma_m, _MULTIPATH_M)
    median_hz = np.median(cycles / np.maximum(elapsed_s, period_s / 2))
    agrees = np.abs(cycles - median_hz * elapsed_s) * channel.wavelength_m < REACH_SIGMAS * sigma_m
    if agrees.mean() <= 1 / 2 or (span_s := elapsed_s[agrees].sum()) < period_s / 2:
        return None
    sigma_m_s = sigma_m * math.sqrt(1 + (~agrees).sum()) / span_s
    sigma_hz = math.hypot(sigma_m_s / channel.wavelength_m, _DOPPLER_SIGMA_HZ)
    return (looks[0].doppler_hz + looks[-1].doppler_hz) / 2, cycles[agrees].sum() / span_s, sigma_hz


def _fit(offsets_hz: Floats, sigma_hz: Floats, usual: Gaussian[float]) -> tuple[float, Gaussian[float]]:
    """One tuner offset for all satellites, and before it minus twice its log-probability."""
    weights = sigma_hz**-2.0
    mean_hz, variance_hz2 = float(np.average(offsets_hz, weights=weights)), 1 / float(weights.sum())
    # Heavy tails, and flat ends: a wrong IF or rate is as likely at one size as at another.
    surprise = 6 * math.log1p((mean_hz - usual.mean) ** 2 / (usual.sigma**2 + variance_hz2))
    misfit = float(weights @ (offsets_hz - mean_hz) ** 2) + min(surprise, _MOST_SURPRISE)
    return misfit, Gaussian(mean_hz, math.sqrt(variance_hz2))
