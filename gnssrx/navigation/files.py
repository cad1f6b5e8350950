"""Reads whatever `--nav` names: navigation files, precise products and results folders."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from functools import reduce
from itertools import chain, islice
from os import PathLike
from pathlib import Path

from gnssrx.errors import NavigationFileError
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.navigation.products.product import read_products
from gnssrx.navigation.products.readers import product_kind, read_product
from gnssrx.navigation.rinex.reader import AnyPath, read_navigation
from gnssrx.navigation.rinex.text import HEAD_LINES, WHAT_TO_PASS, ends_early
from gnssrx.navigation.rinex.unpacking import stream_lines

NAVIGATION_FILE, PRODUCTS_FILE = "navigation.nav", "products.npz"  # in a results folder


def read_navigation_files(paths: AnyPath | Iterable[AnyPath]) -> NavigationData:
    """All that one file or several say, for use with a capture. Where they overlap, the first wins.

    Health reports without a date are left out: they belong to the capture whose results hold them.
    """
    listed = map(Path, [paths] if isinstance(paths, str | PathLike) else paths)
    merged = reduce(NavigationData.merged, map(_read, listed), NavigationData())
    return replace(merged, health=tuple(report for report in merged.health if report.said))


def stored_navigation(folder: Path) -> NavigationData:
    """The navigation data of a results folder."""
    broadcast, precise = folder / NAVIGATION_FILE, folder / PRODUCTS_FILE
    navigation = read_navigation(broadcast) if broadcast.exists() else NavigationData()
    return replace(navigation, products=read_products(precise)) if precise.exists() else navigation


def _read(path: Path) -> NavigationData:
    if (path / NAVIGATION_FILE).is_file():
        return stored_navigation(path)
    with closing(stream_lines(path, NavigationFileError, WHAT_TO_PASS)) as stream:  # once, as a pipe needs
        try:
            head = list(islice(stream, HEAD_LINES))
        except EOFError:
            raise ends_early(path) from None
        if kind := product_kind(next(filter(None, head), "")):
            return NavigationData(products=(read_product(path, kind, chain(head, stream)),))
        return read_navigation(path, chain(head, stream))
