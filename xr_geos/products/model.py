"""What describes a product, its collections and their variables, and what a file's name says."""

import datetime as dt
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

VerticalKind = Literal["pressure", "layer", "edge"]


@dataclass(frozen=True)
class Cadence:
    """When a collection is sampled. Durations are in minutes.

    For monthly and diurnal composites, `step`, `first` and `window` describe the samples that
    were averaged.
    """

    sampling: Literal["instant", "mean", "statistics", "constant"]
    step: int = 0
    #: The first stamp of a day, after midnight.
    first: int = 0
    #: The length of the averaging interval; zero for instants.
    window: int = 0
    #: Where in its interval an average is stamped.
    stamp: Literal["centre", "end"] = "centre"
    composite: Literal["monthly", "diurnal"] | None = None


@dataclass(frozen=True)
class Grid:
    """A regular longitude-latitude grid, in degrees."""

    west: float
    lon_step: float
    lon_count: int
    south: float
    lat_step: float
    lat_count: int

    @property
    def lon(self) -> NDArray[np.float64]:
        return np.round(self.west + self.lon_step * np.arange(self.lon_count, dtype="f8"), 10)

    @property
    def lat(self) -> NDArray[np.float64]:
        return np.round(self.south + self.lat_step * np.arange(self.lat_count, dtype="f8"), 10)


@dataclass(frozen=True)
class Variable:
    """One field of a collection."""

    name: str
    #: Dimensions of the decoded field, such as ``("time", "lat", "lon")``.
    dims: tuple[str, ...]
    description: str
    #: Units in a spelling that UDUNITS and pint both read; empty where unknown.
    units: str
    #: The day on which the field joined the files, or left them.
    added: dt.date | None = None
    removed: dt.date | None = None
    #: The name in files older than `renamed`.
    former_name: str | None = None
    renamed: dt.date | None = None
    #: The day on which the meaning changed, and how.
    redefined: dt.date | None = None
    note: str = ""
    #: What it is of its interval, where that is not the collection's sampling: CF's "maximum", say.
    statistic: str = ""
    #: What the values 0, 1, 2 and so on stand for, if it is no quantity.
    flags: tuple[str, ...] = ()
    #: The field of which it is the variance within a month.
    variance_of: str | None = None


@dataclass(frozen=True)
class Collection:
    """A group of variables that are published together, on one grid and at the same times.

    Attributes
    ----------
    esdt
        Its short name.
    name
        The name that is in its files' names.
    title
        A few words on what it holds.
    product
        The key of its product, such as "merra2".
    variables
        Each variable by name, with its `description`, `units`, `dims` and `note`.
    cadence
        When it is sampled, and whether as means or instants.
    granule
        What one file holds.
    grid
        Its grid, with `lat` and `lon`. None on the cubed sphere.
    vertical
        The kind of its levels, if it has any.
    levels
        Their pressures in hPa, or their numbers.
    start
        The first day of its record, if that is known.
    end
        The last day. None if the record is still growing.
    citation
        How to cite it.
    note
        What is inferred or unconfirmed about it.
    """

    #: Its short name. Where none is known, its name, after its product's key if that is taken.
    esdt: str
    name: str
    product: str
    title: str
    cadence: Cadence = field(repr=False)
    #: What one file holds: one time step, a day, a month, or the whole record.
    granule: Literal["step", "day", "month", "record"] = field(repr=False)
    grid: Grid | None = field(repr=False)
    vertical: VerticalKind | None = field(repr=False)
    #: Pressures in hPa, or layer or edge numbers, in the order stored.
    levels: tuple[float, ...] = field(repr=False)
    #: First and last day of the record; None where it is unknown or still growing.
    start: dt.date | None = field(repr=False)
    end: dt.date | None = field(repr=False)
    doi: str | None = field(repr=False)
    citation: str | None = field(repr=False)
    #: The id in NASA's Common Metadata Repository.
    concept_id: str | None = field(repr=False)
    aliases: tuple[str, ...] = field(repr=False)
    #: Whether forecast runs of it are published.
    has_forecasts: bool = field(repr=False)
    variables: Mapping[str, Variable] = field(repr=False, compare=False)
    #: A second grid, on which some forecasts were run.
    fine_grid: Grid | None = field(default=None, repr=False)
    #: Where each file holds a campaign: the first and last time of each.
    campaigns: tuple[tuple[dt.datetime, dt.datetime], ...] = field(default=(), repr=False)
    #: For an ensemble, which has no files of its own: the ESDTs along its `member` dimension.
    members: tuple[str, ...] = field(default=(), repr=False)
    #: On the cubed sphere, which has no `grid`: the cells along the side of a face.
    cube: int | None = field(default=None, repr=False)
    #: Whether its surface fields are stored along a `lev` that has only the lowest layer.
    has_surface_layer: bool = field(default=False, repr=False)
    #: Whether its files may hold more than `variables` lists.
    is_partly_listed: bool = field(default=False, repr=False)
    #: What is inferred or unconfirmed, and what else a user must know.
    note: str = field(default="", repr=False, compare=False)

    @property
    def has_dated_files(self) -> bool:
        """Whether its files follow a calendar. If not, one file holds a whole record."""
        return self.granule != "record"

    @property
    def has_short_name(self) -> bool:
        """Whether `esdt` is a real short name, rather than its name standing in for one."""
        return self.esdt not in (self.name, f"{self.product}_{self.name}")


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


@dataclass(frozen=True)
class Latency:
    """How far an archive runs behind real time."""

    #: With some room. A granule that is younger may simply not be published yet.
    days: int
    #: The delay as a clause for messages, such as "GEOS FP appears about twelve hours behind".
    words: str


@dataclass(frozen=True)
class Service:
    """A server that holds some of a product's fields place by place. `via` chooses it."""

    #: Its name in messages and attributes.
    title: str
    #: Its address, or that of its bucket. The variable XR_GEOS_<KEY>_<VIA>_URL overrides it.
    url: str
    #: For a Zarr store: its name in the bucket, and the collections whose fields it holds.
    store: str = ""
    collections: tuple[str, ...] = ()
    #: For each input of a derived variable that it lacks, the ESDT whose monthly mean will do.
    substitutes: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class FileStyle:
    """How a collection's files are written. The synthetic samples copy it, quirks included."""

    format: Literal["netcdf4", "hdf4", "arm"] = "netcdf4"
    is_deflated: bool = True
    #: The most rows and columns in a chunk. None is a whole field.
    tile: tuple[int, int] | None = None
    #: What is stored for the equator, and for the prime meridian.
    zero_degrees: tuple[float, float] = (0.0, 0.0)
    has_taitime: bool = True
    has_short_name: bool = True
    is_hdf_eos: bool = False
    coordinate_type: str = "f8"
    pressure_units: str = "hPa"
    conventions: str = "CF-1.0"


class Product(ABC):
    """A family of collections from one system, and all that is particular to it.

    Each is one folder, whose name is its key: README.md says what goes there.
    """

    title: ClassVar[str]
    description: ClassVar[str]
    #: The document that its tables were taken from.
    specification: ClassVar[str]
    #: What is inferred or unconfirmed of all its collections.
    note: ClassVar[str] = ""
    #: May use the columns of collections.tsv, such as {name} and {doi}.
    citation: ClassVar[str] = ""
    #: Products are listed, and their name rules tried, from the lowest rank up.
    rank: ClassVar[int] = 100
    #: What the archive appends to a short name, as in M2T1NXSLV.5.12.4.
    version: ClassVar[str] = ""
    #: The regular expression of its file names. It is searched for inside
    #: longer ones, since tools add prefixes and suffixes.
    pattern: ClassVar[re.Pattern[str]]

    #: The root of its public archive. The variable XR_GEOS_<KEY>_URL overrides it.
    url: ClassVar[str | None] = None
    #: Whether that is ARM Live, which takes file names and a login of its own in the query.
    is_on_arm_live: ClassVar[bool] = False
    latency: ClassVar[Latency | None] = None
    #: Its services for long series, by the value of `via` that chooses each.
    services: ClassVar[Mapping[str, Service]] = {}
    #: How many hours a forecast runs, by the hour of the day at which it starts.
    forecast_hours: ClassVar[Mapping[int, int]] = {}
    #: Whether a forecast has a step at the very time at which it starts.
    has_step_at_init: ClassVar[bool] = True
    #: Where to turn for a date outside its record, as a sentence.
    other_records: ClassVar[str] = ""
    #: Which collection `open_variables` takes a field from, by a word of the collection's name.
    #: "" stands for all the others. Those after it cover only land, sea or ice.
    preferred: ClassVar[tuple[str, ...]] = (
        "slv",
        "flx",
        "rad",
        "aer",
        "asm",
        "",
        "lnd",
        "lfo",
        "ocn",
        "glc",
    )
    #: Its names for the fields of the budget equations, where they are not MERRA-2's.
    budget_names: ClassVar[Mapping[str, str]] = {}
    #: The fields that have left its budgets, and when.
    budget_fields_until: ClassVar[Mapping[str, dt.datetime]] = {}
    #: Whether its monthly files hold a variance, ``Var_<name>``, beside each mean.
    has_monthly_variances: ClassVar[bool] = False

    def __init__(self, key: str) -> None:
        self.key = key

    @abstractmethod
    def read_name(self, match: re.Match[str]) -> GranuleName:
        """Return what a match of `pattern` says. Raise ValueError for an impossible date."""

    @abstractmethod
    def paths(
        self, collection: Collection, start: dt.datetime | None, init: dt.datetime | None
    ) -> list[str]:
        """Return where a granule may be under the archive's root, the likeliest place first."""

    def names_vary(self, collection: Collection) -> bool:
        """Whether files may have names that `paths` cannot predict.

        Such a file can be found only in the listing of its folder.
        """
        return False

    def disowns(self, collection: Collection, names: Sequence[str]) -> bool:
        """Whether a file's `names` show that it is not of `collection`, despite its short name.

        Two versions of a product can share a short name, and the tables describe only one.
        """
        return False

    def read_grads_address(self, address: str) -> GranuleName | None:
        """Return what a GrADS server's address says, if it is that of one of our datasets."""
        return None

    def read_grads_title(self, title: str) -> str | None:
        """Return the name or title of the collection to which a GrADS server gives `title`."""
        return None

    def misstates_units(self, collection: Collection) -> bool:
        """Whether files call fields dimensionless that are not, so that the table knows better."""
        return False

    def file_style(self, collection: Collection) -> FileStyle:
        """Return how the collection's real files are written."""
        return FileStyle()


def base_name(path: str) -> str:
    """Return the last part of a path or URL. Backslashes count as separators too."""
    return path.replace("\\", "/").rstrip("/").rpartition("/")[2]


@lru_cache(maxsize=256)
def parse_digits(text: str) -> np.datetime64 | None:
    """Read yyyymm[dd[hh[mm]]], whatever stands between the digits. None if all are zero."""
    digits = re.sub(r"\D", "", text)
    if not digits.strip("0"):
        return None
    moment = dt.datetime(
        year=int(digits[:4]),
        month=int(digits[4:6]),
        day=int(digits[6:8] or 1),
        hour=int(digits[8:10] or 0),
        minute=int(digits[10:12] or 0),
    )
    return np.datetime64(moment, "s")
