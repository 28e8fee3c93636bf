"""The gases that air-quality limits are set for, in ppb and in micrograms per cubic metre."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.products.derived.model import Derived, Recipe

#: In g mol-1, as the model has it.
_DRY_AIR_MOLAR_MASS = 28.965
#: The litres that a mole of gas fills at the reference conditions.
_MOLAR_VOLUME = 24.055
_REFERENCE_CONDITIONS = "293.15 K and 1013.25 hPa"
_SOURCE = "The ideal gas law"


@dataclass(frozen=True)
class _Gas:
    symbol: str
    name: str
    #: In g mol-1.
    molar_mass: float
    #: The fields that may hold its mixing ratio, by moles or by mass.
    mixing_ratios: tuple[str, ...]
    #: The field that holds its mass in a cubic metre of the air at the surface, if any does.
    concentration: str = ""


_GASES = (
    _Gas("o3", "ozone", 47.998, ("O3", "OZONE")),
    _Gas("no2", "nitrogen dioxide", 46.006, ("NO2",)),
    _Gas("so2", "sulfur dioxide", 64.066, ("SO2",), concentration="SO2SMASS"),
    _Gas("co", "carbon monoxide", 28.010, ("CO", "COSC")),
)


def _scaled_ratio(factor: float, concentration: Array, density: Array) -> Array:
    return np.asarray(factor * concentration / density)


def _from_mixing_ratios(gas: _Gas, per_ppb: float, comment: str) -> list[Recipe]:
    """Return the recipes that give `per_ppb` times the gas's mole fraction in ppb."""
    # O3 is a mole fraction in GEOS-CF, and a mass fraction in MERRA-2.
    to_mole_fraction = {"mol mol-1": 1.0, "kg kg-1": _DRY_AIR_MOLAR_MASS / gas.molar_mass}
    recipes = []
    for name in gas.mixing_ratios:
        for units, factor in to_mole_fraction.items():
            scale = factor * per_ppb
            scale_text = "1e9" if scale == 1 else f"{scale:.5f}e9"
            recipe = Recipe(
                inputs={name: units},
                compute=partial(np.multiply, 1e9 * scale),
                formula=f"{scale_text} {name}, with {name} in {units}",
                source=_SOURCE,
                comment=comment,
                is_chosen_by_units=True,
            )
            recipes.append(recipe)
    return recipes


def _in_ppb(gas: _Gas) -> Derived:
    comment = "Parts per billion by volume, which does not depend on temperature or pressure."
    recipes = _from_mixing_ratios(gas, 1.0, comment)
    similar = {}
    if gas.concentration:
        factor = _DRY_AIR_MOLAR_MASS / gas.molar_mass
        from_concentration = Recipe(
            inputs={gas.concentration: "kg m-3", "RHOA": "kg m-3"},
            compute=partial(_scaled_ratio, 1e9 * factor),
            formula=f"{factor:.5f}e9 {gas.concentration} / RHOA",
            source=_SOURCE,
            comment=comment,
        )
        recipes.append(from_concentration)
        similar[gas.concentration] = (
            "the mass in a cubic metre: open it with the air's density, RHOA, and then derive "
            f"{gas.symbol}_ppb"
        )
    return Derived(
        name=f"{gas.symbol}_ppb",
        description=f"{gas.name} in ppb",
        # pint does not know "ppb".
        units="nmol mol-1",
        standard_name=f"mole_fraction_of_{gas.name.replace(' ', '_')}_in_air",
        recipes=tuple(recipes),
        is_linear=True,
        similar=similar,
    )


def _in_micrograms(gas: _Gas) -> Derived:
    comment = (
        f"At {_REFERENCE_CONDITIONS}, as European limits have it, and not at the air's own "
        "temperature and pressure."
    )
    recipes = _from_mixing_ratios(gas, gas.molar_mass / _MOLAR_VOLUME, comment)
    if gas.concentration:
        as_stored = Recipe(
            inputs={gas.concentration: "kg m-3"},
            compute=partial(np.multiply, 1e9),
            formula=f"1e9 {gas.concentration}",
            source="The stored concentration",
            comment=f"At the air's own temperature and pressure, not at {_REFERENCE_CONDITIONS}.",
            description=f"surface {gas.name} in ug/m3, at the air's own temperature and pressure",
        )
        recipes.append(as_stored)
    return Derived(
        name=f"{gas.symbol}_ugm3",
        description=f"{gas.name} in ug/m3, at {_REFERENCE_CONDITIONS}",
        units="ug m-3",
        standard_name=f"mass_concentration_of_{gas.name.replace(' ', '_')}_in_air",
        recipes=tuple(recipes),
        is_linear=True,
    )


ENTRIES = tuple(entry for gas in _GASES for entry in (_in_ppb(gas), _in_micrograms(gas)))
