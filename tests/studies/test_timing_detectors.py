from functools import cache

import numpy as np
import pytest

from gnssrx.errors import UsageError
from gnssrx.studies._experiments.timing_blocks import Link, draw_block
from gnssrx.studies.timing_detectors import DETECTORS, estimate_delay, track_delay


@cache
def blocks(link, trials=60):
    return [draw_block(link, 0.2, np.random.default_rng(seed))[0] for seed in range(trials)]


def mse(link, aiding, **options):
    return np.mean([(estimate_delay(block, aiding, **options)[-1] - 0.2) ** 2 for block in blocks(link)])


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("backward", [False, True])
def test_the_error_decays_at_the_rate_of_the_gain(detector, backward):
    (block,) = blocks(Link("QPSK", 40, 4000), 1)
    track = track_delay(block, 1 / 4000, detector=detector, known=True, start=0.15, backward=backward)
    assert 0.2 - track[0 if backward else -1] == pytest.approx(0.05 / np.e, rel=0.08)


@pytest.mark.parametrize(
    ("name", "papers"),
    [
        ("BPSK", (0.63e-4, 0.7e-4, 1.7e-4)),
        ("QPSK", (1.2e-4, 1.6e-4, 2.5e-4)),
        ("8-PSK", (1.8e-4, 2.8e-4, 8e-4)),
    ],
)
def test_ml_detector_lies_between_the_bound_and_the_papers_table(name, papers):
    for aiding, limit in zip(("da", "ca", "nda"), papers, strict=True):
        assert 0.6 * 2.9e-5 < mse(Link(name, 10, 500), aiding, hard=aiding == "nda") < limit


@pytest.mark.parametrize("detector", DETECTORS)
def test_a_decoders_soft_symbols_beat_hard_decisions(detector):
    link = Link("8-PSK", 7, 500)
    assert mse(link, "ca", detector=detector) < 0.8 * mse(link, "nda", detector=detector, hard=True)


@pytest.mark.parametrize(
    "options", [{"detector": "gardner"}, {"gains": -0.1}, {"gains": np.ones(3)}, {"start": np.nan}]
)
def test_refuses_impossible_parameters(options):
    with pytest.raises(UsageError):
        track_delay(blocks(Link("BPSK", 10, 500))[0], **{"gains": 0.01} | options)


@pytest.mark.parametrize(("detector", "rolloff", "snr_db"), [("mueller-muller", 0.7, 10), ("ml", 0.3, 3)])
def test_an_unaided_loop_does_not_stride_to_the_next_symbol(detector, rolloff, snr_db):
    some = blocks(Link("BPSK", snr_db, 100, rolloff), 600)
    assert max(abs(estimate_delay(block, "nda", detector=detector)[-1] - 0.2) for block in some) < 0.5
