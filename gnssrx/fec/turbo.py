"""Turbo codes: two recursive systematic encoders side by side, decoded by taking turns at BCJR.

A log-likelihood ratio (LLR) is positive for logic 0.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.errors import UsageError
from gnssrx.fec import trellis
from gnssrx.kernels.jit import kernel

__all__ = ["Beliefs", "TurboCode", "decode", "encode", "iterate", "turbo_code"]

_SETTLED_LLR = 16.0


@dataclass(frozen=True, slots=True, eq=False)
class TurboCode:
    trellis: trellis.Trellis
    interleaver: Ints  # the message bit that the second encoder takes at each step
    sent: Ints  # where each sent bit lies in the flattened (encoder, step, systematic or parity) array

    @property
    def message_length(self) -> int:
        return len(self.interleaver)


@dataclass(frozen=True, slots=True)
class Beliefs:
    """The decoder's state after an iteration."""

    message_llr: Floats  # posterior
    coded_extrinsic: Floats  # for each sent bit: its posterior LLR less the channel's
    exchanged: Floats  # what the second decoder hands to the first

    @property
    def settled(self) -> bool:
        """Whether every message bit is so sure that more iterations would change nothing."""
        return bool(np.abs(self.message_llr).min() > _SETTLED_LLR)


@lru_cache(maxsize=32)
def turbo_code(length: int, rate: str = "1/2", feedback: int = 0o13, forward: int = 0o15) -> TurboCode:
    """The code of `length` sent bits, at a rate of "1/2" or "1/3". Berrou's has polynomials 0o37 and 0o21.

    Both encoders are terminated, and the tails come out of the message's share. Rate 1/2 sends the two
    parity bits in turn. The inner interleaver is S-random, and the sent bits are shuffled.
    """
    if rate not in ("1/2", "1/3"):
        raise UsageError(f"There is no turbo code of rate {rate!r}. Choose '1/2' or '1/3'.")
    machine = trellis.convolutional([feedback, forward], feedback)
    bits_each = int(rate[-1])
    count = (length - 4 * machine.memory) // bits_each
    if count < 1:
        raise UsageError(f"{length} bits leave no room for a message beside the tails. Use a longer block.")
    kept = np.ones((2, count + machine.memory, 2), bool)
    kept[1, :count, 0] = False
    if rate == "1/2":
        kept[0, 1:count:2, 1] = kept[1, 0:count:2, 1] = False
    rng = np.random.default_rng(length)
    # Resizing repeats a bit or two where the length does not divide evenly.
    sent = rng.permutation(np.resize(np.flatnonzero(kept), length))
    return TurboCode(machine, _spread_permutation(count, rng), sent)


def encode(code: TurboCode, message: Ints) -> Ints:
    """The bits to send for a message of `code.message_length` bits."""
    if message.shape != (code.message_length,):
        raise UsageError(f"The message has shape {message.shape}. Give {code.message_length} bits.")
    if np.any((message != 0) & (message != 1)):
        raise UsageError("The message holds more than bits. Give only 0 and 1.")
    machine, bits = code.trellis, np.stack([message, message[code.interleaver]]).astype(np.int64)
    both = np.empty((2, code.message_length + machine.memory, 2), np.uint8)
    _walk(machine.next_state, machine.coded_bits, np.ascontiguousarray(machine.tail_input), bits, both)
    return both.ravel()[code.sent]


def iterate(code: TurboCode, llr: Floats, before: Beliefs | None = None) -> Beliefs:
    """Run each decoder once. The channel's `llr` may change between calls, as a synchroniser improves it."""
    if llr.shape != code.sent.shape:
        raise UsageError(f"The LLRs have shape {llr.shape}. Give one for each of {len(code.sent)} sent bits.")
    count, steps = code.message_length, code.message_length + code.trellis.memory
    channel = np.bincount(code.sent, llr, 4 * steps).reshape(2, steps, 2)
    systematic = channel[0, :count, 0].copy()
    channel[0, :count, 0] = 0  # it enters as a prior instead, which keeps it out of the extrinsic output

    posterior = channel.copy()
    exchanged = np.zeros(count) if before is None else before.exchanged
    for index, order in enumerate((np.arange(count), code.interleaver)):
        known = systematic + exchanged
        prior = np.concatenate([known[order], np.zeros(steps - count)])
        output = trellis.bcjr(code.trellis, channel[index], prior, terminated=True)
        posterior[index] += output.coded_extrinsic
        exchanged = np.empty(count)
        exchanged[order] = output.input_extrinsic[:count]
    posterior[0, :count, 0] = message_llr = known + exchanged
    return Beliefs(message_llr, posterior.ravel()[code.sent] - llr, exchanged)


def decode(code: TurboCode, llr: Floats, iterations: int = 8) -> Beliefs:
    """Iterate until the beliefs have settled, or `iterations` times."""
    if iterations < 1:
        raise UsageError(f"Cannot decode in {iterations} iterations. Ask for 1 or more.")
    beliefs = iterate(code, llr)
    for _ in range(iterations - 1):
        if beliefs.settled:
            break
        beliefs = iterate(code, llr, beliefs)
    return beliefs


@kernel
def _walk(next_state: Ints, coded_bits: Ints, tail_input: Ints, bits: Ints, coded: Ints) -> None:
    """`trellis.encode`, compiled: on one long block it would take a quarter of a Monte Carlo trial."""
    for block in range(len(bits)):
        state = 0
        for step in range(coded.shape[1]):
            bit = bits[block, step] if step < bits.shape[1] else tail_input[state]
            for output in range(2):
                coded[block, step, output] = coded_bits[state, bit, output]
            state = next_state[state, bit]


def _spread_permutation(count: int, rng: np.random.Generator) -> Ints:
    """Divsalar and Pollara's S-random rule: entries within S places of each other differ by more than S."""
    spread, order = math.isqrt(count // 4), rng.permutation(count)

    def fits(place: int) -> bool:
        near = order[max(place - spread, 0) : place + spread + 1]
        return bool(np.count_nonzero(np.abs(near - order[place]) <= spread) == 1)

    for place in range(count):
        if fits(place):
            continue
        # About one swap in seven suits both places, and such a swap spoils no other place.
        for other in rng.integers(count, size=200):
            order[place], order[other] = order[other], order[place]
            if fits(place) and fits(other):
                break
            order[place], order[other] = order[other], order[place]
    return order
