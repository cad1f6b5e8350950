"""The former class of a user's method, until its last user asks a `Method` what it supports."""

from dataclasses import fields
from typing import Any

from gnssrx.smoothing import methods


class Custom(methods.Method):
    pass


def method_for(tracker: Any) -> methods.Method:
    method = methods.method_for(tracker)
    return Custom(*(getattr(method, field.name) for field in fields(method))) if method.tracker else method
