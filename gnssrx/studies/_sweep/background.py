"""A real recording in place of simulated noise, and test signals that look as if its radio had received them.

The passband, the I/Q imbalance and N0 are measured once, where the recording is quiet. A jammer therefore
raises neither the test signal nor the bound, and all of its damage shows in the errors.
"""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gnssrx.arrays import Array, Complexes, Floats, Table
from gnssrx.capture.bands import band_of_signals
from gnssrx.capture.baseband import Baseband
from gnssrx.capture.conditioning.resampling import shift_down
from gnssrx.capture.conditioning.spectrum import measure_sides
from gnssrx.capture.diagnosis import format_notice
from gnssrx.capture.history import History
from gnssrx.capture.levels import dead_channel, spread_values
from gnssrx.capture.opening import Capture, open_capture
from gnssrx.capture.reading import as_samples, finite_counts, spread_looks
from gnssrx.errors import CaptureError, UsageError
from gnssrx.signals import Satellite, Signal
from gnssrx.simulation.scenario import FrontEnd
from gnssrx.simulation.seeds import random_stream
from gnssrx.studies._sweep.bounds import FrontEndSpectra
from gnssrx.studies._sweep.effects import NO_EFFECTS

_LOOKS, _LOOK_SAMPLES = 128, 1 << 14  # each gives the power to 0.04 dB, and all the spectrum to 1%
_QUIET_QUANTILE = 0.1  # a jammer may be on for the rest of the time, and a radio may settle for less
_SAME_LEVEL_DB = 0.5  # looks that near to the quiet level count as quiet, since a radio's gain drifts
_SEARCHED_S = 0.5  # holds the search's longest dwell
_SILENT_RUN = 256  # so many equal samples are a dropout, and no noise
_TAPS_PER_BIN = 4  # so that the filter follows the measured gain between its frequencies too
_GRID_POINTS = 8001  # as fine as the bound's own grid
_EDGE_SHARE = 0.01  # of the rate: the simulator's filter is then too steep to matter


@dataclass(frozen=True, slots=True)
class Storage:
    """How a radio's samples hold a signal."""

    rate_hz: float
    if_hz: float
    inverted: bool
    q_from_iq: tuple[float, float] | None  # the stored Q, as a sum of the true I and Q; None if real

    def stored(self, centred: Complexes) -> Complexes:
        """Real samples are given with a Q of zero."""
        samples = shift_down(centred.conj() if self.inverted else centred, 0, -self.if_hz / self.rate_hz)
        if self.q_from_iq:
            samples.imag = self.q_from_iq[0] * samples.real + self.q_from_iq[1] * samples.imag
        else:  # half of a real signal's amplitude goes into its image
            samples.real, samples.imag = 2 * samples.real, 0
        return samples

    def centred(self, stored: Complexes) -> Complexes:
        """Balanced, upright and without DC. Real samples keep their image."""
        samples = stored - np.complex64(stored.mean(dtype=complex))
        if self.q_from_iq:
            samples.imag = (samples.imag - self.q_from_iq[0] * samples.real) / self.q_from_iq[1]
        samples = shift_down(samples, 0, self.if_hz / self.rate_hz)
        return samples.conj() if self.inverted else samples


@dataclass(frozen=True, slots=True, eq=False)
class Background:
    """What was measured of a recording for one signal. It holds no open file, so workers can be sent it."""

    capture: Capture
    description: Mapping[str, Any]  # the keywords that open it
    name: str
    duration_s: float
    storage: Storage
    absent: tuple[Satellite, ...]
    spectra: FrontEndSpectra
    taps: Complexes  # the passband, scaled so that a signal of unit power leaves it with a power of N0
    noise_rise_db: float  # the mean power over the quiet one
    is_never_quiet: bool  # even its quiet part holds pulses or a sweep

    @property
    def bandwidth_share(self) -> float:
        """The part of the rate that passes at least half as much power as the best part."""
        return round(float(np.mean(self.spectra.power_gain >= self.spectra.power_gain.max() / 2)), 3)

    @property
    def front_end(self) -> FrontEnd:
        """For the simulator: a radio that passes all that the rate holds."""
        rate_hz = self.storage.rate_hz
        edge_hz = _EDGE_SHARE * rate_hz
        return FrontEnd(sample_rate_hz=rate_hz, bandwidth_hz=rate_hz, edge_hz=edge_hz, tuner_offset_hz=0)

    def columns(self, bound_model: str) -> dict[str, Any]:
        """Those of sweep.csv. `bound_model` is what the other conditions make of the bound."""
        noise = "the recording's quiet noise"
        if self.is_never_quiet:
            noise = "the recording's noise and jammer as if Gaussian, which a tracker may beat"
        return {
            "background": self.name,
            "background_s": self.duration_s,
            "noise_rise_db": round(self.noise_rise_db, 2),
            "bound_model": noise if bound_model == NO_EFFECTS.bound_model else f"{noise}; {bound_model}",
        }

    def signal_and_noise(
        self, clean: Complexes, noise_density: float, seed: int
    ) -> tuple[Complexes, Complexes]:
        """A signal that was made for that N0, as this radio stores it; and a random part of the recording."""
        from scipy.signal import oaconvolve  # slow to import

        noise = self._part(len(clean), random_stream(seed, "noise"))
        filtered = oaconvolve(clean, self.taps / np.float32(math.sqrt(noise_density)), "same")
        signal = self.storage.stored(filtered)
        # Where the radio gave nothing, it gave no satellite either.
        whole = len(noise) // _SILENT_RUN * _SILENT_RUN
        runs = noise[:whole].reshape(-1, _SILENT_RUN)
        signal[:whole].reshape(runs.shape)[(runs == runs[:, :1]).all(axis=1)] = 0
        return signal, noise

    def _part(self, count: int, rng: np.random.Generator) -> Complexes:
        """A recording that is too short is repeated, each time turned round to another code phase.

        Noise at another code phase gives independent correlations, as it does from one trial to the next.
        """
        with closing(open_capture(self.capture, **self.description)) as source:
            spare = (source.info.sample_count or 0) - count
            samples = _as_complex(finite_counts(source.read(int(rng.integers(max(spare, 0) + 1)), count)))
        if spare < 0:
            turns = rng.integers(len(samples), size=math.ceil(count / len(samples)))
            samples = np.concatenate([np.roll(samples, turn) for turn in turns])[:count]
        return samples

    def as_capture(self, samples: Complexes) -> tuple[Array, dict[str, Any]]:
        """A trial's samples as the receiver opens them, and the keywords that describe them."""
        storage = self.storage
        return samples if storage.q_from_iq else samples.real, {
            "if_hz": storage.if_hz,
            "invert": storage.inverted,
        }


def remarks(table: Table) -> Iterator[str]:
    """What a reader of a sweep on a background must know."""
    length_s, trial_s, trials = (table[name][0] for name in ("background_s", "duration_s", "trials"))
    if (rise_db := table["noise_rise_db"].max()) > _SAME_LEVEL_DB:
        yield f"The mean power is {rise_db:.1f} dB over the quiet level, to which C/N0 and bound refer."
    if length_s < trial_s:
        yield f"The recording was repeated at other code phases, to fill a trial of {trial_s:g} s."
    if length_s < trial_s * trials:
        yield f"The trials share {length_s:.3g} s of noise, so the intervals hold for this recording alone."
    yield "The test signal met neither the real multipath, nor the radio's gain control and converter."


def background_measurer(
    capture: Capture | None, rate: Any, **description: Any
) -> Callable[[Signal], Background] | None:
    """From the keywords of `run_sweep`, of which those that are left out are None."""
    given = {name: value for name, value in description.items() if value is not None}
    if capture is None:
        if given:
            raise UsageError(
                f"The {next(iter(given))} describes a recording. Add --background, or leave it out."
            )
        return None
    rates = list(rate) if isinstance(rate, Iterable) else [rate]
    if len(rates) != 1:
        raise UsageError("A background has one sample rate. Give that, or none if its metadata has it.")
    return partial(measure_background, capture, given | {"rate": rates[0]})


def measure_background(capture: Capture, description: Mapping[str, Any], signal: Signal) -> Background:
    """`description` has keywords of `open_capture`."""
    from gnssrx.receiver.api import searched  # the whole receiver, which no trial needs
    from gnssrx.receiver.options import Options

    real_signal = signal.message_of or signal  # a modulation borrows its codes
    options = Options.of(signals=real_signal.name, threads=1)
    band = description.get("band") or getattr(band_of_signals([real_signal]), "name", None)
    description = {**description, "band": band}
    with closing(open_capture(capture, **description)) as source:
        info, rate_hz = source.info, source.info.sample_rate_hz
        if not source.seekable:
            raise UsageError("A background is read many times, so it cannot be live input. Record it first.")
        if (duration_s := (info.sample_count or 0) / rate_hz) < signal.code_period_s:
            raise CaptureError(f"{info.name} is shorter than a code period of {signal.name}. Record more.")
        if misread := format_notice(spread_values(source), info):  # the noise would not be the radio's
            raise CaptureError(misread.message)
        quiet_start, quiet, noise_rise_db = _quiet_part(History(source))
    skip_s = info.skipped_samples / rate_hz + max(min(quiet_start / rate_hz, duration_s - _SEARCHED_S), 0)
    with searched(capture, options, description | {"skip": skip_s, "duration": _SEARCHED_S}) as first:
        baseband = first.baseband.tuned_to(signal.carrier_hz)
    if dead := dead_channel(quiet):
        raise CaptureError(
            f"The {dead} channel of {info.name} is dead. Read the other alone, as real samples."
        )

    # Gram-Schmidt, as in the receiver: I is the reference.
    root = np.linalg.cholesky(np.cov(quiet.T)) if info.is_complex else None
    q_from_iq = None if root is None else (float(root[1, 0] / root[0, 0]), float(root[1, 1] / root[0, 0]))
    storage = Storage(rate_hz, baseband.if_hz, baseband.inverted, q_from_iq)
    reach_hz = np.minimum(baseband.reach_hz, baseband.rate_hz / 2)
    spectra, taps = _front_end(storage.centred(_as_complex(quiet)), rate_hz, reach_hz, signal)
    quiet_source = open_capture(quiet, rate=rate_hz, if_hz=storage.if_hz)
    present = {found.satellite for found in first.coarse}
    absent = tuple(satellite for satellite in signal.satellites if satellite not in present)
    if not absent:
        raise CaptureError(f"Every satellite that sends {signal.name} is in {info.name}. Use another signal.")
    return Background(
        _absolute(capture), description, info.name, duration_s, storage, absent, spectra, taps, noise_rise_db,
        is_never_quiet=Baseband(History(quiet_source)).interference.jammed_blocks > 0,
    )  # fmt: skip


def _quiet_part(history: History) -> tuple[int, Floats, float]:
    """A sample where the noise is quiet; counts from all such places; and the mean power over theirs."""
    length = min(_LOOK_SAMPLES, history.end or 0)
    looks = {first: counts - counts.mean(axis=0) for first, counts in spread_looks(history, _LOOKS, length)}
    powers = {first: power for first, counts in looks.items() if (power := float(np.mean(counts**2))) > 0}
    if not powers:
        raise CaptureError(f"{history.source.info.name} holds no noise. Check that the radio was recording.")
    level = np.quantile(list(powers.values()), _QUIET_QUANTILE, method="nearest")
    quiet = [first for first, power in powers.items() if abs(10 * math.log10(power / level)) < _SAME_LEVEL_DB]
    rise = np.mean(list(powers.values())) / np.mean([powers[first] for first in quiet])
    return quiet[len(quiet) // 4], np.concatenate([looks[first] for first in quiet]), 10 * math.log10(rise)


def _front_end(
    centred: Complexes, rate_hz: float, reach_hz: Floats, signal: Signal
) -> tuple[FrontEndSpectra, Complexes]:
    """The passband as the noise shows it, for the bound and as a filter. It has no phase."""
    sides = measure_sides(centred, rate_hz, *reach_hz)

    def at(frequency_hz: Floats, rows: Floats) -> Floats:
        below, above = (np.interp(np.abs(frequency_hz), sides.offset_hz, row) for row in rows)
        return np.where(frequency_hz < 0, below, above)

    frequency_hz = np.linspace(-rate_hz / 2, rate_hz / 2, _GRID_POINTS)
    power_gain = at(frequency_hz, sides.signal_gain) ** 2
    per_chip = frequency_hz / signal.chip_rate_hz
    density = sum(abs(one.amplitude) ** 2 * one.power_spectrum(per_chip) for one in signal.components)
    scale = math.sqrt(sides.noise_counts2_hz / np.average(power_gain, weights=density))
    tap_hz = np.fft.fftfreq(2 * _TAPS_PER_BIN * len(sides.offset_hz) + 1, 1 / rate_hz)
    taps = np.fft.fftshift(np.fft.ifft(scale * at(tap_hz, sides.signal_gain))).astype(np.complex64)
    return FrontEndSpectra(frequency_hz, power_gain, at(frequency_hz, sides.relative_noise)), taps


def _as_complex(counts: Floats) -> Complexes:
    return as_samples(counts).astype(np.complex64, copy=False)


def _absolute(capture: Capture) -> Capture:
    """A worker may run in another folder."""
    if isinstance(capture, np.ndarray):
        return capture
    return [
        Path(name).absolute() for name in ([capture] if isinstance(capture, str | os.PathLike) else capture)
    ]
