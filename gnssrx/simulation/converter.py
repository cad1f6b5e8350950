"""What the samples meet last: a function of the user's own, and a converter of a few bits."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gnssrx.arrays import Complexes, Floats
from gnssrx.errors import UsageError

# By bits, in standard deviations: the even steps that distort Gaussian noise least (Max, 1960).
BEST_STEPS = {1: 1.596, 2: 0.9957, 3: 0.5860, 4: 0.3352, 5: 0.1881, 6: 0.1041, 7: 0.0569, 8: 0.0308}
MAX_BITS = max(BEST_STEPS)


@dataclass(frozen=True, slots=True)
class ChannelInput:
    """What a user's channel is given. One that does nothing returns `signal + noise`."""

    signal: Complexes
    noise: Complexes
    times_s: Floats  # of each sample
    rate_hz: float
    value: float  # the user's own parameter
    rng: np.random.Generator


UserChannel = Callable[[ChannelInput], ArrayLike]


def through_channel(channel: UserChannel, given: ChannelInput) -> Complexes:
    """What the user's function returns, once it is known to be samples."""
    samples = np.asarray(channel(given))
    if samples.shape != given.times_s.shape or samples.dtype.kind != "c" or not np.isfinite(samples).all():
        raise UsageError(
            f"The channel {channel_name(channel)!r} must return a finite complex sample for each one that "
            "it is given, as in `return given.signal + given.noise`."
        )
    return samples.astype(np.complex64)


def channel_name(channel: UserChannel) -> str:
    return str(getattr(channel, "__name__", type(channel).__name__))


def quantise(values: Floats, bits: int, deviation: float) -> None:
    """Round in place to 2^bits even levels, none of them zero, that suit noise of that deviation."""
    step, half = BEST_STEPS[bits] * deviation, 1 << (bits - 1)
    values /= step
    np.clip(np.floor(values, out=values), -half, half - 1, out=values)
    values += 0.5
    values *= step
