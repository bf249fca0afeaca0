"""Positive definite completion of partial matrices over DAGs, batched and differentiable.

`complete` and `repair` take a matrix with blanks and return a full one. For batches and gradients,
describe what is known with a `DAG` and `Entries`, and call `complete_covariance`, or without a DAG
`complete_maxdet`. `covariance_margin` says how far a matrix is from failing, `nearest` repairs one
that fails, and `sample` and `monte_carlo` draw random ones.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxcomplete._moved import register_former_modules as _register_former_modules

__version__ = "0.2.0"
#: The layers, in order: each imports only from those before it.
_PACKAGES = (
    "graphs",
    "compiler",
    "inputs",
    "engine",
    "completion",
    "patterns",
    "explore",
    "sampling",
    "montecarlo",
    "numpyro",
    "io",
    "plain",
    "plot",
    "cli",
)
_register_former_modules()

# Names load on first use, so that the command can print its help without importing JAX.
if TYPE_CHECKING:
    from jaxcomplete._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        # The import system asks for subpackages here first; they must not pull in the whole API.
        if name in _PACKAGES:
            return import_module(f"{__name__}.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = import_module(f"{__name__}._api")
            if name == "__all__" or name in api.__all__:
                globals()[name] = getattr(api, name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
