"""The variables that are computed from stored ones. Each is one entry of `ENTRIES`.

An entry has one or more recipes, since products differ in the fields that they store. `model` says
what both are, and the other modules hold the entries, by subject.
"""

from collections.abc import Iterable

from xr_geos.products.derived import aerosol, gases, moisture, sunlight, water, wind
from xr_geos.products.derived.model import LONGEST_MEAN, SECONDS, Derived, Recipe
from xr_geos.products.derived.wind import HIGHEST_WIND
from xr_geos.products.derived.wind_profile import compass_bearing
from xr_geos.products.model import Collection, Variable
from xr_geos.products.registry import find_variable, preference

__all__ = [
    "ENTRIES",
    "HIGHEST_WIND",
    "LONGEST_MEAN",
    "SECONDS",
    "Derived",
    "Recipe",
    "compass_bearing",
    "find_derived",
    "row_of",
    "suggest_similar",
]

ENTRIES: dict[str, Derived] = {
    entry.name: entry
    for subject in (wind, moisture, water, aerosol, gases, sunlight)
    for entry in subject.ENTRIES
}


def find_derived(name: str) -> Derived | None:
    """Return the derived variable of that name, in any letter case. A wind may have any height."""
    name = str(name).strip().lower()
    return ENTRIES.get(name) or wind.find_wind(name)


def row_of(collection: Collection, name: str) -> Variable | None:
    """Return the table's row for a variable that the collection stores, or that it can derive."""
    stored = find_variable(collection, name)
    entry = find_derived(name)
    if entry is None:
        return stored
    # Where a name could be either, spelling decides: GEOS FP stores PM25, and pm25 is derived.
    if stored is not None and name != entry.name:
        return stored
    return entry.as_variable(collection)


def suggest_similar(entry: Derived, collections: Iterable[Collection]) -> list[str]:
    """Word advice on what these collections have that is like `entry`, which was refused."""
    ranked = sorted(collections, key=preference)
    advice = []
    for name, what_it_is in entry.similar.items():
        holders = [each for each in ranked if row_of(each, name)]
        if holders and name != entry.name:
            advice.append(f"{holders[0].esdt} has {name}, {what_it_is}.")
    return advice
