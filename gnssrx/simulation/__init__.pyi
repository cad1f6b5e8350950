from .recording import simulate as simulate
from .recording import simulate_samples as simulate_samples
from .scenario import Scenario as Scenario
from .scenario import load_scenario as load_scenario
