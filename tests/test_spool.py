import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gnssrx.spool import Spool, SpooledRows

ROW = np.dtype([("number", np.int64), ("flag", np.bool_)], align=True)
STEPS = st.lists(
    st.tuples(st.sampled_from(["append", "append", "truncate"]), st.integers(0, 5000)), max_size=8
)


@given(STEPS, st.slices(12_000))
def test_behaves_like_an_array(steps, part):
    spooled, numbers = SpooledRows(Spool(), ROW), []
    for index, (action, count) in enumerate(steps):
        if action == "append":
            rows = np.zeros(count, ROW)
            rows["number"] = 10_000 * index + np.arange(count)
            spooled.append(rows)
            numbers += rows["number"].tolist()
        else:
            spooled.truncate(count)
            del numbers[count:]
        assert spooled[part]["number"].tolist() == numbers[part]
    assert spooled["number"].tolist() == numbers
