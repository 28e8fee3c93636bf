"""Fine particles, by the formula that suits each product's aerosols."""

from functools import partial

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.products.derived.model import Derived, Recipe


def _weighted_sum(factors: tuple[float, ...], *terms: Array) -> Array:
    return np.asarray(sum(factor * term for factor, term in zip(factors, terms, strict=True)))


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

ENTRIES = (_PM25,)
