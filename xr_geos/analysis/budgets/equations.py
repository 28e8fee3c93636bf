"""The budget equations of the MERRA-2 file specification (GMAO Office Note 9), Appendix.

docs/budgets.md says where these follow the model's source instead, and why.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from xr_geos.common.constants import GRAVITY, LATENT_HEAT_FUSION, LATENT_HEAT_VAPORIZATION

WATER = "kg m-2 s-1"
ENERGY = "W m-2"


@dataclass(frozen=True)
class Factor:
    """A constant that an equation names, and the units of the field that it multiplies."""

    value: float
    field_units: str


#: The constants that multiply rates.
FACTORS: Mapping[str, Factor] = {
    "Lv": Factor(LATENT_HEAT_VAPORIZATION, WATER),
    "Lf": Factor(LATENT_HEAT_FUSION, WATER),
    "1/Lv": Factor(1 / LATENT_HEAT_VAPORIZATION, ENERGY),
    "1/Ls": Factor(1 / (LATENT_HEAT_VAPORIZATION + LATENT_HEAT_FUSION), ENERGY),
    # From odd oxygen's volume mixing ratio to its mass, rounded as the specification has it.
    "1.65": Factor(1.65, WATER),
}
#: The constants that multiply the fields of a store.
STORE_FACTORS: Mapping[str, Factor] = {
    "Lv": Factor(LATENT_HEAT_VAPORIZATION, "kg m-2"),
    "Lf": Factor(LATENT_HEAT_FUSION, "kg m-2"),
    "1/g": Factor(1 / GRAVITY, "Pa"),
}
#: For data that lack a store, another expression that changes as it does.
OTHER_STORES: Mapping[str, str] = {"+MASS": "+1/g*PS"}


@dataclass(frozen=True)
class Equation:
    """A budget: `total` equals the sum of `terms`.

    Each is written as fields, with a sign and perhaps a factor before each: ``-Lv*A +B``.
    """

    #: The units of the total and of every term.
    units: str
    total: str
    terms: Mapping[str, str]
    #: If given, `total` is a store: an amount that a column holds, in any of these units. The
    #: left side of the equation is then its rate of change.
    store_units: tuple[str, ...] = ()
    #: What the residual is known to hold.
    comment: str = ""
    #: The rate of change of any share of the store that no collection holds. It joins the total.
    unstored: str = ""


def _processes(*stems: str) -> dict[str, str]:
    """Return the three terms of a store's budget: "+DMDT" gives "+DMDT_DYN" and so on."""
    endings = {"dynamics": "DYN", "physics": "PHY", "analysis": "ANA"}
    terms = {}
    for term, ending in endings.items():
        terms[term] = " ".join(f"{stem}_{ending}" for stem in stems)
    return terms


_MASS = ("kg m-2",)
_HEAT = ("J m-2",)
_LEAKS = "GMAO left a small part of the analysis term out of the files; it is in the residual."
_TRUNCATION = "The truncation error of the kinetic energy was not stored; it is the residual."

EQUATIONS: Mapping[str, Equation] = {
    "mass": Equation(WATER, "+MASS", _processes("+DMDT"), store_units=_MASS),
    "water_vapor": Equation(WATER, "+TQV", _processes("+DQVDT"), store_units=_MASS),
    "liquid": Equation(WATER, "+TQL", _processes("+DQLDT"), store_units=_MASS, comment=_LEAKS),
    "ice": Equation(WATER, "+TQI", _processes("+DQIDT"), store_units=_MASS, comment=_LEAKS),
    "total_water": Equation(
        WATER,
        "+TQV +TQL +TQI",
        _processes("+DQVDT", "+DQLDT", "+DQIDT"),
        store_units=_MASS,
        comment=_LEAKS,
    ),
    "kinetic_energy": Equation(ENERGY, "+KE", _processes("+DKDT"), store_units=_HEAT),
    "enthalpy": Equation(ENERGY, "+CPT", _processes("+DHDT"), store_units=_HEAT),
    "total_energy": Equation(
        ENERGY,
        "+KE +CPT +Lv*TQV -Lf*TQI",
        _processes("+DKDT", "+DHDT", "+DPDT", "+Lv*DQVDT", "-Lf*DQIDT"),
        store_units=_HEAT,
        comment=_LEAKS,
        # The work done against the ground and the model's top.
        unstored="+DPDT_DYN +DPDT_PHY +DPDT_ANA",
    ),
    # The files label THV as K, though it is a mass-weighted integral like its tendencies.
    "potential_temperature": Equation(
        "K kg m-2 s-1", "+THV", _processes("+DTHDT"), store_units=("K kg m-2", "K")
    ),
    "ozone": Equation(WATER, "+TOX", _processes("+1.65*DOXDT"), store_units=_MASS),
    "precipitation": Equation(
        WATER, "+PRECTOT", {"generation": "+PGENTOT", "evaporation": "-PREVTOT"}
    ),
    "land_water": Equation(
        WATER,
        "+WCHANGE",
        {
            "precipitation": "+PRECTOTLAND",
            "evaporation": "-EVLAND",
            "runoff": "-RUNOFF",
            "baseflow": "-BASEFLOW",
            "spurious": "-SPWATR",
        },
    ),
    "land_energy": Equation(
        ENERGY,
        "+ECHANGE",
        {
            "shortwave": "+SWLAND",
            "longwave": "+LWLAND",
            "sensible_heat": "-SHLAND",
            "evaporation": "-Lv*EVLAND",
            "snowfall": "-Lf*PRECSNOLAND",
            "spurious": "-SPLAND",
            "spurious_evaporation": "-Lv*SPWATR",
            "spurious_snow": "-SPSNOW",
        },
    ),
    # The rest divide one term of those above.
    "total_water_physics": Equation(
        WATER,
        "+DQVDT_PHY +DQLDT_PHY +DQIDT_PHY",
        {"evaporation": "+EVAP", "precipitation": "-PRECCU -PRECLS -PRECSN", "filling": "+QTFILL"},
    ),
    "rain": Equation(
        WATER,
        "+PRECCU +PRECLS",
        {
            "condensation": "+CUCNVRN +LSCNVRN",
            "collection": "+COLCNVRN",
            "autoconversion": "+AUTCNVRN",
            "evaporation": "-EVPRN",
            "freezing": "-FRZRN",
        },
    ),
    "snow": Equation(
        WATER,
        "+PRECSN",
        {
            "collection": "+COLCNVSN",
            "sedimentation": "+SDMCI",
            "sublimation": "-SUBSN",
            "freezing": "+FRZRN",
        },
    ),
    "water_vapor_physics": Equation(
        WATER,
        "+DQVDT_PHY",
        {
            "moist": "+DQVDT_MST",
            "turbulence": "+DQVDT_TRB",
            "chemistry": "+DQVDT_CHM",
            "filling": "+DQVDT_FIL",
        },
    ),
    "water_vapor_moist": Equation(
        WATER,
        "+DQVDT_MST",
        {
            "convective_condensation": "-CUCNVRN -CUCNVCL -CUCNVCI",
            "large_scale_condensation": "-LSCNVRN -LSCNVCL -LSCNVCI",
            "evaporation": "+EVPCL +EVPRN",
            "sublimation": "+SUBCI +SUBSN",
        },
    ),
    "water_vapor_turbulence": Equation(WATER, "+DQVDT_TRB", {"evaporation": "+EVAP"}),
    "liquid_physics": Equation(
        WATER, "+DQLDT_PHY", {"moist": "+DQLDT_MST", "filling": "+DQLDT_FIL"}
    ),
    "liquid_moist": Equation(
        WATER,
        "+DQLDT_MST",
        {
            "condensation": "+CUCNVCL +LSCNVCL",
            "collection": "-COLCNVRN -COLCNVSN",
            "autoconversion": "-AUTCNVRN",
            "evaporation": "-EVPCL",
            "freezing": "-FRZCL",
        },
    ),
    "ice_physics": Equation(WATER, "+DQIDT_PHY", {"moist": "+DQIDT_MST", "filling": "+DQIDT_FIL"}),
    "ice_moist": Equation(
        WATER,
        "+DQIDT_MST",
        {
            "deposition": "+CUCNVCI +LSCNVCI",
            "sedimentation": "-SDMCI",
            "sublimation": "-SUBCI",
            "freezing": "+FRZCL",
        },
    ),
    "kinetic_energy_physics": Equation(
        ENERGY,
        "+DKDT_PHY",
        {"gravity_waves": "+DKDT_GWD", "moist": "+DKDT_MST", "turbulence": "+DKDT_TRB"},
        comment=_TRUNCATION,
    ),
    "kinetic_energy_gravity_waves": Equation(
        ENERGY,
        "+DKDT_GWD",
        {
            "orographic": "+DKDT_ORO",
            "background": "+DKDT_BKG",
            "rayleigh_friction": "+DKDT_RAY",
            # The specification has DKDT_GWDRES here. Programs may still ask for the term.
            "truncation": "",
        },
    ),
    "kinetic_energy_turbulence": Equation(
        ENERGY,
        "+DKDT_TRB",
        {"diffusion": "+DKDT_INT", "surface": "+DKDT_SRF", "topography": "+DKDT_TOP"},
    ),
    "enthalpy_physics": Equation(
        ENERGY,
        "+DHDT_PHY",
        {
            "gravity_waves": "+DHDT_GWD",
            "moist": "+DHDT_MST -DKDT_MST",
            "turbulence": "+HFLUX -DKDT_TRB",
            "radiation": "+DHDT_RAD",
            "truncation": "+DHDT_RES",
        },
    ),
    "enthalpy_gravity_waves": Equation(
        ENERGY,
        "+DHDT_GWD",
        {"dissipation": "-DKDT_GWD", "background": "-BKGERR", "truncation": "+DKDT_GWDRES"},
    ),
    "enthalpy_moist": Equation(
        ENERGY,
        "+DHDT_MST",
        {"condensation": "-Lv*DQVDT_MST", "freezing": "+Lf*DQIDT_MST +Lf*PRECSN"},
    ),
    "enthalpy_radiation": Equation(
        ENERGY, "+DHDT_RAD", {"shortwave": "+SWNETTOA -SWNETSRF", "longwave": "-LWTNET -LWGNET"}
    ),
    "total_energy_physics": Equation(
        ENERGY,
        "+DKDT_PHY +DHDT_PHY +Lv*DQVDT_PHY -Lf*DQIDT_PHY",
        {
            "shortwave": "+SWNETTOA -SWNETSRF",
            "longwave": "-LWTNET -LWGNET",
            "sensible_heat": "+HFLUX",
            "evaporation": "+Lv*EVAP",
            "snowfall": "+Lf*PRECSN",
            "chemistry": "+Lv*DQVDT_CHM",
            "filling": "+Lv*DQVDT_FIL -Lf*DQIDT_FIL",
            "gravity_waves": "-BKGERR +DKDT_GWDRES",
            "truncation": "+DHDT_RES",
        },
        comment=_TRUNCATION,
    ),
    "land_evaporation": Equation(
        WATER,
        "+EVLAND",
        {
            "transpiration": "+1/Lv*EVPTRNS",
            "soil": "+1/Lv*EVPSOIL",
            "interception": "+1/Lv*EVPINTR",
            "sublimation": "+1/Ls*EVPSBLN",
        },
    ),
}
