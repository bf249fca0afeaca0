"""Streaming Monte Carlo over devices and hosts, with checkpoints."""

from jaxcomplete.montecarlo.rare_failures import (
    MOST_STRESSED_PAIRS,
    FailureProbability,
    Stress,
    failure_probability,
    stress_test,
)
from jaxcomplete.montecarlo.runner import MonteCarloResult, monte_carlo

__all__ = [
    "MOST_STRESSED_PAIRS",
    "FailureProbability",
    "MonteCarloResult",
    "Stress",
    "failure_probability",
    "monte_carlo",
    "stress_test",
]
