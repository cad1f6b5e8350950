"""Where to search and how deeply, so that a good capture is quick and a poor one still works."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

from gnssrx.acquisition.cross_correlation import ceiling_hz, without_cross_correlations
from gnssrx.acquisition.detection import Detection, Target
from gnssrx.acquisition.detector import Detector, threshold
from gnssrx.capture.bands import signals_in
from gnssrx.signals import SIGNALS, Satellite, Signal

QUICK_S, MEDIUM_S, DEEP_S = 0.008, 0.024, 0.128  # dwells that reach about 35, 33 and 28 dB-Hz on E1
_GOOD_ERROR, _TCXO_ERROR, _CRYSTAL_ERROR = 0.3e-6, 7e-6, 105e-6  # of an oscillator's frequency
_GLANCE_S = 0.003
_BAND_HZ = 11e3
_ORBIT_HZ = 5e3
_COARSE_PROPOSAL_RATE = 0.02  # the coarse search has many cells, and needs only the strongest satellite
_ENOUGH_FOR_THE_CLOCK = 5
_ABOVE_CROSS_CORRELATION_DBHZ = 36.0  # a weaker C/A peak may be a strong satellite's cross-correlation
# A deeper search follows while fewer satellites are known: six let a fix reject one, eight make it good.
_SECOND_DWELLS_S = {6: DEEP_S, 8: DEEP_S / 2}
_SHORT_CODE_CHIPS = 1023
_MEDIUM_REACH_HZ = 10 ** (31 / 10)  # the least C/N0 that the medium dwell may find
_CELL_LOSS_DB = 1.5  # on average, for a peak that lies between the cells

Progress = Callable[[str], None]


class Effort(Enum):
    NEAR = auto()  # quick, for a compensated crystal
    WIDE = auto()  # quick, for any crystal
    THOROUGH = auto()


def _by_cost(signals: Sequence[Signal]) -> list[Signal]:
    """Last come those that another signal of the same satellites leads to."""
    return sorted(signals, key=lambda s: (bool(s.sidebands or s.sent_in_place_of), s.code_chips))


def _cheapest(detector: Detector) -> Signal:
    """Any satellite shows where the oscillator is, so the coarse search uses this one, wanted or not."""
    return _by_cost(signals_in(detector.baseband.history.source.info.band, SIGNALS.values()))[0]


@dataclass(frozen=True, slots=True)
class Sweep:
    """One step of the coarse search: every satellite of a signal, over a span of |Doppler|."""

    signal: Signal
    dwell_s: float
    inner_hz: float
    outer_hz: float

    @property
    def reach_dbhz(self) -> float:
        """About the weakest signal that it finds."""
        signal = self.signal
        terms = max(round(self.dwell_s / signal.code_period_s), 2) * (1 + signal.has_pilot)
        cells = 3 * signal.code_chips * max(3 * (self.outer_hz - self.inner_hz) * signal.code_period_s, 1)
        snr = threshold(terms, cells, _COARSE_PROPOSAL_RATE) - terms
        return 10 * math.log10(snr / self.dwell_s) + _CELL_LOSS_DB


def coarse_plan(detector: Detector, signals: Sequence[Signal], effort: Effort) -> list[Sweep]:
    """The cheap and likely first. The thorough plan holds only what the wide one lacks."""
    cheapest = _cheapest(detector)
    others = [signal for signal in _by_cost(signals) if signal is not cheapest and not signal.sidebands]
    orbit_hz, limit_hz = detector.max_doppler_hz or _ORBIT_HZ, detector.baseband.rate_hz / 8
    centre_hz, near_hz, far_hz = (
        min(error * cheapest.carrier_hz + orbit_hz, limit_hz)
        for error in (_GOOD_ERROR, _TCXO_ERROR, _CRYSTAL_ERROR)
    )
    if effort is not Effort.THOROUGH:
        return [
            Sweep(cheapest, QUICK_S, 0, near_hz),
            *(Sweep(signal, QUICK_S, 0, centre_hz) for signal in others[:1]),
            *([Sweep(cheapest, QUICK_S, near_hz, far_hz)] if effort is Effort.WIDE else []),
        ]
    return [
        Sweep(cheapest, MEDIUM_S, 0, near_hz),
        *(Sweep(signal, QUICK_S, centre_hz, near_hz) for signal in others[:1]),
        *(Sweep(signal, QUICK_S, 0, centre_hz) for signal in others[1:]),
        Sweep(cheapest, DEEP_S, 0, centre_hz),
        *(Sweep(signal, MEDIUM_S, 0, centre_hz) for signal in others[:1]),
        # Every real sky holds the cheapest signal, so this is for a simulated one, unless the user says no.
        *(Sweep(s, _GLANCE_S if cheapest in signals else QUICK_S, near_hz, far_hz) for s in others[:1]),
    ]


def coarse_search(
    detector: Detector, signals: Sequence[Signal], start_s: float, effort: Effort, progress: Progress
) -> list[Detection]:
    """Search outwards in Doppler until something is found that is surely a satellite."""
    detector = replace(detector, proposal_rate=_COARSE_PROPOSAL_RATE)
    found: list[Detection] = []
    for sweep in coarse_plan(detector, signals, effort):
        signal, edge_hz = sweep.signal, sweep.inner_hz
        while edge_hz < sweep.outer_hz:
            next_hz = min(edge_hz + (_BAND_HZ if edge_hz else _BAND_HZ / 2), sweep.outer_hz)
            bands = [(edge_hz, next_hz), (-next_hz, -edge_hz)] if edge_hz else [(-next_hz, next_hz)]
            progress(f"Searching {signal.name} out to {next_hz / 1e3:.0f} kHz")
            targets = [Target(satellite, signal, *band) for band in bands for satellite in signal.satellites]
            found = without_cross_correlations(found + detector.find(targets, start_s, sweep.dwell_s))
            # A weak peak may be the cross-correlation of a strong satellite in a band not yet searched.
            if any(
                effort is Effort.THOROUGH
                or d.signal.code_chips > _SHORT_CODE_CHIPS
                or d.cn0_dbhz > _ABOVE_CROSS_CORRELATION_DBHZ
                for d in found
            ):
                return found
            edge_hz = next_hz
    return found


def describe_depth(sweeps: Iterable[Sweep], duration_s: float) -> str:
    """One sentence on how weak a satellite those would have found in that much capture, and how far out."""
    done = [
        replace(s, dwell_s=min(s.dwell_s, duration_s)) for s in sweeps if s.signal.code_period_s <= duration_s
    ]
    if not done:
        return ""
    deepest = min(done, key=lambda sweep: sweep.reach_dbhz)
    widest = max(done, key=lambda sweep: (sweep.outer_hz, -sweep.reach_dbhz))
    reaches = " and ".join(
        f"{sweep.reach_dbhz:.0f} dB-Hz on {sweep.signal.name} within {sweep.outer_hz / 1e3:.0f} kHz"
        for sweep in dict.fromkeys((deepest, widest))
    )
    return f"The search reached about {reaches}; an open sky gives 40 to 50."


def missing_targets(
    detector: Detector,
    signal: Signal,
    satellites: Sequence[Satellite],
    known: Sequence[Detection],
    margin_hz: float = 0.0,
) -> list[Target]:
    """Those not yet found, each over the Dopplers that the ones already found leave possible."""
    seen = [(d.doppler_on(signal.carrier_hz), detector.orbit_hz(d.signal, d.satellite)) for d in known]
    lowest_hz, highest_hz = sorted(
        (max(hz - reach for hz, reach in seen), min(hz + reach for hz, reach in seen))
    )
    found = {d.satellite for d in known if d.signal is signal}
    return [
        Target(satellite, signal, lowest_hz - reach, highest_hz + reach)
        for satellite in satellites
        if satellite not in found and (reach := detector.orbit_hz(signal, satellite) + margin_hz)
    ]


def searched_blind(signals: Sequence[Signal]) -> dict[Signal, list[Satellite]]:
    """Each satellite on the cheapest signal that it is sure to send: its others are found as companions."""
    blind: dict[Signal, list[Satellite]] = {}
    covered: set[Satellite] = set()
    for signal in _by_cost(signals):
        blind[signal] = [satellite for satellite in signal.satellites if satellite not in covered]
        covered |= set(signal.satellites) - set(signal.optional_for)
    return blind


def dwell_for(cn0_dbhz: float) -> float:
    """Long enough to find again a signal of about that strength."""
    return min(max(80 / 10 ** (cn0_dbhz / 10), QUICK_S), 2 * DEEP_S)


def search_sky(
    detector: Detector,
    signals: Sequence[Signal],
    known: Sequence[Detection],
    start_s: float,
    progress: Progress,
    settled: Sequence[Signal] = (),
) -> list[Detection]:
    """The known satellites, which may be of any signal, and all the rest of the wanted ones; strongest first.

    Signals that are `settled` have been searched already, and get only their companions.
    """
    known, cheapest = list(known), _cheapest(detector)

    def look(signal: Signal, satellites: Sequence[Satellite], dwell_s: float) -> list[Detection]:
        progress(f"Searching {signal.name} with {dwell_s * 1e3:.0f} ms")
        found = detector.find(missing_targets(detector, signal, satellites, known), start_s, dwell_s)
        return without_cross_correlations(found, known)

    if cheapest not in signals and known[0].signal is cheapest and len(known) < _ENOUGH_FOR_THE_CLOCK:
        # A few more Dopplers pin the oscillator down, which shortens every dearer search.
        known += look(cheapest, cheapest.satellites, QUICK_S)
    blind = [pair for pair in searched_blind(signals).items() if pair[0] not in settled]
    for signal, satellites in blind:
        known += look(signal, satellites, MEDIUM_S)
    rate_hz = detector.baseband.rate_hz
    is_long = detector.baseband.available(round((start_s + 2 * MEDIUM_S) * rate_hz), 1)
    for signal, satellites in blind if is_long else ():
        in_hand = len({d.satellite for d in known if d.signal in signals})
        dwells_s = [dwell_s for enough, dwell_s in _SECOND_DWELLS_S.items() if in_hand < enough]
        # Below the strong satellites' cross-correlation, a longer look finds nothing but that.
        if dwells_s and ceiling_hz(signal, known) < _MEDIUM_REACH_HZ:
            known += look(signal, satellites, max(dwells_s))
    known = without_cross_correlations(known) or known  # what explains an early one may have come later
    known += companions(detector, signals, known, start_s)
    return sorted(known, key=lambda d: -d.cn0_dbhz)


def companions(
    detector: Detector, signals: Sequence[Signal], known: Sequence[Detection], start_s: float
) -> list[Detection]:
    """The other wanted signals of satellites that have been found."""
    found = []
    for signal in signals:
        have = {d.satellite for d in known if d.signal is signal}
        found += detector.find_companions([d for d in known if d.satellite not in have], signal, start_s)
    return found
