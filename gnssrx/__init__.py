"""A GNSS software receiver for recorded BOC signals, with Cramér-Rao diagnostics."""

import lazy_loader

# The names are listed in __init__.pyi. Each is imported on first use, so that `gnssrx --help` does not
# wait for numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
