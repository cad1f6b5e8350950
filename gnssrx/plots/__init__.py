"""Figures, the live view and the report.

Each `plot_` function takes results and an optional matplotlib `Axes`, and returns the axes that it drew on.
It also takes several results, a `label` and a `color`: see `overlay.py`.
"""

import lazy_loader

# The names are listed in __init__.pyi. Each is imported on first use, so that the receiver's process
# does without matplotlib while the live window is open.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
