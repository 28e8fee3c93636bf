"""MERRA-2. Its file names carry a stream number, which follows from the date."""

import datetime as dt
import re

from xr_geos.products.model import (
    Collection,
    FileStyle,
    GranuleName,
    Latency,
    Product,
    parse_digits,
)


class Merra2(Product):
    title = "MERRA-2"
    description = (
        "Modern-Era Retrospective analysis for Research and Applications, version 2: "
        "the reanalysis from 1980 on"
    )
    specification = "MERRA-2: File Specification. GMAO Office Note No. 9 (version 1.1)"
    citation = (
        "Global Modeling and Assimilation Office (GMAO) (2015), MERRA-2 {name}: {title}, "
        "version 5.12.4, Greenbelt, MD, USA: Goddard Earth Sciences Data and Information Services "
        "Center (GES DISC), doi:{doi}"
    )
    rank = 1
    has_monthly_variances = True
    version = "5.12.4"
    url = "https://data.gesdisc.earthdata.nasa.gov/data"
    latency = Latency(62, "MERRA-2 appears about three weeks after each month ends")

    pattern = re.compile(
        r"MERRA2(?:_\d(?P<version>\d\d))?\.(?P<name>[a-z]{4}\w_[23]d_[a-z]{3}_N[xpve])"
        r"\.(?P<date>\d{8}|\d{6})(?!\d)",
        re.IGNORECASE | re.ASCII,
    )
    _STREAM_YEARS = ((2011, 400), (2001, 300), (1992, 200), (0, 100))
    _REPROCESSED = frozenset({(2020, 9), (2021, 6), (2021, 7), (2021, 8), (2021, 9)})

    def read_name(self, match: re.Match[str]) -> GranuleName:
        version = int(match["version"] or 0)
        return GranuleName(self.key, match["name"], parse_digits(match["date"]), None, version)

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        dataset = f"{collection.esdt}.{self.version}"
        if start is None:
            folder, date = f"MERRA2_MONTHLY/{dataset}/1980", "00000000"
            stream, version = 100, int(collection.esdt != "M2C0NXLND")
        else:
            stream = next(number for year, number in self._STREAM_YEARS if start.year >= year)
            version = int((start.year, start.month) in self._REPROCESSED)
            if collection.granule == "day":
                folder, date = f"MERRA2/{dataset}/{start:%Y/%m}", f"{start:%Y%m%d}"
            else:
                kind = "DIURNAL" if collection.cadence.composite == "diurnal" else "MONTHLY"
                folder, date = f"MERRA2_{kind}/{dataset}/{start:%Y}", f"{start:%Y%m}"
        return [
            f"{folder}/MERRA2_{stream + digit}.{collection.name}.{date}.nc4"
            for digit in (version, 1 - version)
        ]

    def read_grads_address(self, address: str) -> GranuleName | None:
        match = re.search(r"/dods/(M2\w{7})$", address)
        return GranuleName(self.key, match[1], None) if match else None

    def read_grads_title(self, title: str) -> str | None:
        # "MERRA-2 tavg1_2d_flx_Nx: 2d,1-Hourly,..." or "const_2d_asm_Nx : MERRA-2 DAS...".
        match = re.search(r"\b[a-z]{4}\w_[23]d_[a-z]{3}_N[xpve]\b", title, re.IGNORECASE)
        return match[0] if match and re.search(r"MERRA-?2(?![ _-]?GMI)", title, re.I) else None

    def misstates_units(self, collection: Collection) -> bool:
        # The specification's footnote on the first COSP files.
        return "_csp_" in collection.name

    def layout(self, collection: Collection) -> FileStyle:
        is_daily = collection.granule != "month"
        return FileStyle(
            is_deflated=is_daily,
            tile=(91, 144) if is_daily else None,
            zero_degrees=(-1.8e-13, -5.9e-13),
            has_taitime=False,
        )
