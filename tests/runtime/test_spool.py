import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gnssrx.runtime.spool import RowSpan, Spool, SpooledRows

ROW = np.dtype([("number", np.int64), ("flag", np.bool_)], align=True)


@given(
    st.lists(st.integers(0, 5000), max_size=6), st.slices(12_000), st.integers(0, 9000), st.integers(0, 9000)
)
def test_behaves_like_an_array_and_so_does_a_span_of_it(counts, part, start, stop):
    spooled, numbers = SpooledRows(Spool(), ROW), []
    for index, count in enumerate(counts):
        rows = np.zeros(count, ROW)
        rows["number"] = 10_000 * index + np.arange(count)
        spooled.append(rows)
        numbers += rows["number"].tolist()
        assert spooled[part]["number"].tolist() == numbers[part]
    assert spooled["number"].tolist() == numbers
    span = RowSpan(spooled, range(len(numbers))[start:stop])
    assert span[part]["number"].tolist() == numbers[start:stop][part]
    assert span["number"].tolist() == numbers[start:stop]
