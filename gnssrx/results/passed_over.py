"""The signals of a RINEX observation file that were not used, in words."""

from collections.abc import Mapping
from typing import Any

_REASONS = {"unsupported": "of signals that gnssrx lacks", "not_chosen": "that --signals can choose"}


def passed_over_sentences(summary: Mapping[str, Any]) -> list[str]:
    return [
        f"Passed over {sum(counts.values())} pseudoranges {_REASONS[reason]}: {', '.join(counts)}."
        for reason, counts in summary.get("passed_over", {}).items()
        if counts
    ]
