"""How the benchmark measures, and the rows that it reports."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import jax


@dataclass(frozen=True)
class Row:
    """One measured figure, with its target if it has one."""

    job: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self) -> bool:
        above = self.at_least is None or self.value >= self.at_least
        return above and (self.at_most is None or self.value <= self.at_most)


def seconds(*calls: Callable[[], object], repeats: int = 7) -> list[float]:
    """Best time of each call after a warm-up, interleaved so that noise hits all alike."""
    for call in calls:
        jax.block_until_ready(call())
    rounds = [[once(call) for call in calls] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def once(call: Callable[[], object]) -> float:
    """Seconds of one call, with any compilation that it needs."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs))
