"""Scenarios to captures and their truth."""

import lazy_loader

# The names are listed in __init__.pyi. Each is imported on first use, since `gnssrx bound` needs only the
# front end's filter, and should not wait for numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
