"""What `ds.geos` shows of itself: the data's collection, and what can be done with them."""

import inspect

import xarray as xr

from xr_geos.analysis import fields
from xr_geos.analysis.horizontal import cube
from xr_geos.common.notebooks import section, table
from xr_geos.common.selection import HORIZONTAL_DIMS, VERTICAL_DIMS
from xr_geos.products import registry
from xr_geos.products.derived import ENTRIES
from xr_geos.products.describe import cadence_text, collection_html, levels_text

_GRID, _TIME = frozenset(HORIZONTAL_DIMS), frozenset({"time"})
_LEVELS = frozenset(VERTICAL_DIMS)
#: A method is shown only if the data have one of the dimensions that it works along.
_WORKS_ALONG = {
    **dict.fromkeys(("pressure", "edge_pressure", "orient", "column_integral"), _LEVELS),
    **dict.fromkeys(("to_pressure_levels", "to_heights"), _LEVELS),
    **dict.fromkeys(("subset", "add_cell_bounds"), _GRID),
    **dict.fromkeys(("cell_area", "area_mean", "sample"), _GRID | {"cube"}),
    **dict.fromkeys(("aggregate", "add_time_bounds"), _TIME),
}


def as_text(ds: xr.Dataset, accessor: type) -> str:
    lines = [f"{label}: {text}" for label, text in _facts(ds, accessor)]
    lines += ["Methods:", *(f"  {name:<19}{job}" for name, job in _methods(ds, accessor))]
    return "\n".join(["<xr-geos accessor>", *lines])


def as_html(ds: xr.Dataset, accessor: type) -> str:
    methods = table(("Method", "Gives"), _methods(ds, accessor))
    about = (section(f"About {c.esdt}", collection_html(c)) for c in fields.collections_of(ds))
    parts = [table((), _facts(ds, accessor)), section("Methods", methods, is_open=True), *about]
    return "".join(parts)


def _facts(ds: xr.Dataset, accessor: type) -> list[tuple[str, str]]:
    facts = [
        (
            found.esdt,
            f"{registry.product_of(found).title} {found.title}; "
            f"{cadence_text(found.cadence)}, {levels_text(found)}",
        )
        for found in fields.collections_of(ds)
    ] or [("Collection", "not known")]
    held = {str(name).upper() for name in ds.data_vars}
    derivable = [
        name
        for name, entry in ENTRIES.items()
        if name not in ds and any(held.issuperset(r.stored) for r in entry.recipes)
    ]
    if derivable and hasattr(accessor, "derive"):
        facts.append(("Has the inputs of", ", ".join(derivable)))
    return facts


def _methods(ds: xr.Dataset, accessor: type) -> list[tuple[str, str]]:
    """Each with the first sentence of its docstring."""
    dims = {*ds.dims, *(["cube"] if cube.is_cube(ds) else [])}
    return [
        (name, (method.__doc__ or "").partition("\n")[0].partition(". ")[0].rstrip("."))
        for name, method in inspect.getmembers(accessor, inspect.isfunction)
        if not name.startswith("_") and (name not in _WORKS_ALONG or dims & _WORKS_ALONG[name])
    ]
