"""The Intake source, and the catalogs that list it once for every collection.

Intake has a source override methods that start with an underscore, and keeps its arguments in
`_captured_init_kwargs` with no other way to them. No other module uses its private interfaces.
"""

import os
import weakref
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal

import intake
import xarray as xr
from intake.source.base import DataSource, Schema

import xr_geos
from xr_geos.products import registry
from xr_geos.sources.access import Access, StorageOptions
from xr_geos.sources.addresses import set_aside


def catalog_path(product: str | None = None) -> Path:
    """The YAML catalog of every collection, or of one product's, for `intake.open_catalog`."""
    package = Path(__file__).resolve().parent
    folder = package / "intake_catalogs"
    if not folder.is_dir():
        # A checkout keeps the folder at its top level.
        folder = package.parent / "intake_catalogs"
    return folder / f"{'geos' if product is None else registry.product_named(product).key}.yaml"


def open_catalog(product: str | None = None) -> Any:
    """The Intake catalog of every collection, or of one product's. Entries are named by ESDT."""
    # Without ttl=None, Intake parses the file again every minute.
    return intake.open_catalog(catalog_path(product), ttl=None)


class GeosSource(DataSource):  # type: ignore[misc]
    """One collection as an Intake source. The keywords are those of `xr_geos.open_collection`."""

    name = "geos"
    container = "xarray"
    partition_access = False

    def __init__(
        self,
        esdt: str,
        *,
        start: object = None,
        end: object = None,
        variables: str | Iterable[str] | None = None,
        bbox: Sequence[float] | None = None,
        levels: float | Sequence[float] | None = None,
        root: str | os.PathLike[str] | None = None,
        init: object = None,
        missing: Literal["raise", "nan"] = "raise",
        chunks: object = None,
        cache_dir: str | os.PathLike[str] | None = None,
        vertical: Literal["native", "top_down", "bottom_up"] = "native",
        time_bounds: bool = True,
        metadata: Mapping[str, object] | None = None,
        storage_options: StorageOptions = None,
    ) -> None:
        # Intake makes a source, without dates, whenever an entry is named: so only store.
        super().__init__(metadata=dict(metadata or {}))
        if isinstance(root, str) and "://" in root:
            # Intake prints, hashes and pickles the arguments that it captured.
            root = self._captured_init_kwargs["root"] = set_aside(root)
        if isinstance(variables, Iterable) and not isinstance(variables, str | list | tuple):
            # An iterator would be empty on the second read.
            variables = self._captured_init_kwargs["variables"] = list(variables)
        if storage_options is not None:
            storage_options = Access.of(None, storage_options)
            self._captured_init_kwargs["storage_options"] = storage_options
        self.esdt = esdt
        self._chunks = chunks
        self._options: dict[str, Any] = {
            "start": start,
            "end": end,
            "variables": variables,
            "bbox": bbox,
            "levels": levels,
            "root": root,
            "init": init,
            "missing": missing,
            "cache_dir": cache_dir,
            "vertical": vertical,
            "time_bounds": time_bounds,
            "storage_options": storage_options,
        }
        self._handed_out: weakref.WeakValueDictionary[int, xr.Dataset] = (
            weakref.WeakValueDictionary()
        )

    def to_dask(self) -> xr.Dataset:
        """The collection as a lazy dataset of dask arrays."""
        dataset = self._open({} if self._chunks is None else self._chunks)
        self._handed_out[id(dataset)] = dataset
        return dataset

    def read(self) -> xr.Dataset:
        """The collection as a dataset in memory."""
        with self._open(self._chunks) as dataset:
            return dataset.load()

    def __repr__(self) -> str:
        keywords = "".join(
            f", {key}={value!r}"
            for key, value in self._captured_init_kwargs.items()
            if key not in ("esdt", "metadata")
        )
        return f"GeosSource({self.esdt!r}{keywords})"

    def _open(self, chunks: Any) -> xr.Dataset:
        return xr_geos.open_collection(self.esdt, chunks=chunks, **self._options)

    def _get_partition(self, index: int) -> xr.Dataset:
        return self.read()

    def _get_schema(self) -> Any:
        """For `discover`: from the files once dates or a root say which, else from the tables."""
        if any(self._options[key] is not None for key in ("start", "end", "init", "root")):
            with self._open(None) as dataset:
                fields = {str(name): list(field.dims) for name, field in dataset.items()}
                layout = {"dims": dict(dataset.sizes), "data_vars": fields}
        else:
            layout = self._layout_from_tables()
        return Schema(dtype=None, shape=None, npartitions=1, extra_metadata=layout)

    def _layout_from_tables(self) -> dict[str, Any]:
        collection = registry.collection(self.esdt)
        wanted = self._options["variables"]
        names = collection.variables if wanted is None else wanted
        fields = {}
        for name in [names] if isinstance(names, str) else names:
            variable = registry.find_variable(collection, name)
            if variable is None:
                raise registry.unknown_variable_error(name, collection.variables, collection)
            fields[variable.name] = ["member"] * bool(collection.members) + list(variable.dims)

        # A size that depends on a selection or on the files is None.
        sizes: dict[str, int] = {}
        if collection.grid and not collection.fine_grid and self._options["bbox"] is None:
            sizes.update(lat=collection.grid.lat_count, lon=collection.grid.lon_count)
        if collection.levels and self._options["levels"] is None:
            sizes.update(lev=len(collection.levels), lev_edge=len(collection.levels))
        dims = {dim: sizes.get(dim) for field in fields.values() for dim in field}
        return {"dims": dims, "data_vars": fields}

    def _close(self) -> None:
        for dataset in list(self._handed_out.values()):
            dataset.close()

    def _yaml(self) -> Any:
        data = super()._yaml()
        arguments = data["sources"][self.name]["args"]
        for key, value in arguments.items():
            if isinstance(value, os.PathLike):
                arguments[key] = str(value)
        return data


@cache
def _installed_catalog() -> Any:
    return open_catalog()


def __getattr__(name: str) -> Any:
    # Intake's entry point must name an instance; build it only when `intake.cat.geos` is used.
    if name == "installed_catalog":
        return _installed_catalog()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
