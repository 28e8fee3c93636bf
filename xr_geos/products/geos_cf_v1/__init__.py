"""GEOS-CF version 1: a file for each time step, of the replay or of a forecast run."""

import datetime as dt
import re
from typing import ClassVar

from xr_geos.products.geos_cf import ZARR_BUCKET, GeosCf
from xr_geos.products.model import Collection, GranuleName, Service, parse_digits


class GeosCfV1(GeosCf):
    title = "GEOS-CF v1"
    description = "GEOS Composition Forecasting, version 1: air quality from 2018 to January 2026"
    specification = (
        "public code and catalogs. Its specification, GMAO Office Note No. 17, was not at hand"
    )
    citation = (
        "Keller, C. A., et al. (2021), doi:10.1029/2020MS002413; and Knowland, K. E., et al. "
        "(2022), doi:10.1029/2021MS002852"
    )
    rank = 6
    forecast_hours: ClassVar = {12: 120}
    grads_folders = "assim|fcast"
    services: ClassVar = {
        "zarr": Service(
            title="GMAO's Zarr store",
            url=ZARR_BUCKET,
            store="geos-cf-rpl.zarr",
            collections=(
                "CF01Raqc_1hrT_g1440x721_V1",
                "chm_tavg_1hr_g1440x721_v1",
                "met_tavg_1hr_g1440x721_x1",
                "xgc_tavg_1hr_g1440x721_x1",
            ),
        )
    }
    other_records = (
        "From 2023 on there is GEOS-CF v2 (geos_cf_v2), a different record that should not be "
        "joined to it."
    )

    pattern = re.compile(
        r"GEOS-CF\.v01\.(?:rpl|fcst)\.(?P<name>\w{1,40})\."
        r"(?:(?P<init>\d{8}_\d\d)z[+ _])?(?P<time>\d{8}_\d{4})z",
        re.IGNORECASE | re.ASCII,
    )

    def read_name(self, match: re.Match[str]) -> GranuleName:
        start = parse_digits(match["time"])
        init = parse_digits(match["init"] or "")
        return GranuleName(self.key, match["name"], start, init)

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        name = collection.name
        time = f"{start:%Y%m%d_%H%M}z.nc4"
        if init is None:
            return [f"v1/ana/{start:Y%Y/M%m/D%d}/GEOS-CF.v01.rpl.{name}.{time}"]
        return [
            f"v1/forecast/{init:Y%Y/M%m/D%d/H%H}/GEOS-CF.v01.fcst.{name}.{init:%Y%m%d_%H}z+{time}"
        ]
