"""The content of one file of products, and how a results folder stores it."""

import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from gnssrx.arrays import Array
from gnssrx.errors import NavigationFileError

SP3, CLOCK, BIAS, IONEX, ANTEX = "SP3", "RINEX clock", "Bias-SINEX", "IONEX", "ANTEX"
_INDEX = "gnssrx_products"  # the first member of the archive, by which it is known as ours


@dataclass(frozen=True)
class Product:
    """`readers` gives the fields of each kind's rows. Times are seconds since GPS time began."""

    name: str
    kind: str
    rows: Array = field(compare=False, repr=False)
    checksum: int = field(repr=False)

    @classmethod
    def of(cls, name: str, kind: str, rows: Array) -> Self:
        return cls(name, kind, rows, zlib.crc32(rows.tobytes()))

    @cached_property
    def span_s(self) -> tuple[float, float]:
        ends_s = self.rows["end_s" if self.kind in (BIAS, ANTEX) else "time_s"]
        return float(self.rows["time_s"].min()), float(ends_s.max())

    def overlaps(self, first_s: float, last_s: float) -> bool:
        return self.span_s[0] <= last_s and first_s <= self.span_s[1]


def write_products(path: Path, products: Sequence[Product]) -> None:
    index = {_INDEX: np.array([(one.name, one.kind) for one in products])}
    np.savez_compressed(path, **index, **{str(k): one.rows for k, one in enumerate(products)})  # type: ignore[arg-type]


def read_products(path: Path) -> tuple[Product, ...]:
    try:
        with path.open("rb") as file, np.load(file) as stored:
            index = enumerate(stored[_INDEX].tolist())
            return tuple(Product.of(name, kind, stored[str(k)]) for k, (name, kind) in index)
    except (OSError, EOFError, ValueError, KeyError, NotImplementedError, zipfile.BadZipFile, zlib.error):
        raise NavigationFileError(
            f"{path} is damaged. Delete it, and pass the precise products again with --nav."
        ) from None
