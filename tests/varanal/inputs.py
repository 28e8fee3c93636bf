"""Synthetic inputs whose right answers can be worked out by hand."""

from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.varanal.reference import CP, LV, G

GAS_CONSTANT = 287.05
START = np.datetime64("2000-03-01T15:00", "ns")
LEVELS = [1000, 925, 850, 700, 500, 400, 300, 200, 100, 50]

needs_rrtmg = pytest.mark.skipif(
    find_spec("climt") is None, reason="climt carries RRTMG only for Python 3.11 and 3.12 on Linux"
)


def with_units(field, units):
    return field.assign_attrs(units=units)


def hours_of(time):
    return (time - START) / np.timedelta64(1, "h")


def temperature_at(lev):
    return 290 + 35 * np.log(lev / 1000)


def height_at(lev):
    log = np.log(lev / 1000)
    return 100 - GAS_CONSTANT / G * (290 * log + 35 * log**2 / 2)


def wind_at(time, lev, lat, lon):
    return 0.1 * hours_of(time) - 8 * np.log(lev / 1000) + 0.5 * lat + 0.3 * (lon % 360 - 260)


def humidity_at(lev, lat):
    return 0.01 * (lev / 1000) ** 3 * np.exp(-0.05 * (lat - 35))


def axes(lons, times):
    ds = xr.Dataset(coords={"time": times, "lat": np.arange(33, 39.1, 0.5), "lon": lons})
    return ds.assign_coords(lev=("lev", np.array(LEVELS, float), {"units": "hPa"}))


def geos_state(lons=None):
    """GEOS's names, with fields that the interpolation must reproduce exactly."""
    lons = np.arange(-102.5, -94, 0.625) if lons is None else lons
    ds = axes(lons, pd.date_range(START, periods=5, freq="3h"))
    wind = wind_at(ds.time, ds.lev, ds.lat, ds.lon)
    zero = 0 * wind
    return ds.assign(
        U=with_units(wind, "m s-1"),
        V=with_units(-0.5 * wind, "m s-1"),
        T=with_units(zero + temperature_at(ds.lev), "K"),
        H=with_units(zero + height_at(ds.lev), "m"),
        QV=with_units(zero + humidity_at(ds.lev, ds.lat), "kg kg-1"),
        PS=with_units(zero.isel(lev=0, drop=True) + 100400, "Pa"),
    )


def geos_fluxes():
    """Hourly means under GEOS's names, each its own constant."""
    hour = np.timedelta64(60, "m")
    ds = axes(np.arange(-102.5, -94, 0.625), START + hour / 2 + hour * np.arange(12))
    ds.coords["time_bnds"] = ("time", "bnds"), ds.time.values[:, None] + [-hour / 2, hour / 2]
    one = xr.ones_like(ds.time, float) * xr.ones_like(ds.lat) * xr.ones_like(ds.lon)
    fields = {
        "kg m-2 s-1": {"PRECTOT": 2e-5, "EVAP": 3e-5},
        "W m-2": {"HFLUX": 40, "SWTNT": 300, "LWTUP": 250, "SWGNT": 200, "LWGNT": -70},
        "kg m-2": {"TQL": 0.1},
        "Pa": {"CLDPRS": np.nan},
    }
    for units, values in fields.items():
        ds = ds.assign({name: with_units(one * value, units) for name, value in values.items()})
    for name, rate in (("DTDTLWRCLR", -2e-5), ("DTDTSWRCLR", 0.5e-5)):
        ds[name] = with_units(rate * one * xr.ones_like(ds.lev), "K s-1")
    return ds


def write_appendix_a(folder):
    """ARM's three input files, with the names, units and types of the report's Appendix A."""
    coords = {
        "time": ("time", 180.0 * np.arange(4), {"units": "minutes since 2000-03-01 15:00"}),
        "lat": ("lat", [35.25, 35.75], {"units": "degrees_north"}),
        "lon": ("lon", [-98.75, -98.25, -97.75], {"units": "degrees_east"}),
    }
    surface = xr.Dataset(coords=coords)
    one = xr.ones_like(surface.time) * xr.ones_like(surface.lat) * xr.ones_like(surface.lon)
    lev = ("lev", np.array(LEVELS[:-1], float), {"units": "millibar"})
    air = surface.assign_coords(lev=lev)
    time = xr.DataArray(START + air.time.values.astype("timedelta64[m]"), dims="time")
    wind = wind_at(time, air.lev, air.lat, air.lon)
    temperature, height = 0 * wind + temperature_at(air.lev), 0 * wind + height_at(air.lev)
    profiles = {
        "u": (wind, "m/s"),
        "v": (-0.5 * wind, "m/s"),
        "q": (0 * wind + humidity_at(air.lev, air.lat), "kg/kg"),
        "s": (temperature + G * height / CP, "K"),
        "T": (temperature, "K"),
        "w": (0 * wind, "Pa/s"),
        "z": (height, "gpm"),
    }
    for name, (field, units) in profiles.items():
        air[name] = with_units(field.where(air.lev < 980, 0), units)  # junk below the ground
    ground = {"kb": (2, "-"), "usfc": (2, "m/s"), "vsfc": (-1, "m/s"), "tsfc": (288.15, "K")}
    ground |= {"psfc": (98000, "Pa"), "qsfc": (0.008, "kg/kg"), "zsfc": (270, "gpm")}
    air = air.assign({name: with_units(one * x, units) for name, (x, units) in ground.items()})

    watts = {"precip": 1e-4 * LV, "lprecip": 245, "evapor": 75, "shf": 40}
    watts |= {"radiationt": 50, "radiationb": 130, "radiation": -80}
    fluxes = surface.assign({name: with_units(one * x / CP, "K/s") for name, x in watts.items()})
    fluxes["qc"] = with_units(one * 0.2 * LV / CP, "K")
    fluxes["sfc_pres"] = with_units(one * 97900, "Pa")
    fluxes["lon"] = with_units(fluxes.lon, "degrees east")

    top = (one * 999.9).where(surface.lon < -98, 250).astype("f4")
    cloud = surface.assign(cldtoppres=top.assign_attrs(units="hPa", missing_value=999.9))
    files = {"output_3d.nc": air, "output_2d.nc": fluxes, "cloudtop_pressure.nc": cloud}
    for name, ds in files.items():
        encoding = {key: {"_FillValue": None} for key in ds.variables}
        ds.to_netcdf(folder / name, format="NETCDF3_CLASSIC", encoding=encoding)
    return [folder / name for name in files]


def as_era5(geos):
    """`geos_state` as the Climate Data Store lays ERA5 out: its pressure levels, and its
    surface."""
    ds = geos.isel(lat=slice(None, None, -1)).assign_coords(lon=geos.lon % 360).sortby("lon")
    ds = ds.rename(time="valid_time", lev="pressure_level", lat="latitude", lon="longitude")
    ds = ds.assign_coords(number=0, expver=("valid_time", ["0001"] * ds.sizes["valid_time"]))
    ds.valid_time.attrs = {"standard_name": "time"}
    ds.pressure_level.attrs = {"standard_name": "air_pressure", "units": "hPa", "positive": "down"}
    ds.latitude.attrs = {"standard_name": "latitude", "units": "degrees_north"}
    ds.longitude.attrs = {"standard_name": "longitude", "units": "degrees_east"}

    def dataset(**fields):
        return xr.Dataset(
            {
                name: (field.dims, field.values, {"standard_name": meaning, "units": units})
                for name, (field, meaning, units) in fields.items()
            },
            next(iter(fields.values()))[0].coords,
        )

    levels = dataset(
        z=(9.80665 * ds.H, "geopotential", "m**2 s**-2"),
        t=(ds["T"], "air_temperature", "K"),
        q=(ds.QV, "specific_humidity", "kg kg**-1"),
        u=(ds.U, "eastward_wind", "m s**-1"),
        v=(ds.V, "northward_wind", "m s**-1"),
    )
    surface = dataset(
        sp=(ds.PS, "surface_air_pressure", "Pa"),
        z=(0 * ds.PS + 9.80665 * 70, "geopotential", "m**2 s**-2"),
        skt=(0 * ds.PS + 293.15, "unknown", "K"),
    )
    return levels, surface


EARTH = 6371229.0


class Lambert:
    """A tangent Lambert projection of the sphere, from the textbook formulas and not pyproj's."""

    def __init__(self, parallel=25.0, meridian=-120.0, origin=30.0):
        self.cone = np.sin(np.radians(parallel))
        self.meridian = meridian
        self.scale = EARTH * np.cos(np.radians(parallel)) / self.cone / self._radius(parallel)
        self.origin = self.scale * self._radius(origin)
        self.attrs = {
            "grid_mapping_name": "lambert_conformal_conic",
            "standard_parallel": parallel,
            "longitude_of_central_meridian": meridian % 360,
            "latitude_of_projection_origin": origin,
            "earth_radius": EARTH,
            "false_easting": 500.0,
        }

    def _radius(self, lat):
        return np.tan(np.radians(45 - lat / 2)) ** self.cone

    def turn(self, lon):
        """The angle by which north is turned anticlockwise from the grid's y axis."""
        return self.cone * np.radians((lon - self.meridian + 180) % 360 - 180)

    def grid(self, lon, lat, spacing_km, count):
        """A square of points around a place, in km, and their latitudes and longitudes."""
        radius = self.scale * self._radius(lat)
        offsets = 1000 * spacing_km * (np.arange(count) - count / 2)
        x = xr.DataArray(radius * np.sin(self.turn(lon)) + offsets, dims="x")
        y = xr.DataArray(self.origin - radius * np.cos(self.turn(lon)) + offsets, dims="y")
        radii = np.hypot(self.origin - y, x)
        lats = 90 - 2 * np.degrees(np.arctan((radii / self.scale) ** (1 / self.cone)))
        lons = self.meridian + np.degrees(np.arctan2(x, self.origin - y)).T / self.cone
        coords = {"x": with_units(x / 1000 + 500, "km"), "y": with_units(y / 1000, "km")}
        ds = xr.Dataset({"lambert": ((), 0, self.attrs)}, coords)
        return ds, lats, (lons + 180) % 360 - 180


def lambert_state(lambert, lon=-99.0, winds=("x_wind", "y_wind")):
    """`geos_state` on a projected grid around `lon`, under CF's standard names."""
    ds, lat, lons = lambert.grid(lon, 35.5, spacing_km=30, count=16)
    ds = ds.assign_coords(
        time=pd.date_range(START, periods=5, freq="3h"),
        level=("level", np.array(LEVELS, float), {"units": "millibar"}),
    )
    u = wind_at(ds.time, ds.level, lat, lons)
    v = -0.5 * u
    if winds[0] == "x_wind":
        cos, sin = np.cos(lambert.turn(lons)), np.sin(lambert.turn(lons))
        u, v = cos * u - sin * v, sin * u + cos * v
    fields = {
        "uwnd": (u, winds[0], "m/s"),
        "vwnd": (v, winds[1], "m/s"),
        "air": (0 * u + temperature_at(ds.level), "air_temperature", "K"),
        "hgt": (0 * u + height_at(ds.level), "geopotential_height", "m"),
        "shum": (0 * u + humidity_at(ds.level, lat), "specific_humidity", "kg/kg"),
        "pres": (0 * u.isel(level=0, drop=True) + 100400, "surface_air_pressure", "Pa"),
    }
    for name, (field, meaning, units) in fields.items():
        field = field.transpose("time", ..., "y", "x")
        attrs = {"standard_name": meaning, "units": units, "grid_mapping": "lambert"}
        ds[name] = field.dims, field.values, attrs
    return ds, lat, lons
