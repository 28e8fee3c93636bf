"""The first GEOS-5 assimilation, in HDF4. It has no public archive."""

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


class Geos5(Product):
    title = "GEOS-5 DAS"
    description = (
        "The first GEOS-5 assimilation, with the analyses and forecasts made for the TC4 campaign "
        "of 2007"
    )
    specification = "GMAO's specification of the GEOS-5 products for the TC4 mission"
    rank = 7

    # GEOS501.tavg3d_dyn_v.20020915_00z.hdf, d5_tc4_01.inst3d_met_p.20070701_00z+20070701_0300z.hdf,
    # and as distributed, DAS.ops.asm.tavg3d_dyn_v.GEOS510.20070701_0000.V01.hdf.
    pattern = re.compile(
        r"(?P<experiment>[\w-]{1,64})\.(?P<name>t?(?:inst|tavg)[23]d_[a-z]{3}_[xpve])"
        r"\.(?:GEOS(?P<system>5\d\d)\d?\.)?(?:(?P<init>\d{8}_\d\d)z?[+ _])?"
        r"(?P<time>\d{8}_\d\d(?:\d\d)?)z?(?![\d+]|[ _]\d{8}_)(?:\.V(?P<version>\d\d))?",
        re.IGNORECASE | re.ASCII,
    )
    _SYSTEM_IN_EXPERIMENT = re.compile(r"GEOS(5\d\d)$", re.IGNORECASE)
    _CADENCES: ClassVar = {
        "tavg2d": Cadence("mean", step=180, first=90, window=180),
        "tavg3d": Cadence("mean", step=360, first=0, window=360),
    }

    def read_name(self, match: re.Match[str]) -> GranuleName:
        name = match["name"].lower()
        # The hyperwall's fields are instants, though its name starts with tavg.
        cadence = None if "_hwl_" in name else self._CADENCES.get(name[:6])
        if match["system"]:
            # The operational inst3d_met_p and tavg2d_met_x are not TC4's, and not in the tables.
            name = f"GEOS5_{name}"

        # The number of the system has a part of its own, or ends the experiment, as in GEOS501.
        system = match["system"]
        if not system and (numbered := self._SYSTEM_IN_EXPERIMENT.search(match["experiment"])):
            system = numbered[1]
        return GranuleName(
            self.key,
            name,
            start=parse_digits(match["time"]),
            init=parse_digits(match["init"] or ""),
            # Numbered systems are versions of one experiment, and a later one outranks an earlier.
            version=100 * int(system or 0) + int(match["version"] or 0),
            experiment="GEOS5" if system else match["experiment"],
            cadence=cadence,
        )

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        run = f"{init:%Y%m%d_%H}z+" if init else ""
        tc4 = f"d5_tc4_01.{collection.name}.{run}{start:%Y%m%d_%H%M}z.hdf"
        documented = f"GEOS501.{collection.name}.{run.replace('z', '')}{start:%Y%m%d_%H%M}.hdf"
        return [tc4, documented] if collection.esdt.startswith("TC4") else [documented, tc4]

    def file_style(self, collection: Collection) -> FileStyle:
        # What was made for TC4 has no HDF-EOS extensions.
        is_eos = not collection.esdt.startswith("TC4")
        return FileStyle("hdf4", is_hdf_eos=is_eos, has_short_name=False)
