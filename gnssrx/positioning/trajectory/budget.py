"""What errors the trajectory expects of codes, Dopplers and the carriers' steps, before it has seen them."""

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.positioning.measurements import Ranges
from gnssrx.positioning.reception import SHADOWED_DB
from gnssrx.positioning.trajectory.carriers import Carriers
from gnssrx.positioning.trajectory.states import SHARED
from gnssrx.positioning.trajectory.weights import CarrierBudget, CodeBudget, shadow_factor

# The echoes of a signal at its usual strength, and how long one keeps its delay and phase.
_CODE_ECHO_M, _STEP_ECHO_M, _RATE_ECHO_M_S, _ECHO_S = 0.3, 0.005, 0.02, 10.0
_LASTING_CHANGES_IN_S = 500.0  # an orbit's or the atmosphere's error changes by its own size in about this
_SPOILT_STEP_M, _SPOILT_RATE_M_S = 0.15, 0.5


def code_budget(
    ranges: Ranges,
    carriers: Carriers,
    present: Bools,
    lasting_m2: Floats,
    satellites: Ints,
    duration_s: Floats,
) -> CodeBudget:
    """`lasting_m2` is each slot's error but for its noise. `satellites` are those that have a state."""
    count = len(satellites)
    index = np.minimum(np.searchsorted(satellites, ranges.satellite), count - 1)
    epochs = np.bincount(index[present], minlength=count)
    mean_lasting_m2 = np.bincount(index[present], lasting_m2[present], count) / np.maximum(epochs, 1)
    interval_s = np.median(duration_s) if len(duration_s) else _ECHO_S
    echo_epochs = np.clip(_ECHO_S / interval_s, 1, np.maximum(epochs[index], 1))
    # An echo that is followed in place of the direct signal lasts as long as its arc.
    echo_epochs = np.maximum(echo_epochs, carriers.arc_epochs * (carriers.shortfall_db > SHADOWED_DB))
    return CodeBudget(
        present=present,
        satellite=SHARED + index,
        lasting_m2=np.where(epochs > 0, mean_lasting_m2, 1.0),
        noise_m2=np.minimum(ranges.noise_m2, 1e12),
        noise_epochs=carriers.arc_epochs,
        echo_m2=_CODE_ECHO_M**2 * shadow_factor(carriers.shortfall_db),
        echo_epochs=echo_epochs,
        shortfall_db=carriers.shortfall_db,
    )


def rate_budget(ranges: Ranges, carriers: Carriers, present: Bools, lasting_m2: Floats) -> CarrierBudget:
    variance = (
        1 / np.maximum(ranges.rate_weight, 1e-6) + _RATE_ECHO_M_S**2 + lasting_m2 / _LASTING_CHANGES_IN_S**2
    )
    return CarrierBudget(
        present & (ranges.rate_weight > 0), variance, carriers.shortfall_db, _SPOILT_RATE_M_S
    )


def step_budget(carriers: Carriers, present: Bools, lasting_m2: Floats, duration_s: Floats) -> CarrierBudget:
    dt = np.concatenate(([1.0], duration_s))[:, None]
    variance = carriers.noise_m2 + _STEP_ECHO_M**2 * np.minimum(dt, 1.0)
    variance += lasting_m2 * (dt / _LASTING_CHANGES_IN_S) ** 2
    return CarrierBudget(
        present & np.isfinite(carriers.step_m), variance, carriers.step_shortfall_db, _SPOILT_STEP_M
    )
