"""Products that are made from MERRA-2, and published beside it."""

import datetime as dt
import re
from collections.abc import Sequence

from xr_geos.products.merra2 import Merra2
from xr_geos.products.model import (
    Collection,
    FileStyle,
    GranuleName,
    Latency,
    Product,
    parse_digits,
)

_FIRST_VERSION_OF_INDICES = re.compile(r"statM_2d_edi_Nx\.\d{6}", re.IGNORECASE)


class Merra2Derived(Product):
    title = "MERRA-2 derived"
    description = "Products made from MERRA-2: indices of extremes, and PM2.5 corrected for bias"
    specification = "NASA's Common Metadata Repository, and the programs that make them"
    rank = 5
    url = Merra2.url
    latency = Latency(180, "these products appear months after MERRA-2")

    pattern = re.compile(
        r"(?:MERRA2\.(?P<indices>statM_2d_edi_Nx)\.v2_(?P<version>\d)"
        r"|(?P<pm25>MERRA2_HAQAST_CNN_L4_V1))"
        r"\.(?P<date>\d{8}|\d{6})(?!\d)",
        re.IGNORECASE | re.ASCII,
    )

    def read_name(self, match: re.Match[str]) -> GranuleName:
        version = int(match["version"] or 0)
        name = match["indices"] or match["pm25"]
        return GranuleName(self.key, name, parse_digits(match["date"]), version=version)

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        if collection.granule == "month":
            folder = f"MERRA2_CLIM/{collection.esdt}.2/{start:%Y}"
            return [f"{folder}/MERRA2.{collection.name}.v2_1.{start:%Y%m}.nc4"]
        return [f"HAQAST/{collection.esdt}.1/{start:%Y}/{collection.name}.{start:%Y%m%d}.nc4"]

    def disowns(self, collection: Collection, names: Sequence[str]) -> bool:
        # Version 1 of the indices has the short name of version 2, but no "v2" in its file names.
        has_old_name = any(_FIRST_VERSION_OF_INDICES.search(name) for name in names)
        has_current_name = any(self.pattern.search(name) for name in names)
        return has_old_name and not has_current_name

    def file_style(self, collection: Collection) -> FileStyle:
        return FileStyle(
            has_taitime=False, coordinate_type="f4" if collection.granule == "month" else "f8"
        )
