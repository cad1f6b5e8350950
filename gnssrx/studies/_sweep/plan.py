"""The trackers and estimators that the user asks of a sweep, checked before any trial is run."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from gnssrx.bounds.information import AIDINGS
from gnssrx.errors import UsageError
from gnssrx.smoothing.methods import METHODS, Method, method_for
from gnssrx.studies._arguments import named_estimators
from gnssrx.studies._sweep.conditions import STAGES
from gnssrx.studies._sweep.options import checked_cn0s
from gnssrx.studies._sweep.receiver import Variant
from gnssrx.studies._sweep.trial import Estimator, Plan

# A shipped tracker's closed loop is scored on its replica, as a user's is. Each with its aiding.
_CLOSED_LOOPS = {"ekf-loop": "nda", "pll-loop": "pilot"}


def checked_plan(
    cn0: float | Iterable[float], tracker: Any, estimators: Mapping[str, Estimator] | None
) -> Plan:
    trackers, named = _trackers(tracker), named_estimators(estimators)
    if taken := set(named) & {*METHODS, *trackers}:
        raise UsageError(f"{taken.pop()!r} is a tracker's name. Give your estimator another.")
    variants = {name: _variant(name, estimator, "smoothed") for name, estimator in named.items()}
    for name, method in trackers.items():
        if method.tracker:
            variants[name] = "forward", _variant(name, method.tracker, "forward")[1]
        elif name in _CLOSED_LOOPS:
            variants[name] = "forward", _CLOSED_LOOPS[name]
    return Plan(checked_cn0s(cn0), trackers, named, variants)


def _variant(name: str, own: object, usual_stage: str) -> Variant:
    """What a user's tracker or estimator says that it is. The DA bound holds whatever it does."""
    stage, aiding = getattr(own, "stage", usual_stage), getattr(own, "aiding", "da")
    if stage not in STAGES or aiding not in AIDINGS:
        raise UsageError(
            f"{name!r} cannot have the stage {stage!r} and the aiding {aiding!r}. "
            f"Choose from {' and '.join(STAGES)}, and from {', '.join(AIDINGS)}."
        )
    return stage, aiding


def _method(tracker: Any) -> Method:
    if isinstance(tracker, str) and tracker in _CLOSED_LOOPS:
        return replace(METHODS[tracker.removesuffix("-loop")], name=tracker)
    return method_for(tracker)


def _trackers(tracker: Any) -> dict[str, Method]:
    if isinstance(tracker, str):
        tracker = [name.strip() for name in tracker.split(",")]
    listed = list(tracker) if isinstance(tracker, Iterable) else [tracker]
    methods: dict[str, Method] = {}
    for method in map(_method, listed or [""]):
        if methods.setdefault(method.name, method) != method:
            raise UsageError(f"Two trackers are called {method.name!r}. Give each class a `name` of its own.")
    return methods
