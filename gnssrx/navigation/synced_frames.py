"""Finding frames of a sync pattern and one codeword, as in F/NAV and B-CNAV2, in symbols of either sign."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Floats, Ints
from gnssrx.fec.bits import certain, evidence
from gnssrx.navigation.frames import Decoded, Frame
from gnssrx.navigation.stream import best_run, count_failed, cut, paste

_FRAMINGS_TRIED = 6
# Log odds: for a framing that starts with the pilot's secondary code, as it should; at which sync patterns
# make a framing worth a try, or settle it without a frame that passed; and at which one is not in its place.
_SECONDARY_PRIOR = 3.0
_SYNC_PROOF = 6.0
_SYNC_DISPROOF = -6.0


class Outcome(NamedTuple):
    """What a decoder made of one codeword."""

    message: Ints | None  # with its CRC, if that passed
    extrinsic_llr: Floats


@dataclass(frozen=True, slots=True, eq=False)
class Format:
    sync: Ints
    symbols: int  # in a frame, with the sync pattern
    secondary_symbols: int  # in a period of the pilot's secondary code
    decode_codewords: Callable[[Floats], Sequence[Outcome]]  # from a row of LLRs for each


def decode(layout: Format, llr: Floats, first_symbol: int) -> Decoded:
    """Try the likeliest framings, each a sign and an offset, on whatever no frame has yet explained."""
    length, sync_length = layout.symbols, len(layout.sync)
    starts = np.arange(-length, len(llr) + -len(llr) % length).reshape(-1, length).T  # by offset, then frame
    sync = np.array([_sync_evidence(layout.sync, sign * llr, starts) for sign in (1, -1)])
    prior = np.tile(
        _SECONDARY_PRIOR * ((first_symbol + starts[:, 0]) % layout.secondary_symbols == 0), (2, 1)
    )
    is_open = (starts > -length) & (starts < len(llr))  # a frame here would overlap none that passed
    frames: list[Frame] = []
    signs = set()
    guesses: list[tuple[int, int, Floats]] = []
    extrinsic = np.zeros(len(llr))

    for attempt in range(_FRAMINGS_TRIED):
        scores = best_run(sync * is_open) + prior
        runner_up, best = np.sort(scores, axis=None)[-2:]
        if attempt and best < _SYNC_PROOF:
            break
        is_inverted, offset = divmod(int(scores.argmax()), length)
        prior[is_inverted, offset] = -np.inf
        sign = 1 - 2 * is_inverted
        chosen = np.flatnonzero(is_open[offset])
        rows = sign * cut(llr, starts[offset, chosen], length)[:, sync_length:]
        outcomes = layout.decode_codewords(rows)
        is_settled = any(outcome.message is not None for outcome in outcomes) or (
            not attempt and best - runner_up > _SYNC_PROOF
        )
        for index, row, (message, soft) in zip(chosen.tolist(), rows, outcomes, strict=True):
            start = int(starts[offset, index])
            if message is not None:
                frames.append(Frame(first_symbol + start, length, "frame", message.tobytes()))
                signs.add(bool(is_inverted))
                paste(extrinsic, start, sign * np.r_[certain(layout.sync), soft])
                is_open &= np.abs(starts - start) >= length
            elif is_settled and sync[is_inverted, offset, index] > _SYNC_DISPROOF and evidence(row, soft) > 0:
                guesses.append((offset, index, sign * np.r_[_SYNC_PROOF * (1.0 - 2 * layout.sync), soft]))

    for offset, index, row in reversed(guesses):
        if is_open[offset, index]:
            paste(extrinsic, int(starts[offset, index]), row)
    frames.sort(key=lambda frame: frame.first_symbol)
    failed = count_failed(llr, [frame.first_symbol - first_symbol for frame in frames], length)
    return Decoded(tuple(frames), extrinsic, failed, signs.pop() if len(signs) == 1 else None)


def _sync_evidence(sync: Ints, llr: Floats, starts: Ints) -> Floats:
    """The log odds over noise that the pattern begins at each start."""
    by_bit = [np.pad(evidence(llr[:, None], certain(np.array([bit]))), 1) for bit in (0, 1)]
    terms = [by_bit[bit].take(starts + place + 1, mode="clip") for place, bit in enumerate(sync)]
    return np.sum(terms, axis=0)
