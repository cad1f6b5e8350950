"""The multipath stage: take taps where they are wanted, learn the pulse, and fit each track's rays."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from gnssrx.arrays import Array
from gnssrx.capture.baseband import Baseband
from gnssrx.errors import Notice, UsageError
from gnssrx.multipath.direct_ray import (
    DirectRay,
    direct_ray,
    explains_all,
    is_steady,
    with_direct_rays,
    with_ground_error,
)
from gnssrx.multipath.filter_delays import FilterDelays, filter_delays
from gnssrx.multipath.front_end import Sky, first_front_end, learn_sky, shows_echo
from gnssrx.multipath.pulse import FrontEnd
from gnssrx.multipath.shape import Shape, shape_of
from gnssrx.multipath.stretches import SHORTEST_PART_S, Span, Stretch, examine, sky_fades, steady_stretches
from gnssrx.multipath.summary import describe_channels, describe_front_end, echo_notices
from gnssrx.multipath.tap_store import TapStore
from gnssrx.multipath.taps import BLOCK_S
from gnssrx.runtime.spool import Spool, SpooledRows
from gnssrx.smoothing.delay import TunerOffset, calm_drift_m_s
from gnssrx.smoothing.tables import SHAPE
from gnssrx.smoothing.track_estimate import TrackEstimate
from gnssrx.tracking.record import Track

MODES = ("auto", "on", "off")
_TAPS = (5, 201)
_SHORTEST_S = {"auto": 4.0, "on": 0.0}
_LEAST_SATELLITES = 3  # with fewer, nothing tells an echo from the filter
_TEACHERS = 6  # clean stretches that get taps too, for the pulse's sake
_PROBE_TEACHERS, _MOST_TEACHERS = 12, 24
_ECHOED_SKY = 1 / 3  # once that share of the stretches shows echoes, the rest will have scatter too
_TOO_FEW = Notice(
    "no_pulse",
    f"No rays were fitted. It takes the smoothed tracks of {_LEAST_SATELLITES} steady satellites to tell an "
    "echo from the radio's filter.",
)


def check_multipath(mode: str, taps: int | None) -> None:
    if mode not in MODES:
        raise UsageError(f"There is no --multipath {mode!r}. Choose from {', '.join(MODES)}.")
    if taps is not None and not (isinstance(taps, int | np.integer) and _TAPS[0] <= taps <= _TAPS[1]):
        raise UsageError(f"Cannot keep {taps} taps. Ask for {_TAPS[0]} to {_TAPS[1]}.")


@dataclass(frozen=True, slots=True)
class Refined:
    estimates: Mapping[Track, TrackEstimate]
    summary: dict[str, Any]
    channels: Mapping[tuple[str, str], dict[str, Any]]  # by satellite and signal
    notices: tuple[Notice, ...]


class Multipath:
    """Keeps the taps that it has taken, so that refining again costs only what is new.

    Without `baseband_of` there are no samples, and the estimates must bring their own `shape`.
    """

    def __init__(
        self,
        mode: str,
        taps: int | None,
        threads: Executor,
        spool: Spool,
        baseband_of: Callable[[Track], Baseband] | None,
    ) -> None:
        self._mode, self._taps, self._threads, self._spool = mode, taps, threads, spool
        self._store = TapStore(taps, threads, spool, baseband_of)
        self._tuner = TunerOffset(0.0, 0.0)
        self._jammed_s: Sequence[Span] = ()

    def follow(self, tracks: Sequence[Track]) -> None:
        """For a stream, whose samples cannot be read again: call this each second, and at the end."""
        if self._mode != "off" or self._taps:
            self._store.follow(tracks)

    def refine(
        self, estimates: Mapping[Track, TrackEstimate], tuner: TunerOffset, jammed_s: Sequence[Span] = ()
    ) -> Refined:
        """No rays are fitted in the `jammed_s` spans, where cleaning the samples has changed the pulse."""
        self._tuner, self._jammed_s = tuner, jammed_s
        by_carrier: dict[float, list[TrackEstimate]] = {}
        for estimate in estimates.values():
            by_carrier.setdefault(estimate.track.signal.carrier_hz, []).append(estimate)
        refined: dict[Track, TrackEstimate] = {}
        front_ends = []
        for group in by_carrier.values():
            better, front_end = self._refine_band(group)
            refined |= {estimate.track: estimate for estimate in better}
            front_ends += [front_end] if front_end else []
        channels = describe_channels(estimates, refined)
        notices = echo_notices(channels)
        if self._mode == "on" and estimates and not front_ends:
            notices += (_TOO_FEW,)
        in_order = {track: refined[track] for track in estimates}
        return Refined(in_order, {"front_ends": front_ends}, channels, notices)

    def _refine_band(
        self, estimates: Sequence[TrackEstimate]
    ) -> tuple[list[TrackEstimate], dict[str, Any] | None]:
        """For the tracks that passed one filter."""
        if self._taps:
            self._store.take([examine(e, e.track.start_s, e.track.stop_s) for e in estimates])
        # Rays are fitted to whole stretches, which a forward estimate may not use.
        smoothed = [e for e in estimates if e.stage == "smoothed" and self._mode != "off"]
        found = self._threads.map(
            lambda e: steady_stretches(e, _SHORTEST_S[self._mode], self._jammed_s), smoothed
        )
        stretches = sorted((s for some in found for s in some), key=lambda stretch: -stretch.snr)
        sky, wanted = self._learn(stretches) if _satellites(stretches) >= _LEAST_SATELLITES else (None, [])
        delays = filter_delays(sky.front_end, estimates) if sky else FilterDelays({}, {})
        has_ground = sky_fades(stretches) or bool(sky and sky.scatter.power)

        # The fits are many small steps in Python, which threads would only slow down.
        refined = []
        for estimate in estimates:
            own = sorted((s for s in wanted if s.estimate is estimate), key=lambda stretch: stretch.start_s)
            better = self._refine_track(estimate, chain(*(self._fit(stretch, sky) for stretch in own if sky)))
            better = replace(better, origin_m=better.origin_m - delays.by_track_m.get(estimate.track, 0.0))
            better = with_ground_error(better) if has_ground else better
            is_new = better.delay is not estimate.delay
            refined.append(replace(better, delay=self._spool.keep(better.delay[:])) if is_new else better)
        return refined, describe_front_end(sky, delays, stretches) if sky else None

    def _refine_track(
        self, estimate: TrackEstimate, fits: Iterable[tuple[DirectRay, Array]]
    ) -> TrackEstimate:
        """Its shape gets the fitted rows, and between them those that were taken but not fitted."""
        shape, directs, done_s = SpooledRows(self._spool, SHAPE), [], -math.inf
        for direct, fitted in fits:
            for rows in (*self._store.pieces(estimate, done_s, direct.start_s), fitted):
                shape.append(rows)
            directs.append(direct)
            done_s = direct.stop_s
        for rows in self._store.pieces(estimate, done_s, math.inf):
            shape.append(rows)
        shape.flush()
        return replace(with_direct_rays(estimate, directs) if directs else estimate, shape=shape)

    def _learn(self, stretches: Sequence[Stretch]) -> tuple[Sky | None, Sequence[Stretch]]:
        """The sky, and the stretches to fit. They come strongest first."""
        wanted = stretches
        if self._mode == "auto":
            echoed = [stretch for stretch in stretches if stretch.shows_echo]
            if len(echoed) < _ECHOED_SKY * len(stretches):
                front_end, still = self._probe([s for s in stretches if s not in echoed])
                echoed += still
                if front_end and not echoed:
                    return Sky(front_end), []
            if len(echoed) < _ECHOED_SKY * len(stretches):
                echoed = [s for s in stretches if any(s.shares_path_with(other) for other in echoed)]
                wanted = echoed + [stretch for stretch in stretches if stretch not in echoed][:_TEACHERS]
        self._store.take(wanted)
        teachers = _teachers(wanted, lambda track: (track.satellite, track.signal))
        shapes = list(self._shapes(teachers[:_MOST_TEACHERS]))
        if _satellites([shape.stretch for shape in shapes]) < _LEAST_SATELLITES:
            return None, []
        return learn_sky([shape.view for shape in shapes]), wanted

    def _probe(self, stretches: Sequence[Stretch]) -> tuple[FrontEnd | None, list[Stretch]]:
        """A rough front end from a few blocks, and the stretches in which those show an echo.

        A satellite's signals share their echoes, so its strongest will do, beside a few of each signal.
        """
        teachers, chosen = _teachers(stretches, lambda track: track.signal)[:_PROBE_TEACHERS], list[Stretch]()
        for stretch in stretches:
            if stretch in teachers or not any(stretch.shares_path_with(other) for other in chosen):
                chosen.append(stretch)
        self._store.take(chosen, only_probes=True)
        probes = list(self._shapes(teachers, only_probes=True))
        if _satellites([probe.stretch for probe in probes]) < _LEAST_SATELLITES:
            return None, []
        front_end = first_front_end([probe.view for probe in probes])
        others = self._shapes([stretch for stretch in chosen if stretch not in teachers], only_probes=True)
        return front_end, [p.stretch for p in chain(probes, others) if shows_echo(p.view, front_end)]

    def _fit(self, stretch: Stretch, sky: Sky) -> Iterator[tuple[DirectRay, Array]]:
        """The direct ray and the SHAPE rows. Where the rays change along the stretch, each half is tried."""
        for shape in self._shapes([stretch]):
            if not shape.is_whole:
                return
            fit = sky.fit(shape.view)
            may_halve = stretch.span_s > 2 * SHORTEST_PART_S
            # A poor fit that found an echo still beats one ray, and its sigma grows with its misfit.
            is_the_best = not may_halve and len(fit.rays.delays_m) > 1
            if is_steady(shape, fit) and (explains_all(shape, fit) or is_the_best):
                yield direct_ray(shape, fit, sky), shape.with_fit(fit)
            elif may_halve:
                middle_s = round((stretch.start_s + stretch.stop_s) / 2 / BLOCK_S) * BLOCK_S
                yield from self._fit(replace(stretch, stop_s=middle_s), sky)
                yield from self._fit(replace(stretch, start_s=middle_s), sky)

    def _shapes(self, stretches: Sequence[Stretch], only_probes: bool = False) -> Iterator[Shape]:
        """Made one at a time, so that memory does not grow with their number."""
        for stretch in stretches:
            if len(rows := self._store.rows_of(stretch, only_probes)):
                wavelength_m = stretch.estimate.track.signal.wavelength_m
                yield shape_of(stretch, rows, calm_drift_m_s(self._tuner.sigma_hz * wavelength_m))


def _satellites(stretches: Sequence[Stretch]) -> int:
    return len({stretch.estimate.track.satellite for stretch in stretches})


def _teachers(stretches: Sequence[Stretch], kind: Callable[[Track], object]) -> list[Stretch]:
    """The strongest of each kind first, then the second strongest of each, and so on."""
    seen = Counter[object]()

    def rank(stretch: Stretch) -> int:
        seen[kind(stretch.estimate.track)] += 1
        return seen[kind(stretch.estimate.track)]

    return sorted(stretches, key=rank)
