"""Exports equal the series, replace nothing unasked, and hold little in memory."""

import numpy as np
import pytest
import xarray as xr

import xr_geos
from benchmarks.harness import peak_bytes
from tests.support.files import plain_values
from xr_geos import samples
from xr_geos.saving import export

ESDT = "M2T3NPRAD"
every_format = pytest.mark.parametrize("name", ["out.zarr", "out.nc"])


@pytest.fixture
def days(tmp_path):
    return samples.write_archive(
        ESDT, "2020-02-28", "2020-03-01", tmp_path / "in", variables=["CLOUD"]
    )


@every_format
def test_an_export_equals_the_series(days, tmp_path, cli, name, monkeypatch):
    monkeypatch.setattr(export, "_BLOCK_BYTES", 300_000)
    arguments = (ESDT, "--start", "2020-02-28T07", "--root", days[0].parent, "-o", tmp_path / name)
    assert cli("export", *arguments)[::2] == (0, "")
    result = xr.load_dataset(tmp_path / name)
    np.testing.assert_array_equal(result["CLOUD"], plain_values(days, "CLOUD")[2:], strict=True)
    xr.testing.assert_equal(
        result.drop_vars("crs"), xr_geos.open_collection(ESDT, "2020-02-28T07", root=days[0].parent)
    )
    assert result.geos.collection.esdt == ESDT


@every_format
def test_nothing_is_overwritten_unasked_or_left_half_written(days, tmp_path, cli, name):
    arguments = ("export", ESDT, "--root", days[0].parent, "-o", tmp_path / "out" / name)
    cli(*arguments, "--end", "2020-02-28")
    code, _, errors = cli(*arguments)
    assert (code, "already exists" in errors) == (1, True)
    good = days[1].read_bytes()
    days[1].write_bytes(good[:9000])
    assert "truncated" in cli(*arguments, "--overwrite")[2]
    assert [path.name for path in (tmp_path / "out").iterdir()] == [name]
    assert xr.load_dataset(tmp_path / "out" / name).sizes["time"] == 8
    days[1].write_bytes(good)
    assert cli(*arguments, "--overwrite")[0] == 0
    assert xr.load_dataset(tmp_path / "out" / name).sizes["time"] == 24


def test_a_folder_that_is_no_store_is_never_replaced(days, tmp_path, cli):
    (tmp_path / "out.zarr").mkdir()
    (tmp_path / "out.zarr/thesis.tex").write_text("years of work")
    assert (
        cli("export", ESDT, "--root", days[0].parent, "-o", tmp_path / "out.zarr", "--overwrite")[0]
        == 1
    )
    assert (tmp_path / "out.zarr/thesis.tex").exists()
    assert "End it in .zarr" in cli("export", ESDT, "--root", days[0].parent, "-o", "out.csv")[2]


@every_format
def test_memory_stays_far_below_the_size_of_the_export(tmp_path, name, monkeypatch):
    monkeypatch.setattr(export, "_BLOCK_BYTES", 500_000)
    samples.write_archive(
        "M2T1NXSLV", "2020-01-01", "2020-01-12", tmp_path, variables=["TS"], bbox=(0, 0, 90, 60)
    )
    dataset = xr_geos.open_collection("M2T1NXSLV", root=tmp_path)
    export.export(dataset.isel(time=[0]), tmp_path / f"imports-{name}")
    assert peak_bytes(lambda: export.export(dataset, tmp_path / name)) < dataset.nbytes / 4


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_integers_scalars_and_empty_fields_come_back_as_they_were(tmp_path, suffix):
    fields = {"count": ("time", np.int16([1, 2])), "offset": ((), 1.5), "none": ("time", [0.5, 1])}
    ds = xr.Dataset(fields | {"empty": (("time", "site"), np.empty((2, 0)))})
    export.export(ds, tmp_path / f"a{suffix}")
    back = xr.load_dataset(tmp_path / f"a{suffix}")
    xr.testing.assert_equal(back, ds)
    assert back["count"].dtype == np.int16
