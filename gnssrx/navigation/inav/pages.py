"""Between symbols and I/NAV's 128-bit words: sync, interleaving, the convolutional code and the CRC.

A page is an even half and an odd half. Each is 10 sync symbols and 120 coded bits, and lasts a second.
"""

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.fec import trellis
from gnssrx.fec.bits import certain, decide, evidence
from gnssrx.fec.crc import crc24q, passes_crc
from gnssrx.navigation.frames import Decoded, Frame
from gnssrx.navigation.stream import best_run, count_failed, cut, paste
from gnssrx.signals import Satellite

FRAME_S = 2
SYMBOL_S = 0.004
WORD_BITS = 128

_SYNC = np.array([0, 1, 0, 1, 1, 0, 0, 0, 0, 0], np.uint8)
_HALF_SYMBOLS = 250
_PAGE_SYMBOLS = 500
_SECONDARY_CHIPS = 25
_HALF_BITS = 120
_TAIL_BITS = 6

# Positions among a page's 240 bits.
_WORD = np.r_[2:114, 122:138]
_CHECKED = np.r_[0:114, 120:202]
_CRC = np.r_[202:226]
_SSP = np.r_[226:234]

# For each symbol after the sync pattern, the coded bit that it carries, and whether that is inverted.
_INTERLEAVER = np.arange(240).reshape(30, 8).T.ravel()
_IS_INVERTED = (_INTERLEAVER % 2).astype(np.uint8)
# The CRC does not vouch for the symbols that depend on the secondary sync pattern (SSP).
_DEPENDS_ON_SSP = np.r_[np.zeros(_HALF_SYMBOLS + len(_SYNC), bool), _SSP[0] - _HALF_BITS <= _INTERLEAVER // 2]

_ALIGNMENTS_TRIED = 3
_SYNC_PROOF = 6.0  # log odds at which the sync patterns settle the alignment without a page that passed
_SYNC_DISPROOF = -6.0  # and at which one pattern shows that its half is not where it was expected
_SHARPENING = 4.0  # BCJR on LLRs so enlarged picks the likeliest path, as Viterbi's algorithm does


def build_pages(words: Ints, ssp: Ints) -> Ints:
    """The 240 bits of the nominal page for each word. OSNMA, search and rescue and spare bits are zero."""
    pages = np.zeros((len(words), 2 * _HALF_BITS), np.uint8)
    pages[:, _HALF_BITS] = 1
    pages[:, _WORD] = words
    pages[:, _CRC] = crc24q(pages[:, _CHECKED])
    pages[:, _SSP] = ssp
    return pages


def encode_pages(pages: Ints) -> Ints:
    """The 500 symbols of each page, as bits."""
    halves = pages.reshape(-1, _HALF_BITS)[:, :-_TAIL_BITS]
    coded = trellis.encode(trellis.constraint_7(), halves, terminated=True).reshape(-1, 2 * _HALF_BITS)
    sent = np.column_stack([np.tile(_SYNC, (len(halves), 1)), coded[:, _INTERLEAVER] ^ _IS_INVERTED])
    return sent.reshape(-1, _PAGE_SYMBOLS)


def decode(_satellite: Satellite, llr: Floats, first_symbol: int) -> Decoded:
    """Find and decode the pages.

    The secondary code leaves ten alignments for the halves. The likeliest are tried in turn on whatever no
    page has yet explained, so that pages are found on both sides of samples lost in whole tenths of a second.
    """
    starts = np.arange(-first_symbol % _SECONDARY_CHIPS - _HALF_SYMBOLS, len(llr), _SECONDARY_CHIPS)
    sync = evidence(cut(llr, starts, len(_SYNC)), certain(_SYNC))
    alignment = starts % _HALF_SYMBOLS
    is_open = np.ones(len(starts), bool)  # a half that began here would overlap no page that passed
    untried = set(alignment.tolist())
    frames: list[Frame] = []
    guesses: list[tuple[int, Floats]] = []
    extrinsic = np.zeros(len(llr))

    for attempt in range(_ALIGNMENTS_TRIED):
        scores = {shift: float(best_run((sync * is_open)[alignment == shift])) for shift in sorted(untried)}
        best, runner_up = sorted(scores, key=lambda shift: -scores[shift])[:2]
        untried.remove(best)
        chosen = np.flatnonzero((alignment == best) & is_open)
        halves = cut(llr, starts[chosen], _HALF_SYMBOLS)
        adjacent = np.diff(starts[chosen]) == _HALF_SYMBOLS
        if attempt and (scores[best] <= 0 or not adjacent.any()):
            break
        pages, passed, soft = _decode_halves(halves, adjacent)

        for even, page, symbols in zip(passed, pages, encode_pages(pages), strict=True):
            start = int(starts[chosen[even]])
            kind = "alert" if page[1] or page[_HALF_BITS + 1] else "page"
            frames.append(Frame(first_symbol + start, _PAGE_SYMBOLS, kind, page[_WORD].tobytes()))
            paste(
                extrinsic, start, np.where(_DEPENDS_ON_SSP, soft[even : even + 2].ravel(), certain(symbols))
            )
            is_open &= (starts <= start - _HALF_SYMBOLS) | (starts >= start + _PAGE_SYMBOLS)
        if len(passed) or (not attempt and scores[best] - scores[runner_up] > _SYNC_PROOF):
            guesses += zip(chosen, soft, strict=True)

    for index, row in reversed(guesses):
        if is_open[index] and sync[index] > _SYNC_DISPROOF:
            paste(extrinsic, starts[index], row)
    frames.sort(key=lambda frame: frame.first_symbol)
    failed = count_failed(llr, [frame.first_symbol - first_symbol for frame in frames], _PAGE_SYMBOLS)
    return Decoded(tuple(frames), extrinsic, failed, False if frames else None)


def _decode_halves(halves: Floats, adjacent: Bools) -> tuple[Ints, Ints, Floats]:
    """The pages that pass, the index of each one's even half, and every half's extrinsic LLRs."""
    sign = 1.0 - 2 * _IS_INVERTED
    coded = (halves[:, len(_SYNC) :] * sign)[:, np.argsort(_INTERLEAVER)].reshape(-1, _HALF_BITS, 2)
    soft = trellis.bcjr(trellis.constraint_7(), coded, terminated=True)
    extrinsic = np.empty_like(halves)
    extrinsic[:, : len(_SYNC)] = certain(_SYNC)
    extrinsic[:, len(_SYNC) :] = soft.coded_extrinsic.reshape(len(halves), -1)[:, _INTERLEAVER] * sign

    bits = decide(soft.input_posterior)
    pages = np.column_stack([bits[:-1], bits[1:]])
    passed = adjacent & _passes(pages)

    # A page that fails is often right but for one stretch, where the second likeliest path is the true one.
    is_used = np.r_[passed, False] | np.r_[False, passed]
    is_left = ~is_used & halves.any(axis=1)
    retried = np.flatnonzero(adjacent & is_left[:-1] & is_left[1:])
    if len(retried):
        rivals = np.zeros((2, *bits.shape), np.uint8)
        rivals[:, is_left] = _rival_paths(coded[is_left], soft.input_posterior[is_left])
        for even_choice, odd_choice in np.ndindex(2, 2):
            trials = np.column_stack([rivals[even_choice, retried], rivals[odd_choice, retried + 1]])
            good = _passes(trials)
            pages[retried[good]] = trials[good]
            passed[retried[good]] = True
    return pages[passed], np.flatnonzero(passed), extrinsic


def _rival_paths(coded: Floats, posterior: Floats) -> Ints:
    """For each half, the likeliest bits with its most doubtful one taken as 0, and then as 1."""
    doubtful = np.argmin(np.abs(posterior[:, :-_TAIL_BITS]), axis=1)
    prior = np.zeros((2, *posterior.shape))
    prior[:, np.arange(len(coded)), doubtful] = [[np.inf], [-np.inf]]
    sharpened = np.broadcast_to(_SHARPENING * coded, (2, *coded.shape))
    return decide(trellis.bcjr(trellis.constraint_7(), sharpened, prior, terminated=True).input_posterior)


def _passes(pages: Ints) -> Bools:
    return (pages[:, 0] == 0) & (pages[:, _HALF_BITS] == 1) & passes_crc(pages[:, np.r_[_CHECKED, _CRC]])
