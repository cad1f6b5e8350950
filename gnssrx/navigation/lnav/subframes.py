"""Between bits of unknown sign and LNAV's subframes: finding the preamble, and checking the words."""

from collections import defaultdict
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.fec.bits import certain, decide, evidence, to_bits, to_numbers
from gnssrx.gps_time import WEEK_S
from gnssrx.navigation.frames import Decoded, Frame
from gnssrx.navigation.lnav import parity
from gnssrx.navigation.lnav.parity import CHECKED_BITS, DATA_BITS, WORD_BITS
from gnssrx.navigation.stream import count_failed, cut, paste
from gnssrx.signals import Satellite

FRAME_S = 6
FRAME_START_S = 0
SYMBOL_S = 0.02
PREAMBLE = 0b10001011
SUBFRAME, HANDOVER = "subframe", "handover"  # all 240 data bits, or the 48 of the first two words

_WORDS = 10
_SYMBOLS = _WORDS * WORD_BITS
_HEADER_WORDS = 2
_ENDING_IN_ZEROS = (1, 9)
_PER_WEEK = WEEK_S // FRAME_S
_WORD_INDEX = WORD_BITS * np.arange(_WORDS)[:, None] + np.arange(CHECKED_BITS)

# Six parity bits are a weak check, so a word is corrected only where the bits to change are themselves
# doubtful, and passes only where every bit is then this sure.
_CORRECTABLE_LLR = 6.0
_SURE_LLR = 9.0


def encode_subframe(data: Ints) -> Ints:
    """The 300 bits for 240 data bits. The last two of words 2 and 10 are set so that those end in 00."""
    sent = np.zeros(2, np.uint8)
    for index, word in enumerate(data.reshape(_WORDS, DATA_BITS)):
        bits = parity.encode_word(sent[-2:], word)
        if index in _ENDING_IN_ZEROS:
            fillers = np.array(list(product((0, 1), repeat=2)), np.uint8)
            trials = (parity.encode_word(sent[-2:], np.r_[word[:-2], filler]) for filler in fillers)
            bits = next(trial for trial in trials if not trial[-2:].any())
        sent = np.r_[sent, bits]
    return sent[2:]


def decode(_satellite: Satellite, llr: Floats, first_symbol: int) -> Decoded:
    """Find and check the subframes.

    Data can imitate a preamble, and where it does so at the start of a word it has good parity too. So a
    header counts only if another agrees with its time, or if its subframe is whole and holds no other.
    """
    headers = _find_headers(llr)
    framings = defaultdict(list)
    for start, number in headers.items():
        framings[(start - _SYMBOLS * number) % (_SYMBOLS * _PER_WEEK)].append(start)

    found: dict[int, Frame] = {}
    signs = set()
    extrinsic = np.zeros(len(llr))
    is_taken = np.zeros(len(llr), bool)
    for origin, members in sorted(framings.items(), key=lambda item: -len(item[1])):
        is_lone = len(members) == 1
        if is_lone and any(0 < start - members[0] < _SYMBOLS for start in headers):
            continue
        starts = np.arange(members[0] % _SYMBOLS - _SYMBOLS, len(llr), _SYMBOLS)
        rows = cut(llr, starts, _SYMBOLS)
        words, passed, soft, is_inverted = _decode_words(rows)
        passed[:, :_HEADER_WORDS] &= (_header_numbers(words) == (starts - origin) // _SYMBOLS % _PER_WEEK)[
            :, None
        ]
        has_header = passed[:, 0] & passed[:, 1]
        if is_lone and not passed[starts == members[0]].all():
            continue

        for index, start in enumerate(starts.tolist()):
            span = slice(max(start, 0), start + _SYMBOLS)
            if has_header[index]:
                count = _WORDS if passed[index].all() else _HEADER_WORDS
                data = parity.data_of(words[index, :count]).tobytes()
                kind = SUBFRAME if count == _WORDS else HANDOVER
                found[start] = Frame(first_symbol + start, count * WORD_BITS, kind, data)
                soft[index, : count * WORD_BITS] = certain(words[index, :count, 2:].ravel())
                signs.add(bool(is_inverted[index]))
            elif is_taken[span].any() or evidence(rows[index], soft[index]) <= 0:
                continue
            paste(extrinsic, start, soft[index])
            is_taken[span] = True

    whole = [start for start in sorted(found) if found[start].kind == SUBFRAME]
    return Decoded(
        tuple(found[start] for start in sorted(found)),
        extrinsic,
        count_failed(llr, whole, _SYMBOLS),
        signs.pop() if len(signs) == 1 else None,
    )


def _find_headers(llr: Floats) -> dict[int, int]:
    """Where the hard decisions spell the first two words of a subframe, and its number in the week."""
    length = _HEADER_WORDS * WORD_BITS
    if len(llr) < length:
        return {}
    windows = sliding_window_view(decide(llr), length)
    starts = np.flatnonzero(np.isin(to_numbers(windows[:, :8]), (PREAMBLE, PREAMBLE ^ 0xFF)))
    # The two bits before a subframe are zeros, so they are the opposite of the preamble's first.
    before = np.repeat(1 - windows[starts, :1], 2, axis=1)
    words = np.column_stack([before, windows[starts]])[:, _WORD_INDEX[:_HEADER_WORDS]]
    numbers = _header_numbers(words)
    is_header = parity.is_valid(words).all(axis=1) & (numbers >= 0)
    return dict(zip(starts[is_header].tolist(), numbers[is_header].tolist(), strict=True))


def _header_numbers(words: Ints) -> Ints:
    """Each subframe's number in the week, or -1 where its first two words are not a header."""
    telemetry, handover = parity.data_of(words[:, 0]), parity.data_of(words[:, 1])
    next_number = to_numbers(handover[:, :17])
    number = (next_number - 1) % _PER_WEEK
    is_header = (
        (to_numbers(telemetry[:, :8]) == PREAMBLE)
        & (next_number < _PER_WEEK)
        & (to_numbers(handover[:, 19:22]) == number % 5 + 1)
        & (words[:, 1, -2:] == words[:, 0, :2]).all(axis=1)
    )
    return np.where(is_header, number, -1)


def _decode_words(rows: Floats) -> tuple[Ints, Bools, Floats, Bools]:
    """For each subframe: its words in the input's sign, which passed, extrinsic LLRs, and that sign."""
    preamble_llr = rows[:, :8] @ (1.0 - 2 * to_bits(PREAMBLE, 8))
    llr = np.column_stack([preamble_llr, preamble_llr, rows])[:, _WORD_INDEX]
    soft = parity.extrinsic_llr(llr)
    posterior = llr + soft
    words = decide(posterior)
    passed = (
        parity.is_valid(words)
        & (np.abs(llr * (words != decide(llr))).sum(axis=-1) < _CORRECTABLE_LLR)
        & (np.abs(posterior).min(axis=-1) > _SURE_LLR)
        & (np.count_nonzero(llr, axis=-1) >= CHECKED_BITS - 1)
    )
    # Neighbouring words share two bits, and the subframe ends as it began.
    passed[:, 1:] &= (words[:, 1:, :2] == words[:, :-1, -2:]).all(axis=-1)
    passed[:, -1] &= (words[:, -1, -2:] == words[:, 0, :2]).all(axis=-1)
    return words, passed, soft[..., 2:].reshape(len(rows), _SYMBOLS), preamble_llr < 0
