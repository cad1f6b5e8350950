"""The slow errors as states of one window: how the ranges see them, and how they change between epochs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.positioning.trajectory.errors import SlowError
from gnssrx.positioning.trajectory.states import FIRST_VARIANCES, RECEIVER, StateLayout

# An error whose variance falls this many times has a new cause, as when a full orbit replaces a coarse one.
_RENEWED = 4.0


class Decay(NamedTuple):
    """Each state is `kept` times what it was at the previous epoch, plus noise of variance `added`."""

    kept: Floats  # (epochs, states), and 1 at the first epoch
    added: Floats
    prior: Floats  # the variance that the state would have without any measurement


def columns(layout: StateLayout, error: SlowError) -> tuple[Ints, Ints]:
    """The channels that have this error, and the state that each sees."""
    channels = np.array([k for k, owner in enumerate(error.owners) if owner is not None], np.int64)
    return channels, np.array([layout.index[error.kind, error.owners[k]] for k in channels], np.int64)


def designs(layout: StateLayout, errors: Sequence[SlowError], shape: tuple[int, ...]) -> Floats:
    """How the codes and the carriers depend on these errors' states: (2, epochs, channels, states)."""
    design = np.zeros((2, *shape, layout.size))
    for error in errors:
        channels, states = columns(layout, error)
        for rows, seen_m in zip(design, (error.in_code_m, error.in_carrier_m), strict=True):
            rows[:, channels, states] = np.broadcast_to(seen_m, shape)[:, channels]
    return design


def decay(
    layout: StateLayout, errors: Sequence[SlowError], present: Bools, duration_s: Floats, carried: Floats
) -> Decay:
    """`carried` is each state's prior variance at the first epoch, or NaN for a new state.

    A variance that grows, as a setting satellite's does, gets its growth as noise.
    """
    wanted, first = np.full((len(present), layout.size), np.nan), np.zeros(layout.size)
    correlation_s, first[RECEIVER] = np.full(wanted.shape, np.inf), FIRST_VARIANCES
    for error in errors:
        channels, states = columns(layout, error)
        variance = np.broadcast_to(error.variance, present.shape)[:, channels]
        np.fmax.at(wanted.T, states, np.where(present[:, channels], variance, np.nan).T)
        first[states] = variance[present[:, channels].argmax(axis=0), np.arange(len(channels))]
        correlation_s[:, states] = np.broadcast_to(error.correlation_s, present.shape)[:, channels]

    kept = np.exp(-np.append(0.0, duration_s)[:, None] / correlation_s)
    kept[1:][_RENEWED * wanted[1:] < wanted[:-1]] = 0.0
    added, prior = np.zeros((2, *kept.shape))
    prior[0] = np.where(np.isnan(carried), first, carried)
    for epoch in range(1, len(kept)):
        left, share = kept[epoch] ** 2 * prior[epoch - 1], 1 - kept[epoch] ** 2
        now = np.where(np.isnan(wanted[epoch]), prior[epoch - 1], wanted[epoch])
        added[epoch] = np.maximum(now - left, share * now)
        prior[epoch] = left + added[epoch]
    return Decay(kept, added, prior)
