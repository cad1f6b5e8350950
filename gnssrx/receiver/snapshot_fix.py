"""A fix from acquisition alone and the user's hints, where the tracks gave none as good."""

from dataclasses import replace

from gnssrx.receiver import hints
from gnssrx.receiver.measurements import Outcome
from gnssrx.receiver.options import Options
from gnssrx.receiver.search.cold_start import ColdStart

_SNAPSHOT_EPOCHS = 2


def try_snapshot(outcome: Outcome, first: ColdStart, options: Options) -> Outcome:
    """The same outcome if the hints give no fix, or if the tracks gave more than a snapshot can.

    In a few milliseconds only the shortest symbols can be tracked, while the search sees every satellite.
    """
    tracked = outcome.solution.positions["satellites"]
    detected = len({detection.satellite for detection in first.detections})
    if len(tracked) > _SNAPSHOT_EPOCHS or (len(tracked) and tracked.max() >= detected - 1):
        return outcome
    rough_time = options.hints(first.baseband.history.source.info.start_utc).time
    if not (rough_time and options.near_deg and options.navigation.ephemerides and first.detections):
        return outcome
    observables, solution = hints.snapshot(first.detections, options, rough_time, first.start_s)
    if len(tracked) and not (solution.positions["satellites"] > tracked.max()).any():
        return outcome
    if solution.time is None:
        return replace(outcome, solution=replace(outcome.solution, notices=solution.notices))
    # What the tracks made of the time no longer holds.
    notices = tuple(n for n in outcome.notices if n.code not in ("time_from_hint", "wrong_time"))
    return replace(outcome, observables=observables, solution=solution, notices=notices)
