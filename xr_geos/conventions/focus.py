"""How little of a header each job needs. Reading headers is most of the cost of a long series."""

from collections.abc import Iterable

from xr_geos.conventions.history import HISTORY_ATTRS
from xr_geos.conventions.identity import GRANULE_NAME_ATTRS, SHORT_NAME_ATTRS
from xr_geos.conventions.missing import FILL_ATTRS, PACKING_ATTRS
from xr_geos.conventions.vertical import GROWS_DOWNWARD
from xr_geos.formats.raw import Focus

_GRID = frozenset({"lat", "lon"})
_COORDINATES = _GRID | {"time", "time_bnds", "taitime", "forecast_reference_time"}
_LEVELS = frozenset({"lev", "lev_edge", "nominal_pressure", *GROWS_DOWNWARD})
_DECODING_ATTRS = frozenset(
    {*FILL_ATTRS, *PACKING_ATTRS, "units", "calendar", "positive", "geos_vertical", "grads_dim"}
)

#: Enough to know a file's times and their intervals.
TIMES = Focus(
    _COORDINATES,
    variable_attrs=_DECODING_ATTRS | {"bounds", "climatology", "geos_time_scale"},
    global_attrs=frozenset({*SHORT_NAME_ATTRS, *GRANULE_NAME_ATTRS, *HISTORY_ATTRS}),
    bare=_GRID,
)


def values_of(fields: Iterable[str]) -> Focus:
    """Enough to read these fields, and to check the file's collection and coordinates."""
    return Focus(
        _GRID | {"time", "lev", "lev_edge", *map(str.lower, fields)},
        variable_attrs=_DECODING_ATTRS,
        global_attrs=frozenset({*SHORT_NAME_ATTRS, GRANULE_NAME_ATTRS[0], "history"}),
        bare=_GRID,
        will_read=True,
    )


def outline_with(fields: Iterable[str]) -> Focus:
    """Enough to build the file's dataset, less all fields but these."""
    return Focus(_COORDINATES | _LEVELS | frozenset(map(str.lower, fields)))
