"""Tries the real archives, with your own logins. Nothing else in the project contacts them.

python scripts/live_check.py merra2 geos-fp
"""

import argparse
import sys
from typing import NamedTuple

import numpy as np
import xarray as xr

import xr_geos

# The area mean of PS in the real granule, at this hour.
HOUR = "2021-01-10T01:30"
MEAN_PS = 98563.7
GRADS = "https://opendap.nccs.nasa.gov/dods/GEOS-5/fp/0.25_deg/assim/tavg1_2d_slv_Nx"
CLOUD_OPENDAP = (
    "https://opendap.earthdata.nasa.gov/collections/{concept}/granules/"
    "M2T1NXSLV.5.12.4%3AMERRA2_400.tavg1_2d_slv_Nx.20210110.nc4"
)


class MeanPressure(NamedTuple):
    """The mean surface pressure that a route gave, and what it should be."""

    found: float
    expected: float
    tolerance: float


def merra2(root: str | None = None) -> MeanPressure:
    dataset = xr_geos.open_collection("M2T1NXSLV", HOUR, HOUR, variables="PS", root=root)
    found = dataset.geos.area_mean()["PS"].item()
    return MeanPressure(found, expected=MEAN_PS, tolerance=0.1)


def cloud_opendap() -> MeanPressure:
    url = CLOUD_OPENDAP.format(concept=xr_geos.collection("M2T1NXSLV").concept_id)
    dataset = xr.open_dataset(url, engine="geos").sel(time=HOUR)
    found = dataset.geos.area_mean(variables="PS")["PS"].item()
    return MeanPressure(found, expected=MEAN_PS, tolerance=0.1)


def geos_fp(is_forecast: bool = False) -> MeanPressure:
    day = np.datetime64("today") - np.timedelta64(3, "D")
    dataset = xr_geos.open_collection(
        "DFPT1NXSLV", f"{day}T01", f"{day}T01", variables="PS", init=day if is_forecast else None
    )
    # The mass of the atmosphere hardly changes.
    found = dataset.geos.area_mean()["PS"].item()
    return MeanPressure(found, expected=MEAN_PS, tolerance=300)


def grads() -> MeanPressure:
    dataset = xr.open_dataset(GRADS, engine="geos").sel(time=HOUR)
    found = dataset.geos.area_mean(variables="ps")["ps"].item()
    return MeanPressure(found, expected=MEAN_PS, tolerance=300)


def arm() -> MeanPressure:
    dataset = xr_geos.open_collection("sgp180varanal3drucC1", "2011-05-01", "2011-05-01")
    found = dataset["ps"].mean().item()
    return MeanPressure(found, expected=970, tolerance=30)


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
            found, expected, tolerance = ROUTES[route]()
            is_right = abs(found - expected) <= tolerance
            detail = f"mean surface pressure {found:.1f}, expected {expected} within {tolerance}"
        except xr_geos.GeosError as error:
            is_right = False
            detail = str(error)
        print(f"{route}: {'ok' if is_right else 'FAILED'}: {detail}")
        if not is_right:
            failures += 1
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
