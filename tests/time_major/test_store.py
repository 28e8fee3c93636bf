"""A store of one's own as a root. The granules are synthetic."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_geos
from xr_geos import build_store, open_variables
from xr_geos.time_major.store_files import StoreFiles

NAMES = ["T2M", "wind_speed_100m", "SWGDN", "PHIS"]


@pytest.fixture(scope="module")
def built(five_days, tmp_path_factory):
    return build_store(tmp_path_factory.mktemp("store") / "a.zarr", NAMES, root=five_days)


@pytest.fixture
def store(built, tmp_path):
    return shutil.copytree(built, tmp_path / "a.zarr")


@pytest.mark.parametrize(
    "options", [{}, {"chunks": {}, "bbox": (1, 41, 5, 43), "start": "2020-01-02T05"}]
)
def test_it_gives_the_dataset_that_the_granules_give(options, built, five_days):
    ours = pickle.loads(pickle.dumps(open_variables(NAMES, root=built, **options)))
    expected = open_variables(NAMES, root=five_days, **options)
    xr.testing.assert_equal(ours, expected)
    for name in (*NAMES, "time"):
        xr.testing.assert_identical(ours[name].variable, expected[name].variable)


def test_a_catalog_entry_and_the_environment(built, five_days, monkeypatch):
    expected = xr_geos.open_collection("M2T1NXRAD", root=five_days)
    xr.testing.assert_equal(xr_geos.open_catalog().M2T1NXRAD(root=str(built)).read(), expected)
    monkeypatch.setenv("XR_GEOS_ROOT", str(built))
    xr.testing.assert_equal(xr_geos.open_collection("M2T1NXRAD"), expected)


def test_an_extract_is_the_same_and_decodes_each_chunk_once(built, five_days, monkeypatch):
    points = pd.DataFrame({"name": ["a", "b"], "lat": [40.2, 43.1], "lon": [0.3, 5.2]})
    options = {"points": points, "start": "2020-01-01", "end": "2020-01-05"}
    expected = xr_geos.extract(NAMES, root=five_days, **options)
    reads = []
    read = StoreFiles.read

    def counting(files, name, metadata, region):
        reads.append(f"{name} {region}")
        return read(files, name, metadata, region)

    monkeypatch.setattr(StoreFiles, "read", counting)
    monkeypatch.setattr("xr_geos.time_major.blocks._MEMORY_BYTES", 1)
    pd.testing.assert_frame_equal(xr_geos.extract(NAMES, root=built, **options), expected)
    assert len([each for each in reads if each.startswith("T2M")]) == 2


def test_what_it_lacks_is_named(built):
    with pytest.raises(xr_geos.UnknownNameError, match="built for T2M and wind_speed_100m"):
        open_variables("PS", root=built)
    for span in ({"end": "2020-01-06"}, {"start": "2021"}, {"end": "2019"}):
        with pytest.raises(xr_geos.MissingGranuleError, match="to 2020-01-05T23:30"):
            open_variables("T2M", root=built, **span)


def test_a_lost_shard_or_a_flipped_bit_is_an_error(store):
    shard = store / "T2M/c/0/0/0"
    whole = shard.read_bytes()
    field = open_variables("T2M", root=store)["T2M"]
    damaged = [whole[:-9], b""]
    for position in np.linspace(0, len(whole) - 1, 8).astype(int):
        flipped = bytearray(whole)
        flipped[position] ^= 4
        damaged.append(flipped)
    for content in damaged:
        shard.write_bytes(content)
        with pytest.raises(xr_geos.BadFileError, match="T2M/c/0/0/0"):
            pickle.loads(pickle.dumps(field)).load()
    shard.unlink()
    with pytest.raises(xr_geos.BadFileError, match="is lost"):
        field.load()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('step_count\\": 120', 'step_count\\": 121', "checksum"),
        ('"geos_store_version": 1', '"geos_store_version": 2', "Upgrade"),
        ("geos_store", "other", "not one that xr-geos built"),
    ],
)
def test_a_root_that_cannot_be_believed(old, new, message, store):
    root = store / "zarr.json"
    root.write_text(root.read_text().replace(old, new))
    with pytest.raises(xr_geos.GeosError, match=message):
        open_variables("T2M", root=store)


def test_a_store_that_was_replaced_is_not_read_as_the_old(store, five_days):
    opened = open_variables("T2M", root=store)
    shutil.rmtree(store)
    build_store(store, "T2M", "2020-01-02", root=five_days)
    with pytest.raises(xr_geos.FileChangedError):
        opened.load()


def test_a_store_gives_a_derived_variable_by_any_recipe_that_it_has_the_inputs_of(tmp_path):
    fields = ["T2M", "T2MDEW", "PS"]
    granules = tmp_path / "granules"
    xr_geos.samples.write_granule(
        "M2T1NXSLV", "2020-01-01", granules, variables=fields, bbox=(0, 40, 2, 42)
    )
    store = xr_geos.build_store(tmp_path / "dew.zarr", fields, root=granules)

    from_store = xr_geos.open_variables("relative_humidity_2m", root=store)
    from_granules = xr_geos.open_variables("relative_humidity_2m", root=granules)
    assert "T2MDEW" in from_store["relative_humidity_2m"].attrs["formula"]
    xr.testing.assert_equal(from_store, from_granules)
