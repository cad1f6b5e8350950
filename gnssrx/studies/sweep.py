"""The receiver's RMSE against its bounds, by Monte Carlo on simulated samples of any signal."""

import itertools
import math
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gnssrx.arrays import Table
from gnssrx.capture.opening import Capture
from gnssrx.results.staging import check_replaceable
from gnssrx.runtime.parallel import open_executor
from gnssrx.simulation.converter import ChannelInput, UserChannel
from gnssrx.studies._arguments import figure_format, write_files
from gnssrx.studies._sweep.background import background_measurer
from gnssrx.studies._sweep.bounds import ZIV_ZAKAI, rays_factor, true_bounds, variances_by_symbol
from gnssrx.studies._sweep.conditions import QUANTITIES, Conditions
from gnssrx.studies._sweep.joint import JOINT, run_joint_trial
from gnssrx.studies._sweep.kept_errors import kept_cells
from gnssrx.studies._sweep.options import USUAL_CN0S_DBHZ, check_satellites, checked_effects, checked_settings
from gnssrx.studies._sweep.plan import checked_plan
from gnssrx.studies._sweep.scoring import BIAS, POWER, SLIPS
from gnssrx.studies._sweep.table import KEPT, KEPT_FILE, kept_file
from gnssrx.studies._sweep.trial import DECODER_SHARE, SIDE_PEAK, Block, Estimator, Plan, run_trial
from gnssrx.studies.monte_carlo import Errors, run_trials
from gnssrx.tracking.custom import Tracker
from gnssrx.tracking.scintillation import s4_squared_of

__all__ = ["Block", "ChannelInput", "run_sweep"]

_CONFIDENCE = 0.99
_CHUNK_TRIALS = 5
_FIGURES = ("phase", "doppler", "delay", "ratio")


def run_sweep(
    output: str | os.PathLike[str] | None = None,
    *,
    signal: str | Iterable[str] = "E1",
    cn0: float | Iterable[float] = USUAL_CN0S_DBHZ,
    rate: float | Iterable[float] | None = None,
    phase_noise: float | Iterable[float] | None = None,
    h0: float | Iterable[float] | None = None,
    h_minus1: float | Iterable[float] | None = None,
    h_minus2: float | Iterable[float] | None = None,
    jerk: float | Iterable[float] = 0.0,
    doppler_rate: float | Iterable[float] | None = None,
    ramp_start: float | Iterable[float] | None = None,
    echo: str | Iterable[Any] | None = None,
    echo_phase: float | Iterable[float] | None = None,
    s4: float | Iterable[float] | None = None,
    decorrelation: float | Iterable[float] | None = None,
    bits: int | Iterable[int] | None = None,
    channel: UserChannel | None = None,
    channel_value: float | Iterable[float] | None = None,
    duration: float | None = None,
    bandwidth: float | None = None,
    bandwidth_hz: float | Iterable[float] | None = None,
    background: Capture | None = None,
    format: str | None = None,
    if_hz: float | None = None,
    center_hz: float | None = None,
    band: str | None = None,
    invert: bool | None = None,
    skip: float = 0.0,
    interference: str = "auto",
    tracker: str | type[Tracker] | Iterable[str | type[Tracker]] = "ekf",
    estimators: Mapping[str, Estimator] | None = None,
    satellites: int = 1,
    trials: int = 500,
    keep_errors: bool = False,
    seed: int = 0,
    figures: str = "png",
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Table:
    """Run trials for every combination of the listed values. Returns sweep.csv's columns.

    Args:
        output: A folder for sweep.csv and the figures.
        signal: A signal's name, or "BPSK(n)", "BOC(m,n)", "BOCcos(m,n)", "AltBOC(m,n)", "MBOC", "CBOC"
            or "TMBOC".
        cn0: C/N0 in dB-Hz, of pilot and data together as they are in the capture.
        rate: Samples per second. Default: 2.4e6, or what the main lobes of a wider signal need.
        phase_noise: The oscillator's random walk, in rad²/s. Default: 0.05.
        h0: The same walk as the oscillator's white frequency noise, in place of `phase_noise`.
        h_minus1: Its flicker frequency noise.
        h_minus2: Its random walk of frequency.
        jerk: The density of white jerk in rad²/s⁵: 0 for a receiver at rest, some thousands for a car.
        doppler_rate: A Doppler ramp in Hz/s.
        ramp_start: When the ramp begins, in seconds. Default: 0, so that pull-in meets it too.
        echo: Pairs of extra metres and dB, or "METRES:DB,...". Each is a point of the sweep.
        echo_phase: The echo's, in degrees against the direct signal. Default: 0.
        s4: Scintillation in amplitude and phase, from 0 to 1.
        decorrelation: The scintillation's, in seconds. Default: 0.5.
        bits: Of the converter, for I and for Q. 0 is no quantisation.
        channel: Your own function, which takes a `ChannelInput` and returns the samples.
        channel_value: The values of its parameter.
        duration: Seconds in a trial. Default: 2, or less where that would be over 50 million samples.
        bandwidth: The front end's, as a share of the sample rate. Default: 1.
        bandwidth_hz: The front end's two-sided width, the same at every rate; in place of `bandwidth`.
        background: A recording, to parts of which the signals are added in place of simulated noise.
        format: With `rate`, `if_hz`, `center_hz`, `band`, `invert` and `skip`, describes it as for `run`.
        interference: "auto" or "off": whether the receiver filters out tones and jammers.
        tracker: One or more of "ekf", "sample", "pll", the strictly causal "ekf-loop" and "pll-loop", and
            classes of your own, as in docs/bench.md.
        estimators: Your own, by name. Each takes a `Block` and returns a dict with any of "phase_rad",
            "doppler_hz" and "delay_m": a value for each of its `times_s`, or one for all. NaN gives up.
            Its attributes `stage` and `aiding`, if it has them, choose its bound.
        satellites: With more than one, they share a clock, and the joint tracker meets the joint bound.
        keep_errors: Adds columns of arrays, and errors.npz: each trial's error, and the error against time.
        figures: "png", "pdf" or "svg".
        threads: Local processes. Neither they nor a Dask `scheduler` change the numbers.
        progress: Is told the activity and the share done.
    """
    plan = replace(checked_plan(cn0, tracker, estimators), keeps_errors=keep_errors)
    effects = checked_effects(
        echo=echo, echo_phase=echo_phase, s4=s4, decorrelation=decorrelation, bits=bits, h0=h0,
        h_minus1=h_minus1, h_minus2=h_minus2, doppler_rate=doppler_rate, ramp_start=ramp_start,
        channel=channel, channel_value=channel_value,
    )  # fmt: skip
    tuning = {"if_hz": if_hz, "center_hz": center_hz, "band": band, "invert": invert}
    background_for = background_measurer(background, rate, format=format, skip=skip or None, **tuning)
    settings = checked_settings(
        signal, rate, phase_noise, jerk, duration, bandwidth, bandwidth_hz, effects=effects,
        interference=interference, background_for=background_for,
    )  # fmt: skip
    check_satellites(satellites, [*plan.trackers, *plan.estimators], settings)
    trial = partial(run_trial, plan)
    if satellites > 1:
        trial = partial(run_joint_trial, plan.cn0s_dbhz, satellites)
        plan = Plan(plan.cn0s_dbhz, {JOINT[0]: plan.trackers["ekf"]}, {}, {JOINT[0]: JOINT[1:]}, keep_errors)
    figures = figure_format(figures)
    if output is not None:  # now, not after minutes of trials
        check_replaceable(
            Path(output), _likely_files(Path(output), figures, settings) + [KEPT_FILE] * keep_errors
        )

    report = partial(progress or (lambda activity, share: None), "Running the trials")
    report(0.0)
    with open_executor(threads, scheduler) as executor:
        results = run_trials(
            trial, settings, trials, seed=seed, executor=executor, progress=report,
            chunk_trials=_CHUNK_TRIALS, keep_trials=keep_errors,
        )  # fmt: skip
    pairs = zip(settings, results, strict=True)
    rows = [row for pair in pairs for row in _rows(plan, *pair, trials, satellites)]
    table = {name: np.array([row[name] for row in rows]) for name in rows[0] if name not in KEPT}
    kept = {name: np.fromiter((row[name] for row in rows), object) for name in KEPT if keep_errors}

    if output is not None:
        from gnssrx.studies import charts
        from gnssrx.studies._sweep.figures import draw_sweep, figure_files

        files = figure_files(draw_sweep(table), figures) | (
            {KEPT_FILE: kept_file(table | kept)} if kept else {}
        )
        write_files(output, files | {"sweep.csv": charts.as_csv(table)}, KEPT_FILE)
    return table | kept


def _likely_files(folder: Path, file_format: str, settings: list[Conditions]) -> list[str]:
    """Which sets of figures there will be is known only from the table, so every set that is there counts."""
    names = [
        *_FIGURES,
        *("bias" for c in settings if c.effects.echo),
        *("slips" for c in settings if c.effects.s4),
    ]
    sets = [path.name for name in set(names) for path in folder.glob(f"{name}-*[0-9].{file_format}")]
    return ["sweep.csv", *(f"{name}.{file_format}" for name in dict.fromkeys(names)), *sets]


def _rows(
    plan: Plan, conditions: Conditions, errors: Mapping[Hashable, Errors], trials: int, satellites: int
) -> Iterator[dict[str, Any]]:
    nothing, rays = np.array(math.nan), rays_factor(conditions)
    all_lost = Errors(nothing, nothing, nothing, trials, np.array(trials))
    for cn0_dbhz in plan.cn0s_dbhz:
        point = conditions, cn0_dbhz, errors[cn0_dbhz, DECODER_SHARE].mean
        bounds, symbols = true_bounds(*point, satellites), np.arange(conditions.symbols, dtype=float)
        by_symbol = variances_by_symbol(*point, symbols, satellites) if plan.keeps_errors else None
        for name in (*plan.trackers, *plan.estimators):
            power = errors.get((cn0_dbhz, name, POWER))
            s4 = math.sqrt(max(s4_squared_of(power.mean), 0)) if power else math.nan
            for variant, quantity in itertools.product(plan.variants(name, conditions), QUANTITIES):
                key = cn0_dbhz, name, *variant, quantity
                if name in plan.estimators and key not in errors:
                    continue
                error, has_peaks = errors.get(key, all_lost), quantity == "delay_m" and satellites == 1
                low, high = error.rmse_interval(_CONFIDENCE)
                yield {
                    **dict(zip(("cn0_dbhz", "tracker", "stage", "aiding", "quantity"), key, strict=True)),
                    "rmse": float(error.rmse),
                    "bound": bounds[*variant, quantity],
                    "trials": trials,
                    "lost": int(error.lost),
                    "rmse_low": float(low),
                    "rmse_high": float(high),
                    **conditions.columns,
                    "side_peak": _count(errors.get((*key[:-1], SIDE_PEAK))) if has_peaks else math.nan,
                    "ziv_zakai": bounds[*variant, ZIV_ZAKAI] if has_peaks else math.nan,
                    "satellites": satellites,
                    "bias": float(errors.get((*key[:-1], BIAS + quantity), all_lost).mean),
                    "slips": _count(errors.get((*key[:-1], SLIPS))) if quantity == "phase_rad" else math.nan,
                    "s4_measured": s4,
                    "bound_rays": rays * bounds[*variant, quantity] if quantity == "delay_m" else math.nan,
                    **conditions.channel_columns,
                    **(kept_cells(conditions, key, errors, by_symbol, trials) if by_symbol else {}),
                }


def _count(flags: Errors | None) -> float:
    """The sum over the trials of something that each one counts."""
    return 0.0 if flags is None else float(np.round(flags.mean * (flags.trials - flags.lost)))
