"""Granule file names: one rule per product, to read them and to write them."""

import datetime as dt
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar
from urllib.parse import unquote

import numpy as np

from xr_geos.products.model import Cadence, Collection

_LONGEST_NAME = 4096


@dataclass(frozen=True)
class GranuleName:
    """What a file name says."""

    product: str
    #: The collection's name or ESDT, as the file name has it.
    collection: str
    #: The day, month or valid time in the name; None for constants.
    start: np.datetime64 | None
    #: When the forecast run began.
    init: np.datetime64 | None = None
    #: Of two files for one time, the higher version is the right one.
    version: int = 0
    #: Files of different experiments are not versions of one another.
    experiment: str = ""
    #: What the product's naming rules say of a collection that the tables may lack.
    cadence: Cadence | None = None


class NamingRule(ABC):
    """Finds its names inside longer ones, since tools add prefixes and suffixes."""

    pattern: re.Pattern[str]

    @abstractmethod
    def read(self, match: re.Match[str]) -> GranuleName:
        """Raises ValueError for an impossible date."""

    @abstractmethod
    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        """Where the granule may be under the archive's root, the likeliest place first."""


class _Merra2(NamingRule):
    pattern = re.compile(
        r"MERRA2(?:_\d(?P<version>\d\d))?\.(?P<name>[a-z]{4}\w_[23]d_[a-z]{3}_N[xpve])"
        r"\.(?P<date>\d{8}|\d{6})(?!\d)",
        re.IGNORECASE | re.ASCII,
    )
    _STREAM_YEARS = ((2011, 400), (2001, 300), (1992, 200), (0, 100))
    _REPROCESSED = frozenset({(2020, 9), (2021, 6), (2021, 7), (2021, 8), (2021, 9)})

    def read(self, match: re.Match[str]) -> GranuleName:
        version = int(match["version"] or 0)
        return GranuleName("merra2", match["name"], parse_digits(match["date"]), None, version)

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        dataset = f"{collection.esdt}.5.12.4"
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


class _GeosFp(NamingRule):
    # A download tool may have turned the forecast's "+" into a space or an underscore.
    pattern = re.compile(
        r"GEOS\.fp\.(?:asm|fcst)\.(?P<name>\w{1,40})\.(?:(?P<init>\d{8}_\d\d)[+ _])?"
        r"(?P<time>\d{8}_\d{4})(?:\.V(?P<version>\d\d))?",
        re.IGNORECASE | re.ASCII,
    )

    def read(self, match: re.Match[str]) -> GranuleName:
        start, init = parse_digits(match["time"]), parse_digits(match["init"] or "")
        return GranuleName("geos_fp", match["name"], start, init, int(match["version"] or 0))

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        if start is None:
            stem = f"das/GEOS.fp.asm.{collection.name}.00000000_0000"
        elif init is None:
            stem = f"das/{start:Y%Y/M%m/D%d}/GEOS.fp.asm.{collection.name}.{start:%Y%m%d_%H%M}"
        else:
            stem = (
                f"forecast/{init:Y%Y/M%m/D%d/H%H}/GEOS.fp.fcst.{collection.name}"
                f".{init:%Y%m%d_%H}+{start:%Y%m%d_%H%M}"
            )
        return [f"{stem}.V{version:02}.nc4" for version in (1, 2)]


class _Geos5(NamingRule):
    # GEOS501.tavg3d_dyn_v.20020915_00z.hdf, d5_tc4_01.inst3d_met_p.20070701_00z+20070701_0300z.hdf,
    # and as distributed, DAS.ops.asm.tavg3d_dyn_v.GEOS510.20070701_0000.V01.hdf.
    pattern = re.compile(
        r"(?P<experiment>[\w-]{1,64})\.(?P<name>t?(?:inst|tavg)[23]d_[a-z]{3}_[xpve])"
        r"\.(?:GEOS(?P<system>5\d\d)\d?\.)?(?:(?P<init>\d{8}_\d\d)z?[+ _])?"
        r"(?P<time>\d{8}_\d\d(?:\d\d)?)z?(?![\d+]|[ _]\d{8}_)(?:\.V(?P<version>\d\d))?",
        re.IGNORECASE | re.ASCII,
    )
    _NUMBERED = re.compile(r"GEOS(5\d\d)$", re.IGNORECASE)
    _CADENCES: ClassVar = {
        "tavg2d": Cadence("mean", 180, 90, 180),
        "tavg3d": Cadence("mean", 360, 0, 360),
    }

    def read(self, match: re.Match[str]) -> GranuleName:
        name, numbered = match["name"].lower(), self._NUMBERED.search(match["experiment"])
        system = match["system"] or (numbered and numbered[1])
        return GranuleName(
            "geos5",
            # The operational inst3d_met_p and tavg2d_met_x are not TC4's, and not in the tables.
            f"GEOS5_{name}" if match["system"] else name,
            parse_digits(match["time"]),
            parse_digits(match["init"] or ""),
            version=100 * int(system or 0) + int(match["version"] or 0),
            experiment="GEOS5" if system else match["experiment"],
            cadence=None if "_hwl_" in name else self._CADENCES.get(name[:6]),
        )

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        run = f"{init:%Y%m%d_%H}z+" if init else ""
        tc4 = f"d5_tc4_01.{collection.name}.{run}{start:%Y%m%d_%H%M}z.hdf"
        documented = f"GEOS501.{collection.name}.{run.replace('z', '')}{start:%Y%m%d_%H%M}.hdf"
        return [tc4, documented] if collection.esdt.startswith("TC4") else [documented, tc4]


class _Geos3(NamingRule):
    # GEOS-4 names have this form too, but its averages are stamped otherwise: so not GEOS4##.
    pattern = re.compile(
        r"DAS\.(?P<look>[fl]l)k\.asm\.(?P<kind>t(?:syn|avg)[23]d)_(?P<group>[a-z]{3})_(?P<level>[xp])"
        r"\.(?:AM1|GEOS3)(?P<system>\d\d)\.(?P<date>\d{8})\d\d\.\d{10}(?:\.V(?P<version>\d\d))?",
        re.IGNORECASE | re.ASCII,
    )
    _CADENCES: ClassVar = {
        "tavg2d": Cadence("mean", 180, 0, 180, stamp="end"),
        "tavg3d": Cadence("mean", 360, 0, 360),
    }

    def read(self, match: re.Match[str]) -> GranuleName:
        return GranuleName(
            "geos3",
            f"D{match['look']}A{match['level']}{match['group']}".upper(),
            parse_digits(match["date"]),
            version=100 * int(match["system"]) + int(match["version"] or 0),
            cadence=self._CADENCES.get(match["kind"].lower()),
        )

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        look, last_hour = collection.esdt[1:3].lower(), 24 - collection.cadence.step // 60
        day = f"{start:%Y%m%d}"
        return [f"DAS.{look}k.asm.{collection.name}.AM101.{day}00.{day}{last_hour}.V01"]


class _Varanal3d(NamingRule):
    pattern = re.compile(
        r"(?P<stream>sgp180varanal3d[a-z\d]{1,20}C1)\.c1\.(?P<time>\d{8}\.\d{4})00",
        re.IGNORECASE | re.ASCII,
    )

    def read(self, match: re.Match[str]) -> GranuleName:
        return GranuleName("varanal3d", match["stream"], parse_digits(match["time"]))

    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        return [f"{collection.esdt}.c1.{start:%Y%m%d.%H%M%S}.nc"]


_RULES: dict[str, NamingRule] = {
    "merra2": _Merra2(),
    "geos_fp": _GeosFp(),
    "geos5": _Geos5(),
    "geos3": _Geos3(),
    "varanal3d": _Varanal3d(),
}


def parse_name(text: str) -> GranuleName | None:
    """What the granule name inside `text` says, or None if there is none."""
    text = unquote(text[:_LONGEST_NAME])
    for rule in _RULES.values():
        if match := rule.pattern.search(text):
            try:
                return rule.read(match)
            except ValueError:
                return None
    return None


def archive_paths(
    collection: Collection, start: np.datetime64 | None, init: np.datetime64 | None = None
) -> list[str]:
    """Where a granule may be under its archive's root, the likeliest place first."""
    moments = [None if time is None else time.astype("M8[s]").item() for time in (start, init)]
    return _RULES[collection.product].paths(collection, *moments)


def base_name(path: str) -> str:
    """The last part of a path or URL, in Windows' spelling too."""
    return re.split(r"[/\\]", path.rstrip("/\\"))[-1]


@lru_cache(maxsize=256)
def parse_digits(text: str) -> np.datetime64 | None:
    """Read yyyymm[dd[hh[mm]]], whatever stands between the digits. None if all are zero."""
    digits = re.sub(r"\D", "", text)
    if not digits.strip("0"):
        return None
    month, day, hour, minute = (digits[at : at + 2] for at in range(4, 12, 2))
    fields = int(digits[:4]), int(month), int(day or 1), int(hour or 0), int(minute or 0)
    return np.datetime64(dt.datetime(*fields), "s")
