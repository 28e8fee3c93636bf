"""Picks out the granules among the files under a folder, flat or in an archive's tree."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xr_geos.errors import FileAccessError, GranuleMismatchError, MissingGranuleError
from xr_geos.products.model import Collection, GranuleName
from xr_geos.products.registry import collection_of, is_folder_of_another, parse_name
from xr_geos.sources.locations import file_name

#: A folder's subfolders and files, as full paths.
Lister = Callable[[str], tuple[list[str], list[str]]]

# Sidecars and unfinished downloads carry a granule's name too.
_NOT_DATA = re.compile(
    r"\.(?:xml|dmrpp|dmr|dds|das|json|html?|txt|csv|log|md5|sha\d*|cksum|met|idx|ctl|png|jpe?g"
    r"|part|partial|crdownload|download|tmp|aria2|lock|bak|gz|bz2|zip|parquet|zarr)$|~$",
    re.IGNORECASE,
)
_SYSTEM_FOLDERS = ("lost+found", "System Volume Information", "$RECYCLE.BIN")
_MOST_COMPARED_BYTES = 2**24
_YEAR_FOLDER = re.compile(r"Y?((?:19|20)\d\d)")


@dataclass(frozen=True)
class Found:
    path: str
    name: GranuleName

    @property
    def preference(self) -> tuple[int, int, str]:
        """Sorts first the highest version, and then the plainest name: the whole granule's."""
        return -self.name.version, len(file_name(self.path)), self.path


def may_be_data(path: str) -> bool:
    name = file_name(path)
    return not name.startswith(".") and not _NOT_DATA.search(name)


def walk(
    root: str, lister: Lister, skip: Callable[[str], bool] = lambda name: False
) -> Iterator[str]:
    """Every file under `root` that could be data, outside the folders whose names `skip` picks."""
    pending = [root]
    while pending:
        folders, files = lister(pending.pop())
        yield from filter(may_be_data, files)
        pending += [f for f in folders if may_be_data(f) and not skip(file_name(f))]


def granules_under(
    collection: Collection,
    root: str,
    first: np.datetime64 | None,
    last: np.datetime64 | None,
    lister: Lister,
) -> list[Found]:
    """The collection's files under `root`, leaving out folders for years far from the span."""
    years = [None if t is None else t.astype("M8[Y]").astype(int) + 1970 for t in (first, last)]

    def skip(folder: str) -> bool:
        if match := _YEAR_FOLDER.fullmatch(folder):
            # A forecast is filed under its start, which may be in the year before.
            return not (years[0] or 0) - 1 <= int(match[1]) <= (years[1] or 9999) + 1
        return is_folder_of_another(folder, collection)

    named = ((path, parse_name(file_name(path))) for path in walk(root, lister, skip))
    return [Found(path, name) for path, name in named if name and collection_of(name) == collection]


def best_by_start(found: list[Found]) -> dict[np.datetime64 | None, Found]:
    """One file for each time, all of one experiment."""
    if len(examples := {file.name.experiment: file.path for file in found}) > 1:
        raise GranuleMismatchError(
            f"{' and '.join(sorted(examples.values())[:2])} are of different experiments. Keep "
            "each in a folder of its own, or choose files with xr_geos.open_granules."
        )
    best: dict[np.datetime64 | None, Found] = {}
    for file in found:
        rival = best.get(file.name.start)
        if rival is None or file.preference < rival.preference:
            best[file.name.start] = file
    return best


class LocalLister:
    """Follows links to folders, but enters no folder twice."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        #: Each folder or link below the root that may hide granules, and the cause.
        self.unreadable: dict[str, str] = {}

    def __call__(self, folder: str) -> tuple[list[str], list[str]]:
        is_root, real = not self._seen, os.path.realpath(folder)
        folders: list[str] = []
        files: list[str] = []
        if real in self._seen or (not is_root and file_name(folder) in _SYSTEM_FOLDERS):
            return folders, files
        self._seen.add(real)
        try:
            with os.scandir(folder) as entries:
                for entry in entries:
                    self._sort(entry, folders, files)
        except OSError as error:
            if not is_root:
                self.unreadable[folder] = str(error.strerror)
            elif isinstance(error, FileNotFoundError | NotADirectoryError):
                raise MissingGranuleError(f"{folder} is not a folder. Check root.") from None
            else:
                raise FileAccessError(f"{folder} cannot be read: {error.strerror}.") from error
        return folders, files

    def require_all_read(self) -> None:
        if self.unreadable:
            raise hidden_granules(*min(self.unreadable.items()))

    def _sort(self, entry: os.DirEntry[str], folders: list[str], files: list[str]) -> None:
        try:
            if entry.is_symlink():
                entry.stat()
            (folders if entry.is_dir() else files).append(entry.path)
        except OSError as error:
            # A bad link with a granule's name fails when it is read. Any other may be a folder's.
            if parse_name(entry.name):
                files.append(entry.path)
            elif may_be_data(entry.path):
                self.unreadable[entry.path] = f"a bad link: {error.strerror}"


def hidden_granules(path: str, cause: str) -> FileAccessError:
    return FileAccessError(
        f"{path} cannot be read ({cause}), so granules may be hidden there. Mend or remove it, or "
        "name a folder that does not hold it."
    )


def differ(first: str, second: str) -> bool:
    """Whether two files of one name are not plainly copies. Large ones are not compared whole."""
    try:
        one, other = os.stat(first), os.stat(second)
        if os.path.samestat(one, other) or one.st_size != other.st_size:
            return one.st_size != other.st_size
        if one.st_size > _MOST_COMPARED_BYTES:
            return int(one.st_mtime) != int(other.st_mtime)
        return Path(first).read_bytes() != Path(second).read_bytes()
    except OSError:
        return True
