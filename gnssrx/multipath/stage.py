"""The multipath stage: take taps where echoes show, learn the pulse, and fit each track's rays."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, count
from typing import Any

from gnssrx.capture.baseband import Baseband
from gnssrx.errors import Notice
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.multipath.direct_ray import with_direct_rays
from gnssrx.multipath.front_end import SharedModel, group_delays_m
from gnssrx.multipath.rays import RayFit
from gnssrx.multipath.snapshots import AlignedTaps, align_taps
from gnssrx.multipath.stretches import (
    LEAST_SATELLITES,
    SHORTEST_PART_S,
    Stretch,
    TimeSpan,
    has_ground_fading,
    measure_stretch,
    satellite_count,
    steady_stretches,
)
from gnssrx.multipath.summary import NO_PULSE, describe_channels, describe_front_end, echo_notices
from gnssrx.multipath.taps import BLOCK_S, TapStore
from gnssrx.runtime.spool import Spool
from gnssrx.smoothing.delay import calm_drift_m_s
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.tracking.record import Track

_SHORTEST_TRACK_S = {"auto": 4.0, "on": 0.0, "off": math.inf}  # the cheap tests need a few seconds
# Stretches for learning the pulse, which trade its error against time: for the rough pulse, for the final one
# at most, and how many without an echo are added to those with one.
_FOR_ROUGH_PULSE, _MOST_FOR_PULSE, _CLEAN_FOR_PULSE = 12, 24, 6
_ECHOED_SKY = 1 / 3  # Prior: once this share of the stretches shows echoes, the rest will have scatter too


@dataclass(frozen=True, slots=True)
class MultipathResult:
    estimates: Mapping[Track, TrackEstimate]
    summary: dict[str, Any]
    channels: Mapping[tuple[str, str], dict[str, Any]]  # by satellite and signal
    notices: tuple[Notice, ...]


class MultipathStage:
    """Keeps the taps that it has taken, so that fitting again costs only what is new.

    `tracks` gives the tracks as they are now. Without a `baseband`, estimates must bring their own `shape`.
    """

    def __init__(
        self,
        mode: str,
        taps: int | None,
        threads: Executor,
        spool: Spool,
        baseband: Baseband | None,
        tracks: Callable[[], Sequence[Track]] = tuple,
    ) -> None:
        self._mode, self._taps, self._threads, self._spool, self._tracks = mode, taps, threads, spool, tracks
        self._store = TapStore(taps, threads, spool, baseband)
        forgets = baseband is not None and baseband.history.forgets
        self._next_taps_s = BLOCK_S if forgets and (mode != "off" or taps) else math.inf

    def advance(self, until_s: float, is_last: bool) -> None:
        """Takes taps of the samples that will be forgotten. The others wait for the smoothed paths."""
        if until_s >= self._next_taps_s or (is_last and self._next_taps_s < math.inf):
            self._store.take_along_loops(self._tracks())
            self._next_taps_s = until_s + BLOCK_S

    def remove_echoes(
        self,
        estimates: Mapping[Track, TrackEstimate],
        tuner: Gaussian[float],
        jammed_s: Sequence[TimeSpan] = (),
    ) -> MultipathResult:
        """No rays are fitted in the `jammed_s` spans, where cleaning the samples has changed the pulse."""
        direct, front_ends = dict(estimates), []
        for carrier_hz in dict.fromkeys(track.signal.carrier_hz for track in estimates):
            band = [one for track, one in estimates.items() if track.signal.carrier_hz == carrier_hz]
            if self._taps:
                self._store.take([measure_stretch(one, one.track.start_s, one.track.stop_s) for one in band])
            stretches = self._steady_stretches(band, jammed_s)
            drift_m_s = calm_drift_m_s(tuner.sigma * band[0].track.signal.wavelength_m)
            model, wanted = self._learn(stretches, drift_m_s)
            by_track_m: dict[Track, float] = {}
            if model:
                by_signal_m, by_track_m = group_delays_m(model.front_end, [one.track for one in band])
                front_ends.append(describe_front_end(model, by_signal_m, stretches))
            has_ground = has_ground_fading(stretches) or bool(model and model.scatter.power)
            for estimate in band:  # many small steps in Python, which threads would only slow down
                own = sorted((s for s in wanted if s.estimate is estimate), key=lambda s: s.start_s)
                fits = (fit for stretch in own if model for fit in self._fit(stretch, model))
                new = with_direct_rays(estimate, fits, has_ground, self._store, self._spool)
                direct[new.track] = replace(new, origin_m=new.origin_m - by_track_m.get(new.track, 0.0))
        channels = describe_channels(estimates, direct)
        is_unfitted = self._mode == "on" and bool(estimates) and not front_ends
        notices = echo_notices(channels) + (NO_PULSE,) * is_unfitted
        return MultipathResult(direct, {"front_ends": front_ends}, channels, notices)

    def _steady_stretches(self, band: Sequence[TrackEstimate], jammed_s: Sequence[TimeSpan]) -> list[Stretch]:
        """Strongest first. Rays are fitted to whole stretches, which a forward estimate may not use."""
        smoothed = [one for one in band if one.stage == "smoothed" and self._mode != "off"]
        cut = partial(steady_stretches, shortest_s=_SHORTEST_TRACK_S[self._mode], left_out_s=jammed_s)
        return sorted(chain(*self._threads.map(cut, smoothed)), key=lambda stretch: -stretch.snr)

    def _learn(self, stretches: list[Stretch], drift_m_s: float) -> tuple[SharedModel | None, list[Stretch]]:
        """The model that the satellites share, and the stretches that are to be fitted with it."""
        if satellite_count(stretches) < LEAST_SATELLITES:
            return None, []
        echoed = [stretch for stretch in stretches if stretch.shows_echo or self._mode == "on"]
        if len(echoed) < _ECHOED_SKY * len(stretches):
            rough, standing = self._find_standing_echoes([s for s in stretches if s not in echoed], drift_m_s)
            echoed += standing
            if rough and not echoed:
                return rough, []
        if len(echoed) < _ECHOED_SKY * len(stretches):
            echoed = [s for s in stretches if any(s.shares_path_with(other) for other in echoed)]
            stretches = echoed + [s for s in stretches if s not in echoed][:_CLEAN_FOR_PULSE]
        self._store.take(stretches)
        chosen = _strongest_of_each(stretches, lambda track: (track.satellite, track.signal))
        aligned = list(self._aligned(chosen[:_MOST_FOR_PULSE]))
        rough = _rough_model(aligned, drift_m_s)
        return (rough.improved([one.snapshots for one in aligned]), stretches) if rough else (None, [])

    def _find_standing_echoes(
        self, stretches: Sequence[Stretch], drift_m_s: float
    ) -> tuple[SharedModel | None, list[Stretch]]:
        """A rough model from a few blocks of each stretch, and the stretches in which those show an echo.

        A satellite's signals share their echoes, so its strongest will do, beside those that give the pulse.
        """
        for_pulse = _strongest_of_each(stretches, lambda track: track.signal)[:_FOR_ROUGH_PULSE]
        probed: list[Stretch] = []
        for stretch in stretches:
            if stretch in for_pulse or not any(stretch.shares_path_with(other) for other in probed):
                probed.append(stretch)
        self._store.take(probed, only_probes=True)
        aligned = list(self._aligned(for_pulse, only_probes=True))
        if (rough := _rough_model(aligned, drift_m_s)) is None:
            return None, []
        others = self._aligned([s for s in probed if s not in for_pulse], only_probes=True)
        return rough, [
            t.stretch for t in chain(aligned, others) if rough.fit(t.snapshots, most_rays=2).has_echo
        ]

    def _fit(self, stretch: Stretch, model: SharedModel) -> Iterator[tuple[AlignedTaps, RayFit]]:
        """Where the rays change along the stretch, each half is tried."""
        for taps in (one for one in self._aligned([stretch]) if one.covers_stretch):
            fit, may_halve = model.fit(taps.snapshots), stretch.span_s > 2 * SHORTEST_PART_S
            # A poor fit that found an echo still beats one ray, and its sigma grows with its misfit.
            if fit.is_steady and (fit.explains(stretch.snr) or (fit.has_echo and not may_halve)):
                yield taps, fit
            elif may_halve:
                middle_s = round((stretch.start_s + stretch.stop_s) / 2 / BLOCK_S) * BLOCK_S
                yield from self._fit(replace(stretch, stop_s=middle_s), model)
                yield from self._fit(replace(stretch, start_s=middle_s), model)

    def _aligned(self, stretches: Sequence[Stretch], only_probes: bool = False) -> Iterator[AlignedTaps]:
        """Made one at a time, so that memory does not grow with their number."""
        return (align_taps(s, rows) for s in stretches if len(rows := self._store.rows_of(s, only_probes)))


def _rough_model(aligned: Sequence[AlignedTaps], drift_m_s: float) -> SharedModel | None:
    has_enough = satellite_count([one.stretch for one in aligned]) >= LEAST_SATELLITES
    return SharedModel.rough([one.snapshots for one in aligned], drift_m_s) if has_enough else None


def _strongest_of_each(stretches: Sequence[Stretch], kind: Callable[[Track], object]) -> list[Stretch]:
    """The strongest of each kind first, then the second strongest of each, and so on."""
    ranks = defaultdict[object, Iterator[int]](count)
    return sorted(stretches, key=lambda stretch: next(ranks[kind(stretch.estimate.track)]))
