"""ARM's VARANAL3D: a file for each campaign and background."""

import datetime as dt
import re

from xr_geos.products.model import Collection, FileStyle, GranuleName, Product, parse_digits


class Varanal3d(Product):
    title = "ARM VARANAL3D"
    description = (
        "Three-dimensional large-scale forcing for two campaigns "
        "at ARM's Southern Great Plains site"
    )
    specification = (
        "Description of the Three-Dimensional Large-Scale Forcing Data from the 3D Constrained "
        "Variational Analysis. DOE/SC-ARM-TR-253"
    )
    rank = 9
    url = "https://adc.arm.gov/armlive/data"
    is_on_arm_live = True

    pattern = re.compile(
        r"(?P<stream>sgp180varanal3d[a-z\d]{1,20}C1)\.c1\.(?P<time>\d{8}\.\d{4})00",
        re.IGNORECASE | re.ASCII,
    )

    def read_name(self, match: re.Match[str]) -> GranuleName:
        return GranuleName(self.key, match["stream"], parse_digits(match["time"]))

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        return [f"{collection.esdt}.c1.{start:%Y%m%d.%H%M%S}.nc"]

    def file_style(self, collection: Collection) -> FileStyle:
        return FileStyle("arm")
