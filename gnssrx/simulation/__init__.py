"""Scenarios to captures and their truth."""

from gnssrx.simulation.recording import simulate, simulate_samples
from gnssrx.simulation.scenario import Scenario, load_scenario

__all__ = ["Scenario", "load_scenario", "simulate", "simulate_samples"]
