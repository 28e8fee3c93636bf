"""The Intake source, and the catalogs that list it once for every collection.

Intake has a source override methods that start with an underscore, and keeps its arguments in
`_captured_init_kwargs` with no other way to them. No other module uses its private interfaces.
"""

import copy
import html
import os
import textwrap
import weakref
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal

import xarray as xr
import yaml
from intake.catalog.local import LocalCatalogEntry, YAMLFileCatalog
from intake.source.base import DataSource, Schema

import xr_geos
from xr_geos.common.notebooks import section, table
from xr_geos.errors import BadRequestError, UnknownNameError
from xr_geos.products import registry
from xr_geos.products.derived import row_of
from xr_geos.products.describe import cadence_text, collection_html, facts, levels_text
from xr_geos.products.model import Collection
from xr_geos.series.request import options_among
from xr_geos.sources.access import Access, StorageOptions
from xr_geos.sources.web.addresses import set_aside

_MOST_LINES = 20


class _NotGiven:
    """The default of an argument for which None is a value: it keeps what the entry already has."""

    def __repr__(self) -> str:
        return "..."


_NOT_GIVEN: Any = _NotGiven()


def catalog_path(product: str | None = None) -> Path:
    """Find the YAML file of a catalog, for `intake.open_catalog`.

    Parameters
    ----------
    product
        Take the catalog of this product, such as "merra2". Default: that of all products.

    Returns
    -------
    pathlib.Path
        The file, which is installed with the package.

    Examples
    --------
    >>> xr_geos.catalog_path("merra2").name
    'merra2.yaml'
    """
    package = Path(__file__).resolve().parent
    folder = package / "intake_catalogs"
    if not folder.is_dir():
        # A checkout keeps the folder at its top level.
        folder = package.parent / "intake_catalogs"
    stem = "geos" if product is None else registry.product_named(product).key
    return folder / f"{stem}.yaml"


def open_catalog(product: str | None = None) -> Any:
    """Open the Intake catalog, which has an entry for each collection.

    Parameters
    ----------
    product
        List only this product's collections, such as "merra2". Default: those of all products.

    Returns
    -------
    intake.catalog.Catalog
        Its entries are named by short name. Call one with dates, and then `to_dask` or `read` it.

    Examples
    --------
    >>> paths = xr_geos.samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-02", "data")
    >>> cat = xr_geos.open_catalog("merra2")
    >>> cat.M2T1NXSLV("2020-01-01", "2020-01-02", root="data").to_dask().sizes["time"]
    48
    """
    # Without ttl=None, Intake parses the file again every minute.
    return GeosCatalog(str(catalog_path(product)), ttl=None)


class GeosCatalog(YAMLFileCatalog):  # type: ignore[misc]
    """Intake's catalog, with our search and a table for notebooks."""

    def parse(self, text: str) -> None:
        """Read the entries with libyaml, and leave the rest of the file to Intake."""
        # Intake's own parser is in Python, and takes ten times as long.
        content = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        sources = content.pop("sources")
        super().parse(yaml.safe_dump({**content, "sources": {}}))
        for name, entry in sources.items():
            self._entries[name] = LocalCatalogEntry(
                name, catalog=self, catalog_dir=self._dir, **entry
            )

    def __getitem__(self, key: Any) -> Any:
        """Return an entry by any name that `xr_geos.collection` takes."""
        if isinstance(key, str) and key not in self:
            key = self._entry_name(key)
        return super().__getitem__(key)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError as error:
            # Intake's error has only the name, and hides the suggestion in its cause.
            if isinstance(error.__cause__, UnknownNameError):
                raise AttributeError(str(error.__cause__)) from None
            raise

    def _entry_name(self, typed: str) -> str:
        # In one product's catalog, a name that other products use too is not ambiguous.
        products = {registry.collection(name).product for name in self._entries}
        only_product = products.pop() if len(products) == 1 else None
        esdt = registry.collection(typed, only_product).esdt
        if esdt not in self:
            raise UnknownNameError(
                f"{esdt} is not among the entries of this catalog.",
                advice=["xr_geos.open_catalog() has them all."],
            )
        return esdt

    def search(self, text: str, depth: int = 2) -> "GeosCatalog":
        """Find entries by their variables, as `xr_geos.search` does, and by their titles."""
        try:
            by_variable = list(xr_geos.search(text)["collection"])
        except BadRequestError:
            by_variable = []
        by_title = [
            name
            for name, entry in self._entries.items()
            if text.lower() in entry._description.lower()
        ]
        names = [name for name in by_variable + by_title if name in self._entries]
        if not names:
            # Intake's own search is content with any one of the words.
            names = list(super().search(text, depth))
        chosen = copy.copy(self)
        chosen._entries = {name: self._entries[name] for name in names}
        return chosen

    def __repr__(self) -> str:
        lines = [f"{name:<12}  {entry._description}" for name, entry in self._entries.items()]
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = [
                "... list(cat) names them all, and cat.search(words) picks some."
            ]
        return "\n".join([f"<Intake catalog of {len(self._entries)} GEOS collections>", *lines])

    def _repr_html_(self) -> str:
        """Show a table of the entries for each product, with only the first unfolded."""
        rows_by_product: dict[str, list[tuple[str, ...]]] = {}
        for collection in map(registry.collection, self._entries):
            times = cadence_text(collection.cadence)
            row = (collection.esdt, collection.title, times, levels_text(collection))
            rows_by_product.setdefault(registry.product_of(collection).title, []).append(row)

        sections: list[str] = []
        for product, rows in rows_by_product.items():
            heading = f"{product}: {len(rows)} collections"
            body = table(("Entry", "Title", "Time", "Levels"), rows)
            sections.append(section(heading, body, is_open=not sections))
        return "".join(sections) or "<p>No collections.</p>"

    _ipython_display_ = None  # Intake's shows the arguments as YAML, in place of the table.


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
        via: str | None = None,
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
        self._options = options_among(locals())
        if isinstance(root, str) and "://" in root:
            # Intake prints, hashes and pickles the arguments, so they must hold no secret.
            self._replace_option("root", set_aside(root))
        if storage_options is not None:
            self._replace_option("storage_options", Access.of(None, storage_options))
        if isinstance(variables, Iterable) and not isinstance(variables, str | list | tuple):
            # An iterator would be empty on the second read.
            self._replace_option("variables", list(variables))

        self.esdt = esdt
        collection = registry.find_collection(esdt) if isinstance(esdt, str) else None
        if collection:
            self.__doc__ = _help_for(collection)
        # Closing the source closes the datasets from `to_dask` that are still in use.
        self._handed_out: weakref.WeakValueDictionary[int, xr.Dataset] = (
            weakref.WeakValueDictionary()
        )

    def __call__(
        self,
        start: object = _NOT_GIVEN,
        end: object = _NOT_GIVEN,
        *,
        variables: str | Iterable[str] | None = _NOT_GIVEN,
        bbox: Sequence[float] | None = _NOT_GIVEN,
        levels: float | Sequence[float] | None = _NOT_GIVEN,
        root: str | os.PathLike[str] | None = _NOT_GIVEN,
        via: str | None = _NOT_GIVEN,
        init: object = _NOT_GIVEN,
        missing: Literal["raise", "nan"] = _NOT_GIVEN,
        chunks: object = _NOT_GIVEN,
        cache_dir: str | os.PathLike[str] | None = _NOT_GIVEN,
        vertical: Literal["native", "top_down", "bottom_up"] = _NOT_GIVEN,
        time_bounds: bool = _NOT_GIVEN,
        storage_options: StorageOptions = _NOT_GIVEN,
        **others: Any,
    ) -> "GeosSource":
        """Return the same entry, with these arguments of `xr_geos.open_collection` added."""
        options = options_among(locals())
        given = {name: value for name, value in options.items() if value is not _NOT_GIVEN}
        source: GeosSource = self.configure_new(**given, **others)
        return source

    def to_dask(self) -> xr.Dataset:
        """Open the collection as a lazy dataset of dask arrays."""
        chunks = self._options["chunks"]
        dataset = self._open({} if chunks is None else chunks)
        self._handed_out[id(dataset)] = dataset
        return dataset

    def read(self) -> xr.Dataset:
        """Read the collection into memory."""
        with self._open(self._options["chunks"]) as dataset:
            return dataset.load()

    def __repr__(self) -> str:
        keywords = "".join(
            f", {key}={value!r}"
            for key, value in self._captured_init_kwargs.items()
            if key not in ("esdt", "metadata")
        )
        return f"GeosSource({self.esdt!r}{keywords})"

    def _repr_html_(self) -> str:
        collection = registry.collection(self.esdt)
        return f"<p><code>{html.escape(repr(self))}</code></p>{collection_html(collection)}"

    _ipython_display_ = None

    def _replace_option(self, name: str, value: object) -> None:
        """Change an option, also in Intake's record of it, from which Intake makes copies."""
        self._options[name] = value
        self._captured_init_kwargs[name] = value

    def _open(self, chunks: Any) -> xr.Dataset:
        options = self._options | {"chunks": chunks}
        return xr_geos.open_collection(self.esdt, **options)

    def _get_partition(self, index: int) -> xr.Dataset:
        return self.read()

    def _get_schema(self) -> Any:
        """Describe the dataset for `discover`. Files are opened only if the options say which."""
        names_files = any(
            self._options[key] is not None for key in ("start", "end", "init", "root", "via")
        )
        layout = self._layout_from_files() if names_files else self._layout_from_tables()
        return Schema(dtype=None, shape=None, npartitions=1, extra_metadata=layout)

    def _layout_from_files(self) -> dict[str, Any]:
        with self._open(chunks=None) as dataset:
            fields = {str(name): list(field.dims) for name, field in dataset.items()}
            return {"dims": dict(dataset.sizes), "data_vars": fields}

    def _layout_from_tables(self) -> dict[str, Any]:
        collection = registry.collection(self.esdt)
        names = self._options["variables"]
        if names is None:
            names = collection.variables
        elif isinstance(names, str):
            names = [names]

        ensemble_dims = ["member"] if collection.members else []
        fields = {}
        for name in names:
            if variable := row_of(collection, name):
                fields[variable.name] = [*ensemble_dims, *variable.dims]
            elif not collection.is_partly_listed:
                raise registry.unknown_variable_error(name, collection.variables, collection)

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
        """Describe the source for Intake's `yaml`, which cannot write a path object."""
        data = super()._yaml()
        arguments = data["sources"][self.name]["args"]
        for key, value in arguments.items():
            if isinstance(value, os.PathLike):
                arguments[key] = str(value)
        return data


def _help_for(collection: Collection) -> str:
    """Write the docstring of one entry, for `help` and for a notebook's `?`."""
    dates = "start, end, " if collection.has_dated_files else ""
    names = textwrap.fill(f"Variables: {', '.join(collection.variables) or 'not known'}", 88)
    return "\n\n".join(
        [
            f"{registry.product_of(collection).title} {collection.title}.",
            f"    cat.{collection.esdt}({dates}variables=[...]).to_dask()",
            "The arguments are those of xr_geos.open_collection. to_dask() is lazy; read() loads.",
            "\n".join(f"{label}: {text}" for label, text in facts(collection).items()),
            names,
        ]
    )


@cache
def _installed_catalog() -> Any:
    return open_catalog()


def __getattr__(name: str) -> Any:
    # Intake's entry point must name an instance; build it only when `intake.cat.geos` is used.
    if name == "installed_catalog":
        return _installed_catalog()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
