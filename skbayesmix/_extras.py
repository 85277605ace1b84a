"""Imports of optional dependencies."""

from importlib import import_module
from typing import Any


def require(module: str, purpose: str, extra: str | None = None) -> Any:
    """Import ``module``, or say what to install."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        route = f", or install skbayesmix with its extra: skbayesmix[{extra}]" if extra else ""
        raise ImportError(
            f"{purpose} needs {package}. Run `pip install {package}`{route}."
        ) from error
