"""Streaming Monte Carlo over devices and hosts, with checkpoints; and rare failures."""

from jaxcomplete.montecarlo.rare_failures import FailureProbability, failure_probability
from jaxcomplete.montecarlo.runner import MonteCarloResult, monte_carlo
