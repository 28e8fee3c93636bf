"""The files of an ensemble's members as one lazy dataset, along a `member` dimension."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_geos.archive.assembly import cut_record
from xr_geos.archive.frame import Expectation, Frame, describe_times
from xr_geos.archive.inventory import only_record
from xr_geos.archive.locations import Root
from xr_geos.archive.probes import open_whole
from xr_geos.archive.request import Request
from xr_geos.archive.roots import take_inventory
from xr_geos.archive.schema import shared_attrs
from xr_geos.conventions.dataset import build_dataset
from xr_geos.conventions.fields import Field
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.lazy import lazy_array
from xr_geos.conventions.metadata import field_units
from xr_geos.errors import GranuleMismatchError, MissingGranuleError
from xr_geos.formats.raw import Array, Key, Points
from xr_geos.formats.slabs import group_by
from xr_geos.products.calendar import record_starts
from xr_geos.products.model import Collection
from xr_geos.products.registry import members_of


@dataclass(frozen=True)
class _Member:
    location: Any
    granule: Granule


def ensemble_dataset(
    ensemble: Collection, request: Request, root: Root, init: np.datetime64 | None, cache_dir: Root
) -> xr.Dataset:
    absences: dict[np.datetime64 | None, list[MissingGranuleError]] = {}

    def open_member(member: Collection, start: np.datetime64 | None) -> _Member | None:
        try:
            found = take_inventory(
                member, root, start, start, init, fills_gaps=False, cache_dir=cache_dir
            )
            return _Member(found.locations[0], open_whole(found.locations[0], Expectation(member)))
        except MissingGranuleError as error:
            absences.setdefault(start, []).append(error)
            return None

    campaigns = {
        start: {
            m.name.rpartition("_")[2]: open_member(m, start) for m in members_of(ensemble, start)
        }
        for start in record_starts(ensemble, request.first, request.last)
    }
    held = [start for start, members in campaigns.items() if any(members.values())]
    start = only_record(ensemble, held or list(campaigns)[:1])
    members = campaigns[start]
    if start in absences and not (held and request.fills_gaps):
        absent = ", ".join(label for label, member in members.items() if member is None)
        fill = ' Or pass missing="nan" to fill them with NaN.' if held else ""
        raise MissingGranuleError(
            f"{ensemble.esdt} lacks the members {absent} of the campaign from {str(start)[:10]}. "
            f"{absences[start][0]}{fill}"
        )
    present = [member for member in members.values() if member]
    whole = _stacked(members, [member.granule for member in present], request)
    places = [member and member.location for member in members.values()]
    return cut_record(whole, present[0].granule, ensemble, request, places)


def _stacked(
    members: dict[str, _Member | None], granules: list[Granule], request: Request
) -> xr.Dataset:
    first = granules[0]
    frame, dataset = Frame.of(first), build_dataset(first)
    for granule in granules[1:]:
        replace(frame, esdt=Frame.of(granule).esdt).check(granule)
        if not np.array_equal(np.asarray(granule.stamps), np.asarray(first.stamps)):
            theirs, ours = describe_times(granule.stamps), describe_times(first.stamps)
            raise frame.mismatch(granule.raw.name, "time axis", theirs, ours)

    wanted = request.variables and {name.lower() for name in request.variables}
    stacked = {}
    for name in map(str, dataset.data_vars):
        variable = dataset.variables[name]
        if "time" not in variable.dims or (wanted and name.lower() not in wanted):
            continue
        fields = [
            _checked_field(m.granule, name, variable, frame) if m else None
            for m in members.values()
        ]
        dtype = np.result_type(np.float32, *(field.dtype for field in fields if field))
        values = lazy_array(_StackedField(fields, (len(fields), *variable.shape), dtype))
        encoding = {key: value for key, value in variable.encoding.items() if key == "_FillValue"}
        stacked[name] = xr.Variable(
            ("member", *variable.dims), values, variable.attrs, encoding, fastpath=True
        )
    attrs = {"long_name": "background analysis"}
    whole = dataset.assign(stacked).assign_coords(member=("member", list(members), attrs))
    whole.attrs = shared_attrs(dataset.attrs, [granule.raw.attrs for granule in granules])
    return whole


def _checked_field(granule: Granule, name: str, first: xr.Variable, frame: Frame) -> Field:
    file = granule.raw.name
    if name not in granule.raw.variables:
        raise GranuleMismatchError(
            f"{file} has no variable {name}, which {frame.origin} has. Replace that file, or "
            "choose with variables= those that all members have."
        )
    field = granule.field(name)
    if (field.dims, field.shape) != (first.dims, first.shape):
        sizes = dict(zip(field.dims, field.shape, strict=True))
        raise frame.mismatch(file, f"grid for {name}", sizes, dict(first.sizes))
    units = field_units(name, field.raw.attrs.get("units"), granule.identity.collection)
    if units != first.attrs.get("units"):
        raise frame.mismatch(file, f"unit for {name}", units, first.attrs.get("units"))
    return field


@dataclass(frozen=True)
class _StackedField:
    #: None for a member that is missing.
    fields: list[Field | None]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, key: Key, out: Array) -> None:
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
