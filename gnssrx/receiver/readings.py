"""Lets the satellites decide how to read a file: real or complex, at which rate and IF, in which band."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

from gnssrx.acquisition.detection import Detection, Target
from gnssrx.acquisition.detector import Detector
from gnssrx.arrays import Array
from gnssrx.capture.bands import E5B, L1, L5, Band
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.formats.sample_formats import find_format
from gnssrx.capture.history import History
from gnssrx.capture.source import CaptureInfo, Source
from gnssrx.errors import Notice
from gnssrx.signals import Signal, catalog

USUAL_RATES_HZ = (
    *(2.4e6, 2.048e6, 4e6, 8e6, 10e6, 2e6, 5e6, 2.6e6, 2.5e6, 2.56e6, 20e6, 6e6, 3e6),
    *(2.046e6, 4.092e6, 2.88e6, 3.2e6, 2.8e6, 12e6, 16e6, 12.5e6, 25e6, 16.368e6, 8.184e6, 4.096e6, 24e6),
)
"""Rates that people record at, the likeliest first."""

# Front ends with real samples, as rate and IF. Most put the IF at a quarter of the rate.
_REAL_FRONT_ENDS_HZ = (
    *((rate_hz, rate_hz / 4) for rate_hz in (16.368e6, 12e6, 24e6, 16e6, 20e6, 8.184e6, 5.456e6, 26e6)),
    *((4.092e6, 0.0), (16.3676e6, 4.1304e6), (38.192e6, 9.548e6), (20.48e6, 5.5e6), (40e6 / 7, 1.405396e6)),
)
_TUNING_OFFSETS_HZ = (500e3, 1e6, 2e6)  # by which people keep the signal off the spike at 0 Hz
_LIKELIEST = 8  # rates at which the dearer searches are made
_NARROWEST_L5_HZ = 5e6
_LOOK_ALIKE = 0.002  # rates this close show the same satellites, one of them more strongly
_SETTLING_SAMPLES = 720_000
_DWELL_S, _PROPOSAL_RATE = 0.004, 0.02
_ORBIT_HZ, _GOOD_TCXO_PPM, _TCXO_PPM, _CRYSTAL_PPM = 5e3, 1.5, 7.0, 105.0
_IMAGE_DB, _IMAGE_APART_HZ = 2.5, 500.0

Progress = Callable[[str, float | None], None]


@dataclass(frozen=True, slots=True)
class Reading:
    """One way to take a file's values."""

    is_complex: bool
    rate_hz: float
    if_hz: float
    band: Band

    @classmethod
    def of(cls, info: CaptureInfo) -> "Reading":
        return cls(info.is_complex, info.sample_rate_hz, info.if_hz, info.band)

    def keywords(self, info: CaptureInfo) -> dict[str, Any]:
        """Those of `open_capture` that turn the description into this one."""
        stored_if_hz = -self.if_hz if info.inverted and self.is_complex else self.if_hz
        changes = (
            ("format", self.is_complex != info.is_complex, "rc"[self.is_complex] + info.sample_format[1:]),
            ("rate", self.rate_hz != info.sample_rate_hz, self.rate_hz),
            (
                "if_hz",
                (self.if_hz, self.band) != (info.if_hz, info.band),
                stored_if_hz,
            ),  # overrides any tuning
            ("band", self.band != info.band, self.band.name),
        )
        return {keyword: value for keyword, has_changed, value in changes if has_changed}

    def flags(self, info: CaptureInfo) -> str:
        return " ".join(
            f"--{keyword.removesuffix('_hz')} {value if isinstance(value, str) else f'{value / 1e6:.10g}e6'}"
            for keyword, value in self.keywords(info).items()
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class Doubts:
    """What may differ from the description. Whether the samples are real always may."""

    rate: bool
    tuning: bool
    band: bool
    format: bool = False  # it was only guessed
    thorough: bool = False  # try several of them at once, and a crystal that is far off


@dataclass(frozen=True, slots=True)
class _Reread:
    """A file's values under another description."""

    source: Source
    info: CaptureInfo
    seekable: bool = True
    notices: tuple[Notice, ...] = ()

    def read(self, start: int, count: int) -> Array:
        if self.info.is_complex == self.source.info.is_complex:
            return self.source.read(start, count)
        if self.info.is_complex:
            values = self.source.read(2 * start, 2 * count)
            return values[: len(values) // 2 * 2].reshape(-1, 2)
        return self.source.read(start // 2, count // 2 + 2).reshape(-1, 1)[start % 2 :][:count]

    def close(self) -> None:
        """The file stays the caller's."""


def find_reading(source: Source, doubts: Doubts, threads: Executor, progress: Progress) -> Reading | None:
    """The first of the usual readings in which a satellite shows, starting with the described one."""
    for reading, signal, clock_ppm in dict.fromkeys(_trials(source.info, doubts)):
        kind = "complex" if reading.is_complex else "real"
        progress(f"Trying {signal.name} in {kind} samples at {reading.rate_hz / 1e6:g} MS/s", None)
        if found := satellites_in(source, reading, signal, clock_ppm, threads):
            if doubts.format and _is_real_at_zero_if(source, reading, found, threads):
                reading = replace(reading, is_complex=False, rate_hz=reading.rate_hz * (1 + doubts.rate))
            alike = _look_alikes(reading) if doubts.rate else [reading]
            if len(alike) == 1:
                return reading
            strengths = [strength(satellites_in(source, each, signal, clock_ppm, threads)) for each in alike]
            return alike[strengths.index(max(strengths))]
    return None


def satellites_in(
    source: Source, reading: Reading, signal: Signal, clock_ppm: float, threads: Executor
) -> list[Detection]:
    """What a quick search shows, strongest first."""
    reach_hz = 1e-6 * clock_ppm * signal.carrier_hz + _ORBIT_HZ
    targets = [Target(satellite, signal, -reach_hz, reach_hz) for satellite in signal.satellites]
    return _search(source, reading, targets, threads)


def strength(found: list[Detection]) -> float:
    return sum(10 ** (detection.cn0_dbhz / 10) for detection in found)


def described_strength(source: Source, threads: Executor) -> float:
    """How strongly satellites show in the file as it is described."""
    reading = Reading.of(source.info)
    found = (
        satellites_in(source, reading, signal, _TCXO_PPM, threads) for signal in _quick_signals(reading.band)
    )
    return strength(next(filter(None, found), []))


def _search(source: Source, reading: Reading, targets: list[Target], threads: Executor) -> list[Detection]:
    info = source.info
    count = (info.sample_count or 0) * (1 + info.is_complex) // (1 + reading.is_complex)
    changed = replace(
        info,
        is_complex=reading.is_complex,
        sample_rate_hz=reading.rate_hz,
        if_hz=reading.if_hz,
        band=reading.band,
        sample_count=count,
    )
    start_s = min(_SETTLING_SAMPLES, count // 4) / reading.rate_hz
    baseband = Baseband(History(_Reread(source, changed)), start_s, carrier_hz=targets[0].signal.carrier_hz)
    detector = Detector(baseband, threads, proposal_rate=_PROPOSAL_RATE, may_be_mirrored=True)
    return detector.find(targets, start_s, _DWELL_S)


def _quick_signals(band: Band) -> list[Signal]:
    """One that is in every real sky and cheap to search, and Galileo's, which a simulation may hold alone."""
    by_band = {L1: [catalog.L1CA, catalog.E1], E5B: [catalog.E5B]}
    return by_band.get(band, [catalog.L5, catalog.E5A])


def _usual_ifs_hz(reading: Reading) -> list[float]:
    rate_hz = reading.rate_hz
    if not reading.is_complex:
        known_hz = [if_hz for hz, if_hz in _REAL_FRONT_ENDS_HZ if abs(hz / rate_hz - 1) < _LOOK_ALIKE]
        return [rate_hz / 4, *known_hz, 0.0]
    # Tuning to whole megahertz comes first. A mirrored spectrum has each offset on the other side.
    offsets_hz = (reading.band.carrier_hz % 1e6, *_TUNING_OFFSETS_HZ, rate_hz / 4)
    return [0.0, *(sign * hz for hz in offsets_hz if hz < 0.3 * rate_hz for sign in (1, -1))]


def _trials(info: CaptureInfo, doubts: Doubts) -> Iterator[tuple[Reading, Signal, float]]:
    """Reading, signal and the crystal's largest error, with the likely and the cheap first."""
    described, signals = Reading.of(info), _quick_signals(info.band)
    rates_hz = dict.fromkeys([described.rate_hz, *(USUAL_RATES_HZ if doubts.rate else ())])
    at_rates = [replace(described, rate_hz=hz) for hz in rates_hz if hz > 2 * abs(info.if_hz)]
    kinds = [info.is_complex, *([not info.is_complex] if find_format(info.sample_format) else [])]
    retuned = [
        replace(each, if_hz=if_hz)
        for each in (replace(described, is_complex=kind) for kind in kinds)
        for if_hz in (_usual_ifs_hz(each) if doubts.tuning else [described.if_hz])
    ]
    readings = retuned + at_rates
    if doubts.thorough and doubts.tuning:
        real = [Reading(False, *pair, info.band) for pair in _REAL_FRONT_ENDS_HZ if False in kinds]
        at_rates = [replace(each, is_complex=True in kinds) for each in at_rates]
        whole_megahertz = [replace(each, if_hz=info.carrier_hz % 1e6) for each in at_rates[:_LIKELIEST]]
        readings = (at_rates + real if info.is_complex else real + at_rates) + retuned + whole_megahertz
    clock_ppm, likeliest = (_TCXO_PPM, _LIKELIEST) if doubts.thorough else (_GOOD_TCXO_PPM, _LIKELIEST // 2)

    yield from ((described, signal, 0.0 if index else _TCXO_PPM) for index, signal in enumerate(signals))
    yield from ((reading, signals[0], clock_ppm) for reading in readings)
    yield from ((reading, signal, 0.0) for signal in signals[1:] for reading in at_rates[:likeliest])
    for band in (L1, L5, E5B) if doubts.band else ():
        wide = [each for each in at_rates if band == L1 or each.rate_hz >= _NARROWEST_L5_HZ]
        for signal in _quick_signals(band) if band != info.band else ():
            for each in wide[: likeliest // 2] if doubts.thorough else {described} & set(wide):
                yield replace(each, band=band), signal, _TCXO_PPM
    if doubts.thorough:
        yield from ((reading, signals[0], _CRYSTAL_PPM) for reading in at_rates[:likeliest])


def _look_alikes(reading: Reading) -> list[Reading]:
    near_hz = [hz for hz in USUAL_RATES_HZ if 0 < abs(hz / reading.rate_hz - 1) < _LOOK_ALIKE]
    return [reading, *(replace(reading, rate_hz=hz) for hz in near_hz)]


def _is_real_at_zero_if(source: Source, reading: Reading, found: list[Detection], threads: Executor) -> bool:
    """Taken in pairs, such samples pass for I and Q, but show each satellite at both signs of its Doppler."""
    clear = [detection for detection in found if abs(detection.doppler_hz) > _IMAGE_APART_HZ][:3]
    if not reading.is_complex or reading.if_hz or not clear:
        return False
    targets = [Target(d.satellite, d.signal, -d.doppler_hz, -d.doppler_hz) for d in clear]
    return strength(_search(source, reading, targets, threads)) > strength(clear) / 10 ** (_IMAGE_DB / 10)
