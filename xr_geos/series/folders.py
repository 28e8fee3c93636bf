"""Picks out the granules among the files under a folder, flat or in an archive's tree."""

import math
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

#: Lists a folder: returns its subfolders and its files, as full paths.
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
class FoundFile:
    """A file whose name is a granule's, and what that name says."""

    path: str
    name: GranuleName

    @property
    def preference(self) -> tuple[int, int, str]:
        """A sort key: the highest version first, then the shortest name, which is no subset's."""
        return -self.name.version, len(file_name(self.path)), self.path


def may_be_data(path: str) -> bool:
    """Whether a file or folder is worth a look: it is not hidden, a sidecar or unfinished."""
    name = file_name(path)
    return not name.startswith(".") and not _NOT_DATA.search(name)


def walk(
    root: str, lister: Lister, skip: Callable[[str], bool] = lambda name: False
) -> Iterator[str]:
    """Yield every file under `root` that may be data. `skip` picks folders to avoid, by name."""
    pending = [root]
    while pending:
        folders, files = lister(pending.pop())
        yield from filter(may_be_data, files)
        for folder in folders:
            if may_be_data(folder) and not skip(file_name(folder)):
                pending.append(folder)


def granules_under(
    collection: Collection,
    root: str,
    first: np.datetime64 | None,
    last: np.datetime64 | None,
    lister: Lister,
) -> list[FoundFile]:
    """Find the collection's files under `root`, leaving out folders of years far from the span."""
    # A year to spare, since a forecast is filed under its start, which may be in the year before.
    first_year = -math.inf if first is None else _year_of(first) - 1
    last_year = math.inf if last is None else _year_of(last) + 1

    def skip(folder: str) -> bool:
        if year := _YEAR_FOLDER.fullmatch(folder):
            return not first_year <= int(year[1]) <= last_year
        return is_folder_of_another(folder, collection)

    found = []
    for path in walk(root, lister, skip):
        name = parse_name(file_name(path))
        if name and collection_of(name) == collection:
            found.append(FoundFile(path, name))
    return found


def collections_under(root: str, lister: Lister) -> set[Collection]:
    """Find the collections of which there is any granule under `root`."""
    names = filter(None, (parse_name(file_name(path)) for path in walk(root, lister)))
    return set(filter(None, map(collection_of, names)))


def _year_of(time: np.datetime64) -> int:
    return int(time.astype("M8[Y]").astype(int)) + 1970


def best_by_start(found: list[FoundFile]) -> dict[np.datetime64 | None, FoundFile]:
    """Choose one file for each time. Files of more than one experiment are refused."""
    path_by_experiment = {file.name.experiment: file.path for file in found}
    if len(path_by_experiment) > 1:
        first, second, *_ = sorted(path_by_experiment.values())
        raise GranuleMismatchError(
            f"{first} and {second} are of different experiments.",
            advice=[
                "Keep each in a folder of its own, or choose files with xr_geos.open_granules."
            ],
        )
    best: dict[np.datetime64 | None, FoundFile] = {}
    for file in found:
        rival = best.get(file.name.start)
        if rival is None or file.preference < rival.preference:
            best[file.name.start] = file
    return best


class LocalLister:
    """A `Lister` for one walk on a disk. It follows links, but enters no folder twice."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        #: Each folder or link below the root that may hide granules, and the cause.
        self.unreadable: dict[str, str] = {}

    def __call__(self, folder: str) -> tuple[list[str], list[str]]:
        is_root = not self._seen
        real_path = os.path.realpath(folder)
        # These are closed to users on any disk, and must not count as hiding granules.
        is_system_folder = not is_root and file_name(folder) in _SYSTEM_FOLDERS
        if real_path in self._seen or is_system_folder:
            return [], []
        self._seen.add(real_path)

        folders: list[str] = []
        files: list[str] = []
        try:
            with os.scandir(folder) as entries:
                for entry in entries:
                    self._add_entry(entry, folders, files)
        except OSError as error:
            if not is_root:
                self.unreadable[folder] = str(error.strerror)
            elif isinstance(error, FileNotFoundError | NotADirectoryError):
                raise MissingGranuleError(
                    f"{folder} is not a folder.", advice=["Check root."]
                ) from None
            else:
                raise FileAccessError(f"{folder} cannot be read: {error.strerror}.") from error
        return folders, files

    def require_all_read(self) -> None:
        """Raise if the walk met anything that it could not look into."""
        if self.unreadable:
            path = min(self.unreadable)
            raise hidden_granules_error(path, self.unreadable[path])

    def _add_entry(self, entry: os.DirEntry[str], folders: list[str], files: list[str]) -> None:
        try:
            if entry.is_symlink():
                entry.stat()  # Raises for a bad link, which `is_dir` would pass off as a file.
            if entry.is_dir():
                folders.append(entry.path)
            else:
                files.append(entry.path)
        except OSError as error:
            # A bad link with a granule's name fails when it is read. Any other may be a folder's.
            if parse_name(entry.name):
                files.append(entry.path)
            elif may_be_data(entry.path):
                self.unreadable[entry.path] = f"a bad link: {error.strerror}"


def hidden_granules_error(path: str, cause: str) -> FileAccessError:
    return FileAccessError(
        f"{path} cannot be read ({cause}), so granules may be hidden there.",
        advice=["Mend or remove it, or name a folder that does not hold it."],
    )


def differ(first: str, second: str) -> bool:
    """Whether two files of one name may hold different values, rather than being plain copies."""
    try:
        first_status = os.stat(first)
        second_status = os.stat(second)
        if os.path.samestat(first_status, second_status):
            return False
        if first_status.st_size != second_status.st_size:
            return True
        if first_status.st_size > _MOST_COMPARED_BYTES:
            # Reading both would make opening slow. A careful copy keeps the time, to the second.
            return int(first_status.st_mtime) != int(second_status.st_mtime)
        return Path(first).read_bytes() != Path(second).read_bytes()
    except OSError:
        return True
