"""What the two versions of GEOS-CF have in common. Each is a product, in a folder of its own."""

import re
from typing import ClassVar

from xr_geos.products.model import Collection, FileStyle, GranuleName, Product, parse_digits

#: The public bucket in which GMAO keeps a Zarr store of each version's hourly surface fields.
ZARR_BUCKET = "https://smce-geos-cf-public.s3.us-west-2.amazonaws.com"


class GeosCf(Product):
    url = "https://portal.nccs.nasa.gov/datashare/gmao/geos-cf"
    has_step_at_init = False
    preferred = ("aqc", "chm", "met", "xgc", "")
    #: Its folders of analyses and of forecasts on the GrADS server, as a regular expression.
    grads_folders: ClassVar[str]

    def read_grads_address(self, address: str) -> GranuleName | None:
        folder = rf"/dods/gmao/geos-cf/(?:{self.grads_folders})/"
        name = r"(?P<name>\w+)"
        run = r"(?:/\w+\.(?P<init>20\d\d[01]\d[0-3]\d_[012]\d)z\b)?"
        match = re.search(folder + name + run, address, re.ASCII)
        if match is None:
            return None
        init = parse_digits(match["init"] or "")
        return GranuleName(self.key, match["name"], start=None, init=init)

    def file_style(self, collection: Collection) -> FileStyle:
        return FileStyle(has_taitime=False)
