"""Where release 0.1.0 kept its classes, so that its pickles still load.

A pickle names the module of each class. Nothing here imports JAX until one is loaded.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

#: For each former module, its classes and the modules that hold them now.
_FORMER_MODULES = {
    "graphs.dag": {"DAG": "graphs"},
    "graphs.undirected": {"Graph": "graphs"},
    "completion.inputs": {"Entries": "inputs"},
    "completion.status": {"Status": "inputs"},
    "completion.undirected": {},
    "completion.undirected.iteration": {"Point": "patterns.old_pickles"},
    "completion.undirected.orientation": {"Orientation": "patterns"},
    "completion.undirected.result": {"MaxDetCompletion": "patterns.old_pickles"},
    "montecarlo.volume": {"Volume": "sampling"},
}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        homes = _FORMER_MODULES[self.__name__.removeprefix("jaxcomplete.")]
        if name not in homes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"jaxcomplete.{homes[name]}"), name)


def register_former_modules() -> None:
    for name in _FORMER_MODULES:
        sys.modules[f"jaxcomplete.{name}"] = _FormerModule(f"jaxcomplete.{name}")
