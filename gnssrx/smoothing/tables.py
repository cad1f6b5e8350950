"""The tables that are kept for each track, and how they are filled. A `bound` is the root of the HCRB."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gnssrx.arrays import Array, Ints
from gnssrx.smoothing import delay
from gnssrx.smoothing.carrier import DOPPLER, DOPPLER_RATE, PHASE, carrier_bounds
from gnssrx.smoothing.code_aided import SymbolPrior, soft_symbols, usable_snr
from gnssrx.smoothing.confidence import TRACKING_FREEDOM
from gnssrx.smoothing.delay_errors import (
    SWING_S,
    DelayFit,
    has_pilot_and_data,
    multipath_error_m2,
    tracking_error_m2,
)
from gnssrx.smoothing.errors import phase_error_variance
from gnssrx.smoothing.joint import WindowEstimate
from gnssrx.smoothing.methods import Method
from gnssrx.smoothing.windows import Window, running_mean
from gnssrx.tracking.custom import aiding_of
from gnssrx.tracking.ekf import CarrierNoise

STAGES = ("forward", "smoothed")
OTHER_BOUNDS = ("pilot", "nda", "da", "bayesian")  # off-line, beside the code-aided hybrid one
_SPREADS = ("phase_sigma_rad", "phase_bound_rad", "doppler_sigma_hz", "doppler_bound_hz")

CARRIER = np.dtype(
    [
        ("capture_s", np.float64),
        *((f"{stage}_{name}", np.float64) for stage in STAGES for name in ("phase_cycles", "doppler_hz")),
        *((f"{stage}_{name}", np.float32) for stage in STAGES for name in ("doppler_rate_hz_s", *_SPREADS)),
        *((f"phase_bound_{kind}_rad", np.float32) for kind in OTHER_BOUNDS),
        ("cn0_dbhz", np.float32),
        ("soft_symbol", np.float32),
    ]
)
"""A row for each symbol. Phase and Doppler are as seen in the capture: phase grows with Doppler."""

DELAY = np.dtype(
    [
        ("capture_s", np.float64),  # at the end of the block
        ("measured_m", np.float32),
        ("measured_sigma_m", np.float32),
        ("pilot_minus_data_m", np.float32),
        *((f"{stage}_{name}", np.float32) for stage in STAGES for name in ("m", "sigma_m", "bound_m")),
        *((f"bound_{kind}_m", np.float32) for kind in OTHER_BOUNDS),
        *((f"{stage}_phase_error_rad2", np.float32) for stage in STAGES),  # see errors.py
        ("bound_rays_m", np.float32),  # with the fitted echoes' delays and gains unknown too
        ("rays", np.int8),
        # `measured_m` without the fitted echoes, and its white error. Where those change, it is read from the
        # taps, whose blocks are longer; the rows in between are NaN.
        ("raw_m", np.float32),
        ("raw_sigma_m", np.float32),
        ("tracking_error_m", np.float32),  # of the delivered estimate; see delay_errors.py
        ("multipath_sigma_m", np.float32),
    ]
)
"""A row for each block: the code's range less the carrier's, about its mean, without the tuner's offset."""

SHAPE = np.dtype(
    [
        ("capture_s", np.float64),  # the middle of the block
        ("path_m", np.float64),  # the replica's range less the carrier's, with the tuner's offset in it
        ("span_s", np.float32),
        ("jitter_m2", np.float32),  # the variance of the replica's delay within the block
        ("lag_m", np.float32),  # behind the path
        # In noise of unit variance, with pilot and data together. NaN where nothing was fitted.
        ("correlation", np.complex64),
        ("fitted", np.complex64),
        ("direct", np.complex64),
    ]
)
"""A row for each tap of each block."""

RAYS = np.dtype(
    [
        ("start_s", np.float64),
        ("stop_s", np.float64),
        ("ray", np.int8),  # 0 is the direct ray
        ("lag_m", np.float32),  # where its peak lies among the taps
        ("delay_m", np.float32),  # behind the direct ray
        ("delay_sigma_m", np.float32),  # for the direct ray, that of its range
        ("power_db", np.float32),  # against the direct ray
    ]
)
"""A row for each ray of each window that was fitted."""

BLOCK = np.dtype(
    [
        ("end_s", np.float64),
        *((stage, delay.DELAY_STEP) for stage in STAGES),
        *((f"{stage}_phase_error_rad2", np.float64) for stage in STAGES),
        *((f"information_{name}", np.float64) for name in (*STAGES, "pilot", "nda", "da")),
    ]
)
"""A row for each block: what the windows hand to the delay smoother."""


def _unknown_rows(dtype: np.dtype[Any], count: int) -> Array:
    """NaN in every real field, and 1 in a count."""
    row = tuple(math.nan if dtype[name].kind == "f" else 1 for name in dtype.names or ())
    return np.array([row], dtype).repeat(count)


def forward_prior(method: Method, window: Window) -> SymbolPrior:
    """What the on-line bounds know of the data: nothing, or as much as a user's tracker says that it uses."""
    aiding = aiding_of(method.tracker) if method.tracker else "nda"
    return {"pilot": None if window.track.signal.has_pilot else 0.0, "nda": 0.0}.get(aiding, math.inf)


def carrier_rows(
    stages: Mapping[str, WindowEstimate], noise: CarrierNoise, prior: SymbolPrior, is_first: bool
) -> Array:
    """A window's CARRIER rows. The OTHER_BOUNDS are given only if the decoder took part in the smoothing."""
    window, last, _, decoded, _ = list(stages.values())[-1]
    rows, extrinsic = _unknown_rows(CARRIER, len(window.time_s)), decoded.extrinsic_llr if decoded else 0.0
    rows["capture_s"], rows["cn0_dbhz"] = window.time_s, window.cn0_dbhz
    rows["soft_symbol"] = soft_symbols(window, last.phase_rad, extrinsic)
    aided = nda = carrier_bounds(window, noise, prior)
    if decoded and "smoothed" in stages:
        # Strong symbols are as good as known, so three bounds are one. A prior matters only at the start.
        is_strong = (usable_snr(window, 0.0).sum(axis=0) > 0.995 * window.snr).all()
        aided, known = (nda if is_strong else carrier_bounds(window, noise, p) for p in (extrinsic, math.inf))
        bayesian = carrier_bounds(window, noise, extrinsic, bayesian=True) if is_first else aided
        others = carrier_bounds(window, noise, None), nda, known, bayesian
        for kind, bounds in zip(OTHER_BOUNDS, others, strict=True):
            rows[f"phase_bound_{kind}_rad"] = np.sqrt((bounds.offline + window.line_variance)[:, PHASE])
    for (stage, estimate), bound in zip(stages.items(), (nda.online, aided.offline), strict=False):
        state = estimate.carrier.state / math.tau
        rows[f"{stage}_phase_cycles"] = window.line_cycles + state[:, PHASE]
        rows[f"{stage}_doppler_hz"] = window.line_hz + state[:, DOPPLER]
        rows[f"{stage}_doppler_rate_hz_s"] = state[:, DOPPLER_RATE]
        for kind, variance in (("sigma", estimate.carrier.variance), ("bound", bound + window.line_variance)):
            rows[f"{stage}_phase_{kind}_rad"] = np.sqrt(variance[:, PHASE])
            rows[f"{stage}_doppler_{kind}_hz"] = np.sqrt(variance[:, DOPPLER]) / math.tau
    return rows


def block_rows(stages: Mapping[str, WindowEstimate], prior: SymbolPrior, starts: Ints) -> Array:
    """A window's BLOCK rows. `starts` has the first symbol of each block."""
    (window, _, _, decoded, _), blocks = list(stages.values())[-1], np.zeros(len(starts), BLOCK)
    blocks["end_s"] = window.time_s[np.append(starts[1:], len(window.time_s)) - 1] + window.step_s / 2
    blocks["information_nda"] = delay.bound_information(window, prior, starts)
    for stage, estimate in stages.items():
        blocks[stage], blocks[f"information_{stage}"] = estimate.delay_steps, blocks["information_nda"]
        blocks[f"{stage}_phase_error_rad2"] = phase_error_variance(estimate.window, estimate.carrier, starts)
    if decoded and "smoothed" in stages:
        for name, known in (("smoothed", decoded.extrinsic_llr), ("pilot", None), ("da", math.inf)):
            blocks[f"information_{name}"] = delay.bound_information(window, known, starts)
    return blocks


def delay_rows(blocks: Array, fits: Sequence[DelayFit], calm_drift_m_s: float, with_errors: bool) -> Array:
    """A track's DELAY rows, from the fit of each stage. The last is the one that is delivered."""
    rows = _unknown_rows(DELAY, len(blocks))
    for fit in fits:
        stage, offsets, step_s = fit.stage, fit.offsets, fit.step_s
        information = blocks[f"information_{stage}"]
        if fit.noise.echo_m2:  # an echo makes the signal swell and fade, which the bound must not follow
            information = running_mean(information, round(SWING_S / step_s))
        bounds = delay.delay_bounds(information, step_s, calm_drift_m_s)
        rows[f"{stage}_m"], rows[f"{stage}_sigma_m"] = fit.own.state[:, 0], np.sqrt(fit.own.variance[:, 0])
        rows[f"{stage}_bound_m"] = np.sqrt((bounds.online if stage == "forward" else bounds.offline)[:, 0])
        rows[f"{stage}_phase_error_rad2"] = blocks[f"{stage}_phase_error_rad2"]
    rows["capture_s"], rows["bound_rays_m"] = blocks["end_s"], rows[f"{stage}_bound_m"]
    rows["measured_m"], rows["measured_sigma_m"] = offsets.values, offsets.information**-0.5
    rows["raw_m"], rows["raw_sigma_m"] = offsets.values, np.sqrt(fit.noise.ripple / offsets.information)
    if has_pilot_and_data(blocks[stage]):
        rows["pilot_minus_data_m"] = blocks[stage]["pilot_minus_data_m"]
    if blocks["information_da"].any():
        for kind, name in zip(OTHER_BOUNDS, ("pilot", "nda", "da", "smoothed"), strict=True):
            information = blocks[f"information_{name}"]
            bounds = delay.delay_bounds(information, step_s, calm_drift_m_s, kind == "bayesian")
            rows[f"bound_{kind}_m"] = np.sqrt(bounds.offline[:, 0])
    if with_errors and len(blocks) > TRACKING_FREEDOM:
        rows["tracking_error_m"] = np.sqrt(tracking_error_m2(fit, blocks[stage]))
        rows["multipath_sigma_m"] = np.sqrt(multipath_error_m2(fit, calm_drift_m_s))
    return rows
