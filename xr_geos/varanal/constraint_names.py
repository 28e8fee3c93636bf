"""Tables of the variables that can give each constraint, under each producer's names."""

from typing import NamedTuple, TypeAlias

from xr_geos.common.constants import LATENT_HEAT_VAPORIZATION
from xr_geos.varanal.layout import describe_variable
from xr_geos.varanal.physics import HEAT_CAPACITY, LATENT_HEAT, LATENT_WARMING


class WeightedSum(NamedTuple):
    """One way to get a quantity: read variables in `units`, multiply by their factors, and add."""

    #: None to take the values as they are, whatever their label says.
    units: str | None
    #: The factor for each variable's name.
    factors: dict[str, float]


#: For each quantity, the ways to get it from one producer's variables, the best first.
NameTable: TypeAlias = dict[str, list[WeightedSum]]

WATER_FLUX = "kg m-2 s-1"
WATER_PATH = "kg m-2"
_ENERGY_FLUX = "W m-2"
_ENERGY_FLUX_OVER_CP = "kg K m-2 s-1"

#: Variables of the result that the analysis does not use, but passes on.
PASSED_ON = (
    *("srflwdn", "srflwup", "srfswdn", "srfswup", "lwt", "swt", "lwc", "swc", "ins"),
    *("cldhgh", "cldmid", "cldlow", "cldtot", "clddz", "cldtz"),
    *("us", "vs", "Ts", "rhs", "T_skin", "alt"),
)
#: The variables of these tables that have levels, in upper case.
ON_LEVELS = ("CLEAR_SKY_HEATING", "QRAD", "DTDTLWRCLR", "DTDTSWRCLR")


def any_of(units: str | None, *names: str, factor: float = 1) -> list[WeightedSum]:
    """List the ways to get a quantity that any one of `names` gives alone."""
    return [WeightedSum(units, {name: factor}) for name in names]


#: The names under which users give their own observations.
OBSERVED: NameTable = {
    "precipitation": any_of(WATER_FLUX, "precipitation"),
    "evaporation": [
        *any_of(WATER_FLUX, "evaporation"),
        *any_of(
            _ENERGY_FLUX, "evaporation", "latent_heat", "latent_heat_flux", factor=1 / LATENT_HEAT
        ),
    ],
    "sensible_heat": any_of(_ENERGY_FLUX, "sensible_heat", "sensible_heat_flux"),
    "column_radiation": any_of(_ENERGY_FLUX, "column_radiation"),
    "toa_radiation": any_of(_ENERGY_FLUX, "toa_radiation"),
    "surface_radiation": any_of(_ENERGY_FLUX, "surface_radiation"),
    "cloud_liquid": any_of(WATER_PATH, "cloud_liquid"),
    "cloud_top_pressure": any_of("Pa", "cloud_top_pressure", "cldtoppres"),
    "clear_sky_heating": any_of("K s-1", "clear_sky_heating"),
    "surface_pressure": any_of("Pa", "surface_pressure", "sfc_pres"),
    "T_skin": any_of("degC", "skin_temperature"),
    "cldtot": [*any_of("1", "cloud_fraction", factor=100), *any_of("%", "cloud_fraction")],
    "clddz": any_of("km", "cloud_thickness"),
    "srflwdn": any_of(_ENERGY_FLUX, "srflwdn"),
    "srflwup": any_of(_ENERGY_FLUX, "srflwup"),
}
#: CF's standard names of observations, for a dataset that has none of our names.
STANDARD_NAMES = {
    "precipitation_flux": "precipitation",
    "precipitation_amount": "precipitation",
    "lwe_precipitation_rate": "precipitation",
    "lwe_thickness_of_precipitation_amount": "precipitation",
    "rainfall_rate": "precipitation",
    "thickness_of_rainfall_amount": "precipitation",
    "surface_upward_latent_heat_flux": "latent_heat",
    "surface_upward_sensible_heat_flux": "sensible_heat",
    "air_pressure_at_cloud_top": "cloud_top_pressure",
    "cloud_area_fraction": "cloud_fraction",
}

GEOS: NameTable = {
    "precipitation": any_of(WATER_FLUX, "PRECTOT", "PRECTOTCORR"),
    "evaporation": [
        WeightedSum(WATER_FLUX, {"EVAP": 1}),
        # GEOS made EFLUX with its own latent heat, not ARM's.
        WeightedSum(_ENERGY_FLUX, {"EFLUX": 1 / LATENT_HEAT_VAPORIZATION}),
    ],
    "sensible_heat": any_of(_ENERGY_FLUX, "HFLUX"),
    "toa_radiation": [WeightedSum(_ENERGY_FLUX, {"SWTNT": 1, "LWTUP": -1})],
    "surface_radiation": [WeightedSum(_ENERGY_FLUX, {"SWGNT": 1, "LWGNT": 1})],
    "cloud_liquid": any_of(WATER_PATH, "TQL"),
    "cloud_top_pressure": any_of("Pa", "CLDPRS"),
    "clear_sky_heating": [WeightedSum("K s-1", {"DTDTLWRCLR": 1, "DTDTSWRCLR": 1})],
    # The reader adds what the ground reflects to both of these.
    "srflwdn": any_of(_ENERGY_FLUX, "LWGAB"),
    "srflwup": [
        WeightedSum(_ENERGY_FLUX, {"LWGEM": 1}),
        WeightedSum(_ENERGY_FLUX, {"LWGAB": 1, "LWGNT": -1}),
    ],
    "srfswdn": any_of(_ENERGY_FLUX, "SWGDN"),
    "srfswup": [WeightedSum(_ENERGY_FLUX, {"SWGDN": 1, "SWGNT": -1})],
    "lwt": any_of(_ENERGY_FLUX, "LWTUP"),
    "swt": any_of(_ENERGY_FLUX, "SWTNT"),
    "lwc": any_of(_ENERGY_FLUX, "LWTUPCLR"),
    "swc": any_of(_ENERGY_FLUX, "SWTNTCLR"),
    "ins": any_of(_ENERGY_FLUX, "SWTDN"),
    "cldhgh": any_of("1", "CLDHGH", factor=100),
    "cldmid": any_of("1", "CLDMID", factor=100),
    "cldlow": any_of("1", "CLDLOW", factor=100),
    "cldtot": any_of("1", "CLDTOT", factor=100),
    "us": any_of("m s-1", "U10M"),
    "vs": any_of("m s-1", "V10M"),
    "Ts": any_of("degC", "T2M"),
    "T_skin": any_of("degC", "TS", "TSKIN"),
    "surface_humidity": any_of("1", "QV2M"),
}

#: ARM's input file output_2d.nc (Appendix A). Its terms are labelled K/s and K, but their long
#: names make them column totals divided by Cp, as in VARANAL3D. So their labels are not read.
ARM_INPUT: NameTable = {
    "precipitation": any_of(None, "precip", factor=1 / LATENT_WARMING),
    "evaporation": any_of(None, "evapor", factor=1 / LATENT_WARMING),
    "cloud_liquid": any_of(None, "qc", factor=1 / LATENT_WARMING),
    "latent_heating": any_of(None, "lprecip", factor=HEAT_CAPACITY),
    "sensible_heat": any_of(None, "shf", factor=HEAT_CAPACITY),
    "column_radiation": any_of(None, "radiation", factor=HEAT_CAPACITY),
    "toa_radiation": any_of(None, "radiationt", factor=HEAT_CAPACITY),
}

#: ARM's finished forcing (Appendix B), and our own results.
VARANAL3D: NameTable = {
    "precipitation": any_of(WATER_FLUX, "precip"),
    "evaporation": any_of(WATER_FLUX, "evapor"),
    "latent_heating": any_of(_ENERGY_FLUX_OVER_CP, "Lprecip", factor=HEAT_CAPACITY),
    # shf includes the heat that cloud water gives off as it forms.
    "sensible_heat": [
        WeightedSum(_ENERGY_FLUX_OVER_CP, {"shf": HEAT_CAPACITY, "m_dsrldt": HEAT_CAPACITY})
    ],
    "condensation": any_of(_ENERGY_FLUX_OVER_CP, "m_dsrldt", factor=-1 / LATENT_WARMING),
    "cloud_liquid": any_of(WATER_PATH, "liq"),
    "column_radiation": any_of(_ENERGY_FLUX_OVER_CP, "radiation", factor=HEAT_CAPACITY),
    "toa_radiation": [WeightedSum(_ENERGY_FLUX, {"swt": 1, "lwt": -1})],
    "cloud_top_pressure": any_of("Pa", "cloud_top"),
    "clear_sky_heating": any_of("K s-1", "Qrad"),
    "surface_pressure": any_of("Pa", "ps"),
    **{name: any_of(describe_variable(name)["units"], name) for name in PASSED_ON},
}
