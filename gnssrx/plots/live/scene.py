"""What the live views show. The window's process imports this, so it must not import the receiver."""

from dataclasses import dataclass, field

from gnssrx.arrays import Complexes, Floats, Table
from gnssrx.errors import Notice
from gnssrx.plots.history import ChannelHistory

ChannelName = tuple[str, str]
"""A satellite and a signal."""


@dataclass(frozen=True, slots=True)
class Reading:
    """C/N0 is NaN for a channel that has lost its lock. Doppler is NaN whenever it is not being followed."""

    cn0_dbhz: float
    doppler_hz: float
    has_pilot: bool = False


@dataclass(frozen=True, slots=True)
class Detail:
    """What is shown of the chosen channel."""

    pilot: Complexes
    data: Complexes
    symbol_s: float
    end_s: float  # the capture time of the last of those prompts
    lags_chips: Floats
    correlation: Floats
    expected_correlation: Floats
    history: ChannelHistory
    error_to_bound: float


@dataclass(frozen=True, slots=True)
class Input:
    """The latest few milliseconds of the samples."""

    capture_s: float
    frequency_hz: Floats
    density_db: Floats
    level_counts: float  # the standard deviation
    clipped_share: float


@dataclass(frozen=True, slots=True)
class Scene:
    """The whole state of a run, so that a view which is behind can skip to the latest."""

    name: str
    activity: str = "Starting"
    capture_s: float = 0.0
    duration_s: float | None = None
    readings: dict[ChannelName, Reading] = field(default_factory=dict)
    sky_deg: dict[str, tuple[float, float]] = field(default_factory=dict)  # azimuth and elevation
    positions: Table = field(default_factory=dict)  # the latest fixes
    remark: str = ""  # at the end, why there is no satellite or no fix
    is_over: bool = False
    utc: str = ""  # of the latest fix
    lag_s: float | None = None  # behind the radio
    input: Input | None = None
    warnings: tuple[Notice, ...] = ()  # those that hold now

    @property
    def time_text(self) -> str:
        lag = "" if self.lag_s is None or self.is_over else f"{self.lag_s:.1f} s behind the radio"
        return "   ".join(filter(None, (self.utc and f"{self.utc} UTC", lag)))

    @property
    def progress_text(self) -> str:
        if self.is_over and self.capture_s:
            return f"{self.activity} after {self.capture_s:.1f} s"
        if not self.capture_s:
            return self.activity
        whole = f" of {self.duration_s:.1f}" if self.duration_s else ""
        return f"{self.activity}: {self.capture_s:.1f}{whole} s"
