"""The GEOS-3 assimilation, in HDF-EOS. It has no public archive."""

import datetime as dt
import re
from typing import ClassVar

from xr_geos.products.model import (
    Cadence,
    Collection,
    FileStyle,
    GranuleName,
    Product,
    parse_digits,
)


class Geos3(Product):
    title = "GEOS-3 DAS"
    description = "The first-look and late-look assimilations made for EOS Terra"
    specification = "File Specification for GEOS-DAS Gridded Output (version 4.3)"
    rank = 8

    # DAS.llk.asm.tavg2d_eng_x.AM101.2000010100.2000010121.V01. GEOS-4's names are alike, with
    # GEOS4## for the system. They must not match, because its averages are stamped otherwise.
    pattern = re.compile(
        r"DAS\.(?P<look>[fl]l)k\.asm\.(?P<kind>t(?:syn|avg)[23]d)_(?P<group>[a-z]{3})_(?P<level>[xp])"
        r"\.(?:AM1|GEOS3)(?P<system>\d\d)\.(?P<date>\d{8})\d\d\.\d{10}(?:\.V(?P<version>\d\d))?",
        re.IGNORECASE | re.ASCII,
    )
    _CADENCES: ClassVar = {
        "tavg2d": Cadence("mean", step=180, first=0, window=180, stamp="end"),
        "tavg3d": Cadence("mean", step=360, first=0, window=360),
    }

    def read_name(self, match: re.Match[str]) -> GranuleName:
        # The ESDT is made of parts of the name: D, first or late look, A, the levels and the group.
        esdt = f"D{match['look']}A{match['level']}{match['group']}".upper()
        # A later system outranks any version of a file from an earlier one.
        version = 100 * int(match["system"]) + int(match["version"] or 0)
        return GranuleName(
            self.key,
            esdt,
            start=parse_digits(match["date"]),
            version=version,
            cadence=self._CADENCES.get(match["kind"].lower()),
        )

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        look = collection.esdt[1:3].lower()
        last_hour = 24 - collection.cadence.step // 60
        day = f"{start:%Y%m%d}"
        return [f"DAS.{look}k.asm.{collection.name}.AM101.{day}00.{day}{last_hour}.V01"]

    def file_style(self, collection: Collection) -> FileStyle:
        return FileStyle(
            "hdf4",
            is_deflated=False,
            is_hdf_eos=True,
            coordinate_type="f4",
            pressure_units="millibar",
            conventions="COARDS",
        )
