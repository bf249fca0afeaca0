"""How many sweeps the chains of `sample_completions` need: `python -m experiments.chain_mixing`.

For each case it doubles the sweeps, until the draws are not refused and agree with those of chains
that ran for four times the default, in the mean log determinant, the mean blank and its square.
"""

from contextlib import suppress

import jax
import numpy as np

import jaxcomplete as jc
from experiments.dense_problems import noisy_correlations, overlapping_blocks
from jaxcomplete.inputs import Refusal
from jaxcomplete.sampling import default_sweeps

DRAWS = 256
#: Differences up to this many standard errors count as settled.
SETTLED = 3


def cases(p: int) -> dict[str, tuple[np.ndarray, dict[str, float]]]:
    blank = np.where(np.eye(p), 1, np.nan)
    blocks = np.where(overlapping_blocks(p, p // 3, p // 5), noisy_correlations(p, noise=0), np.nan)
    return {
        "all blank": (blank, {}),
        "all blank, and positive": (blank, {"lower": 0.0}),
        "overlapping blocks, the rest within ±0.5": (blocks, {"lower": -0.5, "upper": 0.5}),
    }


def measures(gamma: np.ndarray, limits: dict[str, float], sweeps: int) -> np.ndarray:
    key, graph = jax.random.key(sweeps), jc.Graph.from_matrix(gamma)
    draws = np.asarray(jc.sample_completions(key, graph, gamma, DRAWS, sweeps=sweeps, **limits))
    blanks = draws[:, np.isnan(gamma)]
    return np.stack([np.linalg.slogdet(draws)[1], blanks.mean(1), (blanks**2).mean(1)])


def sweeps_to_settle(gamma: np.ndarray, limits: dict[str, float]) -> int:
    settled, sweeps = measures(gamma, limits, 4 * default_sweeps(len(gamma))), 2
    while True:
        with suppress(Refusal):
            found = measures(gamma, limits, sweeps)
            errors = np.sqrt((found.var(1) + settled.var(1)) / DRAWS)
            if (abs(found.mean(1) - settled.mean(1)) < SETTLED * errors).all():
                return sweeps
        sweeps *= 2


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for p in (10, 20, 30):
        found = (f"{name}: {sweeps_to_settle(*case)}" for name, case in cases(p).items())
        print(f"{p} variables, default {default_sweeps(p)}.", "; ".join(found), flush=True)
