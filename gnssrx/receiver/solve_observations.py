"""Results from another receiver's RINEX observation file."""

import math
import os
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any

from gnssrx.errors import UsageError
from gnssrx.navigation.rinex.observations import ObservationFileError
from gnssrx.navigation.rinex.observations_table import Observations, read_observations
from gnssrx.receiver.options import Options
from gnssrx.receiver.solve_again import solve_again
from gnssrx.results.folder import Results
from gnssrx.results.observations_summary import summarise_observations
from gnssrx.results.tables import OBSERVABLE_COLUMNS, with_columns
from gnssrx.signals import SIGNALS


def solve_observations(
    path: str | os.PathLike[str],
    nav: Any = None,
    *,
    signals: str | Iterable[str] | None = None,
    skip: float | None = None,
    duration: float | None = None,
    interval: float | None = None,
    smooth: bool | None = None,
    **positioning: Any,
) -> Results:
    """Solves `duration` seconds of the file from `skip` on, thinned to an epoch each `interval` seconds.

    Without `signals`, one band is used: L1 if the file has it. The other keywords are those of `solve_again`.
    """
    if positioning.get("time") is not None:
        raise UsageError("A RINEX observation file has its own times. Leave --time out.")
    if skip is not None and not (isinstance(skip, Real) and 0 <= skip < math.inf):
        raise UsageError(f"Cannot skip {skip!r} s. Give --skip in seconds after the file's first epoch.")
    if duration is not None and not (isinstance(duration, Real) and duration > 0):
        raise UsageError(f"Cannot use {duration!r} s. Give a --duration of more than 0 seconds.")
    options = Options.of(signals=signals, interval=interval, smooth=smooth)
    path, wanted = Path(path), None if signals is None else options.signals
    found = read_observations(path, wanted, skip or 0.0, duration or math.inf, options.interval_s)
    if not found.table:
        raise ObservationFileError(f"{path} {_why_empty(found)}")
    if not nav:
        raise UsageError(f"{path} holds no orbits. Pass the navigation file of the same day with --nav.")
    navigation = Options.of(nav=nav).navigation
    observables = with_columns(found.table, OBSERVABLE_COLUMNS)
    summary = summarise_observations(path, found, options.smooth)
    return solve_again(Results(summary, observables, {}, navigation, ()), **positioning)


def _why_empty(found: Observations) -> str:
    if found.not_chosen:
        return f"has none of the signals chosen. Give --signals from {', '.join(sorted(found.not_chosen))}."
    if found.unsupported:
        held = ", ".join(sorted(found.unsupported))
        return f"has only signals that gnssrx lacks ({held}). It needs one of {', '.join(SIGNALS)}."
    if found.file_start is None:
        return "has no whole epoch of observations. Check that it was written or downloaded to its end."
    return (
        f"has no pseudorange in the part chosen, and was read up to {found.file_end_s:g} s after its first "
        "epoch. Check --skip and --duration."
    )
