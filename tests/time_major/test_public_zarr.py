import pickle
import shutil

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xr_geos
from tests.support.servers import FileServer
from tests.support.services import write_gmao_store
from xr_geos import GeosWarning, MissingGranuleError

STORE = "geos-cf-v2-rpl.zarr"
AQC = "aqc_tavg_1hr_glo_L1440x721_slv"
HOURS = np.arange("2025-10-01T00:30", "2025-10-04", 60, dtype="M8[m]")
#: The first day, with three of its hours again; not the second; the third, whose end is padding.
STORED = np.r_[0:24, 5:8, 48:72]
O3 = np.random.default_rng(0).random((len(STORED), 7, 9), "f4")
O3[-2] = 1e15
O3[-1] = np.nan
FIRST_DAY = O3[np.r_[0:5, 24:27, 8:24]]
POINT = {"lat": 41.25, "lon": 1.0}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bucket")
    fields = {"o3": O3, "zpbl": 1000 * O3, "no2": O3}
    write_gmao_store(folder / STORE, HOURS[STORED], fields, {"zpbl": "m", "no2": "ppb"})
    return folder


@pytest.fixture
def bucket(original, tmp_path):
    with FileServer(shutil.copytree(original, tmp_path / "bucket")) as server:
        yield server


def opened(bucket, names="O3", span=("2025-10-01", "2025-10-01"), **options):
    options.setdefault("root", bucket.url)
    return xr_geos.open_variables(names, *span, product="geos_cf_v2", via="zarr", **options)


def chunks_asked(bucket):
    return sorted(seen.path.rpartition("/")[2] for seen in bucket.log if "/o3/" in seen.path)


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_point_has_our_names_and_the_last_copy_of_each_hour(bucket, chunks):
    ds = pickle.loads(pickle.dumps(opened(bucket, ["o3", "ZPBL"], chunks=chunks)))
    assert chunks_asked(bucket) == []
    assert list(ds) == ["O3", "ZPBL"]
    assert (ds.O3.dims, ds.O3.units, ds.O3.geos_via) == (
        ("time", "lat", "lon"),
        "mol mol-1",
        "zarr",
    )
    assert (ds.O3.geos_collection, ds.O3.cell_methods) == (AQC, "time: mean")
    assert_array_equal(ds.time, HOURS[:24])
    assert_array_equal(ds.O3.sel(POINT), FIRST_DAY[:, 5, 8])
    assert chunks_asked(bucket) == ["0.0.1.2", "1.0.1.2", "2.0.1.2"]
    assert_array_equal(ds.ZPBL, 1000 * FIRST_DAY)


def test_a_collection_has_the_coordinates_of_its_granules(bucket, tmp_path):
    box = (-0.5, 40.5, 0.5, 41.25)
    xr_geos.samples.write_granule(AQC, HOURS[0], tmp_path / "files", variables="O3", bbox=box)
    granules = xr_geos.open_collection(AQC, root=tmp_path / "files")
    options = {"variables": "O3", "bbox": box, "chunks": {}}
    ds = xr_geos.open_collection(AQC, end=HOURS[0], via="zarr", root=bucket.url, **options)
    xr.testing.assert_equal(xr.Dataset(coords=ds.coords), xr.Dataset(coords=granules.coords))
    assert (ds.chunks["lat"], ds.chunks["lon"]) == ((2, 2), (2, 3))
    assert_array_equal(ds.O3[:, 0], O3[:1, 2:6, 2:7])
    sampled = ds.geos.sample(lon=[0, 0.5], lat=[41, 40.5])
    assert_array_equal(sampled.O3, [[O3[0, 4, 4], O3[0, 2, 6]]])


def test_absent_days_and_padding_are_gaps(bucket):
    with pytest.raises(
        MissingGranuleError, match=r"24 steps.*2025-10-02T00:30 to 2025-10-02T23:30"
    ):
        opened(bucket, span=(None, None))
    with pytest.raises(MissingGranuleError, match=r"2 steps.*2025-10-03T22:30"):
        opened(bucket, span=("2025-10-03", None)).O3.sel(POINT).load()
    with pytest.warns(GeosWarning, match=r"2025-10-02T00:30 to .*2025-10-03T23:30"):
        values = opened(bucket, span=(None, None), missing="nan").O3.sel(POINT).values
    expected = np.r_[FIRST_DAY[:, 5, 8], [np.nan] * 24, O3[27:-2, 5, 8], [np.nan] * 2]
    assert_array_equal(values, expected)


def test_padding_of_the_time_axis_is_no_copy_of_the_first_hour(bucket):
    import zarr

    zarr.open_array(bucket.folder / STORE / "time", mode="r+")[-2:] = 0
    ds = opened(bucket, span=(None, None), missing="nan")
    assert ds.time[-1] == HOURS[-3]
    assert_array_equal(ds.O3[:24], FIRST_DAY)


def test_an_absent_chunk_is_a_gap(bucket):
    (bucket.folder / STORE / "o3/1.0.1.2").unlink()
    with pytest.raises(MissingGranuleError, match=r"10 steps.*2025-10-01T10:30"):
        opened(bucket).O3.sel(POINT).load()
    assert_array_equal(opened(bucket).O3[:, 0, 0], FIRST_DAY[:, 0, 0])
    with pytest.warns(GeosWarning, match="filled with NaN"):
        assert opened(bucket, missing="nan").O3.sel(POINT).isnull().sum() == 10


@pytest.mark.parametrize("fault", [(503, b""), (403, b""), (200, b"junk"), (200, b""), "short"])
def test_a_failed_request_is_never_a_gap_and_is_not_kept(bucket, fault):
    ds = opened(bucket, missing="nan")
    bucket.always = fault
    with pytest.raises(xr_geos.GeosError) as caught:
        ds.O3.sel(POINT).load()
    assert not isinstance(caught.value, MissingGranuleError)
    bucket.always = None
    assert_array_equal(ds.O3.sel(POINT), FIRST_DAY[:, 5, 8])


def test_chunks_are_cached_until_their_hours_change(bucket):
    for _ in range(2):
        opened(bucket).O3.sel(POINT).load()
    assert len(chunks_asked(bucket)) == 3
    write_gmao_store(bucket.folder / STORE, HOURS[:24], {"o3": O3[:24]})
    assert_array_equal(opened(bucket).O3.sel(POINT), O3[:24, 5, 8])


@pytest.mark.parametrize("prefix", ["", "file://", "local://"])
def test_a_copy_of_the_bucket_can_be_a_folder_or_any_file_system(bucket, prefix):
    ds = opened(bucket, root=f"{prefix}{bucket.folder}")
    assert_array_equal(ds.O3, FIRST_DAY)


def test_version_1_has_a_store_of_its_own(bucket):
    with pytest.raises(MissingGranuleError, match=r"no consolidated Zarr store at .*cf-rpl\.zarr"):
        xr_geos.open_variables("O3", product="geos_cf_v1", via="zarr", root=bucket.url)
    (bucket.folder / STORE).rename(bucket.folder / "geos-cf-rpl.zarr")
    ds = xr_geos.open_variables(
        "O3", end="2025-10-01", product="geos_cf_v1", via="zarr", root=bucket.url
    )
    assert_array_equal(ds.O3, FIRST_DAY)


@pytest.mark.parametrize(
    ("name", "words"), [("SO2", "does not serve SO2"), ("NO2", "the unit .* 'mol mol-1'")]
)
def test_a_field_that_is_absent_or_in_other_units_is_refused(bucket, name, words):
    with pytest.raises(xr_geos.GeosError, match=words):
        opened(bucket, name)
