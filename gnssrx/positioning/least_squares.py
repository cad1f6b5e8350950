"""Weighted least squares for many epochs at once, where the signals of a satellite share an error."""

from typing import NamedTuple, Self

import numpy as np

from gnssrx.arrays import Array, Bools, Floats, Ints

_RIDGE = 1e-13  # just above rounding error: an underdetermined epoch gets a huge covariance and stops nothing


class LinearFit(NamedTuple):
    """The estimate for each epoch."""

    unknowns: Floats
    covariance: Floats
    gain: Floats  # unknowns = gain @ values
    residuals: Floats


def fit(design: Floats, values: Floats, weights: Floats) -> LinearFit:
    """The unknowns that minimise the weighted squares. `design` is shaped (epochs, measurements, unknowns).

    `weights` holds one over each measurement's variance, or else each epoch's inverse covariance matrix.
    """
    weighted = (weights @ design if weights.ndim == design.ndim else design * weights[..., None]).mT
    covariance = invert(weighted @ design)
    gain = covariance @ weighted
    unknowns = (gain @ values[..., None])[..., 0]
    return LinearFit(unknowns, covariance, gain, values - (design @ unknowns[..., None])[..., 0])


def invert(normal: Floats) -> Floats:
    """The covariances that belong to these normal matrices."""
    return np.linalg.inv(normal + _RIDGE * (normal + 1e-3) * np.eye(normal.shape[-1]))


class Equations(NamedTuple):
    """Linear measurements, shaped (epochs, measurements), each from one source: a satellite or a prior.

    A measurement's error is its own plus its source's. So redundancy is counted in sources.
    """

    design: Floats
    values: Floats
    present: Bools
    own_variance: Floats
    shared_variance: Floats  # (epochs, sources)
    members: Floats  # (measurements, sources): 1 where the measurement is from that source
    prior_count: int = 0  # the last measurements and sources are priors

    def of_epochs(self, selected: Array) -> Self:
        return type(self)._make((*(part[selected] for part in self[:-2]), self.members, self.prior_count))

    def with_priors(self, columns: slice, values: Floats, sigmas: Floats) -> Self:
        """Add a direct measurement of each of these unknowns. It can be rejected like any other."""
        (epochs, _, size), count = self.design.shape, len(sigmas)
        members = np.pad(self.members, (0, count))
        members[len(self.members) :, self.members.shape[1] :] = np.eye(count)
        return type(self)(
            np.hstack((self.design, np.tile(np.eye(size)[columns], (epochs, 1, 1)))),
            np.hstack((self.values, values)),
            np.hstack((self.present, np.ones((epochs, count), np.bool_))),
            np.hstack((self.own_variance, np.tile(sigmas**2, (epochs, 1)))),
            np.hstack((self.shared_variance, np.zeros((epochs, count)))),
            members,
            count,
        )

    def loosened(self, scale: float) -> Self:
        """With the sigmas of all but the priors times `scale`."""
        is_prior = np.arange(len(self.members))[::-1] < self.prior_count
        own_variance = np.where(is_prior, 1.0, scale**2) * self.own_variance
        return self._replace(own_variance=own_variance, shared_variance=scale**2 * self.shared_variance)

    def source_count(self, selected: Bools) -> Ints:
        return np.asarray(np.count_nonzero(selected @ self.members, axis=-1))

    def spare_count(self, kept: Bools) -> Ints:
        """How many more sources each epoch has than unknowns."""
        return self.source_count(kept) - self.design.shape[-1]

    def weights(self, kept: Bools) -> Floats:
        """The inverse covariance of the kept measurements, by the formula of Sherman and Morrison."""
        own = kept / self.own_variance
        discount = self.shared_variance / (1 + self.shared_variance * (own @ self.members))
        same_source = self.members @ self.members.T
        weights = -(own * (discount @ self.members.T))[:, :, None] * own[:, None] * same_source
        diagonal = np.arange(own.shape[1])
        weights[:, diagonal, diagonal] += own
        return weights

    def fit(self, kept: Bools) -> LinearFit:
        return fit(self.design, self.values, self.weights(kept))

    def source_squares(self, residuals: Floats, kept: Bools) -> Floats:
        """Each source's squared mean residual over its variance. Their sum is a chi-square of `spare_count`.

        Differences between a satellite's signals are left out, since they say nothing of the shared errors.
        """
        own = kept / self.own_variance
        total = own @ self.members
        score = (own * residuals) @ self.members
        return score**2 / np.maximum(total + self.shared_variance * total**2, 1e-300)
