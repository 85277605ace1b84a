"""Imports of optional dependencies."""

from importlib import import_module
from typing import Any


def require(module: str, purpose: str, extra: str | None = None) -> Any:
    """Import and return an optional module, or raise an ImportError that says what to install.

    ``purpose`` names the feature that needs the module, and starts the error message. ``extra`` is
    the extra of skbayesmix that installs the module, if there is one.
    """
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        advice = f"Run `pip install {package}`"
        if extra:
            advice += f", or install skbayesmix with its extra: skbayesmix[{extra}]"
        raise ImportError(f"{purpose} needs {package}. {advice}.") from error
