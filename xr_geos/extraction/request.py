"""The arguments of `extract`, and the checks of which of them go together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from xr_geos.analysis.horizontal.brackets import Method
from xr_geos.analysis.outputs import How, Hows, statistics_named
from xr_geos.common.names import folded
from xr_geos.errors import Advice, BadRequestError, Option, Term
from xr_geos.extraction.hub_winds import is_hub_wind

#: These choose among collections, so they have no use once a collection or files are named.
FINDING_OPTIONS = ("product", "cadence", "collections")
_TABLE_OPTIONS = ("lat_column", "lon_column", "time_column", "tz_column", "hub_height_column")
_TABLE_OR_REGIONS_OPTIONS = ("encoding", "name_column")
#: These may change between a job that stopped and the one that resumes it. Each piece is checked
#: against the data that it was read from.
_FREE_ON_RESUMING = ("end", "cache_dir")
#: The places, the files and the zone that these give are compared, and not the arguments.
_COMPARED_BY_RESULT = ("points", "lat", "lon", "regions", "files", "tz")
_FILE = Term(in_python="", in_command=" FILE")


class OptionsError(BadRequestError):
    """Options do not go together. The command shows its one piece of advice as a usage error."""


@dataclass(frozen=True)
class HowWithExceptions:
    """`--how max precipitation=sum`, from a command that cannot yet know the other variables."""

    usual: How | Sequence[How]
    exceptions: Mapping[str, How | Sequence[How]]


@dataclass(frozen=True, kw_only=True)
class ExtractRequest:
    """What table is wanted. `extract` describes the fields. None stands for "not given"."""

    variables: list[str] | None
    start: Any
    end: Any
    collection: Any
    files: Any
    product: str | None
    cadence: str | None
    collections: list[Any] | None
    levels: list[float] | None
    pressures: list[float] | None
    root: Any
    via: str | None
    init: Any
    missing: str
    cache_dir: Any
    points: Any
    lat: list[float] | None
    lon: list[float] | None
    regions: Any
    allow_partial: bool
    method: Method
    encoding: str | None
    lat_column: str | None
    lon_column: str | None
    name_column: str | None
    time_column: list[str] | None
    tz_column: str | None
    hub_height_column: str | None
    every: str | None
    how: Hows | HowWithExceptions | None
    min_coverage: float | None
    tz: Any

    @property
    def statistics(self) -> list[How]:
        """All that `how` names, for whichever variables."""
        if isinstance(self.how, HowWithExceptions):
            return statistics_named(self.how.usual) + statistics_named(self.how.exceptions)
        return statistics_named(self.how)

    @property
    def wants_latest_run(self) -> bool:
        return isinstance(self.init, str) and folded(self.init.strip()) == "latest"

    @property
    def takes_dates_from_rows(self) -> bool:
        """Whether only the rows' own times say which steps to open."""
        return bool(self.time_column) and not (self.start or self.end or self.files is not None)

    def check(self) -> None:
        """Refuse options that contradict each other, or that would be ignored."""
        self._check_places()
        self._check_data()
        self._check_hub_heights()
        if not self.every:
            self._refuse(("how", "min_coverage"), " needs ", Option("every"))
        if self.regions is None:
            self._refuse(("allow_partial",), " needs ", Option("regions"))
        table = Term(in_python="table", in_command="file")
        of_points = (" describes the ", table, " of ", Option("points"))
        if self.points is None:
            self._refuse(_TABLE_OPTIONS, *of_points)
        if self.points is None and self.regions is None:
            self._refuse(_TABLE_OR_REGIONS_OPTIONS, *of_points, " or ", Option("regions"))
        if self.tz_column:
            self._refuse(("tz",), " does not go with ", Option("tz_column"))
        if self.pressures is not None:
            self._refuse(("levels",), " does not go with ", Option("pressures"))
        if self.files is not None and (self.root or self.init):
            raise BadRequestError(
                "The files are already named.",
                advice=[
                    Advice(
                        Option("root"),
                        " and ",
                        Option("init"),
                        " find a collection's files. Leave them out when naming files.",
                    )
                ],
            )

    def options_of_pieces(self) -> dict[str, Any]:
        """Return the options that decide what is in a piece, apart from places and data."""
        left_out = (*_FREE_ON_RESUMING, *_COMPARED_BY_RESULT)
        names = [field.name for field in fields(self) if field.name not in left_out]
        return {name: getattr(self, name) for name in names}

    def _check_places(self) -> None:
        lats = self.lat or []
        lons = self.lon or []
        kinds_given = [bool(lats), self.points is not None, self.regions is not None]
        if len(lats) != len(lons) or kinds_given.count(True) != 1:
            points = (Option("points"), _FILE)
            position = (Option("lat"), " and ", Option("lon"))
            regions = (Option("regions"), _FILE)
            raise _options_error(
                "give either ", *points, ", or both ", *position, ", or ", *regions
            )

    def _check_data(self) -> None:
        collection = Term(in_python="collection=", in_command="an ESDT")
        files = Term(in_python="files=", in_command="files")
        if self.collection is not None and self.files is not None:
            raise _options_error("give ", collection, " or ", files, ", not both")
        if self.files is not None:
            self._refuse(("via",), " does not go with ", files)
        if self.collection is not None or self.files is not None:
            self._refuse(FINDING_OPTIONS, " does not go with ", collection, " or ", files)
        elif not self.variables:
            raise _options_error("give ", Option("variables"), ", or ", collection, ", or ", files)

    def _check_hub_heights(self) -> None:
        hub_winds = [name for name in self.variables or () if is_hub_wind(name)]
        if not hub_winds:
            needed = " needs wind_speed_hub or wind_direction_hub among "
            self._refuse(("hub_height_column",), needed, Option("variables"))
        elif not self.hub_height_column:
            raise _options_error(
                f"{hub_winds[0]} needs ", Option("points"), " and ", Option("hub_height_column")
            )

    def _refuse(self, options: tuple[str, ...], *reason: str | Option | Term) -> None:
        """Raise an error if one of `options` was given. `reason` follows its name."""
        for option in options:
            value = getattr(self, option)
            # Not a test of truth: min_coverage=0 is given.
            if value is not None and value is not False:
                raise _options_error(Option(option), *reason)


def _options_error(*advice: str | Option | Term) -> OptionsError:
    return OptionsError("The options do not fit:", advice=[Advice(*advice)])
