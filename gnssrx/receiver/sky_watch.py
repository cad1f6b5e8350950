"""Watches for a second sky: a repeater's, a signal generator's or a spoofer's copy of the satellites."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from statistics import median

import numpy as np

from gnssrx.acquisition.cross_correlation import ceiling_hz
from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.dwell import LEAST_LOOK_S, SPARING_PROPOSAL_RATE
from gnssrx.acquisition.search import Effort, search
from gnssrx.acquisition.second_peak import PeakPair, pair_of, without_filters
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.errors import Notice
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.positioning.epoch import SATELLITES_FOR_A_FIX
from gnssrx.positioning.skies import SecondSky
from gnssrx.receiver.monitor import Monitor
from gnssrx.receiver.run import Run
from gnssrx.receiver.search.cold_start import ColdStart
from gnssrx.runtime.stage import Every
from gnssrx.signals import Channel
from gnssrx.signals.prior import PEAK_REACH_CHIPS
from gnssrx.tracking.bank import STEP_S, ChannelBank
from gnssrx.tracking.channel import TrackingChannel
from gnssrx.tracking.record import Ending, Track

_CHECK_EVERY_S = 1.0  # before each running fix
_PROBE_EVERY_S = 10.0  # while the tracks run on undisturbed; it trades CPU against the delay of the warning
_JUMP_DB = 3.0  # of a C/N0 within a second: an equal copy adds this much on average
_PROBED = slice(0, 5, 2)  # by strength. Not the three highest, whose ranges two places share most nearly.
_LOOK_S = 0.1  # holds a few edges of C/A's bits
_WEAKER_DB = 6.0  # a copy this much weaker gets the dwell's whole margin
_FAINTEST_DBHZ = 35.0  # a longer dwell than for this finds peaks that a look cannot confirm
_REPEATER_M = 10e-6 * SPEED_OF_LIGHT_M_S  # the longest delay of a repeater: 2 km of cable
_FARTHEST_ECHO_M = 2 * SURROUNDINGS.latest_echo_m  # with a margin
_EVEN_DB = 1.5  # the sigma of two peaks' ratio among satellites: twice that of a look at 35 dB-Hz
_CLEARLY_STRONGER = 1.5  # in power: over three times the error of the median of a few satellites
_MOST_RESTARTS = 3  # a loop that slides back to the stronger peak would go on for ever
_CEILING_SHARE = 0.25  # cross-correlation at a given delay, over the worst of all delays


class SkyWatch:
    """A stage that probes one strong satellite of each system, and looks at all if one has two peaks."""

    def __init__(self, first: ColdStart, bank: ChannelBank, run: Run, monitor: Monitor) -> None:
        self.skies: list[SecondSky] = []
        self._first, self._bank, self._run, self._monitor = first, bank, run, monitor
        self._told, self._has_hit, self._stirred_s = "", False, -math.inf
        self._checking, self._probing = Every(_CHECK_EVERY_S), Every(_PROBE_EVERY_S)
        self._levels_dbhz: dict[TrackingChannel, float] = {}
        self._turn, self._restarts = 0, Counter[Channel]()
        self._apart_hz = 0.0  # about how far the two skies' Dopplers differ
        self._is_earlier: dict[object, bool] = {}  # by origin, for each track that has been looked at

    def advance(self, until_s: float, is_last: bool) -> None:
        if not (self._checking.is_due(until_s) or is_last or not self._turn):
            return
        at_s, channels = max(until_s - STEP_S, self._first.start_s), self._bank.channels
        sky = self.skies[-1] if self.skies and at_s < self.skies[-1].stop_s else None
        # A copy that takes the loops over starts new tracks, or makes them stronger.
        before, self._levels_dbhz = self._levels_dbhz, {c: c.as_detection().cn0_dbhz for c in channels}
        changes = sum(dbhz - before.get(c, 0.0) > _JUMP_DB for c, dbhz in self._levels_dbhz.items())
        is_stirred = 3 * changes > max(len(channels), 2 * SATELLITES_FOR_A_FIX) or not self._turn
        if is_stirred and self._turn:
            self._stirred_s = at_s
        # Overlapping peaks are hard to see, so a probe that hit is repeated while the loops settle.
        is_stirred |= self._has_hit and at_s < self._stirred_s + _PROBE_EVERY_S / 2
        is_stirred |= is_last and at_s > self._first.start_s + (0 if sky else _CHECK_EVERY_S)
        is_due = self._probing.is_due(until_s) or is_stirred
        with self._run.stopwatch.stage("acquisition"):
            if sky:
                is_due |= any(channel.track.origin not in self._is_earlier for channel in channels)
            if is_due and (sky or self._probe(at_s, is_stirred)) and (pairs := self._second_sky(at_s)):
                sky = self._note(pairs, at_s, sky.start_s if sky else self._onset_s(at_s))
        if sky:
            earlier = [
                (_name(t.channel), t.start_s - STEP_S, t.stop_s + STEP_S if t.ending else sky.stop_s)
                for t in self._bank.tracks
                if self._is_earlier.get(t.origin) and len(t.record)
            ]
            self.skies[:] = [s for s in self.skies if s.start_s < sky.start_s]
            self.skies.append(replace(sky, earlier=earlier))

    def tell(self, notices: Sequence[Notice]) -> None:
        """Show the warning of a running solution. Its figures waver, so only other words are news."""
        notice = next((one for one in notices if one.code == "spoofing"), None)
        told, self._told = self._told, re.sub(r"[-\d]", "", notice.message if notice else "")
        if notice is None:
            self._monitor.withdraw("spoofing")
        elif told != self._told:
            self._monitor.stand(notice)

    @property
    def _earliest_s(self) -> float:
        return self._bank.baseband.earliest / self._bank.baseband.rate_hz

    def _tracks_at(self, at_s: float) -> list[Track]:
        return [t for t in self._bank.tracks if len(t.record) and t.start_s - STEP_S / 2 < at_s < t.stop_s]

    def _signals_at(self, at_s: float) -> list[Detection]:
        """Strongest first. A capture that is too short for tracks has its first detections."""
        found = [*self._first.detections] if at_s == self._first.start_s else []
        found += [track.detection_at(at_s) for track in self._tracks_at(at_s)]
        return sorted({one.channel: one for one in found}.values(), key=lambda one: -one.cn0_dbhz)

    def _probe(self, at_s: float, is_thorough: bool) -> bool:
        """One satellite of each system on its shortest code, or all that take turns."""
        signals, probes = self._signals_at(at_s), {}
        for system in dict.fromkeys(one.satellite.system for one in signals):
            own = [one for one in signals if one.satellite.system == system]
            own = sorted(own, key=lambda one: one.signal.code_period_s)[_PROBED]
            for one in own if is_thorough else [own[self._turn % len(own)]]:
                # A generator's crystal may be far off. A longer code costs more, so it reaches far only once.
                cost = max(one.signal.code_period_s * (1000 if self._turn or one is not own[0] else 250), 1)
                probes[one] = SURROUNDINGS.tcxo_error * one.channel.carrier_hz / cost
        self._turn += 1
        pairs = self._pairs(probes, signals, at_s, LEAST_LOOK_S)
        self._apart_hz = max((abs(pair.apart_hz) for pair in pairs), default=0.0)
        self._has_hit = bool(pairs)
        return self._has_hit

    def _pairs(
        self, reaches: dict[Detection, float], signals: Sequence[Detection], at_s: float, look_s: float
    ) -> list[PeakPair]:
        """Of some of the signals, each with the reach of its Doppler."""
        baseband, tuner_hz, threads = self._bank.baseband, self._bank.tuner_at(at_s).mean, self._run.threads
        copies = {
            replace(d, cn0_dbhz=max(d.cn0_dbhz - _WEAKER_DB, _FAINTEST_DBHZ)): hz for d, hz in reaches.items()
        }
        priors = [replace(d.prior(at_s, hz, tuner_hz), besides_s=d.code_start_s) for d, hz in copies.items()]
        found = search(baseband, priors, Effort(threads, proposal_rate=SPARING_PROPOSAL_RATE))

        def pair(seen: Detection) -> PeakPair | None:
            ceiling = ceiling_hz(seen.signal, signals)
            far = next((d for d in found if d.channel == seen.channel and d.certain_cn0_hz > ceiling), None)
            two = pair_of(baseband, seen, far, tuner_hz, look_s, _CEILING_SHARE * ceiling)
            # Cleaning the samples of a jammer changes the pulse.
            is_near = two and abs(two.later_m) < seen.signal.chip_m
            return None if is_near and baseband.interference_before(at_s + look_s, look_s)[1] else two

        return list(filter(None, threads.map(pair, reaches)))

    def _look(self, signals: Sequence[Detection], at_s: float) -> list[PeakPair]:
        reaches = dict.fromkeys(signals, self._apart_hz + 2 * SURROUNDINGS.echo_doppler_hz)
        return without_filters(self._pairs(reaches, signals, at_s, _LOOK_S))

    def _second_sky(self, at_s: float) -> list[PeakPair]:
        """Every signal's two peaks, if they are more than walls can explain."""
        if not (pairs := self._look(signals := self._signals_at(at_s), at_s)):
            return []
        # A wall gives at most half of the sky an echo, which is late and weak. Any other peak counts twice.
        weaker_lates_m = {p.seen.satellite: p.later_m * np.sign(p.cn0s_hz[0] - p.cn0s_hz[1]) for p in pairs}
        votes = Counter[str]()
        for satellite, late_m in weaker_lates_m.items():
            votes[satellite.system] += 1 if 0 < late_m < _FARTHEST_ECHO_M else 2
        counts = Counter(satellite.system for satellite in {one.satellite for one in signals})
        is_most = any(2 * votes[system] > max(counts[system], SATELLITES_FOR_A_FIX) for system in votes)
        # Among buildings a few satellites have strong echoes, so near peaks of uneven levels need two more.
        is_even = np.std([np.ptp(10 * np.log10(p.cn0s_hz)) for p in pairs]) < _EVEN_DB
        are_echoes = not is_even and median(map(abs, weaker_lates_m.values())) < _FARTHEST_ECHO_M
        needed = np.clip(counts.total(), SATELLITES_FOR_A_FIX, SATELLITES_FOR_A_FIX + 2 * are_echoes)
        return pairs if is_most and len(weaker_lates_m) >= needed else []

    def _onset_s(self, at_s: float) -> float:
        """An earlier time when one signal at most had two peaks; or else well before the oldest samples."""
        stride_s = _CHECK_EVERY_S
        while (at_s := at_s - stride_s) > self._earliest_s:
            signals = self._signals_at(at_s)
            if len(signals) >= SATELLITES_FOR_A_FIX > 2 * len(self._look(signals, at_s)):
                return at_s
            stride_s *= 2
        return max(self._earliest_s - SURROUNDINGS.obstacle_s, 0.0)

    def _note(self, pairs: Sequence[PeakPair], at_s: float, start_s: float) -> SecondSky:
        """Under a repeater, find the tracks that lie on the earlier peak, and move the others there."""
        is_repeated = 2 * sum(p.is_alike and abs(p.later_m) < _REPEATER_M for p in pairs) > len(pairs)
        by_channel = {pair.seen.channel: pair for pair in pairs}
        is_stronger = median(np.divide(*p.cn0s_hz[p.lates_m.argsort()]) for p in pairs) > _CLEARLY_STRONGER
        for track in self._tracks_at(at_s):
            is_earlier, chip_m = is_stronger, track.signal.chip_m  # a peak alone is the stronger sky's
            if (pair := by_channel.get(track.channel)) and abs(pair.later_m) < _REPEATER_M:
                # A loop slides from a weaker peak to a stronger one that overlaps it.
                can_hold = is_stronger or abs(pair.later_m) > PEAK_REACH_CHIPS * chip_m
                is_earlier = can_hold and abs(pair.lates_m.min()) < chip_m / 4
                if is_repeated and can_hold and not is_earlier:
                    self._restart(track, pair)
            self._is_earlier[track.origin] = is_earlier
        peaks = {}
        for channel, p in by_channel.items():
            rate_m_s = 0.0 if is_repeated else -p.apart_hz * channel.wavelength_m
            peaks[_name(channel)] = np.round([p.later_m, rate_m_s, np.divide(*p.cn0s_hz) ** -0.5], 2).tolist()
        # The true sky may only be hidden for a while, so the doubt outlasts the second peaks.
        return SecondSky(start_s, at_s + SURROUNDINGS.obstacle_s, at_s, peaks, is_repeated, ())

    def _restart(self, track: Track, pair: PeakPair) -> None:
        """Track the earlier peak in that track's place, from its start or else the oldest samples."""
        bank, early = self._bank, pair.lates_m.argmin()
        row = track.row_at(self._earliest_s and self._earliest_s + STEP_S)
        start = track.part(row, row + 1).detection_at(math.inf)
        start_s = start.code_start_s + pair.lates_m[early] / SPEED_OF_LIGHT_M_S
        found = replace(start, code_start_s=start_s, cn0_dbhz=10 * math.log10(pair.cn0s_hz[early]))
        self._restarts[track.channel] += 1
        for old in [channel for channel in bank.channels if channel.track is track]:
            if self._restarts[track.channel] <= _MOST_RESTARTS and not bank.start([found]):
                old.end(Ending.DROPPED, start_s)
                bank.channels[-1].keep_to_peak()


def _name(channel: Channel) -> str:
    return f"{channel.satellite} {channel.signal.name}"
