"""Interpolates the orbits and clocks that products give at their epochs, never across a gap."""

from collections.abc import Iterator, Sequence
from itertools import permutations

import numpy as np

from gnssrx.arrays import Array, Bools, Floats, Ints
from gnssrx.constants import SPEED_OF_LIGHT_M_S
from gnssrx.navigation.products.product import CLOCK, SP3, Product

_LONGEST_STEP_S = 900.0  # that of the sparsest products
_MARGIN_S = 1.0  # a signal that arrives at a file's first epoch left a little before it
_ORBIT_NODES = 10  # a polynomial through this many follows an orbit to a centimetre, at the longest step
_WORST_CLOCK_M = 0.3  # a clock that is less certain between two epochs is no better than a broadcast one
_STEP_SIGMAS = 5.0  # a clock that strays further has stepped; noise does so once in 1.7 million
_MEDIAN_CHI2 = 0.455  # the median of a squared standard normal


class Series:
    """Nodes in order of satellite and time. Each begins an interval, and sound intervals form runs."""

    def __init__(self, rows: Array) -> None:
        self.names, number = np.unique(rows["sat"], return_inverse=True)
        # Complex numbers sort by the real part first.
        self._keys, first = np.unique(number + 1j * rows["time_s"], return_index=True)
        self.rows, self.time_s = rows[first], self._keys.imag
        self.step_s = np.where(np.diff(self._keys.real, append=-1), np.nan, np.diff(self.time_s, append=0))

    def _keep(self, is_sound: Bools, least_nodes: int) -> None:
        self.run: Ints = np.cumsum(~is_sound) - ~is_sound
        ends = np.flatnonzero(~is_sound)
        self.first, self._last = np.append(0, ends + 1)[self.run], ends[self.run]
        self._is_sound = is_sound & (self._last - self.first + 1 >= least_nodes)

    def find(self, sats: Array, time_s: Floats) -> Ints:
        """The sound interval that each time lies in, or -1."""
        number, found = np.searchsorted(self.names, sats), np.full(len(sats), -1)
        for margin_s in (_MARGIN_S, -_MARGIN_S):
            node = np.searchsorted(self._keys, number + 1j * np.nan_to_num(time_s + margin_s)) - 1
            is_own = (self.rows["sat"][node] == sats) & (node >= 0)
            found = np.where(is_own & self._is_sound[node], node, found)
        return found

    def locate(self, found: Ints, week_s: Floats, tow_s: Floats) -> tuple[Ints, Floats]:
        """The nearest interval in the run of each that was found, and the exact time since its start."""
        node = np.searchsorted(self._keys, self._keys.real[found] + 1j * (week_s + tow_s)) - 1
        node = np.clip(node, self.first[found], self._last[found] - 1)
        return node, week_s - self.time_s[node] + tow_s

    def line(self, values: Floats, node: Ints, since_s: Floats) -> tuple[Floats, Floats]:
        """Values, whose last axis is the nodes, and their rates."""
        rate = (values[..., node + 1] - values[..., node]) / self.step_s[node]
        return values[..., node] + rate * since_s, rate


class OrbitSeries(Series):
    """The orbits of several files. A later file adds only what lies outside each earlier one's span."""

    def __init__(self, files: Sequence[Array]) -> None:
        kept, step_s = list[Array](), 0.0
        for rows in files:
            step_s = max(step_s, np.diff(np.unique(rows["time_s"])).min(initial=_LONGEST_STEP_S))
            for earlier in filter(len, kept):
                first_s, last_s = earlier["time_s"].min(), earlier["time_s"].max()
                is_within = (first_s <= rows["time_s"]) & (rows["time_s"] <= last_s)
                rows = rows[~(is_within & np.isin(rows["sat"], earlier["sat"]))]
            kept.append(rows)
        super().__init__(np.concatenate(kept))
        self._keep(self.step_s <= step_s + _MARGIN_S, _ORBIT_NODES)

    def motion(self, node: Ints, since_s: Floats) -> tuple[Floats, Floats]:
        """Positions and velocities, by Newton's form of the polynomial through the nearest nodes."""
        start = np.clip(node + 1 - _ORBIT_NODES // 2, self.first[node], self._last[node] + 1 - _ORBIT_NODES)
        starts, which = np.unique(start, return_inverse=True)
        window = starts + np.arange(_ORBIT_NODES)[:, None]
        terms, time_s = self.rows["position_m"][window], self.time_s[window, None]
        for k in range(1, _ORBIT_NODES):
            terms[k:] = (terms[k:] - terms[k - 1 : -1]) / (time_s[k:] - time_s[:-k])
        position_m, velocity_m_s = np.zeros((2, len(node), 3))
        for k in reversed(range(_ORBIT_NODES)):
            elapsed_s = (self.time_s[node] - self.time_s[start + k] + since_s)[:, None]
            velocity_m_s = velocity_m_s * elapsed_s + position_m
            position_m = position_m * elapsed_s + terms[k, which]
        return position_m, velocity_m_s


class ClockSeries(Series):
    """A clock walks at random, so its roughness at the epochs tells its error midway between them."""

    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        step_s = np.where(self.step_s <= _LONGEST_STEP_S + _MARGIN_S, self.step_s, np.nan)
        rate_m_s = SPEED_OF_LIGHT_M_S * np.diff(self.rows["clock_s"], append=0) / step_s
        # Against each neighbour. A step shows against both, and its neighbours' other sides clear them.
        walks_m2_s = [
            (rate_m_s - np.roll(rate_m_s, k)) ** 2 / (1 / step_s + 1 / np.roll(step_s, k)) for k in (1, -1)
        ]
        walk_m2_s = np.fmin(*walks_m2_s)
        for own in np.split(np.arange(len(step_s)), np.flatnonzero(np.isnan(self.step_s))[:-1] + 1):
            if len(known := walks_m2_s[0][own][np.isfinite(walks_m2_s[0][own])]):
                usual = np.median(known) / _MEDIAN_CHI2
                walk_m2_s[own] = np.where(walk_m2_s[own] > _STEP_SIGMAS**2 * usual, walk_m2_s[own], usual)
        self.sigma_m = np.sqrt(walk_m2_s * step_s) / 2
        self._keep(self.sigma_m < _WORST_CLOCK_M, 2)


def clock_rows(products: Sequence[Product]) -> Iterator[Array]:
    """Each file's clocks, those of clock files first; then those about each seam between two files."""
    for kind in (CLOCK, SP3):
        files = [
            (one.span_s, one.rows[np.isfinite(one.rows["clock_s"])]) for one in products if one.kind == kind
        ]
        yield from (rows for _, rows in files if len(rows))
        for ((_, end_s), before), ((start_s, _), after) in permutations(files, 2):
            if 0 < start_s - end_s <= _LONGEST_STEP_S:
                both = np.concatenate((before, after))
                if len(seam := both[np.abs(both["time_s"] - end_s) < _ORBIT_NODES * (start_s - end_s)]):
                    yield seam
