"""The files of an ensemble's members as one lazy dataset, along a `member` dimension."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.arrays import Array, CellKey, Points, Selection, group_by
from xr_geos.common.names import folded
from xr_geos.common.xarray_internals import lazy_variable
from xr_geos.conventions.dataset import build_dataset
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.identity import Hint
from xr_geos.conventions.values import Field
from xr_geos.errors import Advice, MissingGranuleError, warn
from xr_geos.products.calendar import campaign_starts, only_campaign
from xr_geos.products.model import Collection
from xr_geos.products.registry import members_of
from xr_geos.series.attributes import shared_attrs
from xr_geos.series.building import open_whole, select_from
from xr_geos.series.checks import ExpectedField, Template, describe_times, units_of
from xr_geos.series.finding import find_granules
from xr_geos.series.gaps import FILL_WITH_NAN
from xr_geos.series.reading import read_cells_as_points
from xr_geos.series.request import Request
from xr_geos.series.variables import spellings
from xr_geos.sources.locations import Location, is_gap


@dataclass
class _CampaignMembers:
    """The members of an ensemble for one field campaign, by their labels."""

    #: Of all members, in order.
    labels: list[str] = field(default_factory=list)
    locations: dict[str, Location] = field(default_factory=dict)
    granules: dict[str, Granule] = field(default_factory=dict)
    #: For each member that has no file, the error that says so.
    absences: dict[str, MissingGranuleError] = field(default_factory=dict)


def ensemble_dataset(ensemble: Collection, request: Request) -> xr.Dataset:
    """Open the members of the one campaign that the dates and the files point to."""
    starts = campaign_starts(ensemble, request.first, request.last)
    campaigns = {start: _open_members(ensemble, start, request) for start in starts}
    with_files = [start for start in starts if campaigns[start].granules]
    # If no campaign has a file, the error is about the first.
    start = only_campaign(ensemble, with_files or starts[:1])
    members = campaigns[start]

    if members.absences:
        if not (members.granules and request.fills_gaps):
            raise _missing_members_error(ensemble, start, members)
        absent = ", ".join(members.absences)
        warn(f"The members {absent} of {ensemble.esdt} are missing, and are NaN.")

    first_granule = next(iter(members.granules.values()))
    locations = [members.locations.get(label) for label in members.labels]
    return select_from(_stacked(members, request), first_granule, ensemble, request, locations)


def _open_members(
    ensemble: Collection, start: np.datetime64 | None, request: Request
) -> _CampaignMembers:
    """Open the file of each member in the campaign that begins at `start`."""
    members = _CampaignMembers()
    at_start = replace(request, first=start, last=start)
    for member in members_of(ensemble, start):
        label = member.name.rpartition("_")[2]
        members.labels.append(label)
        location = None
        try:
            location = find_granules(member, at_start).only_file
            members.granules[label] = open_whole(location, Hint(member))
            members.locations[label] = location
        except MissingGranuleError as error:
            if location and not is_gap(location, error):
                raise
            members.absences[label] = error
    return members


def _missing_members_error(
    ensemble: Collection, start: np.datetime64 | None, members: _CampaignMembers
) -> MissingGranuleError:
    first_absence = next(iter(members.absences.values()))
    advice = list(first_absence.advice)
    if members.granules:
        advice.append(Advice("Or pass ", FILL_WITH_NAN, " to fill them with NaN."))
    day = str(start)[:10]
    return MissingGranuleError(
        f"{ensemble.esdt} lacks the members {', '.join(members.absences)} of the campaign from "
        f"{day}. {first_absence.problem}",
        advice=advice,
    )


def _stacked(members: _CampaignMembers, request: Request) -> xr.Dataset:
    """Make the first member's dataset, with each wanted field stacked along `member`."""
    granules = list(members.granules.values())
    first = granules[0]
    template = Template.of(first)
    dataset = build_dataset(first)
    for granule in granules[1:]:
        _require_same_axes(granule, first, template)

    # Stacking checks a field in every member, so a fault in an unwanted one must not be met.
    wanted = {folded(name) for name in spellings(request.variables, None) or ()}
    stacked = {}
    for name in map(str, dataset.data_vars):
        variable = dataset.variables[name]
        is_wanted = not wanted or folded(name) in wanted
        if is_wanted and "time" in variable.dims:
            stacked[name] = _stacked_variable(name, variable, members, template)

    labels = xr.Variable("member", members.labels, {"long_name": "background analysis"})
    whole = dataset.assign(stacked).assign_coords(member=labels)
    whole.attrs = shared_attrs(dataset.attrs, [granule.raw.attrs for granule in granules])
    return whole


def _require_same_axes(granule: Granule, first: Granule, template: Template) -> None:
    """Refuse a member whose grid or times are not those of the `first`, which gave `template`."""
    # Each member is a collection of its own, so that must not be compared.
    replace(template, esdt=Template.of(granule).esdt).check_grid(granule)
    if not np.array_equal(np.asarray(granule.stamps), np.asarray(first.stamps)):
        raise template.mismatch(
            granule, "time axis", describe_times(granule.stamps), describe_times(first.stamps)
        )
    template.check_intervals(granule)


def _stacked_variable(
    name: str, variable: xr.Variable, members: _CampaignMembers, template: Template
) -> xr.Variable:
    """Stack one field of all members. `variable` is that field in the first."""
    dims = tuple(map(str, variable.dims))
    # Members may differ in precision, so any type that fits in float64 passes.
    expected = ExpectedField(dims, variable.shape, np.dtype("f8"), variable.attrs.get("units"))
    fields = {
        label: template.checked_field(granule, name, expected)
        for label, granule in members.granules.items()
    }
    for granule in members.granules.values():
        template.compare_units(granule.raw.name, name, units_of(granule, name), expected)

    values = StackedField(
        fields=[fields.get(label) for label in members.labels],
        shape=(len(members.labels), *variable.shape),
        # At least float32, since a missing member is NaN.
        dtype=np.result_type(np.float32, *(each.dtype for each in fields.values())),
    )
    encoding = {key: value for key, value in variable.encoding.items() if key == "_FillValue"}
    return lazy_variable(("member", *dims), values, variable.attrs, encoding)


@dataclass(frozen=True)
class StackedField:
    """A field of all members, as one lazy array whose first axis is the member."""

    #: None for a member that is missing.
    fields: list[Field | None]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, key: Selection, out: Array) -> None:
        if isinstance(key, CellKey):
            read_cells_as_points(self, key, out)
            return
        for row, number in enumerate(key[0]):
            if member := self.fields[number]:
                values = np.empty(out.shape[1:], member.dtype)
                member.read(key[1:], values)
                out[row] = values
            else:
                out[row] = np.nan

    def read_points(self, points: Points, out: Array) -> None:
        for number, rows in group_by(points[0]):
            if member := self.fields[number]:
                values = np.empty(len(rows), member.dtype)
                member.read_points(tuple(positions[rows] for positions in points[1:]), values)
                out[rows] = values
            else:
                out[rows] = np.nan
