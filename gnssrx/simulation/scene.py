"""A scenario worked out: every signal's range, strength and message over time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from gnssrx.arrays import Floats, Table
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.navigation.ephemeris import Ephemeris, NavigationData
from gnssrx.navigation.group_delays import signal_delay_s
from gnssrx.navigation.messages import encode
from gnssrx.signals import Channel, Satellite, Signal
from gnssrx.simulation.broadcast_errors import code_bias_m, ionosphere_log_ratio, orbit_error_m
from gnssrx.simulation.constellations import file_navigation, nominal_navigation, rounded
from gnssrx.simulation.propagation import Journey, Sightline, ionosphere_m, sightline, troposphere_m
from gnssrx.simulation.radio import Arrival, Radio, steady_lead_s
from gnssrx.simulation.scenario import Blockage, Drift, Echo, Level, Ramp, Scenario, Scintillation
from gnssrx.simulation.schema import refuse
from gnssrx.simulation.scintillation import Fading
from gnssrx.simulation.seeds import random_stream
from gnssrx.simulation.trajectory import antenna_path
from gnssrx.simulation.truth_record import Gap, Truth
from gnssrx.simulation.waveform import Waveform, modulated_waveform

# The signals follow a cubic spline through the very rows that the truth holds.
_ROWS_PER_S = 10
_SPARE_ROWS = 3

Effect = TypeVar("Effect", Level, Blockage, Drift, Echo, Scintillation, Ramp)


@dataclass(frozen=True, slots=True)
class _View:
    """What one satellite's signals share."""

    ephemeris: Ephemeris
    line: Sightline
    ranges_m: Callable[..., Floats]  # a spline: what code and carrier share, and the ionosphere's delay on L1
    delays_m: dict[str, float]  # each signal's true group delay, by its name
    level: Level | None
    blockages: list[Blockage]
    echoes: list[Echo]
    fading: Fading | None

    def ionosphere_scale(self, signal: Signal) -> float:
        return Channel(self.ephemeris.satellite, signal).ionosphere_scale


class Scene:
    """Everything that reaches the antenna, ready for the radio to sample."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.radio = Radio(
            scenario.front_end, scenario.oscillator, scenario.duration_s, scenario.seed, scenario.carrier_hz,
            scenario.channel, scenario.channel_value,
        )  # fmt: skip
        self._journey = _journey(scenario)
        self._signals = scenario.sent_signals
        navigation = _navigation(scenario, self._journey.start)
        self._views = [
            _view(scenario, navigation, ephemeris, self._journey)
            for ephemeris in _in_view(scenario, self._signals, navigation, self._journey)
        ]
        self._navigation = replace(navigation, ephemerides=tuple(view.ephemeris for view in self._views))
        # Symbols start on a whole second, early enough for the longest flight and the filter's tail.
        self._lead_s = 1 + self._journey.start.tow_s % 1
        self._waveforms = [
            [
                (signal, self._waveform(view, signal))
                for signal in self._signals_of(view)
                if not signal.sidebands
            ]
            for view in self._views
        ]

    def _signals_of(self, view: _View) -> list[Signal]:
        sent = [signal for signal in self._signals if view.ephemeris.satellite in signal.satellites]
        return [signal for signal in sent if all(other.sent_in_place_of is not signal for other in sent)]

    def _ranges_m(self, view: _View, signal: Signal, times_s: Floats) -> tuple[Floats, Floats]:
        """The code range and the carrier range."""
        shared_m, ionospheric_m = view.ranges_m(times_s).T
        ionospheric_m *= view.ionosphere_scale(signal)
        code_m = shared_m + ionospheric_m + view.delays_m[signal.name]
        carrier_m = shared_m - ionospheric_m
        for whole in (other for other in self._signals if signal in other.sidebands):
            # The sidebands' phases make the subcarrier, which the group delay must move with the code.
            carrier_m += view.delays_m[whole.name] * (1 - whole.carrier_hz / signal.carrier_hz)
        return code_m, carrier_m

    def _waveform(self, view: _View, signal: Signal) -> Waveform:
        start = self._journey.start
        first = GpsTime(start.week, math.floor(start.tow_s)) + -1
        count = math.ceil((self._lead_s + self._journey.times_s[-1]) / signal.symbol_s)
        symbols = encode(signal, view.ephemeris, self._navigation, first, count)
        first_symbol = round((first.tow_s - signal.time_lag_s) % WEEK_S / signal.symbol_s)
        satellite, radio = view.ephemeris.satellite, self.radio
        centre_hz = radio.centre_hz + (signal.carrier_hz - radio.carrier_hz)
        ends_s = np.array([0.0, self.scenario.duration_s])
        doppler_hz = -np.diff(self._ranges_m(view, signal, ends_s)[1])[0] / ends_s[1] / signal.wavelength_m
        has_echoes = bool(self.scenario.echoes)
        return modulated_waveform(
            signal, satellite, symbols, first_symbol, radio.passband, centre_hz, doppler_hz, has_echoes
        )

    def _cn0_hz(self, view: _View, times_s: Floats) -> Floats:
        sky = self.scenario.sky
        elevation_rad = np.interp(times_s, self._journey.times_s, view.line.elevation_rad)
        if view.level:
            cn0_dbhz = np.interp(times_s, view.level.times_s, view.level.cn0_dbhz)
        else:
            cn0_dbhz = sky.horizon_cn0_dbhz + (sky.zenith_cn0_dbhz - sky.horizon_cn0_dbhz) * np.sin(
                elevation_rad
            )
        present = elevation_rad >= math.radians(sky.elevation_mask_deg)
        for blockage in view.blockages:
            # Phase noise can put the first sample a little before time zero.
            present &= (np.maximum(times_s, 0) < blockage.start_s) | (times_s >= blockage.end_s)
        return present * 10 ** (cn0_dbhz / 10)

    def antenna(self, times_s: Floats) -> list[Arrival]:
        arrivals = []
        for view, waveforms in zip(self._views, self._waveforms, strict=True):
            cn0_hz = self._cn0_hz(view, times_s)
            for signal, waveform in waveforms:
                code_m, carrier_m = self._ranges_m(view, signal, times_s)
                beside_hz, clock_s = signal.carrier_hz - self.radio.carrier_hz, self._lead_s + times_s
                cycles = signal.rinex_phase_shift_cycles - carrier_m / signal.wavelength_m
                sent_s = clock_s - code_m / SPEED_OF_LIGHT_M_S
                direct = Arrival(waveform, sent_s, cycles + beside_hz * clock_s, cn0_hz).faded(
                    view.fading, times_s
                )
                arrivals += [direct, *(direct.reflected(echo, times_s, beside_hz) for echo in view.echoes)]
        return arrivals

    def truth(self) -> Truth:
        scenario, journey, radio = self.scenario, self._journey, self.radio
        front_end = scenario.front_end
        tow_s = journey.start.tow_s + journey.times_s
        channels = [
            self._rows(view, signal, tow_s) for view in self._views for signal in self._signals_of(view)
        ]
        gaps, lost = [], 0
        for start, stop in radio.dropped:
            gaps.append(Gap((start - lost) / front_end.sample_rate_hz, stop - start))
            lost += stop - start
        return Truth(
            start=journey.start,
            duration_s=scenario.duration_s,
            sample_rate_hz=front_end.sample_rate_hz,
            observables={name: np.stack([c[name] for c in channels], axis=1).ravel() for name in channels[0]},
            trajectory={"gps_tow_s": tow_s}
            | {f"ecef_{axis}_m": journey.position_m[:, n] for n, axis in enumerate("xyz")},
            navigation=self._navigation,
            clock_ppm=radio.mean_error_ppm,
            clock_drift_ppm_s=scenario.oscillator.drift_ppm_s,
            carrier_hz=radio.carrier_hz,
            if_hz=front_end.if_hz,
            tuner_offset_hz=front_end.tuner_offset_hz,
            inverted=front_end.mirrored,
            gaps=tuple(gaps),
        )

    def _rows(self, view: _View, signal: Signal, tow_s: Floats) -> Table:
        times_s = self._journey.times_s
        code_m, carrier_m = self._ranges_m(view, signal, times_s)
        shared_m_s, ionospheric_m_s = view.ranges_m(times_s, 1).T
        cn0_hz = self._cn0_hz(view, times_s)
        return {
            "gps_tow_s": tow_s,
            "sat": np.full(len(tow_s), str(view.ephemeris.satellite)),
            "signal": np.full(len(tow_s), signal.name),
            "pseudorange_m": code_m,
            "carrier_phase_cycles": carrier_m / signal.wavelength_m,
            "doppler_hz": (view.ionosphere_scale(signal) * ionospheric_m_s - shared_m_s)
            / signal.wavelength_m,
            "cn0_dbhz": 10 * np.log10(np.where(cn0_hz > 0, cn0_hz, np.nan)),
            "azimuth_deg": np.degrees(view.line.azimuth_rad),
            "elevation_deg": np.degrees(view.line.elevation_rad),
        }


def _journey(scenario: Scenario) -> Journey:
    slow_by_s = max(0, -steady_lead_s(scenario.oscillator, np.array([scenario.duration_s]))[0])
    last_row = math.ceil((scenario.duration_s + slow_by_s) * _ROWS_PER_S) + _SPARE_ROWS
    times_s = np.arange(-_SPARE_ROWS, last_row + 1) / _ROWS_PER_S
    return Journey(GpsTime.from_utc(scenario.start), times_s, *antenna_path(scenario.receiver, times_s))


def _navigation(scenario: Scenario, start: GpsTime) -> NavigationData:
    """Coefficients are broadcast even where another model, or none, delays the signals."""
    if scenario.sky.navigation_file:
        return file_navigation(scenario.sky.navigation_file, start, start + scenario.duration_s / 2)
    return nominal_navigation(start, scenario.seed)


def _in_view(
    scenario: Scenario, signals: Sequence[Signal], navigation: NavigationData, journey: Journey
) -> list[Ephemeris]:
    """The satellites to simulate. A named one that would be missing is refused, not left out in silence."""
    seconds = slice(_SPARE_ROWS, None, _ROWS_PER_S)
    sparse = Journey(
        journey.start, journey.times_s[seconds], journey.position_m[seconds], journey.geodetic[:, seconds]
    )
    mask_rad = math.radians(scenario.sky.elevation_mask_deg)
    visible = {
        ephemeris.satellite: ephemeris
        for ephemeris in navigation.ephemerides
        if any(ephemeris.satellite in signal.satellites for signal in signals)
        and sightline(ephemeris, sparse).elevation_rad.max() >= mask_rad
    }
    if not visible:
        refuse("sky.elevation_mask_deg", "leaves no satellite of these signals in view. Lower it")
    for key, name in scenario.named_satellites():
        if (satellite := Satellite.parse(name)) not in visible:
            choices = ", ".join(map(str, visible))
            refuse(key, f"names {satellite}, which is not in view on these signals. Choose from {choices}")
    chosen = sorted(set(map(Satellite.parse, scenario.satellites)) or visible)
    return [rounded(visible[satellite]) for satellite in chosen]


def _applying(effects: Sequence[Effect], satellite: Satellite) -> list[Effect]:
    return [e for e in effects if not e.satellites or satellite in map(Satellite.parse, e.satellites)]


def _view(scenario: Scenario, navigation: NavigationData, ephemeris: Ephemeris, journey: Journey) -> _View:
    from scipy.interpolate import CubicSpline  # slow to import

    sky, seed = scenario.sky, scenario.seed
    satellite, line = ephemeris.satellite, sightline(ephemeris, journey)
    shared_m = line.range_m + troposphere_m(sky, line, journey)
    for ramp in _applying(scenario.ramps, satellite):
        shared_m -= SPEED_OF_LIGHT_M_S / scenario.carrier_hz * ramp.cycles(journey.times_s)
    drift_m_s = sum(drift.rate_m_s for drift in _applying(scenario.drifts, satellite))
    ionospheric_m = ionosphere_m(sky, navigation, line, journey)
    if ionosphere_error := sky.multiple(sky.ionosphere_error):
        ionospheric_m *= np.exp(ionosphere_error * ionosphere_log_ratio(seed, line, journey))
    if orbit_error := sky.multiple(sky.orbit_error):
        shared_m += orbit_error * orbit_error_m(seed, ephemeris, journey)
    delays_m = {
        signal.name: SPEED_OF_LIGHT_M_S * signal_delay_s(ephemeris, signal.name)
        + orbit_error * code_bias_m(seed, satellite, signal)
        for signal in scenario.sent_signals
    }
    ionospheric_m += drift_m_s / 2 * journey.times_s
    ranges_m = CubicSpline(journey.times_s, np.stack([shared_m, ionospheric_m], axis=1))
    levels, scintillations = (
        _applying(scenario.levels, satellite),
        _applying(scenario.scintillations, satellite),
    )
    rng = random_stream(seed, f"scintillation of {satellite}")
    return _View(
        ephemeris,
        line,
        ranges_m,
        delays_m,
        levels[-1] if levels else None,
        _applying(scenario.blockages, satellite),
        _applying(scenario.echoes, satellite),
        Fading.draw(scintillations[-1], journey.times_s[-1], rng) if scintillations else None,
    )
