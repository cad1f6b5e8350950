"""The errors of the ranges that change slowly, and so are states: what each is, and who sees it."""

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.models import error_budget as budget
from gnssrx.models.range_model import PredictedRanges
from gnssrx.positioning.measurements import Block

Key = tuple[str, Hashable]
"""Names a state in every window: the kind of error, and whose it is."""

IONOSPHERE, TROPOSPHERE, BIAS = "ionosphere", "troposphere", "bias"  # each shared by many satellites
IONOSPHERE_RATE, BAND = "ionosphere's rate", "band"  # a further band's carriers, against the first band's
ORBIT, PATCH, MULTIPATH = "orbit", "patch", "multipath"  # a satellite's; a patch is its own ionosphere
GROUP_DELAY, ARC = "group delay", "arc"  # a channel's; an arc's state is its carrier's unknown constant
OF_THE_IONOSPHERE = (IONOSPHERE, IONOSPHERE_RATE, PATCH)

# Prior: how the bands' carriers part. Each turn of the antenna winds all phases by a cycle, which is 6.5 cm
# more on L5 than on L1.
_BAND_WALK_M2_S = 0.005**2


class SlowError(NamedTuple):
    """A first-order Gauss-Markov process. The numbers broadcast to (epochs, channels)."""

    kind: str
    owners: Sequence[Hashable]  # whose state each channel sees; None for no one's
    in_code_m: Floats | float  # what one unit of the state adds to the code
    in_carrier_m: Floats | float
    variance: Floats | float
    correlation_s: Floats | float


def slow_errors(block: Block, predicted: PredictedRanges) -> list[SlowError]:
    """The atmosphere's states count in the sigmas of its model, so a better model is a narrower prior."""
    count, orbits, satellites = len(block.channels), block.ranges.orbits, [one for one, _ in block.channels]
    *ionosphere_m, troposphere_m = np.moveaxis(predicted.shared_sigmas_m, -1, 0)
    patch_m, elevation_rad = budget.patch_sigma_m(predicted.ionosphere_m), predicted.seen.elevation_rad
    errors = [
        SlowError(IONOSPHERE, [term] * count, delay_m, -delay_m, 1.0, np.inf)
        for term, delay_m in enumerate(ionosphere_m)
    ]
    rate_per_s2 = 3 / budget.IONOSPHERE_LASTS_S**2
    errors += [SlowError(IONOSPHERE_RATE, error.owners, 0.0, 0.0, rate_per_s2, np.inf) for error in errors]
    errors.append(
        SlowError(TROPOSPHERE, [0] * count, troposphere_m, troposphere_m, 1.0, budget.WEATHER_LASTS_S)
    )
    for number, sigma_m in enumerate(block.ranges.biases.unknown_sigmas_m):
        errors.append(
            SlowError(BIAS, [number] * count, block.bias_design[:, number], 0.0, sigma_m**2, np.inf)
        )

    first_hz = max(channel.carrier_hz for channel in block.ranges.channels)
    bands = [None if channel.carrier_hz == first_hz else channel.carrier_hz for channel in block.channels]
    errors.append(SlowError(BAND, bands, 0.0, 1.0, 1.0, 2 / _BAND_WALK_M2_S))

    orbit_s = np.where(orbits.is_precise[block.row], budget.PRECISE_ORBIT_LASTS_S, budget.ORBIT_LASTS_S)
    delay_m2 = orbits.delay_sigma_m[block.row] ** 2 + block.measured.lasting_m2
    multipath_m2 = budget.lasting_multipath_m2(elevation_rad) + budget.low_troposphere_m2(elevation_rad)
    # One state holds both errors of a satellite that has one signal.
    has_sibling = np.bincount(block.ranges.satellite)[block.ranges.satellite[block.numbers]] > 1
    with_sibling = [one if has else None for one, has in zip(block.channels, has_sibling, strict=True)]
    return [
        *errors,
        SlowError(ORBIT, satellites, 1.0, 1.0, orbits.orbit_sigma_m[block.row] ** 2, orbit_s),
        SlowError(PATCH, satellites, patch_m, -patch_m, 1.0, budget.PATCH_LASTS_S),
        SlowError(
            MULTIPATH, satellites, 1.0, 0.0, multipath_m2 + delay_m2 * ~has_sibling, budget.CODE_BIAS_LASTS_S
        ),
        SlowError(GROUP_DELAY, with_sibling, 1.0, 0.0, delay_m2, budget.CODE_BIAS_LASTS_S),
        SlowError(ARC, block.channels, 0.0, 1.0, 0.0, np.inf),
    ]


def ionosphere_dynamics(duration_s: Floats) -> tuple[Floats, Floats]:
    """The transitions and process noises of the first six states: the shared ionosphere, and its rates.

    They are smooth, as Matérn's process of order 3/2 is. A random walk would let the codes' multipath bend a
    track's height within seconds.
    """
    rate, dt = math.sqrt(3) / budget.IONOSPHERE_LASTS_S, duration_s[:, None, None]
    transition = np.exp(-rate * dt) * (np.eye(2) + dt * np.array([[rate, 1], [-(rate**2), -rate]]))
    steady = np.diag([1, rate**2])
    return np.kron(transition, np.eye(3)), np.kron(steady - transition @ steady @ transition.mT, np.eye(3))


def keys_of(errors: Sequence[SlowError], channels: Iterable[int] | None = None) -> list[Key]:
    """The states that these channels see; by default, all."""
    channels = list(range(len(errors[0].owners)) if channels is None else channels)
    return [(one.kind, one.owners[k]) for one in errors for k in channels if one.owners[k] is not None]


def of_kinds(errors: Sequence[SlowError], *kinds: str) -> list[SlowError]:
    return [error for error in errors if error.kind in kinds]


def carrier_walk_m2(errors: Sequence[SlowError], duration_s: Floats) -> Floats:
    """How much the satellites' own errors change a carrier in intervals of these durations."""
    own = of_kinds(errors, ORBIT, PATCH)
    return np.asarray(
        sum(-2 * e.in_carrier_m**2 * e.variance * np.expm1(-duration_s / e.correlation_s) for e in own)
    )
