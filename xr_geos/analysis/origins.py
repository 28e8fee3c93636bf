"""Which collections a dataset, or a lone variable, came from."""

import xarray as xr

from xr_geos.products import registry
from xr_geos.products.derived import row_of
from xr_geos.products.model import Collection, Grid

#: The attributes that say where a field of `open_variables` came from. A variable that is derived
#: from the field inherits them.
ORIGIN_ATTRS = ("geos_collection", "doi", "citation")


def collections_of(ds: xr.Dataset) -> list[Collection]:
    """Return the known collections that the dataset's fields came from, each once.

    `open_variables` records a collection on each field. Other fields are of the dataset's.
    """
    datasets_esdt = ds.attrs.get("geos_collection")
    esdts = [
        ds.variables[name].attrs.get("geos_collection", datasets_esdt) for name in ds.data_vars
    ]
    if not esdts:
        esdts = [datasets_esdt]
    found = [registry.find_collection(esdt) for esdt in dict.fromkeys(esdts) if esdt]
    return [collection for collection in found if collection is not None]


def collection_of(ds: xr.Dataset) -> Collection | None:
    """Return the dataset's one collection, or None if it has several or none that is known."""
    found = collections_of(ds)
    return found[0] if len(found) == 1 else None


def grid_of(ds: xr.Dataset) -> Grid | None:
    """Return the grid on which the dataset's collections are published, if they share one."""
    grids = {collection.grid for collection in collections_of(ds)}
    return grids.pop() if len(grids) == 1 else None


def origin_of(variable: xr.DataArray) -> Collection | None:
    """Return the collection of a variable that has left its dataset, and the attributes of that.

    What is left to go by is `encoding["source"]`: a file's name, or the short name of a series.
    """
    source = str(variable.encoding.get("source", ""))
    file_name = registry.parse_name(source)
    found = registry.collection_of(file_name) if file_name else registry.find_collection(source)
    if found is None:
        return None
    # A merged file may keep the name of a granule that did not have this variable.
    may_have_it = found.is_partly_listed or row_of(found, str(variable.name)) is not None
    return found if may_have_it else None
