"""GMAO's HDF-EOS layout: files rebuilt from real MERRA-1 header dumps, and the writer's quirks."""

import re

import numpy as np
import pytest
import xarray as xr

from xr_geos.errors import GeosWarning
from xr_geos.samples.hdf4 import core_metadata, write_arrays

HOUR = np.timedelta64(60, "m")
TYPES = {"Float32": "f4", "Float64": "f8", "Int32": "i4"}
MERRA_LEVELS = [
    *(*range(1000, 700, -25), *range(700, 50, -50)),
    *(70, 50, 40, 30, 20, 10, 7, 5, 4, 3, 2, 1, 0.7, 0.5, 0.4, 0.3, 0.1),
]


def dumped_attributes(das, owner):
    block = re.search(rf"^    {owner} {{\n(.*?)^    }}", das, re.M | re.S)[1]
    attrs = {}
    for kind, key, text in re.findall(r"(\w+) (\w+) (.*);", block):
        value = text.strip('"') if kind == "String" else np.array(text.split(","), TYPES[kind])
        if key not in ("fullpath", "coordinates") and len(value):  # The server adds those.
            attrs[key] = value if len(value) > 1 or kind == "String" else value[0]
    return attrs


def rebuild(shared, granule, path):
    """Write the dump's header and one field. Returns its numbers, by variable and position."""
    das, data, dds = (
        next((shared / "facts" / "headers").glob(f"*{granule}*.hdf.{part}.*")).read_text()
        for part in ("das", "data", "dds")
    )
    sizes = {dim: int(size) for dim, size in re.findall(r"\[(\w+) = (\d+)\]", dds)}
    dumped = {
        name: np.array(re.findall(r"[-+.\de]+", numbers), "f8")
        for name, numbers in re.findall(r"Float\d\d (\w+)\[.*\] = (.*);", data)
    }
    field = next(iter(dumped))
    dims = re.findall(r"\[(\w+) =", re.search(rf" {field}\[.*", dds)[0])
    # The dumps hold every nth value, from which those between follow.
    minutes = np.arange(sizes["TIME"]) * 1440.0 / sizes["TIME"]
    axes = {
        "TIME": minutes,
        "YDim": np.linspace(-90, 90, sizes["YDim"]),
        "XDim": -180 + 360 / sizes["XDim"] * np.arange(sizes["XDim"]),
    }
    if "Height" in dims:
        axes["Height"] = np.array(MERRA_LEVELS if sizes["Height"] == 42 else range(1, 73), "f8")
    at = {}
    for dim, values in axes.items():
        at[dim] = [np.abs(values - number).argmin() for number in dumped[dim]]
        np.testing.assert_allclose(values[at[dim]], dumped[dim], atol=1e-9)
        values[at[dim]] = dumped[dim]
    elapsed = dumped["Time"][0] + 60 * minutes
    np.testing.assert_array_equal(elapsed[at["TIME"]], dumped["Time"])

    # The field keeps its first level alone in the file, to keep that small.
    flat = tuple(f"{dim}:EOSGRID" for dim in dims if dim != "Height")
    blank = np.zeros([len(axes[dim]) for dim in dims if dim != "Height"], "f4")
    blank[0, 0, 0], blank[0, 0, 1] = dumped[field][0], 1e15
    arrays = {field: (flat, blank, dumped_attributes(das, field))}
    for dim, values in axes.items():
        twin = "Time" if dim == "TIME" else dim
        arrays[twin] = (f"{dim}:EOSGRID",), elapsed if dim == "TIME" else values, {}
        arrays[f"{dim}:EOSGRID"] = (f"{dim}:EOSGRID",), values, dumped_attributes(das, dim)
    granule_id, short_name = (
        re.search(rf'{key} {{.*?VALUE "(.*?)"', das, re.S)[1]
        for key in ("LOCALGRANULEID", "SHORTNAME")
    )
    attrs = dumped_attributes(das, "HDF_GLOBAL")
    write_arrays(path, arrays, attrs | {"CoreMetadata.0": core_metadata(granule_id, short_name)})
    return field, dumped, at


@pytest.mark.parametrize(
    ("granule", "short_name", "first", "first_bounds", "kind"),
    [
        ("inst6_3d_ana_Np", "MAI6NPANA", "1980-04-01T00:00", None, "pressure"),
        ("tavg3_3d_chm_Nv", "MAT3NVCHM", "2012-06-30T01:30", "2012-06-30 2012-06-30T03", "layer"),
        ("tavgU_2d_chm_Fx", "MATUFXCHM", "2002-01-01T01:30", "2002-01-01 2002-01-31T03", None),
    ],
)
def test_merra1_dumps(shared, tmp_path, granule, short_name, first, first_bounds, kind):
    field, dumped, at = rebuild(shared, granule, tmp_path / "renamed")
    ds = xr.open_dataset(tmp_path / "renamed")
    assert (list(ds), ds.attrs["ShortName"], ds.geos.collection) == ([field], short_name, None)
    np.testing.assert_allclose(ds.lon[at["XDim"]], dumped["XDim"], atol=1e-12)
    np.testing.assert_array_equal(ds.lat[at["YDim"]], dumped["YDim"])
    times = np.datetime64(first) + dumped["TIME"].astype("m8[m]")
    np.testing.assert_array_equal(ds.time[at["TIME"]], times)
    np.testing.assert_array_equal(ds.TAITIME, ds.time)
    np.testing.assert_array_equal(ds[field][0, 0, :2], np.float32([dumped[field][0], np.nan]))
    if kind:
        np.testing.assert_array_equal(ds.lev[at["Height"]], dumped["Height"])
        assert ds.lev.attrs["geos_vertical"] == kind
    if first_bounds:
        bounds = np.array(first_bounds.split(), "M8[m]") + 3 * HOUR * np.arange(8)[:, None]
        np.testing.assert_array_equal(ds.time_bnds, bounds)
    assert ("time_bnds" in ds.coords) == bool(first_bounds)
    assert ("climatology" in ds.time.attrs) == ("tavgU" in granule)
    raw = xr.open_dataset(tmp_path / "renamed", decode_times=False)
    np.testing.assert_array_equal(raw.TAITIME[at["TIME"]], dumped["Time"])


DIMS = ("TIME:EOSGRID", "YDim:EOSGRID", "XDim:EOSGRID")
LON = np.array([-180, -180 + 2 / 3, -180 + 4 / 3])
# 2002-01-01 00:00 and 03:00. The real value for 01:30 is 284002205.
ELAPSED = 284002205.0 + np.array([-5400, 5400])


def eos_file(path, attrs=None, without=(), **changed):
    arrays = {
        "T2M": (DIMS, np.ones((2, 1, 3), "f4"), {}),
        "XDim": (DIMS[2:], LON, {}),
        "YDim": (DIMS[1:2], np.array([5.0]), {}),
        "Time": (DIMS[:1], ELAPSED, {}),
        DIMS[0]: (DIMS[:1], np.float32([0, 180]), {"units": "minutes since 2002-01-01 00:00:00"}),
        DIMS[1]: (DIMS[1:2], np.float32([5]), {"units": "degrees_north"}),
        DIMS[2]: (DIMS[2:], LON.astype("f4"), {"units": "degrees_east"}),
    }
    kept = {name: array for name, array in (arrays | changed).items() if name not in without}
    write_arrays(path / "file", kept, attrs or {})
    return path / "file"


@pytest.mark.parametrize("without", [(), DIMS, ("XDim", "YDim")])
def test_either_set_of_scales_gives_the_coordinates(tmp_path, without):
    ds = xr.open_dataset(eos_file(tmp_path, without=without), engine="geos")
    assert set(ds.variables) == {"T2M", "time", "TAITIME", "lat", "lon"}
    np.testing.assert_allclose(ds.lon, LON, rtol=1e-15)
    np.testing.assert_array_equal(ds.time, np.array(["2002-01-01T00", "2002-01-01T03"], "M8[s]"))


def test_a_time_of_zeros_is_left_out(tmp_path):
    ds = xr.open_dataset(eos_file(tmp_path, Time=(DIMS[:1], np.zeros(2), {})), engine="geos")
    assert set(ds.variables) == {"T2M", "time", "lat", "lon"}
    assert ds.time[0] == np.datetime64("2002-01-01")


def test_scales_that_differ_are_reported(tmp_path):
    with pytest.warns(GeosWarning, match="two copies of XDim"):
        xr.open_dataset(eos_file(tmp_path, XDim=(DIMS[2:], LON + 1, {})), engine="geos")


def test_identity_from_core_metadata_in_many_parts(tmp_path):
    name = "DAS.flk.asm.tavg2d_eng_x.AM101.2002010100.2002010121.V01"
    text = core_metadata(name.replace("AM101", "\n      AM101"), "DFLAXENG")
    pieces = list(enumerate(re.findall(r".{1,9}", text, re.S)))
    attrs = {f"CoreMetadata.{number}": piece for number, piece in reversed(pieces)}
    ds = xr.open_dataset(eos_file(tmp_path, attrs | {"StructMetadata.0": "END"}), engine="geos")
    assert (ds.geos.collection.esdt, ds.attrs["LocalGranuleID"]) == ("DFLAXENG", name)
    assert ds.time_bnds[0, 0] == np.datetime64("2001-12-31T21")
    assert not [key for key in ds.attrs if "Metadata" in key]
    assert ds.encoding["CoreMetadata"] == text


@pytest.mark.parametrize("false_fill", [np.int16(0), np.int16(22627), np.float32(0)])
def test_packed_fields_are_masked_by_missing_value_alone(tmp_path, false_fill):
    stored = np.int16([[[0, 22627, 32767]], [[-32766, 1, 32766]]])
    scale, offset = np.float32(0.002), np.float32(270)
    attrs = {"_FillValue": false_fill, "scale_factor": scale, "add_offset": offset}
    attrs |= {"missing_value": np.int16(32767), "fmissing_value": np.float32(1e15)}
    path = eos_file(tmp_path, T2M=(DIMS, stored, attrs))
    wanted = np.where(stored == 32767, np.nan, stored * scale + offset)
    np.testing.assert_array_equal(xr.open_dataset(path).T2M, wanted, strict=True)
    undecoded = xr.open_dataset(path, mask_and_scale=False)
    np.testing.assert_array_equal(undecoded.T2M, stored, strict=True)
