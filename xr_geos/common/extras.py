"""Imports of optional packages, with the install command when one is absent."""

import importlib
from types import ModuleType

from xr_geos.errors import MissingDependencyError


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import `module`, which the extra named `extra` provides."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingDependencyError(
            f"{purpose} needs the package {module.partition('.')[0]}.",
            advice=[f'Install it with: pip install "xr-geos[{extra}]"'],
        ) from error
