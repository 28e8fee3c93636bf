import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.varanal import inputs, reference
from xr_geos import samples, varanal
from xr_geos.cli.main import main
from xr_geos.errors import GeosWarning


def run(*arguments):
    return main(["varanal", *map(str, arguments)])


def test_the_sample_shows_residuals_and_writes_both_files(tmp_path, capsys):
    assert run("--sample", "-o", tmp_path / "out.nc", "--scam", tmp_path / "iop.nc") == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    before, after = (next(row[1:] for row in rows if row[0] == key) for key in ("before", "after"))
    assert len(before) == 4
    assert all(float(b) < 1e-4 * float(a) for a, b in zip(before, after, strict=True))
    result = xr.load_dataset(tmp_path / "out.nc", engine="geos")
    assert result.geos.collection is None
    assert max(reference.closure(result, reference.sources_of_result(result)).values()) < 1e-4
    assert "vertdivT" in xr.load_dataset(tmp_path / "iop.nc")


def test_each_member_can_be_kept(tmp_path, capsys):
    assert run("--sample", "--members", "--quiet", "-o", tmp_path / "out.nc") == 0
    assert not capsys.readouterr().out
    result = xr.load_dataset(tmp_path / "out.nc", engine="geos")
    for member in (1, 2):
        one = result.sel(member=member)
        assert max(reference.closure(one, reference.sources_of_result(one)).values()) < 1e-4


def test_an_unconverged_result_is_not_written(tmp_path, capsys):
    assert run("--sample", "--max-steps", 1, "-o", tmp_path / "out.nc") == 1
    error = capsys.readouterr().err
    assert "did not converge" in error
    assert "at 2011-05-20T" in error
    assert not list(tmp_path.iterdir())


def test_an_existing_file_is_refused_before_any_work(tmp_path, capsys):
    (tmp_path / "out.nc").write_text("mine")
    assert run("--sample", "-o", tmp_path / "out.nc") == 1
    assert not capsys.readouterr().out
    assert (tmp_path / "out.nc").read_text() == "mine"


def test_arms_input_files(tmp_path):
    air, *observed = inputs.write_appendix_a(tmp_path)
    assert run(air, "--constraints", *observed, "--no-radiative", "-o", tmp_path / "out.nc") == 0
    assert xr.load_dataset(tmp_path / "out.nc").precip.mean() == pytest.approx(0.36)


def test_files_of_ones_own(tmp_path, capsys):
    backgrounds, constraints = varanal.sample_case(cells=(2, 2), levels=8, times=3, members=2)
    paths = [tmp_path / name for name in ("a.nc", "b.nc", "observed.nc")]
    constraints["evaporation"][1, 0, 1] = float("nan")
    for ds, path in zip([*backgrounds, constraints], paths, strict=True):
        ds.to_netcdf(path)
    assert run(*paths[:2], "--constraints", paths[2], "-o", tmp_path / "out.nc") == 1
    place = "(observed.nc) at 2011-05-20T03:00, lat 34.75, lon -99.25"
    assert place in capsys.readouterr().err


def test_a_cloud_tops_fill_value_is_unknown_and_its_nan_clear(tmp_path):
    (background,), constraints = varanal.sample_case(cells=(2, 1), levels=10, times=3)
    constraints.precipitation.values[:] = 0
    constraints.cloud_top_pressure.values[..., 0] = np.nan
    background.to_netcdf(tmp_path / "air.nc")
    path = tmp_path / "observed.nc"
    arguments = (tmp_path / "air.nc", "--constraints", path, "-o", tmp_path / "o", "--overwrite")
    constraints.to_netcdf(path)
    assert run(*arguments) == 0
    assert xr.load_dataset(tmp_path / "o").Qrad.count("lev")[1, 0].values.tolist() == [3, 3]

    constraints.to_netcdf(path, encoding={"cloud_top_pressure": {"_FillValue": -9999}})
    with pytest.raises(GeosWarning, match="cloud top is unknown"):
        run(*arguments)
    with pytest.warns(GeosWarning, match="cloud top is unknown"):
        result = varanal.analyze(background, xr.load_dataset(path, engine="geos"))
    assert result.Qrad.count("lev")[1, 0].values.tolist() == [0, 3]


def test_daily_geos_granules_are_joined_and_collections_make_an_ensemble(tmp_path):
    state = ["U", "V", "T", "QV", "H", "PS"]
    wanted = {
        "M2I3NPASM": state,
        "M2I3NVASM": [*state, "DELP"],
        "M2T1NXFLX": ["PRECTOT", "EVAP", "HFLUX"],
        "M2T1NXRAD": ["SWTNT", "LWTUP", "SWGNT", "LWGNT", "CLDTOT"],
        "M2T1NXSLV": ["TQL", "CLDPRS", "T2M", "QV2M"],
        "M2T3NVRAD": ["DTDTLWRCLR", "DTDTSWRCLR", "DELP", "PS"],
    }
    for esdt, names in wanted.items():
        samples.write_archive(
            esdt, "2011-05-20", "2011-05-21", tmp_path, variables=names, bbox=(-101, 34, -97, 37)
        )
    code = run(
        *(tmp_path / "*inst3*", "--constraints", tmp_path / "*tavg*", "-o", tmp_path / "out.nc"),
        *("--bbox", -100, 35, -98.5, 36, "--resolution", 0.5, "--levels", *range(100, 1001, 100)),
        *("--start", "2011-05-20T18:00", "--end", "2011-05-21T06:00", "--members"),
    )
    assert code == 0
    result = xr.load_dataset(tmp_path / "out.nc", engine="geos")
    assert dict(result.Q1.sizes) == {"member": 2, "time": 5, "lev": 10, "lat": 2, "lon": 3}
    assert {"cldtot", "Ts", "rhs", "Qrad"} <= set(result.data_vars)
    assert "synthetic" in result.attrs
    one = result.sel(member=2)
    assert max(reference.closure(one, reference.sources_of_result(one)).values()) < 1e-4


def true_rain(time, lat, lon):
    """Synthetic rain in mm/h. It is linear, so its mean is its value at the middle."""
    return 0.3 + 0.02 * inputs.hours_of(time) + 0.2 * (lat - 35) + 0.1 * (lon + 100)


def write_observations(folder):
    """A radar that sees the west in two files of hourly amounts, and gauges everywhere."""
    half_hour = np.timedelta64(30, "m")
    ends = pd.date_range(inputs.START, periods=13, freq="1h")[1:]
    radar, lat, lon = inputs.Lambert(meridian=-105).grid(-99.5, 35.5, spacing_km=4, count=44)
    radar = radar.assign_coords(time=ends)
    amounts = true_rain(radar.time - half_hour, lat, lon).where(lon < -98.97)
    radar["precipitation"] = amounts.assign_attrs(units="mm", grid_mapping="lambert")
    radar["time_bnds"] = ("time", "bnds"), np.column_stack([ends - 2 * half_hour, ends])
    radar.time.attrs["bounds"] = "time_bnds"
    radar.time.encoding["units"] = "minutes since 2000-03-01"
    radar.isel(time=slice(6)).to_netcdf(folder / "radar_1.nc")
    radar.isel(time=slice(6, None)).to_netcdf(folder / "radar_2.nc")

    axes = {"time": pd.date_range(inputs.START, periods=25, freq="30min")}
    axes |= {"lat": np.arange(34.75, 36.3, 0.25), "lon": np.arange(-100.25, -97.7, 0.25)}
    gauges = xr.Dataset(coords=axes)
    gauges["precipitation"] = true_rain(gauges.time, gauges.lat, gauges.lon)
    table = gauges.to_dataframe().rename(columns={"precipitation": "precipitation (mm/h)"})
    table.iloc[::17] = np.nan
    table.to_csv(folder / "gauges.csv")
    gauges.precipitation.attrs["units"] = "mm/h"
    gauges.stack(station=("lat", "lon")).reset_index("station").to_netcdf(folder / "gauges.nc")


@pytest.mark.parametrize("gauges", ["gauges.csv", "gauges.nc"])
def test_from_gauges_a_radar_and_a_lambert_background_to_scam(tmp_path, capsys, gauges):
    state, lat, lon = inputs.lambert_state(inputs.Lambert())
    if gauges == "gauges.nc":
        # NARR's files give the positions as well as the grid mapping.
        state = state.assign_coords(lat=lat, lon=lon)
    for name in set(state.data_vars) - {"lambert"}:
        state[[name, "lambert"]].to_netcdf(tmp_path / f"narr.{name}.nc")
    write_observations(tmp_path)
    others = {"evaporation": (75, "W m-2"), "sensible_heat": (40, "W m-2")}
    others |= {"column_radiation": (-80, "W m-2"), "cloud_liquid": (0.1, "kg m-2")}
    fluxes = {name: ("time", [x] * 5, {"units": units}) for name, (x, units) in others.items()}
    xr.Dataset(fluxes, {"time": state.time}).to_netcdf(tmp_path / "fluxes.nc")

    status = run(
        *(tmp_path / "narr.*.nc", "--constraints", tmp_path / "radar_*.nc", tmp_path / gauges),
        *(tmp_path / "fluxes.nc", "--radius-km", 35, "--station-method", "cressman"),
        *("--bbox", -100, 35, -98, 36, "--resolution", 0.5, "--levels", *range(100, 1001, 100)),
        *("--no-radiative", "-o", tmp_path / "out.nc", "--scam", tmp_path / "iop.nc"),
    )
    printed = capsys.readouterr()
    assert (status, printed.err) == (0, "")
    assert f"Filled 20 of 40 values of precipitation from constraints 2 ({gauges})" in printed.out
    result, column = (xr.load_dataset(tmp_path / name) for name in ("out.nc", "iop.nc"))
    assert result.station_analysis == "Cressman's method, with a radius of 35 km"
    assert (result.precipitation_filled == (result.lon > -99)).all()
    # The first and the last step reach only inwards, so their middles are 45 minutes in.
    middles = result.time + np.array([45, 0, 0, 0, -45], "timedelta64[m]")
    expected = true_rain(middles, result.lat, result.lon)
    np.testing.assert_allclose(result.precip, expected, atol=3e-3)
    wind = inputs.wind_at(result.time, result.lev, result.lat, result.lon)
    assert abs((result.u - wind).mean()) < 0.5
    np.testing.assert_allclose(column.Prec.squeeze() / 24, expected.mean(["lat", "lon"]), atol=3e-3)
    assert abs(result.rsd_water).max() < 1e-4 * abs(result.m_sdivuvr).max()


def test_an_ensemble_of_constraints_and_error_models(tmp_path):
    backgrounds, constraints = varanal.sample_case(cells=(2, 1), levels=7, times=3, members=2)
    rain = constraints[["precipitation"]]
    half = rain.copy(data={"precipitation": rain.precipitation / 2})
    files = {"a": backgrounds[0], "b": backgrounds[1], "all": constraints, "1": rain, "2": half}
    for name, ds in files.items():
        ds.to_netcdf(tmp_path / name)
    status = run(
        *("--errors", "time,spread", tmp_path / "a", tmp_path / "b", "--members"),
        *("--constraint-set", tmp_path / "1", "--constraint-set", tmp_path / "2"),
        *("--constraints", tmp_path / "all", "-o", tmp_path / "out.nc"),
    )
    assert status == 0
    result = xr.load_dataset(tmp_path / "out.nc", engine="geos")
    assert result.background.values.tolist() == [1, 2] * 4
    np.testing.assert_allclose(result.precip[[0, 7]], [rain.precipitation, half.precipitation])


@pytest.mark.parametrize(
    "arguments",
    [[], ["a.nc"], ["--sample", "a.nc"], ["--sample", "--step", "3h"], ["--sample", "--scam", "o"]],
)
def test_bad_usage(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        run(*arguments, "-o", "o")


def test_the_command_loads_no_numerics_until_it_runs():
    code = "import sys, xr_geos.cli.varanal; sys.exit('xr_geos.varanal' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@inputs.needs_rrtmg
def test_the_whole_chain_from_two_unlike_backgrounds(tmp_path, capsys):
    geos = inputs.geos_state()
    geos.to_netcdf(tmp_path / "geos.nc")
    other = inputs.geos_state(lons=np.arange(-101, -96, 0.25))
    for name, size in (("U", 0.5), ("V", 0.5), ("T", 0.3)):
        other[name].values = (
            other[name].values
            + size
            * np.sin(other.lon + other.lev / 200 + other.lat).broadcast_like(other[name]).values
        )
    levels, surface = inputs.as_era5(other)
    levels.isel(valid_time=slice(2)).to_netcdf(tmp_path / "era5_1.nc")
    levels.isel(valid_time=slice(2, None)).to_netcdf(tmp_path / "era5_2.nc")
    surface.to_netcdf(tmp_path / "era5_surface.nc")
    fluxes = inputs.geos_fluxes().drop_vars(["DTDTLWRCLR", "DTDTSWRCLR", "lev"])
    fluxes["PRECTOTCORR"] = inputs.with_units(2 * fluxes.PRECTOT, "kg m-2 s-1")
    fluxes["TS"] = inputs.with_units(0 * fluxes.PRECTOT + 291, "K")
    fluxes.time.attrs["bounds"], fluxes.time.encoding["units"] = (
        "time_bnds",
        "minutes since 2000-03-01",
    )
    fluxes.to_netcdf(tmp_path / "fluxes.nc")

    status = run(
        *(tmp_path / "geos.nc", tmp_path / "era5_*.nc", "--constraints", tmp_path / "fluxes.nc"),
        *("--bbox", -100, 35, -98, 36, "--resolution", 0.5, "--levels", *range(100, 1001, 50)),
        *("--rrtmg", "--errors", "differences", "--precipitation", "PRECTOTCORR"),
        *("-o", tmp_path / "out.nc", "--scam", tmp_path / "iop.nc"),
    )
    assert status == 0
    assert "era5_1.nc and 2 more" in capsys.readouterr().out
    result, column = (xr.load_dataset(tmp_path / name) for name in ("out.nc", "iop.nc"))
    assert result.attrs["ensemble_size"] == 2
    assert abs(result.rsd_heat).max() < 1e-4 * abs(result.m_sdivuvh).max()
    np.testing.assert_allclose(column.Prec, 4e-5 * 86400, rtol=1e-6)
    np.testing.assert_allclose(column.Tg, 291)
    # At 03:00 UTC it is night in Oklahoma, and at 18:00 noon.
    night, noon = (86400 * column.Q1.sel(lev=30000).squeeze()[step] for step in (4, 1))
    assert -3 < night < noon - 0.5 < 0
