"""Recognises whose names each dataset of constraints uses, and makes the readers for it."""

from collections.abc import Sequence

import xarray as xr

from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError, warn
from xr_geos.varanal import arm_forcing
from xr_geos.varanal.cf_names import with_axis_names
from xr_geos.varanal.constraint_names import (
    ARM_INPUT,
    GEOS,
    OBSERVED,
    PASSED_ON,
    STANDARD_NAMES,
    VARANAL3D,
    WATER_FLUX,
    any_of,
)
from xr_geos.varanal.constraint_readers import ConstraintReader
from xr_geos.varanal.fields import (
    describe,
    find,
    label,
    require_axes,
    require_dates,
    without_arm_air_temperature,
)
from xr_geos.varanal.geos_constraints import GeosConstraintReader
from xr_geos.varanal.grid import StaggeredGrid
from xr_geos.varanal.positions import is_at_stations, is_projected, with_positions
from xr_geos.varanal.stations import StationAnalysis


def make_readers(
    datasets: Sequence[xr.Dataset],
    grid: StaggeredGrid,
    stations: StationAnalysis,
    precipitation: str | None = None,
) -> list[ConstraintReader]:
    """Return the readers that find something, in order, and warn of a dataset that has nothing.

    `precipitation` is the GEOS variable to take as rain, if the user chose one.
    """
    if precipitation and not any(find(ds, precipitation) for ds in datasets):
        raise BadRequestError(
            f"None of the constraints has {precipitation}, which is to be the precipitation.",
            advice=["In MERRA-2, M2T1NXFLX has PRECTOT and PRECTOTCORR."],
        )
    readers = []
    for number, ds in enumerate(datasets, 1):
        found = _readers_for(ds, number, grid, stations, precipitation)
        if not found:
            found = _readers_for(_renamed_by_standard_names(ds), number, grid, stations, None)
        if not found:
            present = [str(name) for name in ds] or ["its variables"]
            expected = [name for name in OBSERVED if name not in PASSED_ON]
            warn(
                f"Nothing in {label(ds, 'the constraints')} is used: none of {listing(present)} "
                "is a constraint.",
                advice=[f"Observations are named {listing(expected)}."],
            )
        readers += found
    return readers


def with_observation_axes(ds: xr.Dataset, who: str) -> xr.Dataset:
    """Name a dataset's times, levels and positions `time`, `lev`, `lat` and `lon`."""
    ds = with_axis_names(ds, ("time", "lev"), who)
    return with_positions(ds, who)


def _readers_for(
    ds: xr.Dataset,
    number: int,
    grid: StaggeredGrid,
    stations: StationAnalysis,
    precipitation: str | None,
) -> list[ConstraintReader]:
    """Return a reader for each table of names that `ds` uses, in order of preference."""
    who = label(ds, "the constraints")
    name = label(ds, f"constraints {number}")
    is_one_column = arm_forcing.is_one_column(ds)
    if not is_one_column:
        ds = with_observation_axes(ds, who)
    is_on_axes = not (is_at_stations(ds) or is_projected(ds))
    if is_at_stations(ds):
        # In a long list of readings, the same time comes once for each station.
        require_dates(ds, who)
    else:
        require_axes(ds, ("time",), who)
    readers = [ConstraintReader(ds, OBSERVED, grid, who, name, stations=stations)]

    if "sfc_pres" in ds or "lprecip" in ds:
        readers.append(ConstraintReader(ds, ARM_INPUT, grid, who, name, stations=stations))
    elif is_one_column:
        forcing = arm_forcing.as_constraints(arm_forcing.column_as_varanal3d(ds, who))
        _warn_if_elsewhere(forcing, grid, who)
        readers.append(ConstraintReader(forcing, VARANAL3D, grid, who, name, is_domain_mean=True))
    elif arm_forcing.is_varanal3d(ds):
        forcing = arm_forcing.as_constraints(ds)
        readers.append(ConstraintReader(forcing, VARANAL3D, grid, who, name, stations=stations))

    if is_on_axes:
        table = dict(GEOS)
        if precipitation:
            table["precipitation"] = any_of(WATER_FLUX, precipitation)
        readers.append(
            GeosConstraintReader(without_arm_air_temperature(ds), table, grid, who, name)
        )
    return [reader for reader in readers if any(map(reader.has, reader.table))]


def _renamed_by_standard_names(ds: xr.Dataset) -> xr.Dataset:
    """Give our names to the variables whose CF standard names say what they are."""
    old_names: dict[str, str] = {}
    for name, variable in ds.data_vars.items():
        ours = STANDARD_NAMES.get(str(variable.attrs.get("standard_name")))
        if ours in old_names:
            raise BadRequestError(
                f"In {label(ds, 'the constraints')}, both {old_names[ours]} and {name} are {ours}.",
                advice=[f"Name one of them {ours}."],
            )
        if ours is not None:
            old_names[ours] = str(name)
    return ds.rename({old: ours for ours, old in old_names.items()})


def _warn_if_elsewhere(column: xr.Dataset, grid: StaggeredGrid, who: str) -> None:
    """Warn if one-column forcing says that it is from a place outside the grid."""
    if "lat" not in column.coords or "lon" not in column.coords:
        return
    place = {"lat": float(column["lat"]), "lon": float(column["lon"])}
    if not grid.contains(**place):
        warn(
            f"The column of {who} is at {describe(place)}, outside the cells of the "
            "background. It is applied to them all the same."
        )
