"""MERRA-2. Its file names carry a stream number, which follows from the date."""

import datetime as dt
import re
from typing import ClassVar

from xr_geos.products.model import (
    Collection,
    FileStyle,
    GranuleName,
    Latency,
    Product,
    Service,
    parse_digits,
)

#: The record was computed as four runs, or streams. These are their numbers, by first year.
_LATER_STREAMS = {2011: 400, 2001: 300, 1992: 200}
_FIRST_STREAM = 100
#: The months that were computed again. Their files have the stream's number plus one.
_REPROCESSED = frozenset({(2020, 9), (2021, 6), (2021, 7), (2021, 8), (2021, 9)})


def _stream_of(year: int) -> int:
    for first_year, stream in _LATER_STREAMS.items():
        if year >= first_year:
            return stream
    return _FIRST_STREAM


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
    services: ClassVar = {
        "giovanni": Service(
            title="Giovanni",
            url="https://api.giovanni.earthdata.nasa.gov",
            # DISPH follows the leaves. An error of 1 m in it moves the wind at 100 m by under 1%
            # of the difference between the winds at 10 and 50 m.
            substitutes={"DISPH": "M2IMNXASM"},
        )
    }

    pattern = re.compile(
        r"MERRA2(?:_\d(?P<version>\d\d))?\.(?P<name>[a-z]{4}\w_[23]d_[a-z]{3}_N[xpve])"
        r"\.(?P<date>\d{8}|\d{6})(?!\d)",
        re.IGNORECASE | re.ASCII,
    )

    def read_name(self, match: re.Match[str]) -> GranuleName:
        version = int(match["version"] or 0)
        return GranuleName(self.key, match["name"], parse_digits(match["date"]), version=version)

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        dataset = f"{collection.esdt}.{self.version}"
        if start is None:
            folder = f"MERRA2_MONTHLY/{dataset}/1980"
            date = "00000000"
        elif collection.granule == "day":
            folder = f"MERRA2/{dataset}/{start:%Y/%m}"
            date = f"{start:%Y%m%d}"
        else:
            kind = "DIURNAL" if collection.cadence.composite == "diurnal" else "MONTHLY"
            folder = f"MERRA2_{kind}/{dataset}/{start:%Y}"
            date = f"{start:%Y%m}"

        if start is None:
            stream = _FIRST_STREAM
            # The constants are numbered 101, apart from those of the land.
            is_reprocessed = collection.esdt != "M2C0NXLND"
        else:
            stream = _stream_of(start.year)
            is_reprocessed = (start.year, start.month) in _REPROCESSED
        # The other number is the second guess, in case more months have been reprocessed.
        numbers = (stream + 1, stream) if is_reprocessed else (stream, stream + 1)
        return [f"{folder}/MERRA2_{number}.{collection.name}.{date}.nc4" for number in numbers]

    def read_grads_address(self, address: str) -> GranuleName | None:
        match = re.search(r"/dods/(M2\w{7})$", address)
        return GranuleName(self.key, match[1], start=None) if match else None

    def read_grads_title(self, title: str) -> str | None:
        # "MERRA-2 tavg1_2d_flx_Nx: 2d,1-Hourly,..." or "const_2d_asm_Nx : MERRA-2 DAS...".
        match = re.search(r"\b[a-z]{4}\w_[23]d_[a-z]{3}_N[xpve]\b", title, re.IGNORECASE)
        # MERRA-2 GMI is another simulation, whose collections have names of the same kind.
        is_merra2 = re.search(r"MERRA-?2(?![ _-]?GMI)", title, re.IGNORECASE)
        return match[0] if match and is_merra2 else None

    def misstates_units(self, collection: Collection) -> bool:
        # A footnote of the specification says so of the first files of the COSP cloud simulator.
        return "_csp_" in collection.name

    def file_style(self, collection: Collection) -> FileStyle:
        is_daily = collection.granule != "month"
        return FileStyle(
            is_deflated=is_daily,
            tile=(91, 144) if is_daily else None,
            zero_degrees=(-1.8e-13, -5.9e-13),
            has_taitime=False,
        )
