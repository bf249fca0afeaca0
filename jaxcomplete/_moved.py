"""Where earlier releases kept their classes, so that their pickles still load.

A pickle names the module of each class. Nothing here imports JAX until one is loaded.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

#: For each former module, its classes and where they are now.
_FORMER_MODULES = {
    "graphs.dag": {"DAG": "graphs.DAG"},
    "graphs.undirected": {"Graph": "graphs.Graph"},
    "completion.inputs": {"Entries": "inputs.Entries"},
    "completion.status": {"Status": "inputs.Status"},
    "completion.undirected": {},
    "completion.undirected.iteration": {"Point": "patterns.maxdet.dual_newton.PrimalDual"},
    "completion.undirected.orientation": {"Orientation": "patterns.Orientation"},
    "completion.undirected.result": {
        "MaxDetCompletion": "patterns.maxdet.old_pickles.FirstMaxDetCompletion"
    },
    "montecarlo.volume": {"Volume": "sampling.Volume"},
    "patterns.dual_newton": {"PrimalDual": "patterns.maxdet.dual_newton.PrimalDual"},
    "patterns.maxdet_result": {"MaxDetCompletion": "patterns.MaxDetCompletion"},
}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        homes = _FORMER_MODULES[self.__name__.removeprefix("jaxcomplete.")]
        if name not in homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, own = homes[name].rpartition(".")
        return getattr(import_module(f"jaxcomplete.{module}"), own)


def register_former_modules() -> None:
    for name in _FORMER_MODULES:
        sys.modules[f"jaxcomplete.{name}"] = _FormerModule(f"jaxcomplete.{name}")
