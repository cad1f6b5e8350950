"""Checks on the parameters of a signal model, shared by the bounds and the estimators."""

import math

from gnssrx.errors import UsageError


def require_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise UsageError(f"{name} is {value}. Give a finite number above 0.")


def require_not_negative(name: str, value: float) -> None:
    if not 0 <= value < math.inf:
        raise UsageError(f"{name} is {value}. Give a finite number, 0 or more.")
