"""The optional libraries behind formats other than text."""

from importlib import import_module
from typing import Any

from stemic.core.errors import StemicError


def require(module: str, purpose: str) -> Any:
    """Import a module of the `files` extra, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise StemicError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported. "
            "Install the `files` extra: pip install 'stemic[files]'."
        ) from error
