"""GEOS-CF version 2: a hindcast, the analyses that follow it, and a forecast run each day."""

import datetime as dt
import re
from typing import ClassVar

from xr_geos.products.geos_cf import ZARR_BUCKET, GeosCf
from xr_geos.products.model import Collection, GranuleName, Latency, Service, parse_digits

_FIRST_ANALYSIS = dt.datetime(2025, 8, 4, 9)
# Where the hindcast runs on beside the analyses, any revision of an analysis comes first.
_HINDCAST_VERSION = 1
_ANALYSIS_VERSION = 100


class GeosCfV2(GeosCf):
    title = "GEOS-CF v2"
    description = (
        "GEOS Composition Forecasting, version 2: air quality from 2023 on, with five-day forecasts"
    )
    specification = "public code and catalogs. Its draft specification was not at hand"
    note = (
        "Times up to 2025-08-04 09:00 come from the hindcast, which one source ends in October "
        "2024. Of a file's revisions, the highest is read."
    )
    rank = 3
    latency = Latency(4, "GEOS-CF has been seen to appear up to three days behind real time")
    forecast_hours: ClassVar = {9: 120}
    grads_folders = "v2/ana|v2/fcst"
    services: ClassVar = {
        "zarr": Service(
            title="GMAO's Zarr store",
            url=ZARR_BUCKET,
            store="geos-cf-v2-rpl.zarr",
            collections=(
                "aqc_tavg_1hr_glo_L1440x721_slv",
                "chm_tavg_1hr_glo_L1440x721_slv",
                "met_tavg_1hr_glo_L1440x721_slv",
                "xgc_tavg_1hr_glo_L1440x721_slv",
            ),
        )
    }
    other_records = (
        "From 2018 to January 2026 there is GEOS-CF v1 (geos_cf_v1), a different record that "
        "should not be joined to it."
    )

    pattern = re.compile(
        r"(?:GEOS\.cf\.(?:ana|fcst)|(?P<hindcast>CF2_hindcast))\.(?P<name>\w{1,40})\."
        r"(?:(?P<init>\d{8}_\d\d)z[+ _])?(?P<time>\d{8}_\d{4})z(?:\.R(?P<revision>\d)(?!\d))?",
        re.IGNORECASE | re.ASCII,
    )

    def read_name(self, match: re.Match[str]) -> GranuleName:
        start = parse_digits(match["time"])
        init = parse_digits(match["init"] or "")
        # A name without a revision ranks just below R0.
        revision = int(match["revision"]) if match["revision"] else -1
        base_version = _HINDCAST_VERSION if match["hindcast"] else _ANALYSIS_VERSION
        return GranuleName(self.key, match["name"], start, init, version=base_version + revision)

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        name = collection.name
        day = f"{init or start:Y%Y/M%m/D%d}"
        time = f"{start:%Y%m%d_%H%M}z"
        if init is not None:
            stem = f"v2/fcst/{day}/GEOS.cf.fcst.{name}.{init:%Y%m%d_%H}z+{time}"
        elif start is not None and start <= _FIRST_ANALYSIS:
            stem = f"v2_hindcast/ana/{day}/CF2_hindcast.{name}.{time}"
        else:
            stem = f"v2/ana/{day}/GEOS.cf.ana.{name}.{time}"
        return [f"{stem}{revision}.nc4" for revision in (".R1", ".R0", "")]
