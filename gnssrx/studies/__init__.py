"""Monte Carlo sweeps and the papers' experiments."""

import lazy_loader

# The names are listed in __init__.pyi. Each is imported on first use, since a study does not need the
# receiver that a sweep brings in.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
