"""Tries the real archives, with your own logins. Nothing else in the project contacts them.

python scripts/live_check.py merra2 geos-fp
"""

import argparse
import sys

import numpy as np
import xarray as xr

import xr_geos

# The area mean of PS in the real granule, at this hour.
HOUR, MEAN_PS = "2021-01-10T01:30", 98563.7
GRADS = "https://opendap.nccs.nasa.gov/dods/GEOS-5/fp/0.25_deg/assim/tavg1_2d_slv_Nx"
CLOUD_OPENDAP = (
    "https://opendap.earthdata.nasa.gov/collections/{concept}/granules/"
    "M2T1NXSLV.5.12.4%3AMERRA2_400.tavg1_2d_slv_Nx.20210110.nc4"
)


def merra2(root: str | None = None) -> tuple[float, float, float]:
    dataset = xr_geos.open_collection("M2T1NXSLV", HOUR, HOUR, variables="PS", root=root)
    return dataset.geos.area_mean()["PS"].item(), MEAN_PS, 0.1


def cloud_opendap() -> tuple[float, float, float]:
    url = CLOUD_OPENDAP.format(concept=xr_geos.collection("M2T1NXSLV").concept_id)
    dataset = xr.open_dataset(url, engine="geos").sel(time=HOUR)
    return dataset.geos.area_mean(variables="PS")["PS"].item(), MEAN_PS, 0.1


def geos_fp(is_forecast: bool = False) -> tuple[float, float, float]:
    day = np.datetime64("today") - np.timedelta64(3, "D")
    dataset = xr_geos.open_collection(
        "DFPT1NXSLV", f"{day}T01", f"{day}T01", variables="PS", init=day if is_forecast else None
    )
    # The mass of the atmosphere hardly changes.
    return dataset.geos.area_mean()["PS"].item(), MEAN_PS, 300


def grads() -> tuple[float, float, float]:
    dataset = xr.open_dataset(GRADS, engine="geos").sel(time=HOUR)
    return dataset.geos.area_mean(variables="ps")["ps"].item(), MEAN_PS, 300


def arm() -> tuple[float, float, float]:
    dataset = xr_geos.open_collection("sgp180varanal3drucC1", "2011-05-01", "2011-05-01")
    return dataset["ps"].mean().item(), 970, 30


ROUTES = {
    "merra2": merra2,
    "merra2-s3": lambda: merra2("s3://gesdisc-cumulus-prod-protected"),
    "merra2-opendap": cloud_opendap,
    "geos-fp": geos_fp,
    "geos-fp-forecast": lambda: geos_fp(is_forecast=True),
    "grads": grads,
    "arm": arm,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("routes", nargs="+", choices=ROUTES)
    failures = 0
    for route in parser.parse_args().routes:
        try:
            value, expected, tolerance = ROUTES[route]()
            is_right = abs(value - expected) <= tolerance
            detail = f"mean surface pressure {value:.1f}, expected {expected} within {tolerance}"
        except xr_geos.GeosError as error:
            is_right, detail = False, str(error)
        print(f"{route}: {'ok' if is_right else 'FAILED'}: {detail}")
        failures += not is_right
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
