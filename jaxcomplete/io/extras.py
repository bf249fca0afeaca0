"""Libraries that the core does not install."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str, purpose: str) -> Any:
    """Import a module, or say what to install."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}: run `pip install {module}`, "
            f"or install jaxcomplete with its [{extra}] extra"
        ) from error
