"""Streaming Monte Carlo over devices and hosts, with checkpoints."""

from jaxcomplete.montecarlo.rare_failures import FailureProbability, failure_probability
from jaxcomplete.montecarlo.runner import MonteCarloResult, monte_carlo

__all__ = ["FailureProbability", "MonteCarloResult", "failure_probability", "monte_carlo"]
