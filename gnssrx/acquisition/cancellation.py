"""The search among strong satellites, which are taken out of the samples where they would hide weak ones."""

import math
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gnssrx.acquisition.calibration import with_sign
from gnssrx.acquisition.cross_correlation import ceiling_hz, without_cross_correlations
from gnssrx.acquisition.detection import Detection
from gnssrx.acquisition.dwell import dwell_for, sensitivity_dbhz
from gnssrx.acquisition.search import Effort, search, tuned
from gnssrx.arrays import Floats, Ints
from gnssrx.capture.baseband import Baseband
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.kernels.jit import kernel
from gnssrx.signals.correlator import table_offset
from gnssrx.signals.prior import Prior
from gnssrx.signals.replica import Replica, build_replica

_HARMLESS_SHARE = 0.25  # of the weakest C/N0 that a dwell finds: a ceiling this low costs 1 dB at most
_CANCELLED_DB = 10.0  # Prior: echoes and satellites that nobody has found stay behind
_FRESH_S = 0.5  # for which a detection's Doppler keeps its code within a tenth of a chip
_BLOCK_S = 0.02  # two of the longest code periods, so that a short search cancels little more than it reads


def search_among(
    baseband: Baseband,
    priors: Iterable[Prior],
    effort: Effort,
    known: Sequence[Detection],
    tuner: Gaussian[float],
) -> list[Detection]:
    """Search priors of one time, and keep what cannot be a cross-correlation of `known` or of another find.

    A peak in doubt is sought again without its rivals. A signal that was seen before is seldom in doubt.
    """
    priors = given = list(priors)
    sure = list[Detection]()
    cancels = any(prior.cn0_dbhz is None for prior in priors)
    while priors:
        rivals = _rivals(priors, effort, [*known, *sure]) if cancels else []
        found = search(Residual(baseband, rivals, tuner.mean) if rivals else baseband, priors, effort)
        left = [replace(d, cn0_dbhz=d.cn0_dbhz - _CANCELLED_DB) for d in rivals]
        new = without_cross_correlations(found, [*known, *sure, *left])
        doubtful = {detection.channel for detection in found if detection not in new}
        priors = [prior for prior in priors if prior.channel in doubtful] if new or not cancels else []
        sure, cancels = sure + new, True

    return [with_sign(baseband, d, tuner, effort) if _may_be_image(baseband, d, given) else d for d in sure]


def _may_be_image(baseband: Baseband, found: Detection, priors: Sequence[Prior]) -> bool:
    """Whether the spectrum is folded, and the prior or the next Doppler bin holds the other sign too."""
    image_hz = 2 * baseband.fold_hz - found.doppler_hz
    own = (prior for prior in priors if prior.channel == found.channel)
    is_in_reach = any(abs(image_hz - p.doppler_hz) < p.reach_hz + 1 / p.code_period_s for p in own)
    return is_in_reach and baseband.is_folded_at(found.code_start_s)


def _rivals(priors: Sequence[Prior], effort: Effort, known: Sequence[Detection]) -> list[Detection]:
    """The known signals that are worth cancelling."""
    sought, rivals = {prior.channel for prior in priors}, list[Detection]()
    known = [
        d for d in known if d.channel not in sought and abs(d.code_start_s - priors[0].capture_s) < _FRESH_S
    ]
    for signal, prior in {prior.channel.signal: prior for prior in priors}.items():
        weakest_dbhz = sensitivity_dbhz(signal, effort.dwell_s or dwell_for(prior), 2 * prior.reach_hz)
        if ceiling_hz(signal, known) > (harmless_hz := _HARMLESS_SHARE * 10 ** (weakest_dbhz / 10)):
            rivals += [one for one in known if ceiling_hz(signal, [one]) > _HARMLESS_SHARE * harmless_hz]
    return list({one.channel: one for one in rivals}.values())


class Residual(Baseband):
    """A baseband less some signals. Each is fitted in every code period, so its data need not be known."""

    def __init__(self, whole: Baseband, rivals: Sequence[Detection], tuner_hz: float) -> None:
        vars(self).update(vars(whole))
        self._whole, self._rivals, self._tuner_hz = whole, rivals, tuner_hz
        self._block_samples, self._blocks = round(_BLOCK_S * self.rate_hz), OrderedDict()
        self._replicas = {
            one: build_replica(
                tuned(whole, one.channel)[1], one.satellite, self.rate_hz, one.doppler_hz - tuner_hz
            )
            for one in rivals
            if one.channel.carrier_hz == self.carrier_hz
        }
        self._carriers = [
            (one, _carrier(doppler_hz / self.rate_hz, math.ceil(replica.period_samples) + 1))
            for one, replica in self._replicas.items()
            for doppler_hz in (one.doppler_hz, 2 * self.fold_hz - one.doppler_hz)[: 1 + self.is_folded]
        ]

    def tuned_to(self, carrier_hz: float) -> Baseband:
        if carrier_hz == self.carrier_hz:
            return self
        return Residual(self._whole.tuned_to(carrier_hz), self._rivals, self._tuner_hz)

    def _condition(self, index: int) -> Ints:
        first = index * self._block_samples
        rows = self._whole.read(first, self.available(first, self._block_samples)).astype(np.float32)
        for one, (cosine, sine) in self._carriers:
            replica = self._replicas[one]
            start = (one.code_start_s * self.rate_hz - first) % -replica.period_samples
            _project_out(rows[0], rows[1], replica, start, cosine, sine)
        # Without a dither, rounding would put back a signal that is smaller than one count.
        rows += np.random.default_rng(index).random(rows.shape, np.float32)
        return np.floor(rows).clip(-127, 127).astype(np.int8)


def _carrier(cycles_per_sample: float, count: int) -> Floats:
    phase_rad = (math.tau * cycles_per_sample * np.arange(count)).astype(np.float32)
    return np.array([np.cos(phase_rad), np.sin(phase_rad)])


@kernel
def _project_out(
    real: Floats, imag: Floats, replica: Replica, start: float, cosine: Floats, sine: Floats
) -> None:
    """Subtract each period's least-squares fit of each component, and of its slope, which mends the delay."""
    rows, components, kinds, _ = replica.table.shape
    table = replica.table.reshape(-1)
    while start < len(real):
        first, stop = max(math.ceil(start), 0), min(math.ceil(start + replica.period_samples), len(real))
        i, q, step = real[first:stop], imag[first:stop], round((first - start) * rows)
        for slot in range(components * kinds):
            waveform = table[table_offset(replica, step, slot // kinds, slot % kinds) :]
            along, across, energy = np.float32(0), np.float32(0), np.float32(1)
            for n in range(len(i)):
                value = np.float32(waveform[n])
                along += value * (i[n] * cosine[n] + q[n] * sine[n])
                across += value * (q[n] * cosine[n] - i[n] * sine[n])
                energy += value * value
            along, across = along / energy, across / energy
            for n in range(len(i)):
                value = np.float32(waveform[n])
                i[n] -= value * (along * cosine[n] - across * sine[n])
                q[n] -= value * (along * sine[n] + across * cosine[n])
        start += replica.period_samples
