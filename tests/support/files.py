"""Small synthetic files, written with netCDF4 alone, so that they owe nothing to our code."""

import netCDF4
import numpy as np
import xarray as xr

FILL = np.float32(1e15)
LAT, LON = [-0.5, -1.8e-13, 0.5], [-0.625, -5.9e-13, 0.625, 1.25]


def write(
    path,
    *,
    times=(0, 60, 120),
    time_units="minutes since 2020-01-01 00:30:00",
    lat=LAT,
    lon=LON,
    lev=None,
    lev_attrs=None,
    fields=None,
    extra=None,
    format="NETCDF4",
    **attrs,
):
    """Write a small file. An axis that is given as None is left out.

    `fields` maps a name to (values, attrs), along every axis; values of None count up from zero.
    `extra` maps a name to (dims, values, attrs). Other keywords become global attributes.
    """
    axes = {
        "time": (times, {"units": time_units}),
        "lev": (lev, lev_attrs or {"units": "layer", "positive": "down"}),
        "lat": (lat, {"units": "degrees_north"}),
        "lon": (lon, {"units": "degrees_east"}),
    }
    axes = {name: (values, attrs) for name, (values, attrs) in axes.items() if values is not None}
    shape = tuple(len(values) for values, _ in axes.values())
    counting = np.arange(np.prod(shape), dtype="f4").reshape(shape)
    variables = {}
    for name, (values, axis_attrs) in axes.items():
        variables[name] = (name,), np.asarray(values), axis_attrs
    for name, (values, field_attrs) in (fields or {"T2M": (None, {"units": "K"})}).items():
        filled = counting if values is None else np.resize(values, shape)
        variables[name] = tuple(axes), filled, field_attrs
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts(attrs)
        for name, length in zip(axes, shape, strict=True):
            file.createDimension(name, None if name == "time" else length)
        for name, (dims, values, variable_attrs) in (variables | (extra or {})).items():
            _add(file, name, dims, np.asarray(values), dict(variable_attrs))
    return path


def _add(file, name, dims, values, attrs):
    """Write one variable exactly as given, and any of its dimensions that the file lacks."""
    for dim, length in zip(dims, values.shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, length)
    dtype = "i4" if values.dtype == np.int64 else values.dtype
    fill = attrs.pop("_FillValue", None)
    variable = file.createVariable(name, dtype, dims, zlib=len(dims) > 2, fill_value=fill)
    variable.set_auto_maskandscale(False)
    variable.setncatts(attrs)
    if values.size:
        variable[...] = values


def rewrite(source, target, change):
    """Save `change(dataset)` with plain xarray, as a user would."""
    with xr.open_dataset(source, engine="netcdf4") as dataset:
        changed = change(dataset.load())
    changed.to_netcdf(target)
    return target


def geos(source, **keywords):
    """Open with our engine."""
    return xr.open_dataset(source, engine="geos", **keywords)


def plain_values(paths, name):
    """A plain concatenation, through xarray's own engine."""
    return np.concatenate([xr.load_dataset(path, engine="netcdf4")[name].values for path in paths])


def minutes(values):
    """Spell times to the minute, to compare with a list of strings."""
    return np.datetime_as_string(np.asarray(values), "m").tolist()
