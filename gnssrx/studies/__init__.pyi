from ._sweep.figures import draw_sweep as draw_sweep
from .catalog import run_study as run_study
from .sweep import run_sweep as run_sweep
