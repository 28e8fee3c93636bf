"""Read NASA GMAO's GEOS data with xarray and Intake.

xarray imports this package to list its engines, so the functions load when first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

import xr_geos.analysis.variable_accessor as _accessors  # noqa: F401  (registers both `geos`)
from xr_geos.errors import (
    BadFileError,
    BadRequestError,
    ConvergenceError,
    FileAccessError,
    FileChangedError,
    GeosError,
    GeosWarning,
    GranuleMismatchError,
    LoginError,
    MissingDependencyError,
    MissingGranuleError,
    NetworkError,
    OutputExistsError,
    UnknownNameError,
)

if TYPE_CHECKING:
    from xr_geos import samples
    from xr_geos.catalog import catalog_path, open_catalog
    from xr_geos.common.threads import set_threads
    from xr_geos.extraction.interface import extract
    from xr_geos.opening import open_collection, open_granules, open_variables
    from xr_geos.products.model import Collection
    from xr_geos.products.registry import collection, collections
    from xr_geos.products.search import search
    from xr_geos.saving.download import download
    from xr_geos.saving.store.interface import build_store

__all__ = [
    "BadFileError",
    "BadRequestError",
    "Collection",
    "ConvergenceError",
    "FileAccessError",
    "FileChangedError",
    "GeosError",
    "GeosWarning",
    "GranuleMismatchError",
    "LoginError",
    "MissingDependencyError",
    "MissingGranuleError",
    "NetworkError",
    "OutputExistsError",
    "UnknownNameError",
    "build_store",
    "catalog_path",
    "collection",
    "collections",
    "download",
    "extract",
    "open_catalog",
    "open_collection",
    "open_granules",
    "open_variables",
    "samples",
    "search",
    "set_threads",
]

#: The module that each lazily loaded name is in.
_MODULE_OF = {
    "Collection": "products.model",
    "build_store": "saving.store.interface",
    "catalog_path": "catalog",
    "collection": "products.registry",
    "collections": "products.registry",
    "download": "saving.download",
    "extract": "extraction.interface",
    "open_catalog": "catalog",
    "open_collection": "opening",
    "open_granules": "opening",
    "open_variables": "opening",
    "search": "products.search",
    "set_threads": "common.threads",
}


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        module = importlib.import_module(f"xr_geos.{_MODULE_OF[name]}")
        return getattr(module, name)
    if name in ("samples", "varanal", "virtual"):
        return importlib.import_module(f"xr_geos.{name}")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("xr-geos")
    raise AttributeError(f"module 'xr_geos' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
