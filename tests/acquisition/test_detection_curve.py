"""Short cuts of scripts/detection: the search must not fall behind the theory of its dwell."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from gnssrx.signals import SIGNALS

detection = runpy.run_path(str(Path(__file__).parents[2] / "scripts/detection"))
# The dwell is written out here, so that a shorter one fails and does not just move the theory.
DWELLS_MS = {"L1CA": (24, 128), "E1": (24, 64), "L1C": (20, 40), "B1C": (20, 40)}
DWELLS_MS |= dict.fromkeys(("L5", "E5a", "E5b", "B2a"), (24, 128))
CASES = [(name, 0.04) for name in DWELLS_MS] + [(name, 10.0) for name in ("L1CA", "E1", "L1C", "B1C", "E5a")]


@pytest.mark.parametrize(("name", "length_s"), CASES)
def test_weak_satellites_are_found_within_a_decibel_of_theory(name, length_s):
    signal = SIGNALS[name]
    assert detection["dwell_s"](signal, length_s) == pytest.approx(DWELLS_MS[name][length_s > 1] / 1000)
    trials = [detection["trial"](signal, length_s, seed) for seed in range(100, 101 + (length_s < 1))]
    levels, finds, false = zip(*trials, strict=True)
    assert detection["behind_theory_db"](signal, length_s, np.concatenate(levels), np.concatenate(finds)) < 1
    assert not any(false)
