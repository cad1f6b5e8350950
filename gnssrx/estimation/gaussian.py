"""A value with its standard deviation."""

from typing import Generic, NamedTuple, TypeVar

from gnssrx.arrays import Floats

Value = TypeVar("Value", float, Floats)


class Gaussian(NamedTuple, Generic[Value]):
    """A scalar, or an array whose sigmas go with it element by element."""

    mean: Value
    sigma: Value
