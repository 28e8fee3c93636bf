"""One file with the conventions applied, short of building a dataset from it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from xr_geos.common.arrays import Array, Times
from xr_geos.common.intervals import INTERVAL_RULE_ATTRS, IntervalRule
from xr_geos.common.selection import FACE_DIMS, ORIGIN_ATTR
from xr_geos.common.threads import once
from xr_geos.conventions import times
from xr_geos.conventions.averaging import (
    Averaging,
    averaging_of,
    find_averaging,
    interval_attrs,
    saved_interval_attrs,
)
from xr_geos.conventions.history import HISTORY_ATTRS, granule_positions
from xr_geos.conventions.identity import (
    ADDRESS_ATTR,
    GRANULE_NAME_ATTRS,
    SHORT_NAME_ATTRS,
    Hint,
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
    find_unpacking,
)
from xr_geos.conventions.vertical import GROWS_DOWNWARD, Levels, decode_levels
from xr_geos.formats.raw import Focus, RawFile
from xr_geos.products.calendar import interval_rule_of

_COORDINATES = frozenset({"lat", "lon", "time", "time_bnds", "taitime", "forecast_reference_time"})
_LEVELS = frozenset({"lev", "lev_edge", "nominal_pressure", *GROWS_DOWNWARD})
#: A variable's attributes that bear on its values, its axes or the intervals of its steps.
_DECIDING_ATTRS = frozenset(
    {
        *FILL_ATTRS,
        *PACKING_ATTRS,
        *INTERVAL_RULE_ATTRS,
        "units",
        "calendar",
        "bounds",
        "climatology",
        "cell_methods",
        times.TIME_SCALE_ATTR,
        "standard_name",
        "positive",
        "geos_vertical",
        ORIGIN_ATTR,
        "grads_dim",
        "maximum",
    }
)
#: The global attributes that say what a file is, and what has been done to it.
_IDENTITY_ATTRS = (
    *SHORT_NAME_ATTRS,
    *GRANULE_NAME_ATTRS,
    *HISTORY_ATTRS,
    ADDRESS_ATTR,
    "title",
    "Title",
    "coremetadata",
    "CoreMetadata",
)
#: What old OPeNDAP servers put before the name of a global attribute.
_PREFIXES = ("", "HDF_GLOBAL.", "HDF5_GLOBAL.", "H5_GLOBAL.", "NC_GLOBAL.")
_DECIDING_GLOBAL_ATTRS = frozenset(prefix + key for prefix in _PREFIXES for key in _IDENTITY_ATTRS)


class Granule:
    """One file's identity, times, grid and levels.

    Each is worked out when first asked for, so a series pays only for what it checks.
    """

    def __init__(self, raw: RawFile, hint: Hint | None = None) -> None:
        self.raw = usual_layout(raw)
        self._is_as_stored = self.raw is raw
        self.identity = identify(self.raw, hint)
        #: The file's own name for each axis.
        self.axes = find_axes(self.raw)
        self.taitime_name = times.find_taitime(self.raw)
        # In a file with no `time`, the dimension of TAITIME is the time axis.
        tai_dims = self.raw.variables[self.taitime_name].dims if self.taitime_name else ()
        if tai_dims and tai_dims[0] not in self.axes.values():
            self.axes.setdefault("time", tai_dims[0])
        if self.identity.collection is None:
            require_gridded(self.raw, self.axes)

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
        """The values of the time coordinate, if the file has one in real dates."""
        return times.read_stamps(self.raw, self.axes.get("time"))

    @once
    def taitime(self) -> Times | None:
        if self.taitime_name is None:
            return None
        return times.read_taitime(self.raw, self.taitime_name, self.stored_stamps)

    @once
    def stamps(self) -> Times | None:
        """The times in UTC: from the time coordinate, or else TAITIME, or else the file's name."""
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
        if name and not stored:
            return times.recover_stamps(self.raw, name, self.identity)
        return None

    @once
    def averaging(self) -> Averaging | None:
        if self.stamps is None:
            return None
        return find_averaging(self.raw, self.axes.get("time"), self.stamps, self.identity)

    def interval_attrs(self, stamps: Times, averaging: Averaging | None) -> dict[str, Any]:
        """Describe the intervals of the granule's own times, or of those of its series."""
        saved = saved_interval_attrs(self.raw, self.axes.get("time"))
        return interval_attrs(self.raw, saved, self.identity.cadence, stamps, averaging)

    @once
    def departs_from_cadence(self) -> bool:
        """Whether its steps are not known to stand for what the cadence in its names implies."""
        cadence = self.identity.cadence
        if cadence is None or self.stamps is None:
            return False
        if self.averaging:
            if self.averaging.cadence:
                return False
            usual = averaging_of(cadence, self.stamps)
            return usual is None or not np.array_equal(usual.bounds, self.averaging.bounds)
        usual_rule = interval_rule_of(cadence)
        if usual_rule is None:
            return False
        rule = IntervalRule.from_attrs(self.interval_attrs(self.stamps, None))
        return not (usual_rule.is_instant and rule and rule.is_instant)

    @once
    def forecast_start(self) -> np.datetime64 | None:
        if self.stamps is None:
            return None
        return times.forecast_start(self.raw, self.identity, self.stamps)

    @once
    def degrees(self) -> dict[str, Array]:
        """`lat` and `lon`, where they can be known, and the faces of their cells if stored."""
        collection = self.identity.collection
        found = {}
        for axis in ("lat", "lon"):
            stored = self._stored_values(axis)
            if stored is not None:
                units = self.raw.variables[self.axes[axis]].attrs.get("units")
                found[axis] = exact_degrees(stored, units)
            elif collection and collection.grid:
                recovered = self._recover_values(axis, getattr(collection.grid, axis))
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
        collection = self.identity.collection
        found = {}
        for axis in ("lev", "lev_edge"):
            name = self.axes.get(axis, "")
            stored = self._stored_values(axis)
            if stored is not None:
                attrs = self.raw.variables[name].attrs
                if axis == "lev_edge":
                    # The axis's name shows what it is, whatever its units say.
                    attrs = {**attrs, "units": "edge"}
                found[name] = decode_levels(self.raw, name, stored, attrs, self.identity)
            elif name and collection and collection.vertical:
                recovered = self._recover_values(axis, np.array(collection.levels))
                if recovered is not None:
                    attrs = {"geos_vertical": collection.vertical, "units": "hPa"}
                    found[name] = decode_levels(self.raw, name, recovered, attrs, self.identity)
        return found

    @once
    def renames(self) -> dict[str, str]:
        """The decoded name of each axis, by the file's own."""
        names = {name: axis for axis, name in self.axes.items()}
        if "lev_edge" not in self.axes:
            # GEOS calls edges `lev` too. They get their own name, so as not to align with layers.
            names |= {name: levels.dim for name, levels in self.levels.items()}
            if self.identity.vertical == "edge" and "lev" in self.axes and not self.levels:
                names[self.axes["lev"]] = "lev_edge"
        return names

    @property
    def can_have_twins(self) -> bool:
        """Whether its variables are as they are stored, so that another header can match them."""
        return self._is_as_stored and self.stamps is not None and self.stamps.ndim == 1

    @once
    def deciding_variables(self) -> list[str]:
        """The variables on which its axes and its intervals rest."""
        raw = self.raw
        if not self._stores_its_axes:
            # An axis is recovered from the names, shapes or values of other variables.
            return list(raw.variables)
        return [
            name
            for name, variable in raw.variables.items()
            if coordinate_variable(raw, name)
            or name in self.deciding_fields
            or "cell_methods" in variable.attrs
        ]

    @once
    def deciding_fields(self) -> list[str]:
        """The variables, other than coordinates, whose values may decide its axes or intervals."""
        time = self.raw.variables.get(self.axes.get("time", ""))
        time_attrs = time.attrs if time else {}
        names = {"time_bnds", str(time_attrs.get("bounds")), str(time_attrs.get("climatology"))}
        if self.taitime_name and self.stored_stamps is None:
            names.add(self.taitime_name)
        return [
            name for name in self.raw.variables if name in names or name.lower() in GROWS_DOWNWARD
        ]

    @once
    def _stores_its_axes(self) -> bool:
        if self.stored_stamps is None:
            return False
        return all(self._stored_values(axis) is not None for axis in self.axes)

    @property
    def once_per_file(self) -> list[str]:
        """The fields that differ from file to file but have no time axis, such as a day's flag."""
        collection = self.identity.collection
        if collection is None or not collection.has_dated_files or "time" not in self.raw.sizes:
            return []
        names = []
        for name, variable in self.raw.variables.items():
            if "time" in variable.dims:
                continue
            listed = collection.variables.get(name)
            if listed is not None and "time" not in listed.dims:
                names.append(name)
        return names

    def twin(self, raw: RawFile, hint: Hint | None) -> "Granule":
        """Make the granule of a file that is known to store the same coordinates, but for time."""
        other = Granule(raw, hint)
        if self._stores_its_axes:
            vars(other)["degrees"] = self.degrees  # This is where `once` keeps its result.
        return other

    def field(self, name: str, *, unpack: bool = True) -> Field:
        """Return a variable on its decoded dimensions. Without `unpack`, values stay as stored."""
        variable = self.raw.variables[name]
        renamed = [self.renames.get(dim, dim) for dim in variable.dims]
        dims = _numbered_if_repeated(renamed)
        dropped_axis = None
        if self.is_timeless and "time" in dims:
            dropped_axis = dims.index("time")
            del dims[dropped_axis]
        unpacking = find_unpacking(self.raw.name, name, variable) if unpack else None
        return Field(variable, tuple(dims), unpacking, dropped_axis)

    def _recover_values(self, axis: str, whole: Array) -> Array | None:
        """Return the part of the collection's `whole` axis that the file holds, if known."""
        if self.axes.get(axis) not in self.raw.sizes:
            return None
        positions = granule_positions(self.raw, self.axes[axis], len(whole))
        return None if positions is None else whole[positions]

    def _stored_values(self, axis: str) -> Array | None:
        """Read an axis's values. Return None if they are absent or were never written."""
        name = self.axes.get(axis, "")
        variable = coordinate_variable(self.raw, name)
        if variable is None:
            return None
        values = decoded_values(self.raw.name, name, variable)
        return None if values.size and np.isnan(values).all() else values


def _numbered_if_repeated(dims: list[str]) -> list[str]:
    """Rename a second `n` to `n_2`, and so on.

    xarray cannot hold a dimension twice in one variable, as the cubed sphere's `anchor` does.
    """
    distinct = []
    for axis, dim in enumerate(dims):
        earlier = dims[:axis].count(dim)
        distinct.append(f"{dim}_{earlier + 1}" if earlier else dim)
    return distinct


def values_focus(fields: Iterable[str]) -> Focus:
    """Say what to read of a header, to get these fields' values and to make every check."""
    return Focus(
        dataset_focus(fields).variables,
        variable_attrs=_DECIDING_ATTRS,
        global_attrs=_DECIDING_GLOBAL_ATTRS,
        will_read=True,
    )


def dataset_focus(fields: Iterable[str]) -> Focus:
    """Say what to read of a header, to build the file's dataset with only these fields."""
    return Focus(_COORDINATES | _LEVELS | frozenset(map(str.lower, fields)))
