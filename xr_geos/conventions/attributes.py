"""A variable's attributes: units that parse, true standard names, and no placeholders."""

from typing import Any

import numpy as np

from xr_geos.common.units import respell
from xr_geos.products import registry
from xr_geos.products.mislabelled import correct_label
from xr_geos.products.model import Collection
from xr_geos.products.standard_names import is_cf_standard_name, standard_name_for

RANGE_ATTRS = ("valid_range", "valid_min", "valid_max", "vmin", "vmax")
# GEOS fills its ranges with plus and minus 1e15, and GEOS-3 with more.
_PLACEHOLDER_MAGNITUDE = 9e14
# Copied out of HDF5 by some converters; netCDF-4 refuses to write them.
_RESERVED = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_Netcdf4Dimid", "_NCProperties")
# CF names that ARM's one-column files give to fields whose units show them to be something else.
_MISAPPLIED_NAMES = frozenset(
    {
        ("dry_static_energy_content_of_atmosphere_layer", "K"),
        ("tendency_of_dry_static_energy_content_of_atmosphere_layer", "K h-1"),
        ("atmosphere_cloud_liquid_water_content", "cm"),
        ("tendency_of_atmosphere_water_vapor_content", "cm"),
    }
)


def without_placeholders(attrs: dict[str, Any]) -> dict[str, Any]:
    """Copy the attributes, less HDF5's own and the ranges that hold only placeholders."""
    return {
        key: value
        for key, value in attrs.items()
        if key not in _RESERVED and not (key in RANGE_ATTRS and _is_placeholder(value))
    }


def describe_field(
    name: str, stored: dict[str, Any], collection: Collection | None
) -> dict[str, Any]:
    """Return a field's decoded attributes, given those that are `stored`."""
    attrs = without_placeholders(stored)
    units = field_units(name, attrs.get("units"), collection)
    replace_keeping_original(attrs, "units", units)
    replace_keeping_original(attrs, "standard_name", _standard_name(name, stored, units or ""))
    if attrs.get("standard_name") == "altitude":
        attrs.setdefault("positive", "up")  # CF takes it for a vertical coordinate.
    correct_label(name, attrs)
    return attrs


def flag_attrs(name: str, dtype: np.dtype[Any], collection: Collection | None) -> dict[str, Any]:
    """Return CF's attributes for a field of categories, and none for any other field."""
    # A month's mean of categories is no longer a category.
    if collection is None or collection.cadence.composite:
        return {}
    listed = collection.variables.get(name.upper())
    if listed is None or not listed.flags:
        return {}
    return {
        "flag_values": np.arange(len(listed.flags), dtype=dtype),
        "flag_meanings": " ".join(listed.flags),
    }


def replace_keeping_original(attrs: dict[str, Any], key: str, value: str | None) -> None:
    """Set or remove `key`, and keep what it said before in ``original_<key>``."""
    if key in attrs and str(attrs[key]) != value and str(attrs[key]).strip():
        attrs.setdefault(f"original_{key}", attrs[key])
    if value is None:
        attrs.pop(key, None)
    else:
        attrs[key] = value


def _is_placeholder(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return any(abs(bound) > _PLACEHOLDER_MAGNITUDE for bound in value.tolist())
    return isinstance(value, np.floating) and abs(float(value)) > _PLACEHOLDER_MAGNITUDE


def field_units(name: str, stored: Any, collection: Collection | None) -> str | None:
    """Return the `stored` units respelled, or the collection's own where the file's are no use."""
    units = None if stored is None else respell(str(stored))
    if collection is None:
        return units
    is_misstated = units == "1" and registry.product_of(collection).misstates_units(collection)
    if units is not None and not is_misstated:
        return units
    # The GrADS server drops units, and lower-cases names. Any other field that has no units
    # may be a user's own, under a name that the collection also has.
    if stored is None and not name.islower():
        return units

    listed = registry.find_variable(collection, name.removeprefix("Var_"))
    if listed is None or not listed.units:
        return units
    is_variance = name.startswith("Var_")
    return respell(f"{listed.units} {listed.units}") if is_variance else listed.units


def _standard_name(name: str, attrs: dict[str, Any], units: str) -> str | None:
    """Return the field's true CF standard name, if one is known."""
    stated = str(attrs.get("standard_name", ""))
    long_name = str(attrs.get("long_name", ""))
    if "original_standard_name" in attrs:  # Decoded before, and saved.
        return stated or None
    if (stated, units) in _MISAPPLIED_NAMES:
        return None
    # GMAO repeats the long name there, and it may be a CF name by accident.
    if stated and stated != long_name and is_cf_standard_name(stated):
        return stated
    return standard_name_for(long_name or stated, units, name)
