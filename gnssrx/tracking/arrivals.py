"""What a detection or a track says of one signal at one instant, and how that changed across a break."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

from gnssrx.acquisition.detection import Detection
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.estimation.modular import Modular
from gnssrx.signals import Channel
from gnssrx.tracking.record import Track

_SURE_CN0_DBHZ = 38.0  # noise alone makes no peak this strong in a search of a few milliseconds
_SLOWEST_RETURN_S = 1.5  # after the quickest; a satellite that stays away for longer would blur the others


@dataclass(frozen=True, slots=True)
class Arrival:
    """The part of a signal that arrived at `capture_s` left when its satellite's clock read `sent`."""

    channel: Channel
    capture_s: float
    sent: Modular  # modulo the longest period that is known: of the code, the secondary code or the message
    doppler_hz: float  # as seen in the capture
    tuner_hz: float = 0.0  # the part of the Doppler that the code does not share
    may_be_false: bool = False

    @classmethod
    def of_detection(cls, found: Detection, tuner_hz: float = 0.0, sigma_m: float | None = None) -> Self:
        sigma_s = (sigma_m or found.delay_sigma_m) / SPEED_OF_LIGHT_M_S
        sent = Modular(0, round(1000 * found.signal.code_period_s), sigma_s)
        is_weak = found.cn0_dbhz < _SURE_CN0_DBHZ
        return cls(found.channel, found.code_start_s, sent, found.doppler_hz, tuner_hz, is_weak)

    @classmethod
    def of_track(cls, track: Track, capture_s: float, symbol_0: Modular, tuner_hz: float) -> Self:
        """The replica's symbol at that time, or at the track's nearer end. `symbol_0` is when that left."""
        index = min(track.row_at(min(capture_s, track.stop_s)), len(track.record) - 1)
        (row,) = track.record[index : index + 1]
        sent = symbol_0 + (track.first_symbol + index + 0.5) * track.signal.symbol_s
        return cls(track.channel, float(track.times_s(row)), sent, float(row["replica_doppler_hz"]), tuner_hz)

    @property
    def code_doppler(self) -> float:
        """The share by which the code runs fast."""
        return (self.doppler_hz - self.tuner_hz) / self.channel.carrier_hz

    def sent_at(self, capture_s: float) -> Modular:
        """`sent` for another instant, if the Doppler stays as it is."""
        return self.sent + (capture_s - self.capture_s) * (1 + self.code_doppler)


def symbol_0_by_codes(track: Track) -> Modular:
    """When symbol 0 left, as far as the codes tell. Every code starts with its system's week."""
    signal = track.signal
    if not track.synchronised:
        return Modular(0, round(1000 * signal.code_period_s))
    period_s = signal.symbol_s * signal.secondary_symbols(track.satellite)
    return Modular(1000 * signal.time_lag_s, round(1000 * period_s))


@dataclass(frozen=True, slots=True)
class Crossing:
    """One satellite's last arrival before a break, and its first after the break."""

    old: Arrival
    new: Arrival

    @property
    def outage_s(self) -> float:
        return self.new.capture_s - self.old.capture_s

    @property
    def modulus_ms(self) -> int:
        return math.gcd(self.old.sent.modulus_ms, self.new.sent.modulus_ms)

    @property
    def doppler_step_hz(self) -> float:
        return self.new.doppler_hz - self.old.doppler_hz

    def code_step_s(self, meeting_s: float | None = None, near_s: float = 0.0) -> float:
        """How far the code jumped ahead. Of the values that the modulus allows, the nearest to `near_s`.

        Both sides are extrapolated to `meeting_s`. The default, half-way, cancels a steady acceleration.
        """
        meeting_s = meeting_s or self.old.capture_s + self.outage_s / 2
        return near_s + (self.new.sent_at(meeting_s) - (self.old.sent_at(meeting_s) + near_s))


def pair_up(before: Iterable[Arrival], after: Sequence[Arrival]) -> list[Crossing]:
    """One crossing for each satellite that was soon back: its shortest with the longest modulus."""
    every = [Crossing(a, b) for a in before for b in after if a.channel.satellite == b.channel.satellite]
    longest_s = min((one.outage_s for one in every), default=0.0) + _SLOWEST_RETURN_S
    ranked = sorted(every, key=lambda one: (one.modulus_ms, -one.outage_s))
    return list({one.old.channel.satellite: one for one in ranked if one.outage_s < longest_s}.values())


def last_of_each_channel(tracks: Iterable[Track]) -> list[Track]:
    return list({track.channel: track for track in tracks}.values())
