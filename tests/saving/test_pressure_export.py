"""`export --pressures`, on synthetic layers."""

import numpy as np
import pytest
import xarray as xr

import xr_geos
from tests.support.files import plain_values
from xr_geos.saving import export

DAYS = ("2020-01-01", "2020-01-02")


@pytest.fixture(scope="module")
def layers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layers")
    options = {"variables": ["T", "PL", "PS"], "bbox": (0, 40, 2, 42)}
    return xr_geos.samples.write_archive("M2I3NVASM", *DAYS, folder, **options)


@pytest.mark.parametrize(
    ("name", "flags", "names", "levels"),
    [
        ("a.nc", ["--variables", "t"], ["T"], [700, 500]),
        ("a.zarr", ["--vertical", "top_down"], ["PS", "T"], [500, 700]),
    ],
)
def test_each_column_is_interpolated_in_ln_p(
    layers, cli, tmp_path, monkeypatch, name, flags, names, levels
):
    monkeypatch.setattr(export, "_MOST_STEPS", 4)
    target = tmp_path / name
    command = ["export", "M2I3NVASM", "--root", layers[0].parent, "-o", target, *flags]
    assert cli(*command, "--pressures", "700", "500")[0] == 0
    with xr.open_dataset(target) as result:
        assert sorted(set(result) - {"crs"}) == names
        assert (result.lev.values.tolist(), result.lev.units) == (levels, "hPa")
        found = result["T"].values[:, :, 2, 1]
    temperature = plain_values(layers, "T")[:, :, 2, 1]
    pressure = plain_values(layers, "PL")[:, :, 2, 1] / 100
    columns = zip(np.log(pressure), temperature, strict=True)
    expected = [np.interp(np.log(levels), *column) for column in columns]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_pascals_and_files_without_levels_are_refused(layers, tree, cli, tmp_path):
    command = ["export", "-o", tmp_path / "a.nc"]
    errors = cli(*command, "M2I3NVASM", "--root", layers[0].parent, "--pressures", "85000")[2]
    assert "not in Pa" in errors
    errors = cli(*command, "M2T1NXSLV", "--root", tree, "--pressures", "850")[2]
    assert "Interpolating to pressures" in errors
    assert not (tmp_path / "a.nc").exists()
