"""Searches for signals that were seen at another time: after a loss of lock, or before they were found."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from gnssrx.acquisition.calibration import calibrate
from gnssrx.acquisition.cancellation import search_among
from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.dwell import QUICK_S, dwell_for
from gnssrx.acquisition.search import Effort
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.signals.prior import Prior
from gnssrx.tracking import breaks
from gnssrx.tracking.bank import STEP_S, ChannelBank

_ORBIT_TURN_PER_S = 2e-3  # in low orbit, a Doppler changes by up to this share of its range each second
_FIRST_STRIDE_S = 4.0  # of following a signal back: about half of what a stream remembers


@dataclass(frozen=True, slots=True)
class Reacquisition:
    """Searches beside a bank of channels, which knows the breaks, the tuner and the strong signals."""

    bank: ChannelBank
    effort: Effort
    untracked: Sequence[Detection]  # strong signals that are not wanted, but leak into others
    max_doppler_hz: float | None

    def prior(self, seen: Detection, capture_s: float, any_delay: bool = False) -> Prior:
        """Where the signal is at that time. The prior widens with the time from when it was seen."""
        span_s, wavelength_m = abs(capture_s - seen.code_start_s), seen.channel.wavelength_m
        orbit_m_s2 = _ORBIT_TURN_PER_S * (self.max_doppler_hz or 0.0) * wavelength_m
        # Twice a car's usual acceleration covers hard braking, and the crystal's drift as well.
        gained_m_s = min(2 * SURROUNDINGS.acceleration_m_s2 * span_s, SURROUNDINGS.fastest_m_s)
        reach_hz = SURROUNDINGS.echo_doppler_hz + (gained_m_s + orbit_m_s2 * span_s) / wavelength_m
        prior = seen.prior(capture_s, reach_hz, self.bank.tuner_at(capture_s).mean)
        if any_delay or self.has_break_since(seen.code_start_s):
            step_hz = self._stepped_hz(capture_s) - self._stepped_hz(seen.code_start_s)
            return replace(prior, doppler_hz=prior.doppler_hz + step_hz)
        # A vehicle's accelerations soon cancel, so only the steady ones count twice over in the delay.
        drift_m_s = (
            SURROUNDINGS.echo_doppler_hz * wavelength_m
            + (SURROUNDINGS.crystal_drift_m_s2 + orbit_m_s2) * span_s / 2
        )
        reach_m = 2 * SURROUNDINGS.echo_delay_m + drift_m_s * span_s
        return replace(prior, code_start_s=seen.code_start_s, reach_m=reach_m)

    def has_break_since(self, time_s: float) -> bool:
        return any(known.capture_s > time_s - breaks.SETTLE_S for known in self.bank.breaks)

    def _stepped_hz(self, time_s: float) -> float:
        return sum(known.step_hz for known in self.bank.breaks if known.capture_s < time_s)

    def find(
        self, priors: Iterable[Prior], effort: Effort | None = None, new: Sequence[Detection] = ()
    ) -> list[Detection]:
        """Search priors of one time, among the signals that were there then."""
        if not (priors := list(priors)):
            return []
        known = [*self.untracked, *self.bank.strengths_at(priors[0].capture_s), *new]
        tuner = self.bank.tuner_at(priors[0].capture_s)
        found = search_among(self.bank.baseband, priors, effort or self.effort, known, tuner)
        return [detection for detection in found if detection.has_sign]

    def follow_back(
        self, found: Detection, found_s: float, absent_s: float | None = None, any_delay: bool = True
    ) -> Detection:
        """Step back in time for as long as the signal is there, then bisect for where it came in.

        Unless it is known to have been absent, the steps go on through a fade or past an obstacle.
        """
        baseband, onset_s, stride_s = self.bank.baseband, STEP_S / 2, _FIRST_STRIDE_S
        ends_s = (track.ended_s for track in self.bank.tracks if track.channel == found.channel)
        limit_s = max([baseband.earliest / baseband.rate_hz, *(s + onset_s for s in ends_s if s)])

        def is_at(try_s: float) -> bool:
            nonlocal found, found_s
            if seen := self.find([self.prior(found, try_s, any_delay)]):
                found, found_s = seen[0], try_s
            return bool(seen)

        try_s, is_new = found_s, absent_s is None
        while is_new and try_s > max(limit_s, found_s - SURROUNDINGS.obstacle_s):
            if is_at(try_s := max(try_s - stride_s, limit_s)):
                absent_s, stride_s = None, min(2 * stride_s, SURROUNDINGS.obstacle_s / 2)
            else:
                absent_s, stride_s = try_s if absent_s is None else absent_s, _FIRST_STRIDE_S
        while absent_s is not None and found_s > max(absent_s + onset_s, limit_s):
            if not is_at(try_s := max((absent_s + found_s) / 2, limit_s)):
                absent_s = try_s
        return found

    def search_everywhere(self, lost: Sequence[Detection], capture_s: float, may_have_stepped: bool) -> None:
        """Search all delays for lost signals, strongest first. The bank learns of breaks from them."""
        priors = [self.prior(last, capture_s, any_delay=True) for last in lost]
        returned, first = self.find(priors), priors[0]
        if may_have_stepped and not returned:
            wide = replace(
                first, reach_hz=SURROUNDINGS.largest_retuning_hz * math.sqrt(QUICK_S / dwell_for(first))
            )
            if returned := self.find([wide], replace(self.effort, dwell_s=dwell_for(first))):
                step_hz = returned[0].doppler_hz - first.doppler_hz
                returned += self.find(replace(p, doppler_hz=p.doppler_hz + step_hz) for p in priors[1:])
        noted = self.bank.note_returns(returned)
        if noted and abs(noted.step_hz) > SURROUNDINGS.largest_jolt_hz:
            tuner, _ = calibrate(self.bank.baseband, returned, Effort(self.effort.threads), first.tuner_hz)
            self.bank.retune(noted.capture_s, tuner)
