"""GEOS FP: a file for each time step, of the assimilation or of a forecast run."""

import datetime as dt
import re
from typing import ClassVar

from xr_geos.products.model import Collection, GranuleName, Latency, Product, parse_digits

_GRADS_ADDRESS = re.compile(
    r"/fp/0\.25_deg/(?:assim|fcast)/(?P<name>\w+)(?:/\w+\.(?P<init>20\d\d[01]\d[0-3]\d_[012]\d)$)?",
    re.ASCII,
)

# The analyses of some collections outside the specification carry the name of the system that made
# them, which changes with each upgrade. This is the one of August 2025.
_KNOWN_SYSTEM = "f5295_fp"
_UNDER_SYSTEM_NAME = re.compile("_hwl_|_Cp$")

#: GEOS FP's name for each budget field that MERRA-2 calls otherwise.
FP_BUDGET_NAMES = {
    # In MERRA-2 these short names are other fields.
    "PRECTOTLAND": "PRECTOT",
    "PRECSNOLAND": "PRECSNO",
    "DMDT_DYN": "DMDTDYN",
    "DMDT_PHY": "DMDTPHY",
    "DMDT_ANA": "DMDTANA",
}


class GeosFp(Product):
    title = "GEOS FP"
    description = "GEOS Forward Processing: near real-time analyses and forecasts"
    specification = "File Specification for GEOS FP. GMAO Office Note No. 4 (version 2.0)"
    rank = 2
    url = "https://portal.nccs.nasa.gov/datashare/gmao/geos-fp"
    latency = Latency(2, "GEOS FP appears about twelve hours behind real time")
    forecast_hours: ClassVar = {0: 240, 6: 30, 12: 120, 18: 30}
    budget_names: ClassVar = FP_BUDGET_NAMES
    # Version 5.43 stopped subtracting these from EVLAND and SHLAND.
    budget_fields_until: ClassVar = dict.fromkeys(("SPWATR", "SPLAND"), dt.datetime(2026, 2, 26, 6))

    # A download tool may have turned the forecast's "+" into a space or an underscore.
    pattern = re.compile(
        r"(?:GEOS\.fp\.(?:asm|fcst)|\b[ef]\d{3,4}(?:_p\d)?_fp)\.(?P<name>\w{1,40})\."
        r"(?:(?P<init>\d{8}_\d\d)z?[+ _])?"
        r"(?P<time>\d{8}_\d{4})(?:\.V(?P<version>\d\d))?",
        re.IGNORECASE | re.ASCII,
    )

    def read_name(self, match: re.Match[str]) -> GranuleName:
        start = parse_digits(match["time"])
        init = parse_digits(match["init"] or "")
        return GranuleName(self.key, match["name"], start, init, version=int(match["version"] or 0))

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        name = collection.name
        if start is None:
            stem = f"das/GEOS.fp.asm.{name}.00000000_0000"
        elif init is not None:
            folder = f"forecast/{init:Y%Y/M%m/D%d/H%H}"
            stem = f"{folder}/GEOS.fp.fcst.{name}.{init:%Y%m%d_%H}+{start:%Y%m%d_%H%M}"
        else:
            folder = f"das/{start:Y%Y/M%m/D%d}"
            if _UNDER_SYSTEM_NAME.search(name):
                return [f"{folder}/{_KNOWN_SYSTEM}.{name}.{start:%Y%m%d_%H%M}z.nc4"]
            stem = f"{folder}/GEOS.fp.asm.{name}.{start:%Y%m%d_%H%M}"
        return [f"{stem}.V01.nc4", f"{stem}.V02.nc4"]

    def names_vary(self, collection: Collection) -> bool:
        return not collection.has_short_name

    def read_grads_address(self, address: str) -> GranuleName | None:
        match = _GRADS_ADDRESS.search(address)
        if match is None:
            return None
        init = parse_digits(match["init"] or "")
        return GranuleName(self.key, match["name"], start=None, init=init)

    def read_grads_title(self, title: str) -> str | None:
        match = re.fullmatch(r"GEOS-?5? FP (.+)", title, re.IGNORECASE)
        return match[1] if match else None
