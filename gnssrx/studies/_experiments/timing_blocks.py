"""The random blocks of the three timing studies."""

from dataclasses import dataclass

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.bounds.soft_symbols import symbol_delay_information
from gnssrx.fec import turbo
from gnssrx.studies.modulation import Frame, constellation, log_priors, random_frame, variance_at
from gnssrx.studies.waveform import TimingBlock, matched_filter, transmit

SYMBOLS_FOR_THE_BOUND = 64


@dataclass(frozen=True, slots=True)
class Link:
    modulation: str
    snr_db: float
    count: int
    rolloff: float = 0.3
    rate: str = "1/2"

    def information(self, *, known: bool = False, priors: Floats | None = None) -> float:
        """Of one symbol, on the delay."""
        points, variance = constellation(self.modulation).points, variance_at(self.snr_db)
        some_priors = None if priors is None else priors[:SYMBOLS_FOR_THE_BOUND]
        return symbol_delay_information(points, variance, self.rolloff, some_priors, known=known)


def draw_block(link: Link, delay: float | Floats, rng: np.random.Generator) -> tuple[TimingBlock, Frame]:
    modulation, variance = constellation(link.modulation), variance_at(link.snr_db)
    code = turbo.turbo_code(link.count * modulation.bits, link.rate)
    frame = random_frame(modulation, code, rng)
    filtered = matched_filter(transmit(frame.symbols, link.rolloff, delay, variance, rng), link.rolloff)
    return TimingBlock(filtered, modulation, variance, code, frame.symbols), frame


def decode_in_sync(block: TimingBlock, delay: float | Floats) -> tuple[turbo.Beliefs, Floats]:
    """What the decoder believes at the true delay, and those beliefs as the priors of a CA bound."""
    assert block.code is not None
    beliefs = turbo.decode(block.code, block.bit_llr(delay))
    return beliefs, log_priors(beliefs.coded_extrinsic, block.modulation.bits)
