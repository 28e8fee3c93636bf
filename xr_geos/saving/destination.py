"""The folder that a download saves in: which granules it has already, and whether they are good."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xr_geos.conventions.granule import Granule
from xr_geos.conventions.identity import Hint
from xr_geos.errors import BadFileError, GranuleMismatchError, MissingGranuleError
from xr_geos.formats import open_raw
from xr_geos.formats.raw import RawFile
from xr_geos.products.calendar import stamp_offsets
from xr_geos.products.model import Collection
from xr_geos.products.registry import archive_paths, parse_name
from xr_geos.series.checks import check_collection, check_date
from xr_geos.series.folders import best_by_start, granules_under
from xr_geos.sources.files import LocalFile

#: The time in a granule's name; None for constants.
Start = np.datetime64 | None

#: Records in a subset what it was cut to, so that a second run can tell it from another's.
SUBSET_ATTR = "geos_subset"
_SUBSET_SUFFIX = ".SUB.nc"


@dataclass(frozen=True)
class Destination:
    """A folder, and the kind of file that one download wants in it."""

    folder: Path
    collection: Collection
    #: The start of the forecast run, if the files are of one.
    init: np.datetime64 | None
    #: The value of `SUBSET_ATTR` in the files, or None for whole granules.
    subset: str | None

    def path_for(self, name: str) -> Path:
        """Return where to save the granule that has this name in the archive."""
        if not self.subset:
            return self.folder / name
        stem = name.removesuffix(".nc4").removesuffix(_SUBSET_SUFFIX)
        return self.folder / (stem + _SUBSET_SUFFIX)

    def existing_files(self) -> dict[Start, Path]:
        """Return the files whose names are of the wanted kind, by the time in each name."""
        if not self.folder.is_dir():
            return {}
        # A download saves at the top of the folder, so subfolders are not looked in.
        paths = [str(path) for path in self.folder.iterdir()]
        found = granules_under(self.collection, str(self.folder), None, None, lambda _: ([], paths))
        candidates = []
        for file in found:
            is_of_this_run = file.name.init == self.init
            is_of_this_kind = file.path.endswith(_SUBSET_SUFFIX) == bool(self.subset)
            # A file from before its month was reprocessed must be fetched again.
            is_current = file.name.version >= self._archive_version(file.name.start)
            if is_of_this_run and is_of_this_kind and is_current:
                candidates.append(file)
        return {start: Path(file.path) for start, file in best_by_start(candidates).items()}

    def _archive_version(self, start: Start) -> int:
        """Return the version that the archive is expected to have of that granule."""
        likeliest_path = archive_paths(self.collection, start, self.init)[0]
        name = parse_name(likeliest_path)
        return name.version if name else 0

    def has_selection(self, path: Path) -> bool:
        """Whether the file is readable and was saved for this subset, or for none if that is so."""
        header = read_header(path)
        return header is not None and header.attrs.get(SUBSET_ATTR) == self.subset

    def is_good(self, path: Path, start: Start) -> bool:
        """Whether the file itself shows that it is what would be saved for `start`."""
        header = read_header(path)
        if header is None or header.attrs.get(SUBSET_ATTR) != self.subset:
            return False
        try:
            granule = self.checked_granule(header, start)
        except (BadFileError, GranuleMismatchError):
            return False
        return bool(self.subset) or _is_whole(granule, self.collection)

    def checked_granule(self, header: RawFile, start: Start) -> Granule:
        """Decode a header, and raise unless it is of this collection and that date."""
        granule = Granule(header, Hint(self.collection))
        check_collection(granule, self.collection)
        check_date(header.name, granule.stamps, self.collection, start)
        return granule


def read_header(path: Path) -> RawFile | None:
    """Return the file's header, or None if it is absent or not readable as data."""
    try:
        return open_raw(LocalFile(path))
    except (BadFileError, MissingGranuleError):
        return None


def _is_whole(granule: Granule, collection: Collection) -> bool:
    """Whether a file has every cell, level, step and field. Users keep subsets under full names."""
    grid = collection.grid
    expected_lengths = {
        "lat": grid.lat_count if grid else None,
        "lon": grid.lon_count if grid else None,
        "lev": len(collection.levels) or None,
    }
    if collection.has_dated_files:
        expected_lengths["time"] = len(stamp_offsets(collection))
    lengths = {axis: granule.raw.sizes.get(name) for axis, name in granule.axes.items()}
    if any(lengths.get(axis) != length for axis, length in expected_lengths.items()):
        return False

    for variable in collection.variables.values():
        is_optional = variable.added or variable.removed or variable.renamed or variable.variance_of
        if not is_optional and variable.name not in granule.raw.variables:
            return False
    return True
