"""The search's power over Doppler and delay for one satellite, to be looked at."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gnssrx.acquisition import fft_search
from gnssrx.acquisition.dwell import MEDIUM_S, dwell_for
from gnssrx.acquisition.search import tuned
from gnssrx.arrays import Floats
from gnssrx.errors import CaptureError, UsageError
from gnssrx.receiver.options import Options
from gnssrx.receiver.search.channels import largest_doppler_hz
from gnssrx.receiver.search.cold_start import ColdStart
from gnssrx.signals import Channel, Satellite, Signal
from gnssrx.signals.prior import Prior
from gnssrx.signals.replica import period_samples


@dataclass(frozen=True, slots=True)
class SearchSurface:
    """`power` has a row for each Doppler and a column for each delay. Its mean on noise is 1."""

    sat: str
    signal: str
    doppler_hz: Floats
    code_delay_samples: Floats  # rising, and counted as `acquire` does
    power: Floats
    dwell_s: float
    was_found: bool  # by the whole search, which looks for longer before it decides


def channels_named(sat: str | None, signals: Sequence[Signal]) -> list[Channel]:
    """The channels of that satellite, or of all."""
    satellite = None if sat is None else Satellite.parse(sat)
    if sent := [
        Channel(one, each) for each in signals for one in each.satellites if satellite in (None, one)
    ]:
        return sent
    names = ", ".join(signal.name for signal in signals)
    raise UsageError(f"{satellite} sends none of {names}. Name one such as {signals[0].satellites[0]}.")


def surface_of(first: ColdStart, options: Options, sat: str | None) -> SearchSurface:
    """Of that satellite, found or not, or else of the strongest; over the Dopplers of the whole sky."""
    sent = channels_named(sat, options.within(first.baseband.history.source.info.band).signals)
    found = next((detection for detection in first.detections if detection.channel in sent), None)
    satellite, signal = found.channel if found else sent[0]
    channel = Channel(satellite, (*signal.sidebands, signal)[0])  # AltBOC is searched on its lower sideband

    seen_hz = [detection.doppler_on(channel.carrier_hz) for detection in first.coarse] or [0.0]
    reach_hz = max(largest_doppler_hz(channel.signal), 0.6 * float(np.ptp(seen_hz)))  # with a margin
    centre_hz, tuner_hz = (min(seen_hz) + max(seen_hz)) / 2, first.knowledge.tuner.mean
    cn0_dbhz = found.cn0_dbhz if found else None
    prior = Prior(channel, first.start_s, centre_hz, reach_hz, tuner_hz, cn0_dbhz=cn0_dbhz)
    dwell_s = max(dwell_for(prior), MEDIUM_S)
    spectra = fft_search.prepare(*tuned(first.baseband, channel), [prior], dwell_s)
    if spectra is None:
        raise CaptureError(f"The capture is shorter than a code period of {signal.name}. Use more of it.")
    doppler_hz, power = fft_search.surface(spectra, prior)

    rate_hz = first.baseband.history.source.info.sample_rate_hz
    peak_hz = found.doppler_on(channel.carrier_hz) if found else centre_hz
    delays = (spectra.start_s + spectra.point_s * np.arange(spectra.period_points)) * rate_hz
    delays %= period_samples(channel.signal, rate_hz, peak_hz - tuner_hz)
    order = delays.argsort()
    return SearchSurface(
        str(satellite), channel.signal.name, doppler_hz, delays[order], power[:, order], spectra.dwell_s,
        found is not None,
    )  # fmt: skip
