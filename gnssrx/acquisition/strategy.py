"""Where to search and how deeply, so that a good capture is quick and a poor one still works."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from gnssrx.acquisition.detection import Detection, Target
from gnssrx.acquisition.detector import Detector, without_cross_correlations
from gnssrx.constants import L1_HZ
from gnssrx.signals import SIGNALS, Satellite, Signal

QUICK_S, MEDIUM_S, DEEP_S = 0.008, 0.024, 0.128  # dwells that reach about 35, 33 and 28 dB-Hz on E1
TCXO_HZ = 7e-6 * L1_HZ
CRYSTAL_HZ = 105e-6 * L1_HZ
_BAND_HZ = 11e3
_ORBIT_HZ = 5e3
_SCOUTING_PROPOSAL_RATE = 0.02  # a scout needs only the strongest satellite, and has many places to look
_ENOUGH_FOR_THE_CLOCK = 5
_ABOVE_CROSS_CORRELATION_DBHZ = 36.0  # of the scout, from the strongest satellite that an antenna gives
# A deeper search follows while fewer satellites are known: six let a fix reject one, eight make it good.
_SECOND_DWELLS_S = {6: DEEP_S, 8: DEEP_S / 2}
# Any satellite shows where the oscillator is, so the cheapest signal scouts even if it is not wanted.
_SCOUT = min(SIGNALS.values(), key=lambda signal: signal.code_chips)

Progress = Callable[[str], None]


def _by_cost(signals: Sequence[Signal]) -> list[Signal]:
    return sorted(signals, key=lambda signal: signal.code_chips)


def _scouting_plan(signals: Sequence[Signal], thorough: bool) -> Iterator[tuple[Signal, float, float, float]]:
    """Signal, dwell and the span of |Doppler| to search, with the cheap and likely first."""
    wanted = [signal for signal in _by_cost(signals) if signal is not _SCOUT]
    near_hz, far_hz = TCXO_HZ + _ORBIT_HZ, CRYSTAL_HZ + _ORBIT_HZ
    yield _SCOUT, QUICK_S, 0, near_hz
    yield from ((signal, QUICK_S, 0, _BAND_HZ / 2) for signal in wanted[:1])
    yield _SCOUT, QUICK_S, near_hz, far_hz
    if thorough:
        yield _SCOUT, MEDIUM_S, 0, near_hz
        yield from ((signal, QUICK_S, _BAND_HZ / 2, near_hz) for signal in wanted[:1])
        yield _SCOUT, DEEP_S, 0, _BAND_HZ / 2
        yield from ((signal, QUICK_S, 0, _BAND_HZ / 2) for signal in wanted[1:])
        yield from ((signal, MEDIUM_S, 0, _BAND_HZ / 2) for signal in wanted[:1])
        yield from ((signal, QUICK_S, near_hz, far_hz) for signal in wanted[:1])


def scout(
    detector: Detector, signals: Sequence[Signal], start_s: float, thorough: bool, progress: Progress
) -> list[Detection]:
    """Search outwards in Doppler until something is found that is surely a satellite."""
    detector = replace(detector, proposal_rate=_SCOUTING_PROPOSAL_RATE)
    found: list[Detection] = []
    has_looked_everywhere = False
    for signal, dwell_s, inner_hz, outer_hz in _scouting_plan(signals, thorough):
        edge_hz = inner_hz
        while edge_hz < min(outer_hz, detector.baseband.rate_hz / 8):
            next_hz = min(edge_hz + (_BAND_HZ if edge_hz else _BAND_HZ / 2), outer_hz)
            bands = [(edge_hz, next_hz), (-next_hz, -edge_hz)] if edge_hz else [(-next_hz, next_hz)]
            progress(f"Searching {signal.name} out to {next_hz / 1e3:.0f} kHz")
            targets = [Target(satellite, signal, *band) for band in bands for satellite in signal.satellites]
            found = without_cross_correlations(found + detector.find(targets, start_s, dwell_s))
            # A weak peak may be the cross-correlation of a strong satellite in a band not yet searched.
            is_sure = any(d.signal is not _SCOUT or d.cn0_dbhz > _ABOVE_CROSS_CORRELATION_DBHZ for d in found)
            if is_sure or (found and has_looked_everywhere):
                return found
            edge_hz = next_hz
        has_looked_everywhere |= outer_hz > CRYSTAL_HZ
        if found and has_looked_everywhere:
            break
    return found


def probe(detector: Detector, signal: Signal, start_s: float, clock_hz: float) -> bool:
    """Whether a quick search shows any satellite, with the oscillator up to that far off."""
    reach_hz = clock_hz + _ORBIT_HZ
    detector = replace(detector, proposal_rate=_SCOUTING_PROPOSAL_RATE, may_be_mirrored=True)
    return bool(
        detector.find(
            [Target(s, signal, -reach_hz, reach_hz) for s in signal.satellites], start_s, QUICK_S / 2
        )
    )


def missing_targets(
    signal: Signal, satellites: Sequence[Satellite], known: Sequence[Detection], margin_hz: float = 0.0
) -> list[Target]:
    """Those not yet found, each over the Dopplers that the ones already found leave possible."""
    reach_hz = [d.signal.max_doppler_hz(d.satellite) for d in known]
    lowest_hz, highest_hz = sorted(
        (
            max(d.doppler_hz - reach for d, reach in zip(known, reach_hz, strict=True)),
            min(d.doppler_hz + reach for d, reach in zip(known, reach_hz, strict=True)),
        )
    )
    found = {d.satellite for d in known if d.signal is signal}
    return [
        Target(satellite, signal, lowest_hz - reach, highest_hz + reach)
        for satellite in satellites
        if satellite not in found and (reach := signal.max_doppler_hz(satellite) + margin_hz)
    ]


def searched_blind(signals: Sequence[Signal]) -> dict[Signal, list[Satellite]]:
    """Each satellite on the cheapest signal that it is sure to send: its others are found as companions."""
    blind, covered = {}, set[Satellite]()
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
    """All satellites of the wanted signals, strongest first, given a few of any signal.

    Signals that are `settled` have been searched already, and get only their companions.
    """
    known = list(known)

    def look(signal: Signal, satellites: Sequence[Satellite], dwell_s: float) -> list[Detection]:
        progress(f"Searching {signal.name} with {dwell_s * 1e3:.0f} ms")
        found = detector.find(missing_targets(signal, satellites, known), start_s, dwell_s)
        return without_cross_correlations(found, known)

    if _SCOUT not in signals and known[0].signal is _SCOUT and len(known) < _ENOUGH_FOR_THE_CLOCK:
        # A few more Dopplers pin the oscillator down, which shortens every dearer search.
        known += look(_SCOUT, _SCOUT.satellites, QUICK_S)
    blind = [pair for pair in searched_blind(signals).items() if pair[0] not in settled]
    for signal, satellites in blind:
        known += look(signal, satellites, MEDIUM_S)
    rate_hz = detector.baseband.rate_hz
    is_long = detector.baseband.available(round((start_s + 2 * MEDIUM_S) * rate_hz), 1)
    for signal, satellites in blind if is_long else ():
        in_hand = len({d.satellite for d in known if d.signal in signals})
        if dwells_s := [dwell_s for enough, dwell_s in _SECOND_DWELLS_S.items() if in_hand < enough]:
            known += look(signal, satellites, max(dwells_s))
    known += companions(detector, signals, known, start_s)
    return sorted((d for d in known if d.signal in signals), key=lambda d: -d.cn0_dbhz)


def companions(
    detector: Detector, signals: Sequence[Signal], known: Sequence[Detection], start_s: float
) -> list[Detection]:
    """The other wanted signals of satellites that have been found."""
    found = []
    for signal in signals:
        have = {d.satellite for d in known if d.signal is signal}
        found += detector.find_companions([d for d in known if d.satellite not in have], signal, start_s)
    return found
