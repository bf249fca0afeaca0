"""Streaming Monte Carlo over devices and hosts, with checkpoints."""

from jaxcomplete.montecarlo.rare_failures import FailureProbability, failure_probability
from jaxcomplete.montecarlo.runner import MonteCarloResult, monte_carlo
from jaxcomplete.montecarlo.stress import MOST_STRESSED_PAIRS, Stress, stress_test

__all__ = [
    "MOST_STRESSED_PAIRS",
    "FailureProbability",
    "MonteCarloResult",
    "Stress",
    "failure_probability",
    "monte_carlo",
    "stress_test",
]
