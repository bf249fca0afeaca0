"""Coordinates of the feasible set, exact draws from it, and its volume."""

from jaxcomplete.sampling.coordinates import constrain, unconstrain
from jaxcomplete.sampling.draws import RareAcceptance, sample, sample_weighted
from jaxcomplete.sampling.stream import (
    Words,
    advanced,
    as_jax_keys,
    draws_at_once,
    keys_from,
    seed_of,
    uniform,
    words,
)
from jaxcomplete.sampling.volumes import Volume, volume

__all__ = [
    "RareAcceptance",
    "Volume",
    "Words",
    "advanced",
    "as_jax_keys",
    "constrain",
    "draws_at_once",
    "keys_from",
    "sample",
    "sample_weighted",
    "seed_of",
    "unconstrain",
    "uniform",
    "volume",
    "words",
]
