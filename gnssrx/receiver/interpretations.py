"""Lets the satellites decide how to read a file: real or complex, at which rate and IF, in which band."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.dwell import QUICK_S, SPARING_PROPOSAL_RATE
from gnssrx.acquisition.search import Effort, search
from gnssrx.arrays import Array
from gnssrx.capture.bands import E5B, L1, L5, Band
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.formats.sample_formats import find_format
from gnssrx.capture.history import History
from gnssrx.capture.source import CaptureInfo, Source
from gnssrx.errors import Notice
from gnssrx.models.surroundings import SURROUNDINGS
from gnssrx.receiver.search.channels import channels_of, largest_doppler_hz
from gnssrx.runtime.stage import Progress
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
_NARROWEST_L5_HZ = 5e6  # a slower capture holds too little of a 10 MHz code for a quick search
_LOOK_ALIKE = 0.002  # rates this close show the same satellites, one of them more strongly
_SETTLING_SAMPLES = 720_000  # skipped while the radio settles: 0.3 s of a dongle. The rate may be unknown
_IMAGE_DB = 2.5  # the image of real samples is as strong as the signal, but for this much noise in a C/N0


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
) -> CaptureInfo | None:
    """The first of the usual descriptions in which a satellite shows, starting with the file's own."""
    for info, signal, crystal_error in dict.fromkeys(_trials(source.info, questions)):
        kind, priors = "complex" if info.is_complex else "real", _whole_sky(signal, crystal_error)
        progress(f"Trying {signal.name} in {kind} samples at {info.sample_rate_hz / 1e6:g} MS/s", None)
        if not (found := _search(source, info, priors, threads)):
            continue
        if questions.format and _is_real_at_zero_if(source, info, found, threads):
            info = replace(info, is_complex=False, sample_rate_hz=info.sample_rate_hz * (1 + questions.rate))
        near_hz = [hz for hz in USUAL_RATES_HZ if 0 < abs(hz / info.sample_rate_hz - 1) < _LOOK_ALIKE]
        if not (questions.rate and near_hz):
            return info
        alike = [info, *(replace(info, sample_rate_hz=hz) for hz in near_hz)]
        return max(alike, key=lambda each: _total_cn0_hz(_search(source, each, priors, threads)))
    return None


def described_strength(source: Source, threads: Executor) -> float:
    """How strongly satellites show in the file as it is described."""
    skies = (_whole_sky(signal, SURROUNDINGS.tcxo_error) for signal in _quick_signals(source.info.band))
    return _total_cn0_hz(next(filter(None, (_search(source, source.info, s, threads) for s in skies)), []))


def changed_keywords(old: CaptureInfo, new: CaptureInfo) -> dict[str, Any]:
    """The keywords of `open_capture` that turn the old description into the new one."""
    stored_if_hz = -new.if_hz if old.inverted and new.is_complex else new.if_hz
    changes = (
        ("format", new.is_complex != old.is_complex, "rc"[new.is_complex] + old.sample_format[1:]),
        ("rate", new.sample_rate_hz != old.sample_rate_hz, new.sample_rate_hz),
        ("if_hz", (new.if_hz, new.band) != (old.if_hz, old.band), stored_if_hz),  # overrides --center
        ("band", new.band != old.band, new.band.name),
    )
    return {keyword: value for keyword, has_changed, value in changes if has_changed}


def changed_flags(old: CaptureInfo, new: CaptureInfo) -> str:
    return " ".join(
        f"--{keyword.removesuffix('_hz')} {value if isinstance(value, str) else f'{value / 1e6:.10g}e6'}"
        for keyword, value in changed_keywords(old, new).items()
    )


def _whole_sky(signal: Signal, crystal_error: float) -> list[Prior]:
    reach_hz = crystal_error * signal.carrier_hz + largest_doppler_hz(signal)
    return [Prior(channel, 0.0, 0.0, reach_hz) for channel in channels_of([signal])]


def _search(source: Source, info: CaptureInfo, priors: list[Prior], threads: Executor) -> list[Detection]:
    """Search the file as `info` describes it, once the radio has settled. One period of E1 is enough."""
    count = (source.info.sample_count or 0) * (1 + source.info.is_complex) // (1 + info.is_complex)
    history = History(_Reinterpreted(source, replace(info, sample_count=count)))
    start_s = min(_SETTLING_SAMPLES, count // 4) / info.sample_rate_hz
    baseband = Baseband(history, start_s, carrier_hz=priors[0].channel.carrier_hz)
    effort = Effort(threads, QUICK_S / 2, proposal_rate=SPARING_PROPOSAL_RATE, may_be_mirrored=True)
    return search(baseband, [replace(prior, capture_s=start_s) for prior in priors], effort)


def _total_cn0_hz(found: list[Detection]) -> float:
    return sum(10 ** (detection.cn0_dbhz / 10) for detection in found)


def _quick_signals(band: Band) -> list[Signal]:
    """A cheap signal that every real sky holds, and Galileo's, which a simulation may hold alone."""
    by_band = {L1: [catalog.L1CA, catalog.E1], E5B: [catalog.E5B]}
    return by_band.get(band, [catalog.L5, catalog.E5A])


def _at_usual_ifs(info: CaptureInfo) -> list[CaptureInfo]:
    rate_hz = info.sample_rate_hz
    if info.is_complex:
        # Tuning to whole megahertz comes first. A mirrored spectrum has each offset on the other side.
        offsets_hz = (info.carrier_hz % 1e6, *_TUNING_OFFSETS_HZ, rate_hz / 4)
        ifs_hz = [0.0, *(sign * hz for hz in offsets_hz if hz < 0.3 * rate_hz for sign in (1, -1))]
    else:
        known_hz = [if_hz for hz, if_hz in _REAL_FRONT_ENDS_HZ if abs(hz / rate_hz - 1) < _LOOK_ALIKE]
        ifs_hz = [rate_hz / 4, *known_hz, 0.0]
    return [replace(info, if_hz=if_hz) for if_hz in ifs_hz]


def _trials(info: CaptureInfo, questions: OpenQuestions) -> Iterator[tuple[CaptureInfo, Signal, float]]:
    """What to try, on which signal, and up to which error of the crystal. The likely and cheap come first."""
    (cheap, *dearer), tcxo_error = _quick_signals(info.band), SURROUNDINGS.tcxo_error
    rates_hz = dict.fromkeys([info.sample_rate_hz, *(USUAL_RATES_HZ if questions.rate else ())])
    at_rates = [replace(info, sample_rate_hz=hz) for hz in rates_hz if hz > 2 * abs(info.if_hz)]
    kinds = [info.is_complex, *([not info.is_complex] if find_format(info.sample_format) else [])]
    retuned = [replace(info, is_complex=kind) for kind in kinds]
    if questions.tuning:
        retuned = [each for kind in retuned for each in _at_usual_ifs(kind)]
    candidates, likeliest = retuned + at_rates, _LIKELIEST if questions.thorough else _LIKELIEST // 2
    if questions.thorough and questions.tuning:
        front_ends_hz = _REAL_FRONT_ENDS_HZ if False in kinds else ()
        real = [replace(info, is_complex=False, sample_rate_hz=hz, if_hz=at) for hz, at in front_ends_hz]
        at_rates = [replace(each, is_complex=True in kinds) for each in at_rates]
        whole_megahertz = [replace(each, if_hz=info.carrier_hz % 1e6) for each in at_rates[:likeliest]]
        candidates = (at_rates + real if info.is_complex else real + at_rates) + retuned + whole_megahertz

    yield info, cheap, tcxo_error
    yield from ((info, signal, 0.0) for signal in dearer)
    yield from (
        (each, cheap, tcxo_error if questions.thorough else SURROUNDINGS.new_tcxo_error)
        for each in candidates
    )
    yield from ((each, signal, 0.0) for signal in dearer for each in at_rates[:likeliest])
    for band in (L1, L5, E5B) if questions.band else ():
        for signal in _quick_signals(band) if band != info.band else ():
            wide = [each for each in at_rates if each.sample_rate_hz >= _NARROWEST_L5_HZ or band == L1]
            for each in wide[: likeliest // 2] if questions.thorough else {info} & set(wide):
                yield replace(each, band=band), signal, tcxo_error
    if questions.thorough:
        yield from ((each, cheap, SURROUNDINGS.crystal_error) for each in at_rates[:likeliest])


def _is_real_at_zero_if(source: Source, info: CaptureInfo, found: list[Detection], threads: Executor) -> bool:
    """Taken in pairs, real samples at zero IF pass for I and Q, but show each Doppler with both signs."""
    # A satellite and its image must lie further apart than the search of C/A resolves.
    clear = [d for d in found if 2 * abs(d.doppler_hz) * catalog.L1CA.code_period_s > 1][:3]
    if not info.is_complex or info.if_hz or not clear:
        return False
    images = _search(source, info, [Prior(d.channel, 0.0, -d.doppler_hz, 0.0) for d in clear], threads)
    return _total_cn0_hz(images) > _total_cn0_hz(clear) / 10 ** (_IMAGE_DB / 10)
