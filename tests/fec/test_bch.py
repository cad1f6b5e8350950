import csv

import numpy as np
import pytest

from gnssrx.fec.bch import bch_21_6, bch_51_8


@pytest.mark.parametrize(("code", "count", "distance"), [(bch_51_8, 256, 24), (bch_21_6, 64, 8)])
def test_has_the_minimum_distance_of_the_best_linear_code(code, count, distance):
    assert code(np.arange(1, count)).sum(axis=1).min() == distance


@pytest.mark.parametrize(("code", "table"), [(bch_51_8, "b1c_soh"), (bch_21_6, "b1c_prn")])
def test_gives_the_listed_codewords(shared, code, table):
    _, *rows = csv.reader((shared / f"reference/fec/{table}_codewords.csv").read_text().splitlines())
    words = code(np.array([int(value) for value, _ in rows]))
    assert ["".join(map(str, word)) for word in words] == [symbols for _, symbols in rows]
