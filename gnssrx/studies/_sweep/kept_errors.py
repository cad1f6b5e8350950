"""What `keep_errors` adds to each row of a sweep: the error of each trial, and the error against time."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.studies._sweep.conditions import QUANTITIES, STAGES, Conditions
from gnssrx.studies._sweep.scoring import BIAS, error_statistics
from gnssrx.studies.monte_carlo import Errors

AGAINST_TIME = "against time, "  # stands among the quantities, before a quantity's name


def against_time(quantity: str, error: Floats, conditions: Conditions) -> Floats:
    """The error at each symbol, less the whole turns that the score leaves out. All NaN in a lost trial."""
    scored = error[conditions.scored]
    turns = scored.mean() - error_statistics(quantity, scored, conditions.signal)[BIAS + quantity]
    return np.append(error - turns, [math.nan] * (conditions.symbols - len(error)))


def kept_cells(
    conditions: Conditions,
    key: tuple[Any, ...],
    errors: Mapping[Hashable, Errors],
    variances: Mapping[str, Floats],
    trials: int,
) -> dict[str, Floats]:
    """An array for each kept column of the row `key`. `variances` are those of `variances_by_symbol`."""
    stage, aiding, quantity = key[-3:]
    rms, bias, timed = (errors.get((*key[:-1], kind + quantity)) for kind in ("", BIAS, AGAINST_TIME))
    symbols = np.arange(conditions.symbols) + (1 if stage == "forward" else 0.5)
    no_trials, no_times = np.full(trials, math.nan), np.full(len(symbols), math.nan)
    return {
        "trial_rmse": np.asarray(rms.by_trial) if rms else no_trials,
        "trial_bias": np.asarray(bias.by_trial) if bias else no_trials,
        "time_s": symbols * conditions.signal.symbol_s,
        "time_rmse": timed.rmse if timed else no_times,
        "time_bias": timed.mean if timed else no_times,
        "time_bound": np.sqrt(variances[aiding][STAGES.index(stage), QUANTITIES.index(quantity)]),
    }
