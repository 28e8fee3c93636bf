"""The records that describe a collection."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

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


@dataclass(frozen=True)
class Collection:
    """A set of files that share their fields, grid and cadence."""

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


@dataclass(frozen=True)
class Product:
    """A family of collections from one system."""

    key: str
    title: str
    description: str
    #: The document that its tables were taken from.
    specification: str
