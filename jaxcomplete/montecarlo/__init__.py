"""Streaming Monte Carlo over devices and hosts, with checkpoints."""

from jaxcomplete.montecarlo.runner import MonteCarloResult, monte_carlo

__all__ = ["MonteCarloResult", "monte_carlo"]
