import pickle
import shutil

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_geos
from tests.support.files import plain_values
from tests.support.servers import FileServer
from xr_geos import BadRequestError, GranuleMismatchError, UnknownNameError, open_variables, samples

BOX, SPAN = (0, 40, 5, 43), ("2020-01-01", "2020-01-02")
HELD = {
    "M2T1NXSLV": ["T2M", "PS", "U10M", "V10M"],
    "M2I1NXASM": ["T2M", "PS", "SLP"],
    "M2I1NXLFO": ["SPEEDLML"],
    "M2T1NXRAD": ["SWGDN"],
    "M2T1NXLFO": ["SWGDN"],
    "M2T1NXFLX": ["PRECTOT"],
    "M2I3NPASM": ["T", "PS"],
    "M2I3NVAER": ["SO2"],
    "M2I3NXGAS": ["AODANA"],
}


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("named")
    for esdt, names in HELD.items():
        samples.write_archive(esdt, *SPAN, folder, variables=names, bbox=BOX, tree=True)
    samples.write_archive(
        "M2C0NXASM", None, None, folder, variables="PHIS", bbox=(-5, 35, 9, 45), tree=True
    )
    return folder


@pytest.fixture
def root(originals, tmp_path):
    return shutil.copytree(originals, tmp_path / "root")


def files(root, esdt):
    return sorted(root.glob(f"*/{esdt}*/**/*.nc4"))


def origins(ds):
    return [field.attrs["geos_collection"] for field in ds.values()]


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("is_served", [False, True])
def test_one_dataset_from_several_collections(originals, chunks, is_served):
    with FileServer(originals) as server:
        names = ["swgdn", "T2M", "PHIS", "precipitation"]
        ds = open_variables(
            names, *SPAN, root=server.url if is_served else originals, chunks=chunks
        )
        assert list(ds) == ["SWGDN", "T2M", "PHIS", "precipitation"]
        assert set(ds.dims) == {"time", "lat", "lon"}
        assert (ds["T2M"].chunks is None) == (chunks is None)
        ds = pickle.loads(pickle.dumps(ds)).load()
    assert origins(ds) == ["M2T1NXRAD", "M2T1NXSLV", "M2C0NXASM", "M2T1NXFLX"]
    assert_array_equal(ds["SWGDN"], plain_values(files(originals, "M2T1NXRAD"), "SWGDN"))
    assert_allclose(
        ds["precipitation"],
        3600 * plain_values(files(originals, "M2T1NXFLX"), "PRECTOT"),
        rtol=1e-6,
    )
    constants = xr.load_dataset(files(originals, "M2C0NXASM")[0])["PHIS"][0]
    assert_array_equal(ds["PHIS"], constants.sel(lat=ds["lat"], lon=ds["lon"], method="nearest"))
    assert len(ds.geos.to_dataframe()) == len(ds.to_dataframe()) == ds["T2M"].size


def test_citations_and_plots_follow_each_variable(originals):
    ds = open_variables(["T2M", "SWGDN"], root=originals)
    assert ds.geos.collection is None
    assert ds[["SWGDN"]].geos.collection.esdt == "M2T1NXRAD"
    assert [xr_geos.collection(esdt).doi in ds.citation for esdt in origins(ds)] == [True, True]
    assert ds["SWGDN"].doi == xr_geos.collection("M2T1NXRAD").doi
    assert "M2T1NXRAD" in ds.geos.plot("SWGDN").get_title()
    assert ds.isel(lat=[0], lon=[0]).geos.cell_area().size == 1


def test_means_and_instants_are_kept_apart(originals):
    assert origins(open_variables(["T2M", "SPEEDLML"], root=originals)) == [
        "M2I1NXASM",
        "M2I1NXLFO",
    ]
    assert origins(open_variables("T2M", root=originals, collections="inst1_2d_asm_Nx")) == [
        "M2I1NXASM"
    ]
    for names, given in ((["SWGDN", "SPEEDLML"], None), (["SWGDN", "T2M"], ["M2I1NXASM"])):
        with pytest.raises(
            BadRequestError, match=r"SWGDN is in M2T1NXRAD \(hourly means\).*instants"
        ):
            open_variables(names, root=originals, collections=given)


def test_what_a_folder_has_is_preferred(root):
    assert origins(open_variables(["T2M", "SLP"], root=root)) == ["M2I1NXASM"] * 2
    shutil.rmtree(next(root.glob("*/M2T1NXRAD*")))
    assert origins(open_variables(["T2M", "SWGDN"], *SPAN, root=root)) == ["M2T1NXSLV", "M2T1NXLFO"]
    with pytest.raises(xr_geos.MissingGranuleError, match="No granule of M2T1NXLND"):
        open_variables(["T2M", "LAI"], root=root)
    with pytest.raises(UnknownNameError, match="these files lack it"):
        open_variables(["T2M", "TQV"], root=root)


def test_a_gap_does_not_change_the_collection(root):
    files(root, "M2T1NXRAD")[1].unlink()
    with pytest.raises(xr_geos.MissingGranuleError, match="M2T1NXRAD"):
        open_variables(["T2M", "SWGDN"], *SPAN, root=root)
    with pytest.raises(GranuleMismatchError, match="M2T1NXSLV and M2T1NXRAD have different times"):
        open_variables(["T2M", "SWGDN"], root=root)
    with pytest.warns(xr_geos.GeosWarning, match="Missing steps"):
        ds = open_variables(["T2M", "SWGDN"], root=root, missing="nan").load()
    assert ds["SWGDN"].isnull().all(["lat", "lon"]).values.tolist() == [False] * 24 + [True] * 24


def test_different_boxes_are_refused_by_name(root):
    samples.write_archive("M2T1NXAER", *SPAN, root, variables="BCSMASS", bbox=(0, 41, 5, 44))
    with pytest.raises(GranuleMismatchError, match="M2T1NXSLV and M2T1NXAER have different boxes"):
        open_variables(["T2M", "BCSMASS"], root=root)
    assert open_variables(["T2M", "BCSMASS"], root=root, bbox=(0, 41, 5, 43)).sizes["lat"] == 5


def test_the_longer_collection_keeps_its_first_day(root):
    files(root, "M2T1NXRAD")[0].unlink()
    with pytest.warns(xr_geos.GeosWarning, match="Missing steps of M2T1NXRAD"):
        ds = open_variables(["T2M", "SWGDN"], root=root, missing="nan").load()
    assert_array_equal(ds["T2M"], plain_values(files(root, "M2T1NXSLV"), "T2M"))
    assert ds["SWGDN"].isnull().all(["lat", "lon"]).values.tolist() == [True] * 24 + [False] * 24


def save_at_one_point(paths, folder, **point):
    for path in paths:
        whole = xr.load_dataset(path, engine="netcdf4", decode_cf=False)
        whole.isel(point).drop_encoding().to_netcdf(folder / path.name)


@pytest.mark.parametrize("axis", ["lat", "lon"])
def test_collections_saved_at_different_points_are_not_joined(originals, tmp_path, axis):
    point = {"lat": 0, "lon": 0}
    save_at_one_point(files(originals, "M2T1NXSLV"), tmp_path, **point)
    save_at_one_point(files(originals, "M2T1NXRAD"), tmp_path, **point)
    assert open_variables(["T2M", "SWGDN"], root=tmp_path).sizes == {"time": 48}

    save_at_one_point(files(originals, "M2T1NXRAD"), tmp_path, **(point | {axis: 1}))
    with pytest.raises(GranuleMismatchError, match=f"different boxes or grids: 1 values of {axis}"):
        open_variables(["T2M", "SWGDN"], root=tmp_path)


def test_levels(originals):
    options = {"root": originals, "cadence": "3-hourly"}
    ds = open_variables(["AODANA", "T", "PHIS"], levels=[850, 500], **options)
    assert ds["T"]["lev"].values.tolist() == [850, 500]
    assert "lev" not in open_variables("PS", **options).dims
    with pytest.raises(GranuleMismatchError, match="different levels"):
        open_variables(["T", "SO2"], **options)


def test_monthly_collections_are_joined_though_stamped_apart(tmp_path):
    for esdt, name in (("M2TMNXSLV", "T2M"), ("M2TMNXGLC", "RUNOFF"), ("M2SMNXSLV", "T2MMAX")):
        samples.write_archive(esdt, "2020-01", "2020-02", tmp_path, variables=name)
    ds = open_variables(
        ["T2M", "T2MMAX", "RUNOFF"], root=tmp_path, cadence="monthly", time_bounds=True
    )
    assert np.diff(ds["time_bnds"]).astype("m8[D]").astype(int).ravel().tolist() == [31, 29]


@pytest.mark.parametrize(
    ("names", "options", "words"),
    [
        ("T2X", {}, "MERRA-2 has no variable 'T2X'. Did you mean T2M"),
        ("T2MMAX", {}, 'no hourly T2MMAX. Pass cadence="daily"'),
        ("wind_speed_10m", {"cadence": "monthly"}, 'not linear.*cadence="hourly"'),
        ("precipitation_corrected", {"product": "geos_fp"}, "has the inputs of"),
        ("T2M", {"cadence": "1h"}, "is not one of"),
        (None, {}, "Name the variables"),
    ],
)
def test_what_is_refused_before_any_file_is_opened(tmp_path, names, options, words):
    with pytest.raises(xr_geos.GeosError, match=words):
        open_variables(names, *SPAN, root=tmp_path, **options)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("O3", 'no hourly O3.*"3-hourly".*It is hourly in GEOS-CF v2.*product="geos_cf_v2"'),
        ("NO2", 'no variable .NO2.. It is hourly in GEOS-CF v2.*product="geos_cf_v2"'),
    ],
)
def test_a_name_of_another_product_is_said_to_be_there(originals, name, words):
    with pytest.raises(UnknownNameError, match=words):
        open_variables(name, root=originals)


@pytest.mark.parametrize(
    ("held", "names", "words"),
    [
        (["M2TMNXSLV"], ["T2M"], r'only in M2TMNXSLV \(MERRA-2, monthly.*pass cadence="monthly"'),
        (["M2TUNXSLV"], ["T2M"], 'pass collections="M2TUNXSLV"'),
        (["DFPT1NXSLV"], ["T2M"], 'pass product="geos_fp" and cadence="hourly"'),
        (["M2I1NXASM", "M2T1NXFLX"], ["T2M", "PRECTOT"], r"T2M is in M2I1NXASM \(hourly instants"),
    ],
)
def test_the_error_says_what_the_folder_holds_instead(tmp_path, held, names, words):
    for esdt, name in zip(held, names, strict=True):
        samples.write_archive(
            esdt, "2020-01-01", "2020-01-01T01", tmp_path, variables=name, bbox=BOX
        )
    with pytest.raises(xr_geos.MissingGranuleError, match=words):
        open_variables(names, root=tmp_path)


def test_chunks_may_name_a_dimension_that_only_some_variables_have(originals):
    ds = open_variables(["T2M", "PHIS"], root=originals, chunks={"time": 12})
    assert (ds.T2M.chunks[0], ds.PHIS.chunks) == ((12,) * 4, ((7,), (9,)))
    with pytest.raises(BadRequestError, match="chunks names lev, but"):
        open_variables(["T2M", "PHIS"], root=originals, chunks={"lev": 1})


def test_a_folder_without_the_collection_says_what_it_holds(tmp_path):
    samples.write_granule("M2I1NXASM", "2020-01-01", tmp_path, variables="T2M", bbox=BOX)
    words = r"No granule of M2T1NXFLX.*holds M2I1NXASM \(MERRA-2, hourly instants\)"
    with pytest.raises(xr_geos.MissingGranuleError, match=words):
        open_variables("precipitation", root=tmp_path)
    with pytest.raises(xr_geos.MissingGranuleError, match=words):
        xr_geos.open_collection("M2T1NXFLX", root=tmp_path)
