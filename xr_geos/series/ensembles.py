"""The files of an ensemble's members as one lazy dataset, along a `member` dimension."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.common.arrays import Array, CellKey, Points, Selection, group_by
from xr_geos.common.xarray_internals import lazy_variable
from xr_geos.conventions.dataset import build_dataset
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.identity import Hint
from xr_geos.conventions.values import Field
from xr_geos.errors import MissingGranuleError, warn
from xr_geos.products.calendar import campaign_starts, only_campaign
from xr_geos.products.model import Collection
from xr_geos.products.registry import members_of
from xr_geos.series.building import open_whole, select_from, shared_attrs
from xr_geos.series.checks import FieldForm, Template, describe_times, units_of
from xr_geos.series.finding import find_granules
from xr_geos.series.request import Request
from xr_geos.series.variables import spellings
from xr_geos.sources.locations import Location, is_gap


@dataclass(frozen=True)
class _Member:
    location: Location
    granule: Granule


def ensemble_dataset(ensemble: Collection, request: Request) -> xr.Dataset:
    absences: dict[np.datetime64 | None, list[MissingGranuleError]] = {}

    def open_member(member: Collection, start: np.datetime64 | None) -> _Member | None:
        location = None
        try:
            location = find_granules(member, replace(request, first=start, last=start)).only_file
            return _Member(location, open_whole(location, Hint(member)))
        except MissingGranuleError as error:
            if location and not is_gap(location, error):
                raise
            absences.setdefault(start, []).append(error)
            return None

    campaigns = {
        start: {
            m.name.rpartition("_")[2]: open_member(m, start) for m in members_of(ensemble, start)
        }
        for start in campaign_starts(ensemble, request.first, request.last)
    }
    held = [start for start, members in campaigns.items() if any(members.values())]
    start = only_campaign(ensemble, held or list(campaigns)[:1])
    members = campaigns[start]
    if start in absences and not (held and request.fills_gaps):
        lacking = ", ".join(label for label, member in members.items() if member is None)
        fill = ' Or pass missing="nan" to fill them with NaN.' if held else ""
        raise MissingGranuleError(
            f"{ensemble.esdt} lacks the members {lacking} of the campaign from {str(start)[:10]}. "
            f"{absences[start][0]}{fill}"
        )
    if absent := [label for label, member in members.items() if member is None]:
        warn(f"The members {', '.join(absent)} of {ensemble.esdt} are missing, and are NaN.")
    present = [member for member in members.values() if member]
    whole = _stacked(members, [member.granule for member in present], request)
    places = [member.location if member else None for member in members.values()]
    return select_from(whole, present[0].granule, ensemble, request, places)


def _stacked(
    members: dict[str, _Member | None], granules: list[Granule], request: Request
) -> xr.Dataset:
    first = granules[0]
    template, dataset = Template.of(first), build_dataset(first)
    for granule in granules[1:]:
        replace(template, esdt=Template.of(granule).esdt).check_grid(granule)
        if not np.array_equal(np.asarray(granule.stamps), np.asarray(first.stamps)):
            theirs, ours = describe_times(granule.stamps), describe_times(first.stamps)
            raise template.mismatch(granule, "time axis", theirs, ours)

    wanted = request.variables and {
        name.lower() for name in spellings(request.variables, None) or ()
    }
    stacked = {}
    for name in map(str, dataset.data_vars):
        variable = dataset.variables[name]
        if "time" not in variable.dims or (wanted and name.lower() not in wanted):
            continue
        dims, units = tuple(map(str, variable.dims)), variable.attrs.get("units")
        form = FieldForm(dims, variable.shape, np.dtype("f8"), units)
        fields = [
            template.checked_field(m.granule, name, form) if m else None for m in members.values()
        ]
        for granule in granules:
            template.compare_units(granule.raw.name, name, units_of(granule, name), form)
        dtype = np.result_type(np.float32, *(field.dtype for field in fields if field))
        values = _StackedField(fields, (len(fields), *variable.shape), dtype)
        encoding = {key: value for key, value in variable.encoding.items() if key == "_FillValue"}
        stacked[name] = lazy_variable(("member", *dims), values, variable.attrs, encoding)
    attrs = {"long_name": "background analysis"}
    whole = dataset.assign(stacked).assign_coords(member=("member", list(members), attrs))
    whole.attrs = shared_attrs(dataset.attrs, [granule.raw.attrs for granule in granules])
    return whole


@dataclass(frozen=True)
class _StackedField:
    #: None for a member that is missing.
    fields: list[Field | None]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, key: Selection, out: Array) -> None:
        if isinstance(key, CellKey):
            values = np.empty(out.size, out.dtype)
            self.read_points(key.as_points(self.shape), values)
            out[...] = values.reshape(out.shape)
            return
        for row, number in enumerate(key[0]):
            if field := self.fields[number]:
                values = np.empty(out.shape[1:], field.dtype)
                field.read(key[1:], values)
                out[row] = values
            else:
                out[row] = np.nan

    def read_points(self, points: Points, out: Array) -> None:
        for number, rows in group_by(points[0]):
            if field := self.fields[number]:
                values = np.empty(len(rows), field.dtype)
                field.read_points(tuple(positions[rows] for positions in points[1:]), values)
                out[rows] = values
            else:
                out[rows] = np.nan
