"""The trackers that users choose between. A new one is a module that fits `Method`, and a line in METHODS."""

from typing import Protocol

from gnssrx.estimation.kalman import Estimate, Measurements, Passes
from gnssrx.smoothing.carrier import CarrierPasses
from gnssrx.smoothing.classical import Classical
from gnssrx.smoothing.ekf_methods import BlockEkf, SampleEkf
from gnssrx.smoothing.windows import Window
from gnssrx.tracking.ekf import CarrierNoise
from gnssrx.tracking.loop import LoopFactory


class Method(Protocol):
    """A closed loop, which makes the record; and the estimators that then work on that record."""

    @property
    def name(self) -> str: ...

    @property
    def needs_samples(self) -> bool:
        """Whether `carrier` reads the samples again, through `window.baseband`."""

    @property
    def loop(self) -> LoopFactory: ...

    def carrier(self, window: Window, noise: CarrierNoise) -> CarrierPasses:
        """`noise` is what EM has found in this window. The bound rests on it, whatever the tracker does."""

    def delay(self, measured: Measurements, step_s: float, kalman: Passes) -> tuple[Estimate, Estimate]:
        """The code's offset from the carrier, forward and smoothed. `kalman` is the Kalman smoother's."""


METHODS: dict[str, Method] = {method.name: method for method in (BlockEkf(), SampleEkf(), Classical())}
