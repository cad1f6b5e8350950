"""Lets the satellites decide how to read a file: real or complex, at which rate and IF, in which band."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.search import QUICK_S, SPARING_PROPOSAL_RATE, Effort, search
from gnssrx.arrays import Array
from gnssrx.capture.bands import E5B, L1, L5, Band
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.formats.sample_formats import find_format
from gnssrx.capture.history import History
from gnssrx.capture.source import CaptureInfo, Source
from gnssrx.errors import Notice
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.receiver.search.channels import channels_of, largest_doppler_hz
from gnssrx.receiver.search.cold_start import NEW_TCXO_ERROR
from gnssrx.signals import Signal, catalog
from gnssrx.signals.prior import Prior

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
_LOOK_ALIKE = 0.002  # rates this close show the same satellites, one of them more strongly
_SETTLING_SAMPLES = 720_000  # skipped while the radio settles: 0.3 s of a dongle. The rate may be unknown
_IMAGE_DB = 2.5  # the image of real samples is as strong as the signal, but for this much noise in a C/N0

Progress = Callable[[str, float | None], None]


@dataclass(frozen=True, slots=True)
class Interpretation:
    """One way to turn a file's values into samples."""

    is_complex: bool
    rate_hz: float
    if_hz: float
    band: Band

    @classmethod
    def of(cls, info: CaptureInfo) -> "Interpretation":
        return cls(info.is_complex, info.sample_rate_hz, info.if_hz, info.band)

    def keywords(self, info: CaptureInfo) -> dict[str, Any]:
        """The keywords of `open_capture` that turn the description `info` into this one."""
        stored_if_hz = -self.if_hz if info.inverted and self.is_complex else self.if_hz
        changes = (
            ("format", self.is_complex != info.is_complex, "rc"[self.is_complex] + info.sample_format[1:]),
            ("rate", self.rate_hz != info.sample_rate_hz, self.rate_hz),
            ("if_hz", (self.if_hz, self.band) != (info.if_hz, info.band), stored_if_hz),  # overrides --center
            ("band", self.band != info.band, self.band.name),
        )
        return {keyword: value for keyword, has_changed, value in changes if has_changed}

    def flags(self, info: CaptureInfo) -> str:
        return " ".join(
            f"--{keyword.removesuffix('_hz')} {value if isinstance(value, str) else f'{value / 1e6:.10g}e6'}"
            for keyword, value in self.keywords(info).items()
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class OpenQuestions:
    """Which parts of a file's description may be wrong. Whether its samples are real is always open."""

    rate: bool
    tuning: bool
    band: bool
    format: bool = False  # it was only guessed
    thorough: bool = False  # try several changes at once, and a crystal that is far off


@dataclass(frozen=True, slots=True)
class _Reinterpreted:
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


def find_interpretation(
    source: Source, questions: OpenQuestions, threads: Executor, progress: Progress
) -> Interpretation | None:
    """The first of the usual interpretations in which a satellite shows, starting with the described one."""
    for candidate, signal, crystal_error in dict.fromkeys(_trials(source.info, questions)):
        kind = "complex" if candidate.is_complex else "real"
        progress(f"Trying {signal.name} in {kind} samples at {candidate.rate_hz / 1e6:g} MS/s", None)
        if found := _satellites_in(source, candidate, signal, crystal_error, threads):
            if questions.format and _is_real_at_zero_if(source, candidate, found, threads):
                candidate = replace(
                    candidate, is_complex=False, rate_hz=candidate.rate_hz * (1 + questions.rate)
                )
            alike = _look_alikes(candidate) if questions.rate else [candidate]
            if len(alike) == 1:
                return candidate
            strengths = [
                _total_cn0_hz(_satellites_in(source, each, signal, crystal_error, threads)) for each in alike
            ]
            return alike[strengths.index(max(strengths))]
    return None


def _satellites_in(
    source: Source, candidate: Interpretation, signal: Signal, crystal_error: float, threads: Executor
) -> list[Detection]:
    """What a quick search shows, strongest first."""
    reach_hz = crystal_error * signal.carrier_hz + largest_doppler_hz(signal)
    priors = [Prior(channel, 0.0, 0.0, reach_hz) for channel in channels_of([signal])]
    return _search(source, candidate, priors, threads)


def _total_cn0_hz(found: list[Detection]) -> float:
    return sum(10 ** (detection.cn0_dbhz / 10) for detection in found)


def described_strength(source: Source, threads: Executor) -> float:
    """How strongly satellites show in the file as it is described."""
    candidate = Interpretation.of(source.info)
    found = (
        _satellites_in(source, candidate, signal, SURROUNDINGS.tcxo_error, threads)
        for signal in _quick_signals(candidate.band)
    )
    return _total_cn0_hz(next(filter(None, found), []))


def _search(
    source: Source, candidate: Interpretation, priors: list[Prior], threads: Executor
) -> list[Detection]:
    """Search the priors once the radio has settled. One period of E1 shows any strong satellite."""
    info = source.info
    count = (info.sample_count or 0) * (1 + info.is_complex) // (1 + candidate.is_complex)
    changed = replace(
        info,
        is_complex=candidate.is_complex,
        sample_rate_hz=candidate.rate_hz,
        if_hz=candidate.if_hz,
        band=candidate.band,
        sample_count=count,
    )
    start_s = min(_SETTLING_SAMPLES, count // 4) / candidate.rate_hz
    baseband = Baseband(
        History(_Reinterpreted(source, changed)), start_s, carrier_hz=priors[0].channel.carrier_hz
    )
    effort = Effort(threads, QUICK_S / 2, proposal_rate=SPARING_PROPOSAL_RATE, may_be_mirrored=True)
    return search(baseband, [replace(prior, capture_s=start_s) for prior in priors], effort)


def _quick_signals(band: Band) -> list[Signal]:
    """A cheap signal that every real sky holds, and Galileo's, which a simulation may hold alone."""
    by_band = {L1: [catalog.L1CA, catalog.E1], E5B: [catalog.E5B]}
    return by_band.get(band, [catalog.L5, catalog.E5A])


def _usual_ifs_hz(candidate: Interpretation) -> list[float]:
    rate_hz = candidate.rate_hz
    if not candidate.is_complex:
        known_hz = [if_hz for hz, if_hz in _REAL_FRONT_ENDS_HZ if abs(hz / rate_hz - 1) < _LOOK_ALIKE]
        return [rate_hz / 4, *known_hz, 0.0]
    # Tuning to whole megahertz comes first. A mirrored spectrum has each offset on the other side.
    offsets_hz = (candidate.band.carrier_hz % 1e6, *_TUNING_OFFSETS_HZ, rate_hz / 4)
    return [0.0, *(sign * hz for hz in offsets_hz if hz < 0.3 * rate_hz for sign in (1, -1))]


def _trials(info: CaptureInfo, questions: OpenQuestions) -> Iterator[tuple[Interpretation, Signal, float]]:
    """What to try, on which signal, and up to which error of the crystal. The likely and cheap come first."""
    described, signals = Interpretation.of(info), _quick_signals(info.band)
    rates_hz = dict.fromkeys([described.rate_hz, *(USUAL_RATES_HZ if questions.rate else ())])
    at_rates = [replace(described, rate_hz=hz) for hz in rates_hz if hz > 2 * abs(info.if_hz)]
    kinds = [info.is_complex, *([not info.is_complex] if find_format(info.sample_format) else [])]
    retuned = [
        replace(each, if_hz=if_hz)
        for each in (replace(described, is_complex=kind) for kind in kinds)
        for if_hz in (_usual_ifs_hz(each) if questions.tuning else [described.if_hz])
    ]
    candidates = retuned + at_rates
    if questions.thorough and questions.tuning:
        real = [Interpretation(False, *pair, info.band) for pair in _REAL_FRONT_ENDS_HZ if False in kinds]
        at_rates = [replace(each, is_complex=True in kinds) for each in at_rates]
        whole_megahertz = [replace(each, if_hz=info.carrier_hz % 1e6) for each in at_rates[:_LIKELIEST]]
        candidates = (at_rates + real if info.is_complex else real + at_rates) + retuned + whole_megahertz
    crystal_error, likeliest = (
        (SURROUNDINGS.tcxo_error, _LIKELIEST) if questions.thorough else (NEW_TCXO_ERROR, _LIKELIEST // 2)
    )

    yield from (
        (described, signal, 0.0 if index else SURROUNDINGS.tcxo_error) for index, signal in enumerate(signals)
    )
    yield from ((candidate, signals[0], crystal_error) for candidate in candidates)
    yield from ((candidate, signal, 0.0) for signal in signals[1:] for candidate in at_rates[:likeliest])
    for band in (L1, L5, E5B) if questions.band else ():
        wide = [each for each in at_rates if band == L1 or each.rate_hz >= catalog.L5.chip_rate_hz / 2]
        for signal in _quick_signals(band) if band != info.band else ():
            for each in wide[: likeliest // 2] if questions.thorough else {described} & set(wide):
                yield replace(each, band=band), signal, SURROUNDINGS.tcxo_error
    if questions.thorough:
        yield from ((candidate, signals[0], SURROUNDINGS.crystal_error) for candidate in at_rates[:likeliest])


def _look_alikes(candidate: Interpretation) -> list[Interpretation]:
    near_hz = [hz for hz in USUAL_RATES_HZ if 0 < abs(hz / candidate.rate_hz - 1) < _LOOK_ALIKE]
    return [candidate, *(replace(candidate, rate_hz=hz) for hz in near_hz)]


def _is_real_at_zero_if(
    source: Source, candidate: Interpretation, found: list[Detection], threads: Executor
) -> bool:
    """Taken in pairs, real samples at zero IF pass for I and Q, but show each Doppler with both signs."""
    # A satellite and its image must lie more than the width of a Doppler bin apart.
    clear = [d for d in found if 2 * abs(d.doppler_hz) * catalog.L1CA.code_period_s > 1][:3]
    if not candidate.is_complex or candidate.if_hz or not clear:
        return False
    images = [Prior(detection.channel, 0.0, -detection.doppler_hz, 0.0) for detection in clear]
    return _total_cn0_hz(_search(source, candidate, images, threads)) > _total_cn0_hz(clear) / 10 ** (
        _IMAGE_DB / 10
    )
