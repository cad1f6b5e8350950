"""The one reader of CSV tables."""

import csv
from collections.abc import Collection, Iterable

import numpy as np

from gnssrx.arrays import Array, Table

_ROWS_AT_ONCE = 10_000  # are held as Python strings, which take several times the memory of numpy's


def parse_csv(
    lines: Iterable[str],
    required: Collection[str] = (),
    *,
    numbers: Collection[str] = (),
    texts: Collection[str] = (),
    may_be_cut: bool = False,
) -> Table:
    """The columns of a table with a header. Blank rows are passed over, and an empty number is NaN.

    The `required` columns must be there. Those in `texts` stay text, and those in `numbers` must hold
    numbers; any other column is text only if it does not. With `may_be_cut`, a last row of the wrong length
    is left out. Raises ValueError with the cause, to which the caller adds the file's name and the fix.
    """
    reader = csv.reader(lines)
    rows = (row for row in reader if "".join(row).strip())
    blocks, block, line_numbers = [], [], []
    try:
        names = [name.strip() for name in next(rows, [])]
        if absent := [name for name in required if name not in names]:
            raise ValueError(f"its comma-separated header has no column {absent[0]}")
        if repeated := [name for name in (*texts, *numbers) if names.count(name) > 1]:
            raise ValueError(f"its header has the column {repeated[0]!r} twice")
        for row in rows:
            number = reader.line_num
            if len(row) == len(names):
                block.append(row)
                line_numbers.append(number)
            elif not may_be_cut or next(rows, None):
                raise ValueError(f"line {number} has {len(row)} values where the header has {len(names)}")
            if len(block) == _ROWS_AT_ONCE:
                blocks.append(np.array(block, "T"))
                block = []
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not CSV ({error})") from None
    blocks.append(np.array(block, "T").reshape(len(block), len(names)))

    table: Table = {}
    for index, name in enumerate(names):
        cells = np.strings.strip(np.concatenate([each[:, index] for each in blocks]))
        values = None if name in texts else _as_numbers(cells)
        if values is None and name in numbers and name not in texts:
            at = next(at for at in range(len(cells)) if _as_numbers(cells[at : at + 1]) is None)
            raise ValueError(f"{name} on line {line_numbers[at]} is {cells[at][:40]!r}, not a number")
        table[name] = np.array(cells.tolist(), str) if values is None else values
    return table


def _as_numbers(cells: Array) -> Array | None:
    try:
        return np.where(cells == "", "nan", cells).astype(float)
    except ValueError:
        return None
