"""Finds the outliers of each epoch, and says what errors could have gone unseen.

A fault is an error in all signals of one satellite, in one of its signals alone, or in a prior.
"""

import math

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.least_squares import Equations, fit

OUTLIER_SIGMAS = 4.0  # noise alone fails the test once in 16,000 times
_TIE = 2 * math.log(20)  # two explanations are rivals unless their chi-squares give odds of 20 to 1
# Each scale to try on the sigmas, with the spare satellites that so loose a test needs for each rejection.
_SCALES_AND_SPARES = ((1.0, 0), (3.0, 1), (9.0, 3))
_NEAR_MISS_SIGMAS = 20.0  # found by trial: a smaller outlier is likelier multipath than a gross error
# If one epoch in 50 votes wrongly, a majority of five does so once in 13,000 times, like the test above.
_VOTERS = 5
_FAR_TAIL = 30.0  # in sigmas: further out, the normal distribution underflows


class FaultTests:
    """The fit of the kept measurements, and Baarda's w-test of each fault, shaped (epochs, faults)."""

    def __init__(self, equations: Equations, kept: Bools) -> None:
        members, weights = equations.members, equations.weights(kept)
        self.fit = fit(equations.design, equations.values, weights)
        has_sibling = members @ members.sum(axis=0) > 1
        self.patterns = np.hstack((members, np.eye(len(members))[:, has_sibling]))  # (measurements, faults)
        self._weighted = weights @ self.patterns
        self._pulls = equations.design.mT @ self._weighted
        self.moves = self.fit.covariance @ self._pulls  # of the unknowns, by a fault of unit size
        unfitted = np.sum(self.patterns * self._weighted, axis=1)
        information = unfitted - np.sum(self._pulls * self.moves, axis=1)
        self.is_testable = information > 1e-6 * unfitted
        # The sigma of each fault's estimated size, and that size in sigmas. Both are zero without a test.
        self.sigma = self.is_testable / np.sqrt(np.where(self.is_testable, information, 1.0))
        self.scores = (self.fit.residuals[:, None] @ self._weighted)[:, 0] * self.sigma

    def correlation(self, epochs: Bools) -> Floats:
        """Between the scores, shaped (epochs, faults, faults)."""
        covariance = self.patterns.T @ self._weighted[epochs] - self._pulls[epochs].mT @ self.moves[epochs]
        return covariance * self.sigma[epochs, None] * self.sigma[epochs, :, None]

    def detectable_errors(self) -> Floats:
        """How large each fault must be for the test to see it half of the time."""
        return np.where(self.is_testable, OUTLIER_SIGMAS * self.sigma, np.inf)

    def doubt_covariance(self, reflection_odds: Floats | None = None) -> Floats:
        """What to add to the covariance because a fault may have passed the test.

        Removing a fault would move the unknowns. These moves are weighted by each fault's odds against there
        being none, which are even at the threshold of the test. Given each satellite's prior odds of arriving
        only by a reflection, which is late by an exponential detour, those are explanations too.
        """
        evidence, squares = (self.scores**2 - OUTLIER_SIGMAS**2) / 2, (self.scores * self.sigma) ** 2
        moves = self.moves
        if reflection_odds is not None:
            own, mean_m = slice(reflection_odds.shape[1]), SURROUNDINGS.detour_m
            sigma_m = np.minimum(self.detectable_errors()[:, own] / OUTLIER_SIGMAS, _FAR_TAIL * mean_m)
            # A detour's posterior is a normal cut off at zero. As the sigma grows, that is the prior again.
            centre = np.maximum(self.scores[:, own] - sigma_m / mean_m, -_FAR_TAIL)
            tail = np.vectorize(math.erfc, [float])(-centre / math.sqrt(2))  # scipy is slow to import
            log_mills = np.log(math.sqrt(math.pi / 2) * tail) + centre**2 / 2
            evidence = np.hstack((evidence, np.log(reflection_odds * sigma_m / mean_m + 1e-300) + log_mills))
            squares = np.hstack((squares, sigma_m**2 * (1 + centre**2 + centre * np.exp(-log_mills))))
            moves = np.dstack((moves, moves[..., own]))
        top = evidence.max(axis=1, keepdims=True, initial=0.0)
        odds = np.exp(evidence - top)
        chances = odds / (odds.sum(axis=1, keepdims=True) + np.exp(-top))
        return (moves * (chances * squares)[:, None]) @ moves.mT


def reject_outliers(equations: Equations) -> tuple[Bools, Bools, Floats]:
    """The measurements kept, the epochs that can be trusted, and the scale that each epoch's sigmas needed.

    Multipath can make every range worse than budgeted. Then the test either fails or rejects several near
    misses until the rest agree by luck. Larger sigmas are the better account of both.
    """
    count = len(equations.values)
    kept, trusted, scales = equations.present.copy(), np.zeros(count, np.bool_), np.ones(count)
    again = np.arange(count)
    for scale, least_spare in _SCALES_AND_SPARES:
        loose = equations.of_epochs(again).loosened(scale)
        left, passed, residuals = _screen(loose)
        rejected = loose.present & ~left
        passed &= loose.spare_count(left) >= least_spare * (1 + loose.source_count(rejected))
        better = passed | ~trusted[again]
        improved = again[better]
        kept[improved], trusted[improved], scales[improved] = left[better], passed[better], scale
        again = again[~passed | (loose.source_count(rejected & _is_near(loose, residuals)) > 1)]
        if not len(again):
            break
    return kept, trusted, scales


def is_beyond_repair(equations: Equations) -> Bools:
    """The epochs that fail the test even without their worst fault, and with a reflection in every range."""
    reflected = equations._replace(shared_variance=equations.shared_variance + SURROUNDINGS.echo_delay_m**2)
    tests = FaultTests(reflected, equations.present)
    rest = equations.present & (tests.patterns.T[np.abs(tests.scores).argmax(axis=1)] == 0)
    return np.asarray(np.abs(FaultTests(reflected, rest).scores).max(axis=1) > OUTLIER_SIGMAS)


def false_stretches(time_s: Floats, votes: Ints) -> Bools:
    """The epochs at which the ranges as a whole are false, as when a receiver goes on tracking noise.

    Such an epoch may still pass its own test, by luck or because it has no satellite to spare. So it takes
    the verdict of the epochs around it. Their `votes` are 1 for false ranges, -1 for sound ones, or else 0.
    """
    voters = np.flatnonzero(votes)
    if not len(voters):
        return np.zeros(len(votes), np.bool_)
    first = np.clip(np.arange(len(voters)) - _VOTERS // 2, 0, max(len(voters) - _VOTERS, 0))
    running = np.cumsum(np.append(0, votes[voters] > 0))
    is_false = running[np.minimum(first + _VOTERS, len(voters))] - running[first] > _VOTERS / 2
    nearest = np.interp(time_s, time_s[voters], np.arange(len(voters))).round().astype(np.int64)
    return is_false[nearest] & (np.abs(time_s - time_s[voters[nearest]]) < SURROUNDINGS.false_lock_s)


def variance_factor(equations: Equations, kept: Bools, residuals: Floats, scale: Floats) -> Floats:
    """How much worse than budgeted the measurements are, and at least `scale` squared.

    A near miss counts although it was rejected: it says more about the sky than about one satellite.
    """
    counted = kept | (equations.present & _is_near(equations, residuals / scale[:, None]))
    chi_square = equations.source_squares(residuals, counted).sum(axis=1)
    return np.maximum(chi_square / np.maximum(equations.spare_count(counted), 1), scale**2)


def _is_near(equations: Equations, residuals: Floats) -> Bools:
    variance = equations.own_variance + equations.shared_variance @ equations.members.T
    return residuals**2 < _NEAR_MISS_SIGMAS**2 * variance


def _screen(equations: Equations) -> tuple[Bools, Bools, Floats]:
    """Reject faults until the rest pass: the measurements kept, the epochs trusted, and the residuals.

    An epoch is trusted when enough sources are left over to show that the right ones were rejected. One with
    none to spare and nothing rejected is trusted too, as nothing speaks against it.
    """
    kept, passed = equations.present.copy(), np.zeros(len(equations.values), np.bool_)
    residuals = np.zeros_like(equations.values)
    pending = np.flatnonzero(equations.spare_count(kept) >= 0)
    while len(pending):
        tests = FaultTests(equations.of_epochs(pending), kept[pending])
        failed = np.abs(tests.scores).max(axis=1) > OUTLIER_SIGMAS
        passed[pending[~failed]], residuals[pending] = True, tests.fit.residuals
        if not len(pending := pending[failed]):
            break
        spare = equations.spare_count(kept[pending])
        suspects = _suspects(tests.scores[failed], tests.correlation(failed), spare)
        left = kept[pending] & (suspects @ tests.patterns.T == 0)
        can_go_on = (equations.spare_count(left) >= 1) & (left != kept[pending]).any(axis=1)
        pending = pending[can_go_on]
        kept[pending] = left[can_go_on]
    rejected = equations.source_count(equations.present & ~kept)
    is_supported = equations.spare_count(kept) >= np.minimum(rejected, 3)
    return kept, passed & is_supported & (2 * rejected < equations.source_count(equations.present)), residuals


def _suspects(scores: Floats, correlation: Floats, spare: Ints) -> Bools:
    """The fault or pair of faults that explains most of chi-square, and any that would do about as well.

    Pairs are tried because two outliers together can put the largest residual on a good measurement.
    """
    single = scores**2
    first, second = scores[:, :, None], scores[:, None, :]
    independence = 1 - correlation**2
    distinct = (independence > 1e-6) & ~np.eye(scores.shape[1], dtype=np.bool_)
    joint = (first**2 + second**2 - 2 * correlation * first * second) / np.maximum(independence, 1e-6)
    in_pair = np.where(distinct, joint, 0.0).max(axis=2)

    best_single = single.max(axis=1)
    # Beside a huge error, a small remainder may be only the curvature that the linear model leaves out.
    is_pair = (spare >= 3) & (in_pair.max(axis=1) - best_single > OUTLIER_SIGMAS**2 + 1e-4 * best_single)
    explained = np.where(is_pair[:, None], in_pair, single)
    return explained >= explained.max(axis=1, keepdims=True) * (1 - 1e-8) - _TIE
