"""What `ds.geos` shows when it is printed: the data's collection, and the methods that apply."""

import inspect
from collections.abc import Hashable

import xarray as xr

from xr_geos.analysis.horizontal import cube
from xr_geos.analysis.origins import collections_of
from xr_geos.common.names import folded
from xr_geos.common.notebooks import section, table
from xr_geos.common.selection import HORIZONTAL_DIMS, VERTICAL_DIMS
from xr_geos.products import registry
from xr_geos.products.derived import ENTRIES
from xr_geos.products.describe import cadence_text, collection_html, levels_text

#: Stands among the dimensions below for those of a cubed sphere.
_CUBE = "cube"
#: These methods are shown only if the data have one of the dimensions that they work along.
_WORKS_ALONG = {
    "pressure": VERTICAL_DIMS,
    "edge_pressure": VERTICAL_DIMS,
    "orient": VERTICAL_DIMS,
    "column_integral": VERTICAL_DIMS,
    "to_pressure_levels": VERTICAL_DIMS,
    "to_heights": VERTICAL_DIMS,
    "subset": HORIZONTAL_DIMS,
    "add_cell_bounds": HORIZONTAL_DIMS,
    "cell_area": (*HORIZONTAL_DIMS, _CUBE),
    "area_mean": (*HORIZONTAL_DIMS, _CUBE),
    "sample": (*HORIZONTAL_DIMS, _CUBE),
    "aggregate": ("time",),
    "add_time_bounds": ("time",),
}


def as_text(ds: xr.Dataset, accessor: type) -> str:
    """Describe the data, and the methods of the class `accessor`, for a terminal."""
    facts = [f"{label}: {text}" for label, text in _facts(ds, accessor)]
    methods = [f"  {name:<19}{summary}" for name, summary in _methods(ds, accessor)]
    return "\n".join(["<xr-geos accessor>", *facts, "Methods:", *methods])


def as_html(ds: xr.Dataset, accessor: type) -> str:
    """Describe the same for a notebook, with a folded section on each collection."""
    facts = table((), _facts(ds, accessor))
    methods = table(("Method", "Gives"), _methods(ds, accessor))
    sections = [facts, section("Methods", methods, is_open=True)]
    for collection in collections_of(ds):
        sections.append(section(f"About {collection.esdt}", collection_html(collection)))
    return "".join(sections)


def _facts(ds: xr.Dataset, accessor: type) -> list[tuple[str, str]]:
    """Return a label and a text for each collection, and for what can be derived."""
    facts = []
    for collection in collections_of(ds):
        title = f"{registry.product_of(collection).title} {collection.title}"
        layout = f"{cadence_text(collection.cadence)}, {levels_text(collection)}"
        facts.append((collection.esdt, f"{title}; {layout}"))
    if not facts:
        facts.append(("Collection", "not known"))
    derivable = _derivable(ds)
    if derivable and hasattr(accessor, "derive"):
        facts.append(("Has the inputs of", ", ".join(derivable)))
    return facts


def _derivable(ds: xr.Dataset) -> list[str]:
    """Return the derived variables that the dataset lacks, but has the inputs of."""
    held = {folded(name) for name in ds.data_vars}
    names = []
    for name, entry in ENTRIES.items():
        has_inputs = any(held.issuperset(map(folded, recipe.stored)) for recipe in entry.recipes)
        if has_inputs and name not in ds:
            names.append(name)
    return names


def _methods(ds: xr.Dataset, accessor: type) -> list[tuple[str, str]]:
    """Return the name of each method that applies, with the first sentence of its docstring."""
    dims: set[Hashable] = set(ds.dims)
    if cube.is_cube(ds):
        dims.add(_CUBE)
    methods = []
    for name, method in inspect.getmembers(accessor, inspect.isfunction):
        applies = name not in _WORKS_ALONG or dims.intersection(_WORKS_ALONG[name])
        if applies and not name.startswith("_"):
            first_line = (method.__doc__ or "").partition("\n")[0]
            first_sentence = first_line.partition(". ")[0].rstrip(".")
            methods.append((name, first_sentence))
    return methods
