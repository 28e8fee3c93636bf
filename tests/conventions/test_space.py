"""Identity, latitudes and longitudes, and levels."""

import netCDF4
import numpy as np
import pytest

import xr_geos
from tests.support.files import geos, minutes, rewrite, write

GRADS = {"units": "millibar", "long_name": "altitude", "grads_dim": "z"}
T = {"T": (None, {})}


def esdt_of(dataset):
    return getattr(dataset.geos.collection, "esdt", None)


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("MERRA2_400.inst1_2d_asm_Nx.20200101.nc4", {"ShortName": "M2T1NXSLV"}, "M2T1NXSLV"),
        ("a.nc", {"GranuleID": "MERRA2_400.tavg1_2d_slv_Nx.20200101.nc4"}, "M2T1NXSLV"),
        ("x_MERRA2_400.tavg1_2d_slv_Nx.20200101.nc4.nc4", {}, "M2T1NXSLV"),
        ("GEOS.fp.asm.tavg1_2d_slv_Nx.20200101_0030.V01.nc4", {}, "DFPT1NXSLV"),
        ("a.nc", {"title": "GEOS5 FP 2d time-averaged single level diagnostics"}, "DFPT1NXSLV"),
        ("a.nc", {"ShortName": "M2T1NXRAD"}, None),
        ("a.nc", {"ShortName": "DFPITT1NXSLV"}, None),
        ("a.nc", {}, None),
    ],
)
def test_identity_comes_from_attributes_then_the_name(tmp_path, name, attrs, expected):
    assert esdt_of(geos(write(tmp_path / name, **attrs))) == expected


def test_a_lost_identity_can_be_given_and_brings_units(tmp_path):
    dataset = geos(write(tmp_path / "a.nc", fields={"t2m": (None, {})}), collection="m2t1nxslv")
    assert esdt_of(dataset) == "M2T1NXSLV"
    assert dataset["t2m"].attrs["units"] == "K"
    assert "time_bnds" in dataset.coords


def test_noise_goes_and_points_off_the_grid_stay(tmp_path):
    thirds = -180 + np.arange(540, dtype="f4") * np.float32(2 / 3)
    dataset = geos(write(tmp_path / "a.nc", lat=[-1.8e-13, 0.5001, 47.123456789], lon=thirds))
    assert dataset["lat"].values.tolist() == [0, 0.5001, 47.123456789]
    assert dataset["lon"].values.tolist() == [(2 * i - 540) / 3 for i in range(540)]


def test_a_single_point_saved_by_xarray(tmp_path):
    path = write(tmp_path / "a.nc", lev=[850.0], lev_attrs={"units": "hPa"}, ShortName="M2T1NXSLV")
    dataset = geos(rewrite(path, tmp_path / "b.nc", lambda d: d.isel(lat=1, lon=1, lev=0)))
    assert dataset["T2M"].dims == ("time",)
    assert [dataset.coords[name].item() for name in ("lat", "lon", "lev")] == [0, 0, 850]


@pytest.mark.parametrize(
    ("values", "attrs", "esdt", "kind"),
    [
        ([72.0, 71.0], {"units": "layer"}, "", "layer"),
        ([72.0, 73.0], {"units": "layer"}, "M2T3NENAV", "edge"),
        (np.arange(1.0, 74), {"units": "layer"}, "", "edge"),
        ([50.0, 40.0], {"units": "hPa"}, "", "pressure"),
        ([850.0, 500.0], {"units": "hPa"}, "M2I3NVASM", "pressure"),
        ([71.0, 72.0], GRADS, "", "layer"),
        ([1000.0, 975.0], GRADS, "", "pressure"),
        ([50.0], GRADS, "DFPI3NVASM", "layer"),
        ([50.0], GRADS, "DFPI3NPASM", "pressure"),
        ([50.0], GRADS | {"maximum": 72.0}, "", "layer"),
        ([50.0], GRADS, "", None),
        ([0.0, 1.0], {"units": "layer"}, "", None),
        ([1.0, 2.0], {"units": "level", "positive": "up"}, "", None),
        ([10.0, 50.0], {"units": "m"}, "", None),
    ],
    ids=str,
)
def test_the_kind_of_level_is_proved_or_left_out(tmp_path, values, attrs, esdt, kind):
    fields = {"X": (None, {})}
    dataset = geos(
        write(tmp_path / "a.nc", lev=values, lev_attrs=attrs, fields=fields, ShortName=esdt)
    )
    levels = dataset["lev_edge" if kind == "edge" else "lev"]
    assert levels.attrs.get("geos_vertical") == kind
    assert levels.values.tolist() == list(values)
    assert (levels.dtype.kind == "i") == (kind in ("layer", "edge"))
    if kind is None:
        with pytest.raises(xr_geos.BadRequestError, match="which end is the top"):
            geos(tmp_path / "a.nc", vertical="top_down")


@pytest.mark.parametrize("stored", [[70, 71, 72], [72, 71, 70], [71, 72, 70]])
@pytest.mark.parametrize(
    ("order", "expected"), [("top_down", [70, 71, 72]), ("bottom_up", [72, 71, 70])]
)
def test_reordering_moves_the_numbers_with_the_data(tmp_path, stored, order, expected):
    path = write(tmp_path / "a.nc", lev=stored, fields=T, ShortName="M2I3NVASM")
    dataset = geos(path, vertical=order)
    assert dataset["lev"].values.tolist() == expected
    assert dataset["T"].sel(lev=72)[0, 0, 0] == 12 * stored.index(72)
    # The specification's nominal edges are 955, 970, 985 and 1000 hPa.
    nominal = dataset["nominal_pressure"].sel(lev=[70, 71, 72])
    np.testing.assert_allclose(nominal, [962.5, 977.5, 992.5], atol=1e-3)


def test_pressure_order_comes_from_the_values_not_from_positive(tmp_path):
    attrs = {"units": "Pa", "positive": "down"}
    path = write(tmp_path / "a.nc", lev=[100000.0, 50000.0, 10.0], lev_attrs=attrs)
    assert geos(path, vertical="top_down")["lev"].values.tolist() == [0.1, 500, 1000]


def test_layers_numbered_from_the_ground_are_renumbered_by_their_pressure(tmp_path):
    falling = np.repeat(np.linspace(99000, 2, 72, dtype="f4"), 12)
    attrs = {"units": "level", "positive": "up"}
    path = write(
        tmp_path / "a.nc", lev=np.arange(1, 73), lev_attrs=attrs, fields={"PL": (falling, {})}
    )
    assert geos(path)["PL"].sel(lev=72).min() == 99000


def test_nominal_pressure_needs_proof_of_the_grid(tmp_path):
    assert "nominal_pressure" not in geos(write(tmp_path / "a.nc", lev=[1, 2, 3]))


def without_coordinates(path, history, shape=(2, 2, 3, 2)):
    with netCDF4.Dataset(path, "w") as file:
        file.GranuleID, file.history = "MERRA2_400.inst3_3d_asm_Np.20200229.nc4", history
        for dim, length in zip(("time", "lev", "lat", "lon"), shape, strict=True):
            file.createDimension(dim, length)
        file.createVariable("T", "f4", ("time", "lev", "lat", "lon"))[:] = 1
    return geos(path)


@pytest.mark.parametrize(
    "query",
    [
        "nc4?T[1:4:7][6:7][179:181][0:288:575]",
        "nc4?T%5B1:4:7%5D%5B6:1:7%5D%5B179:181%5D%5B0:288:575%5D",
        "dap.nc4?dap4.ce=/T%255B1:4:%255D%255B6:7%255D%255B179:181%255D%255B0:288:%255D",
    ],
)
def test_coordinates_from_an_opendap_history(tmp_path, query):
    dataset = without_coordinates(tmp_path / "a.nc", f"Hyrax-1.16 https://host/file.nc4.{query}")
    assert minutes(dataset["time"]) == ["2020-02-29T03:00", "2020-02-29T15:00"]
    assert [dataset[axis].values.tolist() for axis in ("lev", "lat", "lon")] == [
        [850, 825],
        [-0.5, 0, 0.5],
        [-180, 0],
    ]


def test_coordinates_that_the_history_cannot_prove_are_left_out(tmp_path):
    request = "Hyrax https://host/a.nc4?T[1:2][6:7][100:181][0:1]"
    assert set(without_coordinates(tmp_path / "a.nc", request).coords) == {"time", "lev", "lon"}
    assert not without_coordinates(tmp_path / "b.nc", f"ncpdq -a -lev a.nc b.nc\n{request}").coords
    assert not without_coordinates(tmp_path / "c.nc", "").coords
