"""The first look at a capture: where its signal starts, what is wrong with it, and what is in the sky.

A coarse search goes outwards in Doppler until one satellite shows where the crystal is. That narrows the
priors of all the others.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, Protocol

from gnssrx.acquisition.calibration import calibrate, is_beyond_rounding, with_sign
from gnssrx.acquisition.cancellation import search_among
from gnssrx.acquisition.cross_correlation import ceiling_hz, without_cross_correlations
from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.dwell import DEEP_S, MEDIUM_S, QUICK_S, SPARING_PROPOSAL_RATE, sensitivity_dbhz
from gnssrx.acquisition.search import Effort, leak_hz, other_signals, search
from gnssrx.capture.bands import signals_in
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.history import History
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.knowledge import ANY_TUNER, REACH_SIGMAS, Knowledge
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.receiver.interpretations import are_ghosts
from gnssrx.receiver.options import Options
from gnssrx.receiver.search.channels import by_cost, channels_of, largest_doppler_hz, leading_channels
from gnssrx.runtime.stage import Progress
from gnssrx.signals import SIGNALS, Channel, Signal
from gnssrx.signals.prior import Prior

# Between searches of the whole sky on a stream: usually, and while it is poor. They trade CPU for delay.
ROUND_S, SHORT_ROUND_S = 30.0, 10.0
FEW_SATELLITES = 5  # fewer give no fix that can be checked
ENOUGH_SATELLITES = 8  # more add little to a fix, and are in no hurry
_SHORT_CAPTURE_STEP = 0.4  # a capture that ends before the radio has settled is tried at such shares of it
# Hints leave few cells, and the snapshot's solver rejects well, so false alarms may be commoner: in the last
# try at a first satellite, and in a capture so short that a snapshot is all that it can give.
_HINTED_FALSE_ALARM_RATE, _SNAPSHOT_FALSE_ALARM_RATE = 1e-3, 0.03

_ATTEMPTS_PER_DEEP = 12  # the deep search costs as much as so many wide ones

# Quick for a compensated crystal; quick for any; longer; as long as a loop could use.
Extent = Literal["near", "wide", "thorough", "deep"]


@dataclass(frozen=True, slots=True)
class ColdStart:
    """What the first look found."""

    baseband: Baseband
    knowledge: Knowledge  # with crystal and tuner as measured, and without the hint of the place
    detections: Sequence[Detection] = ()  # of the wanted signals
    start_s: float = 0.0  # where they were found
    coarse: Sequence[Detection] = ()  # of any signal, wanted or not
    depth: str = ""  # where nothing was found: a sentence on how deep the search went


class Watcher(Protocol):
    """Follows a search that may go on for long."""

    def reach(self, time_s: float) -> None:
        """The samples up to there are about to be read."""

    def searched_in_vain(self, baseband: Baseband, at_s: float) -> None: ...


def cold_start(
    history: History, options: Options, threads: Executor, progress: Progress, watcher: Watcher | None = None
) -> ColdStart:
    """Find the satellites at the earliest time at which any shows."""
    hints, nothing, tried = options.knowledge(history.source.info.start_utc), None, list[_Ring]()
    if hints.max_doppler_hz:  # in orbit, a hint of the place says nothing of the Dopplers
        hints = replace(hints, place=None)
    baseband_at = partial(Baseband, history, filters_interference=options.interference == "auto")
    for start_s, extent in _attempts(history, watcher):
        look = _Look(baseband_at(start_s), start_s, hints, options.signals, Effort(threads), progress)
        coarse = look.first_satellites(extent)
        if are_ghosts(history.source, coarse, threads):
            return ColdStart(look.baseband, hints, start_s=start_s)
        if look.baseband.align(coarse, start_s):
            return cold_start(history, options, threads, progress, watcher)  # I and Q were out of step
        if coarse:
            return look.complete(coarse)
        if watcher and extent != "near":
            watcher.searched_in_vain(look.baseband, start_s)
        tried += look.rings(extent)
        depth = _describe_depth(tried, look.duration_s)
        nothing = ColdStart(look.baseband, hints, start_s=start_s, depth=depth)
    return nothing or ColdStart(baseband_at(), hints)


def _attempts(history: History, watcher: Watcher | None) -> Iterator[tuple[float, Extent]]:
    """When to search, and how hard. The long searches wait until the radio has settled."""
    rate_hz, is_file = history.source.info.sample_rate_hz, not history.forgets

    def goes_on(time_s: float, watcher: Watcher | None) -> bool:
        """Whether the capture lasts well beyond that time. On a stream this waits for the samples."""
        if watcher:
            watcher.reach(time_s + SURROUNDINGS.settling_s)
        return len(history.read(round((time_s + SURROUNDINGS.settling_s) * rate_hz), 1)[1]) > 0

    for first_s in itertools.count(0.0, MEDIUM_S):  # skip any silence
        if watcher:
            watcher.reach(first_s)
        values = history.read(round(first_s * rate_hz), 1024)[1]
        if len(values) < 2:
            return
        if (values[1:] > values[:-1]).any():
            break
    # In a file the wide search can wait until the radio has settled, since satellites are followed back.
    settled_s = first_s + SURROUNDINGS.settling_s
    yield first_s, "near" if is_file and goes_on(settled_s, None) else "wide"
    if not goes_on(settled_s, watcher):
        # A short capture may begin with junk. The thorough search needs all the samples that there are.
        if (length_s := (history.end or 0) / rate_hz - first_s) > DEEP_S:
            yield from ((first_s + step * _SHORT_CAPTURE_STEP * length_s, "wide") for step in (1, 2))
        yield first_s, "thorough"
        if length_s > SURROUNDINGS.settling_s:
            yield first_s, "deep"
        return
    yield from ((settled_s, "wide"), (settled_s, "thorough"), (settled_s, "deep"))
    after_s, attempts = SHORT_ROUND_S / 2, itertools.count(1)
    while goes_on(first_s + after_s, watcher):
        yield first_s + after_s, "wide"
        if next(attempts) % _ATTEMPTS_PER_DEEP == 0:
            yield first_s + after_s, "deep"
        after_s += min(max(after_s, SHORT_ROUND_S), ROUND_S) if is_file else SHORT_ROUND_S


class _Ring(NamedTuple):
    """One stage of the coarse search: every satellite of a signal, between two sizes of Doppler."""

    signal: Signal
    dwell_s: float
    inner_hz: float
    outer_hz: float

    @property
    def weakest_dbhz(self) -> float:
        return sensitivity_dbhz(self.signal, self.dwell_s, 2 * (self.outer_hz - self.inner_hz))


def _describe_depth(rings: Sequence[_Ring], duration_s: float) -> str:
    """One sentence on how weak a satellite the search would have found, and how far out."""
    done = [ring._replace(dwell_s=min(ring.dwell_s, duration_s)) for ring in rings]
    if not (done := [ring for ring in done if ring.signal.code_period_s <= duration_s]):
        return ""
    deepest = min(done, key=lambda ring: ring.weakest_dbhz)
    widest = max(done, key=lambda ring: (ring.outer_hz, -ring.weakest_dbhz))
    reaches = " and ".join(
        f"{ring.weakest_dbhz:.0f} dB-Hz on {ring.signal.name} within {ring.outer_hz / 1e3:.0f} kHz"
        for ring in dict.fromkeys((deepest, widest))
    )
    return f"The search reached about {reaches}; an open sky gives 40 to 50."


@dataclass(slots=True)
class _Look:
    """The searches that are made at one time of the capture."""

    baseband: Baseband
    start_s: float
    knowledge: Knowledge
    signals: Sequence[Signal]
    effort: Effort
    progress: Progress

    @property
    def duration_s(self) -> float:
        return math.inf if self.baseband.end is None else self.baseband.end / self.baseband.rate_hz

    @property
    def cheapest(self) -> Signal:
        """Any satellite shows where the crystal is, so the coarse search uses this signal, wanted or not."""
        return by_cost(signals_in(self.baseband.history.source.info.band, SIGNALS.values()))[0]

    def _reach_hz(self, crystal_error: float) -> float:
        """The largest Doppler of any satellite, with a crystal that far off."""
        orbit_hz = self.knowledge.max_doppler_hz or largest_doppler_hz(self.cheapest)
        return min(crystal_error * self.cheapest.carrier_hz + orbit_hz, self.baseband.rate_hz / 8)

    def rings(self, extent: Extent) -> list[_Ring]:
        """The cheap and likely first. Each extent holds only what the one before it lacks."""
        cheapest = self.cheapest
        others = [s for s in by_cost(self.signals) if s is not cheapest and not s.sidebands]
        errors = SURROUNDINGS.calibrated_crystal_error, SURROUNDINGS.tcxo_error, SURROUNDINGS.crystal_error
        centre_hz, near_hz, far_hz = map(self._reach_hz, errors)
        if extent == "deep":
            if self._hinted_priors():  # those are searched as deeply, and the joint search goes deeper still
                return []
            new_hz = self._reach_hz(SURROUNDINGS.new_tcxo_error)
            return [
                _Ring(cheapest, 2 * DEEP_S, 0, near_hz),
                *(_Ring(s, 2 * DEEP_S, 0, new_hz) for s in others[:1]),
            ]
        if extent != "thorough":
            far = [_Ring(cheapest, QUICK_S, near_hz, far_hz)] if extent == "wide" else []
            near = [_Ring(signal, QUICK_S, 0, centre_hz) for signal in others[:1]]
            return [_Ring(cheapest, QUICK_S, 0, near_hz), *near, *far]
        # Every real sky holds the cheapest signal, so the last ring is for a simulated one and can be brief.
        last_dwell_s = QUICK_S / 3 if cheapest in self.signals else QUICK_S
        return [
            _Ring(cheapest, MEDIUM_S, 0, near_hz),
            *(_Ring(signal, QUICK_S, centre_hz, near_hz) for signal in others[:1]),
            *(_Ring(signal, QUICK_S, 0, centre_hz) for signal in others[1:]),
            _Ring(cheapest, DEEP_S, 0, centre_hz),
            *(_Ring(signal, MEDIUM_S, 0, centre_hz) for signal in others[:1]),
            *(_Ring(signal, last_dwell_s, near_hz, far_hz) for signal in others[:1]),
        ]

    def first_satellites(self, extent: Extent) -> list[Detection]:
        """Search outwards in Doppler until something is found that is surely a satellite."""
        found, effort = list[Detection](), replace(self.effort, may_be_mirrored=True)
        sky_hz = self._reach_hz(SURROUNDINGS.calibrated_crystal_error)
        for signal, dwell_s, edge_hz, outer_hz in self.rings(extent):
            sparing = replace(effort, dwell_s=dwell_s, proposal_rate=SPARING_PROPOSAL_RATE)
            while edge_hz < outer_hz:
                next_hz = min(edge_hz + 2 * sky_hz if edge_hz else sky_hz, outer_hz)  # one sky's span more
                self.progress(f"Searching {signal.name} out to {next_hz / 1e3:.0f} kHz", None)
                middle_hz, reach_hz = (next_hz + edge_hz) / 2, (next_hz - edge_hz) / 2
                bands = [(middle_hz, reach_hz), (-middle_hz, reach_hz)] if edge_hz else [(0.0, next_hz)]
                priors = [Prior(c, self.start_s, *band) for band in bands for c in channels_of([signal])]
                found = without_cross_correlations(found + search(self.baseband, priors, sparing))
                if any(map(_is_above_any_cross_correlation, found)):
                    return found
                if extent in ("thorough", "deep") and (found := self._standing_alone(found)):
                    return found
                edge_hz = next_hz
        if (found := self._standing_alone(found)) or extent in ("near", "wide"):
            return found
        lenient = replace(effort, false_alarm_rate=_HINTED_FALSE_ALARM_RATE)
        last = lenient if extent == "thorough" else replace(effort, dwell_s=2 * DEEP_S)
        return without_cross_correlations(search(self.baseband, self._hinted_priors(), last))

    def _standing_alone(self, faint: Sequence[Detection]) -> list[Detection]:
        """Without the marks of strong satellites that cannot be found, as with a wrong `--if`."""
        return [found for found in faint if found.certain_cn0_hz > leak_hz(self.baseband, found)]

    def _hinted_priors(self) -> list[Prior]:
        """For the last try: what the hints put in view, if the crystal is a good one."""
        hopeful = replace(self.knowledge, crystal=Gaussian(0.0, SURROUNDINGS.new_tcxo_error / REACH_SIGMAS))
        return [p for p in hopeful.priors(leading_channels(self.signals), self.start_s) if p.has_orbit]

    def complete(self, coarse: Sequence[Detection]) -> ColdStart:
        """From the first few satellites: the front end's faults, and then the rest of the sky."""
        if is_folded := self.baseband.is_folded:
            coarse = [with_sign(self.baseband, found, ANY_TUNER, self.effort) for found in coarse]
            coarse = [found for found in coarse if found.has_sign] or coarse
        trusted = [found for found in coarse if found.has_sign]
        tuner, is_mirrored = calibrate(
            self.baseband, trusted, replace(self.effort, may_be_mirrored=not is_folded)
        )
        if is_mirrored:
            history, filters = self.baseband.history, self.baseband.filters_interference
            self.baseband = Baseband(history, self.start_s, mirrored=True, filters_interference=filters)
            coarse = [replace(detection, doppler_hz=-detection.doppler_hz) for detection in coarse]
        if is_beyond_rounding(tuner):  # the coarse search's codes ran at a wrong rate, which moved the peaks
            again = [detection.prior(self.start_s, 0.0, tuner.mean) for detection in coarse]
            coarse = search(self.baseband, again, self.effort) or coarse
        self.knowledge = replace(self.knowledge.at(self.start_s), tuner=tuner)
        known, channels = self._follow_hints(coarse)
        self.knowledge = replace(self.knowledge, place=None)
        found = self._search_blindly(known, channels)
        found += other_signals(
            self.baseband, found, channels_of(self.signals), self.start_s, tuner.mean, self.effort
        )
        found.sort(key=lambda detection: -detection.cn0_dbhz)
        wanted = [detection for detection in found if detection.signal in self.signals]
        return ColdStart(self.baseband, self._given(found), wanted, self.start_s, found)

    def _given(self, known: Sequence[Detection]) -> Knowledge:
        signed = [detection for detection in known if detection.has_sign]
        return self.knowledge.with_dopplers({d.channel: d.doppler_hz for d in signed or known}, bool(signed))

    def _follow_hints(self, coarse: Sequence[Detection]) -> tuple[list[Detection], list[Channel]]:
        """The detections after looking where the hints say, and the channels left for a blind search."""
        priors = self._given(coarse).priors(channels_of(self.signals), self.start_s)
        in_view, blind = {p.channel: p for p in priors if p.has_orbit}, leading_channels(self.signals)
        is_snapshot = self.duration_s < 2 * MEDIUM_S  # too short to track C/A, whose bits last 20 ms
        rate = _SNAPSHOT_FALSE_ALARM_RATE if is_snapshot else self.effort.false_alarm_rate
        effort = replace(self.effort, false_alarm_rate=rate)
        found = search_among(self.baseband, in_view.values(), effort, coarse, self.knowledge.tuner)
        if not (found or any(map(_is_above_any_cross_correlation, coarse))):  # those took a longer dwell
            found = [detection for detection in coarse if detection.channel in in_view]
        if not found:
            return list(coarse), blind
        found += [d for d in coarse if d.channel not in in_view and d.has_sign]
        # Orbits that put enough of a signal's satellites in view for a fix are taken to be complete.
        counts = Counter(channel.signal for channel in in_view)
        return found, [channel for channel in blind if counts[channel.signal] < FEW_SATELLITES - 1]

    def _search_blindly(self, known: list[Detection], channels: Sequence[Channel]) -> list[Detection]:
        """Those that are known, and the channels that are found. Each find narrows the priors of the rest."""

        def look(signal: Signal, among: Sequence[Channel], dwell_s: float) -> None:
            self.progress(f"Searching {signal.name} with {dwell_s * 1e3:.0f} ms", None)
            have = {detection.channel for detection in known}
            missing = [channel for channel in among if channel.signal is signal and channel not in have]
            priors = self._given(known).priors(missing, self.start_s)
            effort = replace(self.effort, dwell_s=dwell_s)
            known.extend(search_among(self.baseband, priors, effort, known, self.knowledge.tuner))

        cheapest, signals = self.cheapest, dict.fromkeys(channel.signal for channel in channels)
        if cheapest not in self.signals and known[0].signal is cheapest and len(known) < FEW_SATELLITES:
            look(cheapest, channels_of([cheapest]), QUICK_S)  # more Dopplers shorten every dearer search
        for signal in signals:
            look(signal, channels, MEDIUM_S)
        for signal in signals if self.duration_s > self.start_s + 2 * MEDIUM_S else ():
            count = len({d.satellite for d in known if d.signal in self.signals})
            if count < ENOUGH_SATELLITES:
                look(signal, channels, DEEP_S if count <= FEW_SATELLITES else DEEP_S / 2)
        sure = without_cross_correlations(known) or known  # what explains an early one may have come later
        doubtful = [d.prior(self.start_s, 0.0, self.knowledge.tuner.mean) for d in known if d not in sure]
        return sure + search_among(self.baseband, doubtful, self.effort, sure, self.knowledge.tuner)


def _is_above_any_cross_correlation(found: Detection) -> bool:
    """A weaker peak may come from a strong satellite at a Doppler that has not been searched yet."""
    return 10 ** (found.cn0_dbhz / 10) > ceiling_hz(
        found.signal, [replace(found, cn0_dbhz=SURROUNDINGS.strongest_dbhz)]
    )
