"""Missing values, packing, units and names."""

import numpy as np
import pytest
import xarray as xr

from tests.support.files import FILL, geos, write

NAN = np.nan


def decoded(tmp_path, values, attrs, **options):
    path = write(tmp_path / "a.nc", fields={"X": (values, attrs)}, **options)
    return geos(path)["X"]


@pytest.mark.filterwarnings("ignore:.*cannot be safely cast")
@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("dtype", "stored", "attrs"),
    [
        ("f4", 1e15, {"_FillValue": FILL}),
        ("f4", 1e15, {}),
        ("f4", 1e15, {"_FillValue": np.float32(NAN), "fmissing_value": FILL}),
        ("f4", -999.9, {"missing_value": -999.9}),
        ("f4", -999, {"fmissing_value": np.int32(-999)}),
        ("f4", -9999, {"missing_value": "-9999."}),
        ("f4", -8888, {"_FillValue": np.float32(-9999), "missing_value": np.float32(-8888)}),
        ("f4", 9.969209968386869e36, {}),
        ("f8", 1e15, {"missing_value": FILL}),
        ("f8", float(FILL), {"missing_value": 1e15}),
        ("f8", -999.9, {"missing_value": np.float32(-999.9)}),
    ],
    ids=str,
)
def test_every_way_of_marking_a_missing_value(tmp_path, format, dtype, stored, attrs):
    field = decoded(tmp_path, np.array([1.5, stored, 2e15, 0], dtype), attrs, format=format)
    np.testing.assert_array_equal(field[0, 0], np.array([1.5, NAN, 2e15, 0], dtype), strict=True)
    assert field.variable[0, 0, xr.Variable("p", [1, 1])].isnull().all()


def test_ranges_never_mask_and_only_placeholders_are_dropped(tmp_path):
    attrs = {"valid_range": np.array([-FILL, FILL]), "vmax": FILL, "vmin": np.float32(1)}
    identity = {"scale_factor": np.float32(1), "add_offset": np.float32(0)}
    field = decoded(tmp_path, np.array([3e15, -3e15, 0, 1], "f4"), attrs | identity)
    assert field.notnull().all()
    assert field.attrs == {"vmin": 1}
    assert not identity.keys() & field.encoding.keys()


@pytest.mark.filterwarnings("ignore:.*cannot be safely cast")
@pytest.mark.parametrize("missing", [np.int16(32767), FILL])
def test_packed_integers_are_masked_then_unpacked(tmp_path, missing):
    attrs = {
        "scale_factor": np.float32(0.5),
        "add_offset": np.float32(250),
        "missing_value": missing,
    }
    field = decoded(tmp_path, np.array([0, -10, 32767, 32766], "i2"), attrs)
    np.testing.assert_array_equal(field[0, 0], np.array([250, 245, NAN, 16633], "f4"), strict=True)
    field.to_zarr(tmp_path / "a.zarr", zarr_format=2)
    assert xr.load_dataarray(tmp_path / "a.zarr", engine="zarr").dtype == "f4"


def test_integers(tmp_path):
    assert decoded(tmp_path, np.array([1, 2], "i2"), {}).dtype == "i2"
    masked = decoded(tmp_path, np.array([2**30 + 1, -1], "i4"), {"_FillValue": np.int32(-1)})
    np.testing.assert_array_equal(masked[0, 0, :2], [2**30 + 1, NAN])
    assert decoded(tmp_path, np.array([-1], "i1"), {"_Unsigned": "true"}).max() == 255


def test_a_scale_that_is_no_number_is_refused(tmp_path):
    with pytest.raises(ValueError, match="scale_factor of X"):
        decoded(tmp_path, np.array([1], "i2"), {"scale_factor": "half"})


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ("m+2 s-2", "m2 s-2"),
        ("kg/kg/s", "kg kg-1 s-1"),
        ("W/m^2", "W m-2"),
        ("kg/(m2 s)", "kg m-2 s-1"),
        ("m-3 m-3", "m3 m-3"),
        ("m-3 m-3 m-3 m-3", "m3 m-3 m3 m-3"),
        ("Dobsons", "matm cm atm-1"),
        ("1e-9", "nmol mol-1"),
        ("1 1", "1"),
        ("mb", "hPa"),
        ("UNITS", None),
        ("K", "K"),
        ("0=sea, 1=land", "0=sea, 1=land"),
    ],
)
def test_units_are_respelled_and_the_original_kept(tmp_path, stored, expected):
    field = decoded(tmp_path, np.array([3], "f4"), {"units": stored})
    assert field.attrs.get("units") == expected
    assert field.attrs.get("original_units") == (None if stored == expected else stored)
    assert field.max() == 3


def test_the_cosp_footnote_corrects_units_only_in_cosp_files(tmp_path):
    fields = {name: (None, {"units": "1"}) for name in ("MDSCLDTOPPS", "MDSH2OPATH", "ISCCPALB")}
    dataset = geos(write(tmp_path / "a.nc", fields=fields, ShortName="M2T1NXCSP"))
    assert [field.attrs["units"] for field in dataset.values()] == ["Pa", "kg m-2", "1"]
    assert dataset["MDSCLDTOPPS"].attrs["original_units"] == "1"
    other = write(tmp_path / "b.nc", fields={"T2M": (None, {"units": "1"})}, ShortName="M2T1NXSLV")
    assert geos(other)["T2M"].attrs["units"] == "1"


@pytest.mark.parametrize(
    ("text", "units", "expected"),
    [
        ("2-meter_air_temperature", "K", "air_temperature"),
        ("surface_pressure", "Pa", "surface_air_pressure"),
        ("pbltop_pressure_made_up", "Pa", None),
    ],
)
def test_a_standard_name_is_true_or_absent(tmp_path, text, units, expected):
    attrs = decoded(
        tmp_path, None, {"long_name": text, "standard_name": text, "units": units}
    ).attrs
    assert attrs.get("standard_name") == expected
    assert attrs["original_standard_name"] == attrs["long_name"] == text
