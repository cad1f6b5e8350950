"""The sweep's bounds without its trials."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from gnssrx.arrays import Table
from gnssrx.bounds.information import AIDINGS
from gnssrx.errors import UsageError
from gnssrx.studies._sweep.bounds import ZIV_ZAKAI, true_bounds
from gnssrx.studies._sweep.conditions import QUANTITIES, STAGES
from gnssrx.studies._sweep.decoder_table import tabled_share
from gnssrx.studies._sweep.options import USUAL_CN0S_DBHZ, check_satellites, checked_cn0s, checked_settings
from gnssrx.studies._sweep.own_spectrum import Spectrum, signal_with_spectrum

__all__ = ["hcrb"]


def hcrb(
    signal: str | Iterable[str] | None = None,
    *,
    spectrum: Spectrum | None = None,
    cn0: float | Iterable[float] = USUAL_CN0S_DBHZ,
    rate: float | Iterable[float] | None = None,
    phase_noise: float | Iterable[float] | None = None,
    jerk: float | Iterable[float] = 0.0,
    duration: float | None = None,
    bandwidth: float | None = None,
    bandwidth_hz: float | Iterable[float] | None = None,
    satellites: int = 1,
) -> Table:
    """The root of the hybrid Cramér-Rao bound, for every combination of the listed values.

    Returns those of sweep.csv's columns that need no trial, with a row for each stage, aiding and quantity.
    The arguments and their defaults are `gnssrx.studies.run_sweep`'s, but for these:

    Args:
        spectrum: In place of `signal`: frequencies from the carrier in Hz and the power density at each, in
            any scale. Or a CSV file with the columns `frequency_hz`, and `density` or `density_db`.
        duration: From 0.1 to 3600 s.
    """
    if signal is not None and spectrum is not None:
        raise UsageError("Both a signal and a spectrum are given. Leave one out.")
    chosen = ("E1" if signal is None else signal) if spectrum is None else signal_with_spectrum(spectrum)
    settings = checked_settings(
        chosen, rate, phase_noise, jerk, duration, bandwidth, bandwidth_hz, has_trials=False
    )
    check_satellites(satellites, ["ekf"], settings)
    rows = []
    for conditions, cn0_dbhz in itertools.product(settings, checked_cn0s(cn0)):
        bounds = true_bounds(conditions, cn0_dbhz, tabled_share(conditions, cn0_dbhz), satellites)
        columns = conditions.columns | conditions.channel_columns
        columns |= {} if spectrum is None else {"samples_per_chip": math.nan}
        for key in itertools.product(STAGES, AIDINGS, QUANTITIES):
            if key in bounds and key[:2] != ("forward", "ca"):  # a decoder needs later symbols
                has_peaks = key[2] == "delay_m" and satellites == 1
                rows.append(
                    {
                        "cn0_dbhz": cn0_dbhz,
                        **dict(zip(("stage", "aiding", "quantity"), key, strict=True)),
                        "bound": bounds[key],
                        **columns,
                        "ziv_zakai": bounds[*key[:2], ZIV_ZAKAI] if has_peaks else math.nan,
                        "satellites": satellites,
                    }
                )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
