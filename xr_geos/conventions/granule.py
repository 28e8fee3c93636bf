"""One file with the conventions applied, short of building a dataset from it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.intervals import CLAIM_ATTRS
from xr_geos.common.selection import FACE_DIMS, ORIGIN_ATTR
from xr_geos.common.threads import once
from xr_geos.conventions import times
from xr_geos.conventions.averaging import Averaging, find_averaging, interval_attrs, stored_claim
from xr_geos.conventions.identity import (
    ADDRESS_ATTR,
    GRANULE_NAME_ATTRS,
    HISTORY_ATTRS,
    SHORT_NAME_ATTRS,
    Hint,
    granule_positions,
    has_foreign_fields,
    identify,
)
from xr_geos.conventions.layouts import usual_layout
from xr_geos.conventions.space import coordinate_variable, exact_degrees, find_axes, require_gridded
from xr_geos.conventions.values import (
    FILL_ATTRS,
    PACKING_ATTRS,
    Field,
    decoded_values,
    plan_unpacking,
)
from xr_geos.conventions.vertical import GROWS_DOWNWARD, Levels, decode_levels
from xr_geos.formats.raw import Focus, RawFile

_GRID = frozenset({"lat", "lon"})
_COORDINATES = _GRID | {"time", "time_bnds", "taitime", "forecast_reference_time"}
_LEVELS = frozenset({"lev", "lev_edge", "nominal_pressure", *GROWS_DOWNWARD})
_DECODING_ATTRS = frozenset(
    {
        *FILL_ATTRS,
        *PACKING_ATTRS,
        "units",
        "calendar",
        "positive",
        "geos_vertical",
        ORIGIN_ATTR,
        "grads_dim",
    }
)

# Reading headers is most of the cost of a long series, so each job asks for as little as it can.
#: Enough to know a file's times and their intervals.
TIMES = Focus(
    _COORDINATES,
    variable_attrs=_DECODING_ATTRS | {"bounds", "climatology", "geos_time_scale", *CLAIM_ATTRS},
    global_attrs=frozenset({*SHORT_NAME_ATTRS, ADDRESS_ATTR, *GRANULE_NAME_ATTRS, *HISTORY_ATTRS}),
    bare=_GRID,
)


class Granule:
    """Each part is worked out when first asked for, so a series pays only for what it checks."""

    def __init__(self, raw: RawFile, hint: Hint | None = None) -> None:
        self.raw = usual_layout(raw)
        self._is_as_stored, raw = self.raw is raw, self.raw
        self.identity = identify(raw, hint)
        #: The file's own name for each axis.
        self.axes = find_axes(raw)
        self.taitime_name = times.find_taitime(raw)
        tai_dims = raw.variables[self.taitime_name].dims if self.taitime_name else ()
        if tai_dims and tai_dims[0] not in self.axes.values():
            self.axes.setdefault("time", tai_dims[0])
        if self.identity.collection is None:
            require_gridded(raw, self.axes)

    @once
    def is_timeless(self) -> bool:
        """Whether the file holds constants under one meaningless time stamp."""
        cadence = self.identity.cadence
        is_constant = cadence and cadence.sampling == "constant" and not cadence.composite
        if not is_constant or self.raw.sizes.get(self.axes.get("time", ""), 1) != 1:
            return False
        # Merged with dated fields, the file keeps its short name, but the date is real.
        collection = self.identity.collection
        is_merged = collection is not None and has_foreign_fields(self.raw, collection)
        return not is_merged and "time_bnds" not in self.raw.names

    @once
    def stored_stamps(self) -> Times | None:
        return times.read_stamps(self.raw, self.axes.get("time"))

    @once
    def taitime(self) -> Times | None:
        if self.taitime_name is None:
            return None
        return times.read_taitime(self.raw, self.taitime_name, self.stored_stamps)

    @once
    def stamps(self) -> Times | None:
        """UTC, in the shape of the time axis."""
        if self.is_timeless:
            return None
        name = self.axes.get("time")
        if self.stored_stamps is not None:
            return self.stored_stamps
        stored = coordinate_variable(self.raw, name)
        if stored and " since " in str(stored.attrs.get("units")):
            return None  # A model calendar, which xarray decodes.
        if self.taitime is not None:
            return self.taitime
        return times.recover_stamps(self.raw, name, self.identity) if name and not stored else None

    @once
    def averaging(self) -> Averaging | None:
        if self.stamps is None:
            return None
        return find_averaging(self.raw, self.axes.get("time"), self.stamps, self.identity)

    def interval_attrs(self, stamps: Times, averaging: Averaging | None) -> dict[str, Any]:
        """For its own times, or for those of a series that it stands for."""
        saved = stored_claim(self.raw, self.axes.get("time"))
        return interval_attrs(self.raw, saved, self.identity.cadence, stamps, averaging)

    @once
    def forecast_start(self) -> np.datetime64 | None:
        if self.stamps is None:
            return None
        return times.forecast_start(self.raw, self.identity, self.stamps)

    @once
    def degrees(self) -> dict[str, Array]:
        """`lat` and `lon`, where they can be known, and the faces of their cells if stored."""
        collection, found = self.identity.collection, {}
        for axis in ("lat", "lon"):
            if (stored := self._stored(axis)) is not None:
                units = self.raw.variables[self.axes[axis]].attrs.get("units")
                found[axis] = exact_degrees(stored, units)
            elif collection and collection.grid:
                recovered = self._recovered(axis, getattr(collection.grid, axis))
                if recovered is not None:
                    found[axis] = exact_degrees(recovered, None)
        for name in FACE_DIMS.values():
            if faces := coordinate_variable(self.raw, name):
                values = decoded_values(self.raw.name, name, faces)
                found[name] = exact_degrees(values, faces.attrs.get("units"))
        return found

    @once
    def levels(self) -> dict[str, Levels]:
        """The vertical axes, under the file's own names."""
        collection, found = self.identity.collection, {}
        for axis in ("lev", "lev_edge"):
            name = self.axes.get(axis, "")
            if (stored := self._stored(axis)) is not None:
                attrs = self.raw.variables[name].attrs
                if axis == "lev_edge":
                    attrs = {**attrs, "units": "edge"}
                found[name] = decode_levels(self.raw, name, stored, attrs, self.identity)
            elif name and collection and collection.vertical:
                recovered = self._recovered(axis, np.array(collection.levels))
                if recovered is not None:
                    attrs = {"geos_vertical": collection.vertical, "units": "hPa"}
                    found[name] = decode_levels(self.raw, name, recovered, attrs, self.identity)
        return found

    @once
    def renames(self) -> dict[str, str]:
        """The decoded name of each axis, by the file's own."""
        names = {name: axis for axis, name in self.axes.items()}
        if "lev_edge" not in self.axes:
            names |= {name: levels.dim for name, levels in self.levels.items()}
            if self.identity.vertical == "edge" and "lev" in self.axes and not self.levels:
                names[self.axes["lev"]] = "lev_edge"
        return names

    @once
    def own_coordinates(self) -> list[str]:
        """The variables that its axes are read from. None if any is worked out in another way."""
        is_plain = self._is_as_stored and self.stored_stamps is not None and self.stored_stamps.ndim
        if not is_plain or any(self._stored(axis) is None for axis in self.axes):
            return []
        return [name for name in self.raw.variables if coordinate_variable(self.raw, name)]

    @property
    def once_per_file(self) -> list[str]:
        """The fields that differ from file to file but have no time axis, such as a day's flag."""
        collection = self.identity.collection
        if collection is None or not collection.has_dated_files or "time" not in self.raw.sizes:
            return []
        timeless = (name for name, v in self.raw.variables.items() if "time" not in v.dims)
        return [
            n
            for n in timeless
            if n in collection.variables and "time" not in collection.variables[n].dims
        ]

    def twin(self, raw: RawFile, hint: Hint | None) -> "Granule":
        """The granule of a file with the same stored latitudes and longitudes."""
        other = Granule(raw, hint)
        vars(other)["degrees"] = self.degrees
        return other

    def field(self, name: str, *, unpack: bool = True) -> Field:
        variable = self.raw.variables[name]
        dims = [self.renames.get(dim, dim) for dim in variable.dims]
        dropped = dims.index("time") if self.is_timeless and "time" in dims else None
        # xarray cannot hold a dimension twice in one variable, as the cubed sphere's `anchor` does.
        distinct = tuple(
            f"{dim}_{dims[:axis].count(dim) + 1}" if dim in dims[:axis] else dim
            for axis, dim in enumerate(dims)
            if axis != dropped
        )
        plan = plan_unpacking(self.raw.name, name, variable) if unpack else None
        return Field(variable, distinct, plan, dropped)

    def _stored(self, axis: str) -> Array | None:
        """The file's values for an axis, unless they are absent or were never written."""
        name = self.axes.get(axis, "")
        variable = coordinate_variable(self.raw, name)
        if variable is None:
            return None
        values = decoded_values(self.raw.name, name, variable)
        return None if values.size and np.isnan(values).all() else values

    def _recovered(self, axis: str, whole: Array) -> Array | None:
        if self.axes.get(axis) not in self.raw.sizes:
            return None
        positions = granule_positions(self.raw, self.axes[axis], len(whole))
        return None if positions is None else whole[positions]


def values_of(fields: Iterable[str]) -> Focus:
    """Enough to read these fields, and to check the file's collection and coordinates."""
    return Focus(
        _GRID | {"time", "lev", "lev_edge", *map(str.lower, fields)},
        variable_attrs=_DECODING_ATTRS,
        global_attrs=frozenset({*SHORT_NAME_ATTRS, ADDRESS_ATTR, GRANULE_NAME_ATTRS[0], "history"}),
        bare=_GRID,
        will_read=True,
    )


def outline_with(fields: Iterable[str]) -> Focus:
    """Enough to build the file's dataset, less all fields but these."""
    return Focus(_COORDINATES | _LEVELS | frozenset(map(str.lower, fields)))
