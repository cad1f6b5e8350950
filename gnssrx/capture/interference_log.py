"""When a capture was jammed, how strongly and at what cost, with a spectrogram of bounded size."""

import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from gnssrx.arrays import Floats
from gnssrx.capture.conditioning.jamming import GLANCE_BINS
from gnssrx.errors import Notice

MOST_COLUMNS = 128
MOST_EPISODES = 100
_SAME_EPISODE_S = 1.0
_LEAST_BLOCKS = 3  # fewer may be a step in the gain, or a radio that is settling
_TIMES_NAMED = 3
_REMEDY = "Move the antenna away from roads, radars and electronics, and lower the gain if the values clip."


@dataclass(frozen=True, slots=True)
class JammedBlock:
    """Powers are per sample, in the capture's own counts."""

    is_pulsed: bool
    power: float
    noise_power: float  # what the treatment left, as noise that would cost as much
    quiet_power: float


class InterferenceLog:
    """Blocks may be noted in any order, from any thread and more than once, with the same outcome."""

    def __init__(self, block_s: float, rate_hz: float) -> None:
        self._block_s, self._rate_hz = block_s, rate_hz
        self._blocks_per_column, self._block_count = 1, 0
        self._highest = np.full((MOST_COLUMNS, GLANCE_BINS), np.nan)
        self._least_clean_power = np.full(MOST_COLUMNS, np.nan)
        self._jammed: dict[int, JammedBlock] = {}
        self._lock = threading.Lock()

    def note(self, index: int, density: Floats, power: float, jammed: JammedBlock | None) -> None:
        with self._lock:
            while index >= MOST_COLUMNS * self._blocks_per_column:
                self._halve()
            column, self._block_count = index // self._blocks_per_column, max(self._block_count, index + 1)
            self._highest[column] = np.fmax(self._highest[column], density)
            if jammed:
                self._jammed[index] = jammed
            else:
                self._least_clean_power[column] = np.fmin(self._least_clean_power[column], power)

    def _halve(self) -> None:
        self._blocks_per_column *= 2
        for table, merge in ((self._highest, np.fmax), (self._least_clean_power, np.fmin)):
            table[: MOST_COLUMNS // 2] = merge(table[::2], table[1::2])
            table[MOST_COLUMNS // 2 :] = np.nan

    @property
    def jammed_blocks(self) -> int:
        return len(self._jammed)

    def jamming_in(self, indices: range) -> Notice | None:
        """A warning if all the blocks with these indices were jammed."""
        blocks = [self._jammed[index] for index in indices if index in self._jammed]
        if len(blocks) < max(len(indices), 1) or not (noise_power := self._noise_power()):
            return None
        loss_db = 10 * math.log10(max(blocks[-1].noise_power / noise_power, 1))
        return Notice(
            "jamming",
            f"{'Pulses are' if blocks[-1].is_pulsed else 'A sweep is'} jamming the input. That is weighted "
            f"down, and still costs {loss_db:.0f} dB of C/N0 or more. {_REMEDY}",
        )

    @property
    def _has_clean_blocks(self) -> bool:
        return bool((self._least_clean_power > 0).any())

    def _noise_power(self) -> float:
        """The power of the clean blocks; without any, the power between pulses, which overstates it."""
        clean = self._least_clean_power[self._least_clean_power > 0]
        return float(
            np.median(clean if len(clean) else [b.quiet_power for b in self._jammed.values()] or [0])
        )

    def episodes(self) -> list[dict[str, Any]]:
        """Runs of jammed blocks. If there are too many, those nearest to each other count as one."""
        indices, noise_power = np.array(sorted(self._jammed)), self._noise_power()
        if not len(indices) or len(indices) < min(_LEAST_BLOCKS, self._block_count) or not noise_power:
            return []
        pauses = np.diff(indices)
        longest_pause = max(
            [_SAME_EPISODE_S / self._block_s, *np.sort(pauses)[::-1][MOST_EPISODES - 1 :][:1]]
        )
        episodes = []
        for run in np.split(indices, np.flatnonzero(pauses > longest_pause) + 1):
            blocks = [self._jammed[index] for index in run]
            power, left = (np.median([getattr(b, name) for b in blocks]) for name in ("power", "noise_power"))
            episodes.append({
                "start_s": round(int(run[0]) * self._block_s, 2),
                "stop_s": round(int(run[-1] + 1) * self._block_s, 2),
                "kind": "pulsed" if 2 * sum(block.is_pulsed for block in blocks) >= len(blocks) else "swept",
                "power_db": round(10 * math.log10(max(power / noise_power - 1, 0.01)), 1),
                "loss_db": round(10 * math.log10(max(left / noise_power, 1)), 1),
            })  # fmt: skip
        return episodes

    def summary(self) -> dict[str, Any]:
        """The entries of summary.json. A capture that was not jammed has no use for a spectrogram."""
        episodes = self.episodes()
        return {"jamming": episodes, "spectrogram": self.spectrogram() if episodes else None}

    def spectrogram(self) -> dict[str, Any]:
        """The highest level in each stretch of time, over the noise; None where no samples were read."""
        columns = self._highest[: -(-self._block_count // self._blocks_per_column)]
        levels_db = 10 * np.log10(np.maximum(columns / (self._noise_power() or 1), 1e-6))
        return {
            "step_s": self._blocks_per_column * self._block_s,
            "offset_hz": ((np.arange(GLANCE_BINS) / GLANCE_BINS - 0.5) * self._rate_hz).round().tolist(),
            "level_db": [None if np.isnan(row[0]) else row.round().astype(int).tolist() for row in levels_db],
        }

    @property
    def notices(self) -> list[Notice]:
        if not (episodes := self.episodes()):
            return []
        times = ", ".join(f"from {e['start_s']:.1f} to {e['stop_s']:.1f} s" for e in episodes[:_TIMES_NAMED])
        if len(episodes) > _TIMES_NAMED:
            times += f" and at {len(episodes) - _TIMES_NAMED} later times"
        worst = max(episodes, key=lambda episode: episode["loss_db"])
        what = "Pulses or a fast sweep" if worst["kind"] == "pulsed" else "A sweep"
        strength, cost = f"about {worst['power_db']:+.0f} dB", f"about {worst['loss_db']:.0f} dB of C/N0"
        if not self._has_clean_blocks:
            strength = f"{worst['power_db']:+.0f} dB or more"
            cost = f"{worst['loss_db']:.1f} dB of C/N0 or more: there is no clean part to compare with"
        message = (
            f"{what} jammed the capture {times}, at {strength} against the noise. It was weighted down, and "
            f"still costs {cost}. {_REMEDY}"
        )
        return [Notice("jamming", message)]
