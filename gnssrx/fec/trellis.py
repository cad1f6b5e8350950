"""Convolutional codes with one input bit a step: the encoder, and exact soft decoding by BCJR.

A log-likelihood ratio (LLR) is positive for logic 0. Every block starts in state 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.kernels.jit import kernel

# Beyond this an LLR is certainty to double precision. With the floor under each state's probability, it
# keeps products from underflowing even where "certain" inputs contradict each other.
_LLR_LIMIT = 40.0
_FLOOR = 1e-100


@dataclass(frozen=True, slots=True, eq=False)
class Trellis:
    """A state machine, tabulated by state and input bit."""

    next_state: Ints  # (states, 2)
    coded_bits: Ints  # (states, 2, coded bits a step)
    tail_input: Ints  # (states,): the input that leads towards state 0

    @property
    def memory(self) -> int:
        """The number of steps in a tail."""
        return (len(self.next_state) - 1).bit_length()


@dataclass(frozen=True, slots=True)
class SoftOutput:
    """Posterior LLRs, and extrinsic ones: the posterior without the bit's own LLR. All are finite.

    An input bit's own LLR is its prior, so in a systematic code `input_extrinsic` still holds the channel's
    LLR of that bit. A turbo decoder subtracts it, or hands it in as part of the prior.
    """

    input_posterior: Floats  # (..., steps)
    input_extrinsic: Floats
    coded_posterior: Floats  # (..., steps, coded bits a step)
    coded_extrinsic: Floats


def convolutional(generators: Sequence[int], feedback: int | None = None) -> Trellis:
    """The trellis of a shift register, from polynomials whose highest bit taps the newest value.

    A generator equal to the feedback sends the input itself, so the recursive systematic code of UMTS and LTE
    is `convolutional([0o13, 0o15], feedback=0o13)`.
    """
    memory = max(*generators, feedback or 0).bit_length() - 1
    state = np.arange(1 << memory)[:, None]
    fed_back = np.bitwise_count(state & (feedback or 0)).astype(np.int64) & 1
    register = (fed_back ^ np.arange(2)) << memory | state
    coded_bits = np.bitwise_count(register[..., None] & np.array(generators)) & 1
    return Trellis(register >> 1, coded_bits, fed_back[:, 0])


@cache
def constraint_7() -> Trellis:
    """The rate 1/2 code of I/NAV, F/NAV and CNAV. Galileo inverts its second output."""
    return convolutional([0o171, 0o133])


def encode(trellis: Trellis, bits: Ints, *, terminated: bool) -> Ints:
    """Bits (..., count) to coded bits (..., steps, coded bits a step).

    A terminated block is `trellis.memory` steps longer than its input: the tail, which ends in state 0.
    """
    count = bits.shape[-1]
    steps = count + terminated * trellis.memory
    coded = np.empty((*bits.shape[:-1], steps, trellis.coded_bits.shape[-1]), np.uint8)
    state: Ints = np.zeros(bits.shape[:-1], np.int64)
    for step in range(steps):
        bit = bits[..., step].astype(np.int64) if step < count else trellis.tail_input[state]
        coded[..., step, :] = trellis.coded_bits[state, bit]
        state = trellis.next_state[state, bit]
    return coded


def bcjr(
    trellis: Trellis, coded_llr: Floats, prior_llr: Floats | None = None, *, terminated: bool
) -> SoftOutput:
    """Each bit's LLR given the whole block (Bahl, Cocke, Jelinek and Raviv, 1974).

        P(branch at step k) ~ alpha_k(from) gamma_k(branch) beta_k+1(to)

    `coded_llr` is (..., steps, coded bits a step), with 0 for a bit that was not received. `prior_llr` is
    (..., steps). In a terminated block both include the tail. An input beyond +-40 counts as +-40.
    """
    width = trellis.coded_bits.shape[-1]
    if coded_llr.ndim < 2 or coded_llr.shape[-1] != width:
        raise ValueError(f"The last axis must hold a step's {width} coded bits; got shape {coded_llr.shape}.")
    # The input is handled as one more bit on each branch.
    own = np.empty((*coded_llr.shape[:-1], width + 1))
    own[..., :width] = coded_llr
    own[..., width] = 0.0 if prior_llr is None else prior_llr
    np.clip(own, -_LLR_LIMIT, _LLR_LIMIT, out=own)
    labels = trellis.coded_bits @ (1 << np.arange(width)) + (np.arange(2) << width)

    odds = np.exp(-own)
    blocks = odds.reshape(int(np.prod(odds.shape[:-2])), *odds.shape[-2:])
    _forward_backward(trellis.next_state.astype(np.uint32), labels.astype(np.uint32), blocks, terminated)
    posterior = -np.log(odds)
    extrinsic = posterior - own
    return SoftOutput(
        posterior[..., width], extrinsic[..., width], posterior[..., :width], extrinsic[..., :width]
    )


@kernel
def _forward_backward(next_state: Ints, labels: Ints, odds: Floats, terminated: bool) -> None:
    """Replaces P(1) / P(0) of each bit, (blocks, steps, bits on a branch), by its posterior value."""
    blocks, steps, width = odds.shape
    states = len(next_state)
    alpha = np.empty((steps + 1, states))
    gamma = np.empty((steps, 1 << width))
    beta = np.empty(states)
    earlier_beta = np.empty(states)
    mass = np.empty(1 << width)
    for block in range(blocks):
        for state in range(states):
            alpha[0, state] = 1.0 if state == 0 else 0.0
            beta[state] = 1.0 if state == 0 or not terminated else 0.0

        for step in range(steps):
            gamma[step, 0] = 1.0
            for bit in range(width):
                for label in range(1 << bit):
                    gamma[step, label + (1 << bit)] = gamma[step, label] * odds[block, step, bit]
            for state in range(states):
                alpha[step + 1, state] = 0.0
            total = 0.0
            for state in range(states):
                for bit in range(2):
                    flow = alpha[step, state] * gamma[step, labels[state, bit]]
                    alpha[step + 1, next_state[state, bit]] += flow
                    total += flow
            for state in range(states):
                alpha[step + 1, state] = alpha[step + 1, state] / total + _FLOOR

        for step in range(steps - 1, -1, -1):
            for label in range(1 << width):
                mass[label] = 0.0
            total = 0.0
            for state in range(states):
                onward = 0.0
                for bit in range(2):
                    flow = gamma[step, labels[state, bit]] * beta[next_state[state, bit]]
                    mass[labels[state, bit]] += alpha[step, state] * flow
                    onward += flow
                earlier_beta[state] = onward
                total += onward
            for state in range(states):
                beta[state] = earlier_beta[state] / total + _FLOOR

            for bit in range(width):
                zero = one = 0.0
                for label in range(1 << width):
                    if label >> bit & 1:
                        one += mass[label]
                    else:
                        zero += mass[label]
                floor = (zero + one) * _FLOOR + 1e-300
                odds[block, step, bit] = (one + floor) / (zero + floor)
