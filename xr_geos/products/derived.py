"""The variables that are computed from stored ones. Each is one entry of `ENTRIES`.

An entry has one or more recipes, since products differ in the fields that they store. Each recipe
states its formula and the source of that, and both end up in the attributes of the result.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from xr_geos.common.arrays import Array
from xr_geos.common.constants import FREEZING_POINT, GAS_CONSTANT_DRY_AIR
from xr_geos.common.humidity import EPSILON, saturation_humidity
from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError
from xr_geos.products.model import Collection, Variable
from xr_geos.products.registry import find_variable

#: Stands among a recipe's inputs for the length of each averaging interval.
SECONDS = "seconds"
#: In minutes. A variable that is not linear in its inputs is refused from longer means.
LONGEST_MEAN = 360
#: In metres. Winds are extrapolated no higher.
HIGHEST_WIND = 300

_STORED_WIND_HEIGHTS = (2, 10, 50)
_WIND_NAME = re.compile(
    r"wind_(?P<kind>speed|direction)_(?P<height>\d{1,6}(?:\.\d{1,3})?)m", re.ASCII
)


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """One formula for a derived variable, and the stored fields that it takes."""

    #: The name and the units of each argument of `compute`, in order.
    inputs: Mapping[str, str]
    #: Takes and gives arrays in double precision. It must pickle, so it cannot be a lambda.
    compute: Callable[..., Array]
    formula: str
    #: Who gives this formula.
    source: str
    comment: str = ""
    #: The recipe is wrong for files that have any of these fields.
    unless: tuple[str, ...] = ()
    #: Replaces the variable's description, where the recipe gives something a little different.
    description: str = ""
    #: What to warn of, if the recipe is a poor second to one that needs more fields.
    warning: str = ""

    @property
    def stored(self) -> list[str]:
        """The inputs that are fields of a file."""
        return [name for name in self.inputs if name != SECONDS]

    def apply_to(self, arrays: Mapping[str, Array]) -> Array:
        """Compute the variable from arrays that are named as in `inputs`, and in those units."""
        return self.compute(*(arrays[name] for name in self.inputs))


@dataclass(frozen=True, kw_only=True)
class Derived:
    """A variable that no file stores, and the recipes for it."""

    name: str
    description: str
    units: str
    standard_name: str
    #: In order of preference: the first that the data allow is used.
    recipes: tuple[Recipe, ...]
    #: Whether the means of its inputs give its mean. If not, it is refused from long means.
    is_linear: bool

    @property
    def is_amount(self) -> bool:
        """Whether it is a total over each time step, such as millimetres of rain."""
        return SECONDS in self.recipes[0].inputs

    @property
    def related(self) -> list[str]:
        """Every stored field that is an input of a recipe, or that rules one out."""
        names = []
        for recipe in self.recipes:
            names += [*recipe.stored, *recipe.unless]
        return list(dict.fromkeys(names))

    def recipe_in(self, collection: Collection) -> Recipe | None:
        """Return the first recipe that the collection's cadence and variables allow."""
        cadence = collection.cadence
        has_long_means = cadence.composite is not None or cadence.window > LONGEST_MEAN
        if has_long_means and not self.is_linear:
            return None
        has_intervals = cadence.sampling == "mean" and cadence.composite != "diurnal"
        if self.is_amount and not has_intervals:
            return None
        for recipe in self.recipes:
            has_inputs = all(find_variable(collection, name) for name in recipe.stored)
            if has_inputs and not any(find_variable(collection, name) for name in recipe.unless):
                return recipe
        return None

    def as_variable(self, collection: Collection) -> Variable | None:
        """Return the row that the collection's table would have for it, if it can be derived."""
        recipe = self.recipe_in(collection)
        if recipe is None:
            return None
        first_input = find_variable(collection, recipe.stored[0])
        if first_input is None:
            return None
        return Variable(self.name, first_input.dims, f"{self.description} (derived)", self.units)


def find_derived(name: str) -> Derived | None:
    """Return the derived variable of that name, in any letter case. A wind may have any height."""
    name = str(name).strip().lower()
    wind = _WIND_NAME.fullmatch(name)
    if wind is None:
        return ENTRIES.get(name)
    height = float(wind["height"])
    if not 0 < height <= HIGHEST_WIND:
        raise BadRequestError(
            f"{name} is out of reach: winds are extrapolated from 10 and 50 m up to "
            f"{HIGHEST_WIND} m.",
            advice=["Higher up, use ds.geos.to_heights on the model's layers."],
        )
    if wind["kind"] == "speed":
        return _wind_speed(name, height)
    return _wind_direction(name, height)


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


# The arithmetic.


def compass_bearing(east: Any, north: Any, dtype: DTypeLike) -> Any:
    """Return the direction of a vector in degrees clockwise from north, from 0 to below 360."""
    degrees = np.degrees(np.arctan2(east, north)) % 360
    # Rounding can turn an angle just under 360 into 360, so wrap it once more.
    return degrees.astype(dtype) % 360


def _blows_from(u: Array, v: Array) -> Array:
    """Return the bearing from which a wind blows, or NaN in a dead calm."""
    # In single precision, which is what the result may be rounded to later.
    bearing = compass_bearing(east=-u, north=-v, dtype="f4")
    return np.where((u == 0) & (v == 0), np.nan, bearing)


def _log_law(above_displacement: Array, levels: tuple[int, ...], values: Sequence[Array]) -> Array:
    """Follow a profile that is linear in the logarithm of height between `levels`, and beyond.

    `values` are those at the levels, which are in metres above the displacement height.
    """
    profile = np.array(np.nan)
    for (lower, upper), (below, above) in zip(pairwise(levels), pairwise(values), strict=True):
        weight = np.log(above_displacement / lower) / np.log(upper / lower)
        applies = (above_displacement >= lower) | (lower == levels[0])
        profile = np.where(applies, below + (above - below) * weight, profile)
    return profile


def _above_displacement(height: float, displacement: Array) -> Array:
    return np.where(height > displacement, height - displacement, np.nan)


def _log_law_speed(height: float, levels: tuple[int, ...], *inputs: Array) -> Array:
    """Return the speed at `height` above the ground, from U and V at each level, then DISPH."""
    *components, displacement = inputs
    above_displacement = _above_displacement(height, displacement)
    speeds = [np.sqrt(u**2 + v**2) for u, v in zip(components[::2], components[1::2], strict=True)]
    speed = _log_law(above_displacement, levels, speeds)
    # Downwards, the law reaches zero at the roughness length, and says nothing of the air below.
    downwards = np.where(speed < 0, np.nan, np.minimum(speed, speeds[0]))
    # Upwards, a wind that weakens with height would go on to negative speeds.
    upwards = np.maximum(speed, 0)
    return np.where(above_displacement < levels[0], downwards, upwards)


def _log_law_direction(height: float, levels: tuple[int, ...], *inputs: Array) -> Array:
    """Return the direction likewise. Below the lowest level, it is that level's."""
    *components, displacement = inputs
    above_displacement = np.maximum(_above_displacement(height, displacement), levels[0])
    u = _log_law(above_displacement, levels, components[::2])
    v = _log_law(above_displacement, levels, components[1::2])
    return _blows_from(u, v)


def _celsius(kelvin: Array) -> Array:
    return kelvin - FREEZING_POINT


def _relative_humidity(kelvin: Array, humidity: Array, pascals: Array) -> Array:
    saturation = humidity / saturation_humidity(kelvin, pascals)
    return np.asarray(100 * np.minimum(saturation, 1))


def _density(kelvin: Array, humidity: Array, pascals: Array) -> Array:
    # Water vapour is lighter than air, so moist air behaves as warmer dry air does.
    moisture_factor = 1 + (1 / EPSILON - 1) * humidity
    return np.asarray(pascals / (GAS_CONSTANT_DRY_AIR * kelvin * moisture_factor))


def _weighted_sum(factors: tuple[float, ...], *terms: Array) -> Array:
    return np.asarray(sum(factor * term for factor, term in zip(factors, terms, strict=True)))


# The winds. There is an entry for any height, so these are made by functions.


def _wind_speed(name: str, height: float) -> Derived:
    if height in _STORED_WIND_HEIGHTS:
        recipes = [_stored_wind(height, np.hypot, "hypot({u}, {v})")]
    else:
        formula = "max(0, {profile}), where S is hypot(U, V)"
        recipes = _profile_winds(height, _log_law_speed, formula, field="S{}")
    return Derived(
        name=name,
        description=f"{height:g}-meter wind speed",
        units="m s-1",
        standard_name="wind_speed",
        recipes=tuple(recipes),
        is_linear=False,
    )


def _wind_direction(name: str, height: float) -> Derived:
    if height in _STORED_WIND_HEIGHTS:
        recipes = [_stored_wind(height, _blows_from, "atan2(-{u}, -{v}) in degrees, modulo 360")]
    else:
        formula = "atan2(-U, -V) in degrees, where U = {profile}, and V likewise"
        recipes = _profile_winds(height, _log_law_direction, formula, field="U{}M")
    return Derived(
        name=name,
        description=f"{height:g}-meter wind direction, from which it blows, clockwise from north",
        units="degree",
        standard_name="wind_from_direction",
        recipes=tuple(recipes),
        is_linear=False,
    )


def _stored_wind(height: float, compute: Callable[..., Array], formula: str) -> Recipe:
    u, v = _component_names(height)
    return Recipe(
        inputs={u: "m s-1", v: "m s-1"},
        compute=compute,
        formula=formula.format(u=u, v=v),
        source="The stored wind components",
        comment=f"The stored wind is {height:g} m above the displacement height, DISPH.",
    )


def _profile_winds(
    height: float, compute: Callable[..., Array], formula: str, field: str
) -> list[Recipe]:
    """Return the recipes for a height that is not stored. `field` spells a value at a level."""
    recipes = []
    for levels in _profile_levels(height):
        components = [name for level in levels for name in _component_names(level)]
        warning = ""
        if height < levels[0] == 10:
            warning = (
                f"The data lack U2M and V2M, so the wind at {height:g} m is extrapolated down "
                "from 10 and 50 m, which is often far out."
            )
        recipe = Recipe(
            inputs={**dict.fromkeys(components, "m s-1"), "DISPH": "m"},
            compute=partial(compute, height, levels),
            formula=formula.format(profile=_profile_text(height, levels, field)),
            source="The logarithmic wind profile. GMAO gives no formula of its own.",
            comment=_profile_comment(height, levels),
            warning=warning,
        )
        recipes.append(recipe)
    return recipes


def _profile_levels(height: float) -> list[tuple[int, ...]]:
    """Return the sets of stored heights from which a wind can be had, the best first."""
    if height < 10:
        return [(2, 10), (10, 50)]
    if height < 50:
        # Over forest, such a height can be less than 10 m above the displacement height.
        return [(2, 10, 50), (10, 50)]
    return [(10, 50)]


def _component_names(height: float) -> tuple[str, str]:
    return f"U{height:g}M", f"V{height:g}M"


def _profile_text(height: float, levels: tuple[int, ...], field: str) -> str:
    """Spell out `_log_law`."""
    segments = []
    for lower, upper in pairwise(levels):
        below = field.format(lower)
        above = field.format(upper)
        weight = f"ln(({height:g} - DISPH) / {lower}) / ln({upper / lower:g})"
        segments.append(f"{below} + ({above} - {below}) {weight}")
    return f" if {height:g} - DISPH < 10, else ".join(segments)


def _profile_comment(height: float, levels: tuple[int, ...]) -> str:
    """Say what a wind's height is measured from, and where the wind is not known."""
    sources = listing([str(level) for level in levels])
    sentences = [f"From the stored winds at {sources} m, for {height:g} m above the ground."]
    if 50 in levels:
        sentences.append(
            "The stored 50 m wind is taken to be 50 m above the displacement height, DISPH, as in "
            "the model's code and like the 10 m wind; some users take it to be above the ground."
        )
    sentences.append(f"NaN where DISPH is {height:g} m or more.")
    if height < 50:
        sentences.append(
            "Below the lowest stored wind, the direction is that wind's, and the speed is no "
            "higher than its, and is NaN where the profile has fallen below zero."
        )
    return " ".join(sentences)


# The other entries.

#: GEOS-CF calls the 2-meter specific humidity Q2M.
_HUMIDITY_NAMES = ("QV2M", "Q2M")

_TEMPERATURE = Derived(
    name="temperature_2m",
    description="2-meter air temperature in degrees Celsius",
    units="degC",
    standard_name="air_temperature",
    recipes=tuple(
        Recipe(
            inputs={kelvin: "K"},
            compute=_celsius,
            formula=f"{kelvin} - 273.15",
            source="The definition of the Celsius scale",
        )
        for kelvin in ("T2M", "T2MMEAN")
    ),
    is_linear=True,
)

_RELATIVE_HUMIDITY = Derived(
    name="relative_humidity_2m",
    description="2-meter relative humidity",
    units="%",
    standard_name="relative_humidity",
    recipes=tuple(
        Recipe(
            inputs={"T2M": "K", humidity: "kg kg-1", "PS": "Pa"},
            compute=_relative_humidity,
            formula=f"100 min({humidity} / qsat(T2M, PS), 1)",
            source="GEOS model, GEOS_SurfaceGridComp.F90",
            comment=(
                "The model's own definition: saturation is over water above 0 degC, over ice below "
                "-20 degC, and a blend between. Weather stations report it over water, which is "
                "lower in the cold."
            ),
        )
        for humidity in _HUMIDITY_NAMES
    ),
    is_linear=False,
)

_AIR_DENSITY = Derived(
    name="air_density",
    description="2-meter air density",
    units="kg m-3",
    standard_name="air_density",
    recipes=tuple(
        Recipe(
            inputs={"T2M": "K", humidity: "kg kg-1", "PS": "Pa"},
            compute=_density,
            formula=f"PS / (287.0523 T2M (1 + 0.6078 {humidity}))",
            source="GEOS model, GEOS_SurfaceGridComp.F90",
            comment="Of moist air.",
        )
        for humidity in _HUMIDITY_NAMES
    ),
    is_linear=False,
)


def _depth_of_water(rate: str, *, source: str, comment: str) -> Recipe:
    """Return the recipe that turns a mean rate of precipitation into millimetres."""
    return Recipe(
        inputs={rate: "kg m-2 s-1", SECONDS: "s"},
        compute=np.multiply,
        formula=f"{rate} times the seconds in the interval",
        source=source,
        comment=f"{comment} It includes snow, as its water.",
    )


_PRECIPITATION = Derived(
    name="precipitation",
    description="total precipitation in each interval",
    units="mm",
    standard_name="lwe_thickness_of_precipitation_amount",
    recipes=tuple(
        _depth_of_water(rate, source="1 kg m-2 of water is 1 mm deep", comment="The model's own.")
        for rate in ("PRECTOT", "TPREC")
    ),
    is_linear=True,
)

_CORRECTED_PRECIPITATION = Derived(
    name="precipitation_corrected",
    description="total precipitation in each interval, corrected by observations",
    units="mm",
    standard_name="lwe_thickness_of_precipitation_amount",
    recipes=(
        _depth_of_water(
            "PRECTOTCORR",
            source="1 kg m-2 of water is 1 mm deep",
            comment="The correction fades out between 42.5 and 62.5 degrees of latitude.",
        ),
    ),
    is_linear=True,
)


def _dry_mass(
    *names: str, source: str, sulfate_factor: float = 1, unless: tuple[str, ...] = ()
) -> Recipe:
    """Return the recipe that adds up aerosols in kg m-3, and gives ug m-3."""
    factors = []
    terms = []
    for name in names:
        weight = sulfate_factor if name == "SO4SMASS" else 1
        factors.append(1e9 * weight)
        terms.append(name if weight == 1 else f"{weight:.5f} {name}")
    return Recipe(
        inputs=dict.fromkeys(names, "kg m-3"),
        compute=partial(_weighted_sum, tuple(factors)),
        formula=f"1e9 ({' + '.join(terms)})",
        source=source,
        comment="Dry mass.",
        unless=unless,
    )


_AEROSOLS = ("DUSMASS25", "SSSMASS25", "BCSMASS", "OCSMASS", "SO4SMASS")
_NITRATE = ("NISMASS25", "NH4SMASS")
_GOCART = "GEOS model, GOCART_GridCompMod.F90 and GOCART2G_GridCompMod.F90"

_PM25 = Derived(
    name="pm25",
    description="surface PM2.5 concentration",
    units="ug m-3",
    # CF has no name for the dry mass.
    standard_name="mass_concentration_of_pm2p5_ambient_aerosol_particles_in_air",
    recipes=(
        # Some products store PM2.5 itself, which np.positive passes on unchanged.
        *(
            Recipe(
                inputs={name: "ug m-3"},
                compute=np.positive,
                formula=name,
                source="GEOS-CF's own field",
                comment="Includes the water that the particles hold at 35% relative humidity.",
                description="PM2.5 concentration, including water at 35% relative humidity",
            )
            for name in ("PM25_RH35", "PM25_RH35_GCC")
        ),
        Recipe(
            inputs={"MERRA2_CNN_Surface_PM25": "ug m-3"},
            compute=np.positive,
            formula="MERRA2_CNN_Surface_PM25",
            source="Pawan Gupta and Alqamah Sayeed, MERRA2_CNN_HAQAST_PM25",
            comment="Its makers advise using only cells whose QFLAG is 3 or 4.",
            description="bias-corrected surface PM2.5 concentration",
        ),
        # GEOS FP's own sum, and the same from its terms, which include brown carbon.
        _dry_mass("PM25", source=_GOCART),
        _dry_mass(*_AEROSOLS, *_NITRATE, "BRSMASS", source=_GOCART),
        # GEOS FP before it had those two fields, and GEOS-IT.
        _dry_mass(*_AEROSOLS, *_NITRATE, source=_GOCART, unless=("BRSMASS", "PM25")),
        # MERRA-2 has no ammonium, so the sulfate ion is scaled up to ammonium sulfate.
        _dry_mass(
            *_AEROSOLS,
            source="Buchard et al. (2017), doi:10.1175/JCLI-D-16-0613.1",
            sulfate_factor=132.14 / 96.06,
            unless=(*_NITRATE, "BRSMASS", "PM25"),
        ),
    ),
    is_linear=True,
)

#: The heights that searches and the docs list. `find_derived` makes the entry for any other.
_LISTED_WIND_HEIGHTS = (10, 50, 100, 2)

ENTRIES = {
    entry.name: entry
    for entry in (
        *(_wind_speed(f"wind_speed_{height}m", height) for height in _LISTED_WIND_HEIGHTS),
        *(_wind_direction(f"wind_direction_{height}m", height) for height in _LISTED_WIND_HEIGHTS),
        _TEMPERATURE,
        _RELATIVE_HUMIDITY,
        _AIR_DENSITY,
        _PRECIPITATION,
        _CORRECTED_PRECIPITATION,
        _PM25,
    )
}
