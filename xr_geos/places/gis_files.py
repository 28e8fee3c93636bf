"""Recognises shapefiles, GeoPackages and KML, zipped or not, and gathers the files of each."""

import io
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from xr_geos.errors import BadFileError, warn
from xr_geos.places import text_files

#: How each format begins, by its usual suffix.
_STARTS = {
    ".shp": rb"\x00\x00\x27\x0a",
    ".gpkg": rb"SQLite format 3\x00",
    ".kml": rb"(\xef\xbb\xbf)?\s*(<[?!][^>]*>\s*)*<(\w+:)?kml",
}
#: The suffixes of the files that go with it. A GeoPackage's "-wal" holds its latest edits.
_COMPANIONS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".gpkg": (".gpkg-wal",), ".kml": ()}
_FORMAT_NAMES = {".shp": "a shapefile", ".gpkg": "a GeoPackage", ".kml": "KML"}
_ZIP_START = b"PK\x03\x04"


@dataclass(frozen=True)
class GisFile:
    """A shapefile, a GeoPackage or a KML document, with the files that go with it."""

    #: What to call it in a message.
    name: str
    #: The usual suffix of its format.
    suffix: str
    #: The content of each of its files, by suffix.
    parts: dict[str, bytes]

    @property
    def format_name(self) -> str:
        return _FORMAT_NAMES[self.suffix]


def is_gis_file(data: bytes) -> bool:
    """Tell by its first bytes whether a file is for `gather`."""
    return data.startswith(_ZIP_START) or _usual_suffix(data) is not None


def gather(path: Path, data: bytes) -> list[GisFile]:
    """Return the file with its companions, or all such files in it if it is a zip archive."""
    suffix = _usual_suffix(data)
    if suffix is None:
        return _unzipped(path, data)
    parts = {suffix: data}
    for companion in _COMPANIONS[suffix]:
        for spelling in (companion, companion.upper()):
            beside = path.expanduser().with_suffix(spelling)
            if beside.is_file():
                parts[companion] = text_files.read_bytes(beside)
    return [GisFile(str(path), suffix, parts)]


def check_parts(file: GisFile) -> None:
    """Refuse a shapefile that cannot be read for want of a file, and warn if it has no names."""
    if file.suffix != ".shp":
        return
    if ".shx" not in file.parts:
        raise BadFileError(
            f"{file.name} is a shapefile without its .shx file.",
            advice=["Keep the .shp, .shx, .dbf and .prj files together, under one name."],
        )
    if ".dbf" not in file.parts:
        warn(
            f"{file.name} has no .dbf file, so its places have no names.",
            advice=["Put that file beside it."],
        )


def _usual_suffix(data: bytes) -> str | None:
    for suffix, start in _STARTS.items():
        if re.match(start, data):
            return suffix
    return None


def _unzipped(path: Path, data: bytes) -> list[GisFile]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            files = _files_in(path, archive)
    # RuntimeError is for a password, or a kind of compression that Python lacks.
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise BadFileError(
            f"{path} is a zip archive that cannot be read ({error}).",
            advice=["Unpack it yourself, or download it again."],
        ) from None
    if not files:
        raise BadFileError(
            f"{path} is a zip archive with no shapefile, GeoPackage or KML in it.",
            advice=["Unpack it, and give the file of places."],
        )
    return files


def _files_in(path: Path, archive: zipfile.ZipFile) -> list[GisFile]:
    members = {PurePosixPath(name.lower()): name for name in archive.namelist()}
    files = []
    for member, name in members.items():
        # macOS adds a hidden file of its own for each one that it packs.
        if member.suffix not in _STARTS or member.name.startswith("._"):
            continue
        parts = {member.suffix: archive.read(name)}
        # GDAL goes by content, and would open any other format that had this suffix.
        if _usual_suffix(parts[member.suffix]) != member.suffix:
            raise BadFileError(f"{name} in {path} is not {_FORMAT_NAMES[member.suffix]}.")
        for companion in _COMPANIONS[member.suffix]:
            if member.with_suffix(companion) in members:
                parts[companion] = archive.read(members[member.with_suffix(companion)])
        files.append(GisFile(f"{name} in {path}", member.suffix, parts))
    return files
