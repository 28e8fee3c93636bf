"""The variables that are computed from stored ones. Each is one entry of `ENTRIES`."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.common.constants import FREEZING_POINT, GAS_CONSTANT_DRY_AIR
from xr_geos.common.humidity import EPSILON, saturation_humidity
from xr_geos.errors import BadRequestError
from xr_geos.products.model import Collection, Variable
from xr_geos.products.registry import find_variable

#: Stands among a recipe's inputs for the length of each averaging interval.
SECONDS = "seconds"
#: What is not linear in its inputs is refused from means of more minutes than this.
LONGEST_MEAN = 360
HIGHEST_WIND = 300

_STORED_HEIGHTS = (2, 10, 50)
_WIND = re.compile(r"wind_(speed|direction)_(\d{1,6}(?:\.\d{1,3})?)m", re.ASCII)
_SURFACE_CODE = "GEOS model, GEOS_SurfaceGridComp.F90"
_GOCART = "GEOS model, GOCART_GridCompMod.F90 and GOCART2G_GridCompMod.F90"


@dataclass(frozen=True)
class Recipe:
    """One way to compute a variable."""

    #: The stored names, with the units in which `compute` takes them, in its order.
    inputs: Mapping[str, str]
    #: Takes and gives arrays in double precision. It must pickle.
    compute: Callable[..., Array]
    formula: str
    source: str
    comment: str = ""
    #: It is wrong for files that have any of these.
    unless: tuple[str, ...] = ()
    #: In place of the variable's own, where it gives something a little different.
    description: str = ""

    @property
    def stored(self) -> list[str]:
        return [name for name in self.inputs if name != SECONDS]


@dataclass(frozen=True)
class Derived:
    name: str
    description: str
    units: str
    standard_name: str
    #: The first that the data allow is used.
    recipes: tuple[Recipe, ...]
    #: Whether the mean of it is what the means of its inputs give.
    is_linear: bool = True

    @property
    def is_amount(self) -> bool:
        return SECONDS in self.recipes[0].inputs

    @property
    def related(self) -> list[str]:
        """Every stored name that bears on it."""
        return list(dict.fromkeys(n for r in self.recipes for n in (*r.stored, *r.unless)))

    def recipe_in(self, collection: Collection) -> Recipe | None:
        """The first that the collection's variables and cadence allow."""
        cadence = collection.cadence
        is_long = cadence.composite is not None or cadence.window > LONGEST_MEAN
        has_intervals = cadence.sampling == "mean" and cadence.composite != "diurnal"
        if (is_long and not self.is_linear) or (self.is_amount and not has_intervals):
            return None
        held = (r for r in self.recipes if all(find_variable(collection, n) for n in r.stored))
        return next(
            (r for r in held if not any(find_variable(collection, n) for n in r.unless)), None
        )

    def as_variable(self, collection: Collection) -> Variable | None:
        """Its row, as if the collection stored it."""
        recipe = self.recipe_in(collection)
        if recipe is None or (first := find_variable(collection, recipe.stored[0])) is None:
            return None
        return Variable(self.name, first.dims, f"{self.description} (derived)", self.units)


def find_derived(name: str) -> Derived | None:
    """The derived variable of that name, in any letter case."""
    name = str(name).strip().lower()
    if not (wind := _WIND.fullmatch(name)):
        return ENTRIES.get(name)
    if not 0 < float(wind[2]) <= HIGHEST_WIND:
        raise BadRequestError(
            f"{name} is out of reach: winds are extrapolated from 10 and 50 m up to "
            f"{HIGHEST_WIND} m. Higher up, use ds.geos.to_heights on the model's layers."
        )
    return _wind(name, wind[1], float(wind[2]))


def row_of(collection: Collection, name: str) -> Variable | None:
    """The variable as the collection stores it, or would derive it."""
    listed, entry = find_variable(collection, name), find_derived(name)
    is_stored = entry is None or (listed is not None and name != entry.name)
    return listed if is_stored or entry is None else entry.as_variable(collection)


def _wind(name: str, kind: str, height: float) -> Derived:
    is_speed = kind == "speed"
    if height in _STORED_HEIGHTS:
        u, v = f"U{height:g}M", f"V{height:g}M"
        recipe = Recipe(
            {u: "m s-1", v: "m s-1"},
            np.hypot if is_speed else _direction,
            f"hypot({u}, {v})" if is_speed else f"atan2(-{u}, -{v}) in degrees, modulo 360",
            "The stored wind components",
            f"The stored wind is {height:g} m above the displacement height, DISPH.",
        )
    else:
        weight = f"ln(({height:g} - DISPH) / 10) / ln(5)"
        recipe = Recipe(
            dict.fromkeys(("U10M", "V10M", "U50M", "V50M"), "m s-1") | {"DISPH": "m"},
            partial(_log_law_speed if is_speed else _log_law_direction, height),
            f"max(0, S10 + (S50 - S10) {weight}), where S is hypot(U, V)"
            if is_speed
            else f"atan2(-U, -V) in degrees, where U = U10M + (U50M - U10M) {weight}, "
            "and V likewise",
            "The logarithmic wind profile. GMAO gives no formula of its own.",
            f"Extrapolated from 10 and 50 m to {height:g} m above the ground. The stored 50 m wind "
            "is taken to be 50 m above the displacement height, DISPH, as in the model's code and "
            "like the 10 m wind; some users take it to be above the ground. NaN where DISPH is "
            f"{height:g} m or more.",
        )
    if is_speed:
        return Derived(
            name, f"{height:g}-meter wind speed", "m s-1", "wind_speed", (recipe,), False
        )
    text = f"{height:g}-meter wind direction, from which it blows, clockwise from north"
    return Derived(name, text, "degree", "wind_from_direction", (recipe,), False)


def _direction(u: Array, v: Array) -> Array:
    """NaN in a dead calm. Single precision must not round it up to 360."""
    degrees = (np.degrees(np.arctan2(-u, -v)) % 360).astype("f4") % 360
    return np.where((u == 0) & (v == 0), np.nan, degrees)


def _log_law(height: float, at_10: Array, at_50: Array, displacement: Array) -> Array:
    above = height - displacement
    weight = np.log(np.where(above > 0, above, np.nan) / 10) / np.log(5)
    return np.asarray(at_10 + (at_50 - at_10) * weight)


def _log_law_speed(
    height: float, u10: Array, v10: Array, u50: Array, v50: Array, d: Array
) -> Array:
    speeds = np.sqrt(u10**2 + v10**2), np.sqrt(u50**2 + v50**2)
    return np.asarray(np.maximum(_log_law(height, *speeds, d), 0))


def _log_law_direction(
    height: float, u10: Array, v10: Array, u50: Array, v50: Array, d: Array
) -> Array:
    return _direction(_log_law(height, u10, u50, d), _log_law(height, v10, v50, d))


def _celsius(kelvin: Array) -> Array:
    return kelvin - FREEZING_POINT


def _relative_humidity(kelvin: Array, humidity: Array, pascals: Array) -> Array:
    return np.asarray(100 * np.minimum(humidity / saturation_humidity(kelvin, pascals), 1))


def _density(kelvin: Array, humidity: Array, pascals: Array) -> Array:
    return np.asarray(
        pascals / (GAS_CONSTANT_DRY_AIR * kelvin * (1 + (1 / EPSILON - 1) * humidity))
    )


def _weighted_sum(factors: tuple[float, ...], *terms: Array) -> Array:
    return np.asarray(sum(factor * term for factor, term in zip(factors, terms, strict=True)))


def _moist_air(compute: Callable[..., Array], formula: str, comment: str) -> tuple[Recipe, ...]:
    """GEOS-CF calls the humidity Q2M."""
    return tuple(
        Recipe(
            {"T2M": "K", q: "kg kg-1", "PS": "Pa"},
            compute,
            formula.format(q=q),
            _SURFACE_CODE,
            comment,
        )
        for q in ("QV2M", "Q2M")
    )


def _rain(name: str, description: str, rates: tuple[str, ...], comment: str) -> Derived:
    recipes = tuple(
        Recipe(
            {rate: "kg m-2 s-1", SECONDS: "s"},
            np.multiply,
            f"{rate} times the seconds in the interval",
            "1 kg m-2 of water is 1 mm deep",
            f"{comment} It includes snow, as its water.",
        )
        for rate in rates
    )
    return Derived(name, description, "mm", "lwe_thickness_of_precipitation_amount", recipes)


def _dry_mass(*names: str, source: str = _GOCART, sulfate: float = 1, **more: Any) -> Recipe:
    factors = tuple(1e9 * (sulfate if name == "SO4SMASS" else 1) for name in names)
    terms = " + ".join(
        f"{sulfate:.5f} {n}" if n == "SO4SMASS" and sulfate != 1 else n for n in names
    )
    inputs = dict.fromkeys(names, "kg m-3")
    return Recipe(
        inputs, partial(_weighted_sum, factors), f"1e9 ({terms})", source, "Dry mass.", **more
    )


def _own_pm25(name: str, source: str, comment: str, description: str) -> Recipe:
    return Recipe({name: "ug m-3"}, np.positive, name, source, comment, description=description)


_AEROSOLS = ("DUSMASS25", "SSSMASS25", "BCSMASS", "OCSMASS", "SO4SMASS")
_NITRATE = ("NISMASS25", "NH4SMASS")

ENTRIES = {
    entry.name: entry
    for entry in (
        *(
            _wind(f"wind_{kind}_{height}m", kind, height)
            for kind in ("speed", "direction")
            for height in (10, 50, 100, 2)
        ),
        Derived(
            "temperature_2m",
            "2-meter air temperature in degrees Celsius",
            "degC",
            "air_temperature",
            tuple(
                Recipe(
                    {name: "K"}, _celsius, f"{name} - 273.15", "The definition of the Celsius scale"
                )
                for name in ("T2M", "T2MMEAN")
            ),
        ),
        Derived(
            "relative_humidity_2m",
            "2-meter relative humidity",
            "%",
            "relative_humidity",
            _moist_air(
                _relative_humidity,
                "100 min({q} / qsat(T2M, PS), 1)",
                "The model's own definition: saturation is over water above 0 degC, over ice below "
                "-20 degC, and a blend between. Weather stations report it over water, which is "
                "lower in the cold.",
            ),
            is_linear=False,
        ),
        Derived(
            "air_density",
            "2-meter air density",
            "kg m-3",
            "air_density",
            _moist_air(_density, "PS / (287.0523 T2M (1 + 0.6078 {q}))", "Of moist air."),
            is_linear=False,
        ),
        _rain(
            "precipitation",
            "total precipitation in each interval",
            ("PRECTOT", "TPREC"),
            "The model's own.",
        ),
        _rain(
            "precipitation_corrected",
            "total precipitation in each interval, corrected by observations",
            ("PRECTOTCORR",),
            "The correction fades out between 42.5 and 62.5 degrees of latitude.",
        ),
        Derived(
            "pm25",
            "surface PM2.5 concentration",
            "ug m-3",
            # CF has no name for the dry mass.
            "mass_concentration_of_pm2p5_ambient_aerosol_particles_in_air",
            (
                *(
                    _own_pm25(
                        name,
                        "GEOS-CF's own field",
                        "Includes the water that the particles hold at 35% relative humidity.",
                        "PM2.5 concentration, including water at 35% relative humidity",
                    )
                    for name in ("PM25_RH35", "PM25_RH35_GCC")
                ),
                _own_pm25(
                    "MERRA2_CNN_Surface_PM25",
                    "Pawan Gupta and Alqamah Sayeed, MERRA2_CNN_HAQAST_PM25",
                    "Its makers advise using only cells whose QFLAG is 3 or 4.",
                    "bias-corrected surface PM2.5 concentration",
                ),
                _dry_mass("PM25"),
                _dry_mass(*_AEROSOLS, *_NITRATE, "BRSMASS"),
                _dry_mass(*_AEROSOLS, *_NITRATE, unless=("BRSMASS", "PM25")),
                _dry_mass(
                    *_AEROSOLS,
                    source="Buchard et al. (2017), doi:10.1175/JCLI-D-16-0613.1",
                    sulfate=132.14 / 96.06,  # From the ion to ammonium sulfate.
                    unless=(*_NITRATE, "BRSMASS", "PM25"),
                ),
            ),
        ),
    )
}
