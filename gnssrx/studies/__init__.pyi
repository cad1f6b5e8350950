from ._sweep.figures import draw_sweep as draw_sweep
from ._sweep.panels import plot_sweep as plot_sweep
from ._sweep.panels import plot_sweep_time as plot_sweep_time
from ._sweep.panels import plot_sweep_trials as plot_sweep_trials
from .catalog import run_study as run_study
from .sweep import run_sweep as run_sweep
