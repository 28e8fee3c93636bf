"""GEOS-IT: a file for each time step, on MERRA-2's grid and on the cubed sphere."""

import datetime as dt
import re
from typing import ClassVar

from xr_geos.products.geos_fp import FP_BUDGET_NAMES
from xr_geos.products.model import Collection, GranuleName, Product, parse_digits

#: The constants are named for the first day of the record.
_FIRST_DAY = dt.datetime(1998, 1, 1)


class GeosIt(Product):
    title = "GEOS-IT"
    description = "GEOS for Instrument Teams: a near real-time record from 1998 on, for subscribers"
    specification = "the model's output template and source"
    note = (
        "No real file was seen, so most variables are unconfirmed. It has no public address: "
        "pass the folder of your files as root."
    )
    rank = 4
    version = "5.29.4"
    budget_names: ClassVar = FP_BUDGET_NAMES

    pattern = re.compile(
        r"GEOS\.it\.asm\.(?P<name>\w{1,40})\.(?P<system>GEOS\d{3,5})"
        r"\.(?P<time>\d{4}-\d\d-\d\dT\d{4})(?:\.V(?P<version>\d\d))?",
        re.IGNORECASE | re.ASCII,
    )

    def read_name(self, match: re.Match[str]) -> GranuleName:
        start = None if "_const_" in match["name"] else parse_digits(match["time"])
        return GranuleName(
            self.key,
            match["name"],
            start,
            version=int(match["version"] or 0),
            experiment=match["system"].upper(),
        )

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        time = start or _FIRST_DAY
        return [
            f"{time:%Y/%m/%d}/GEOS.it.asm.{collection.name}.GEOS5294.{time:%Y-%m-%dT%H%M}.V01.nc4"
        ]
