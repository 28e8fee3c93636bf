"""A changed granule has one effect, wherever it stands in a series and with twins on or off.

The granules are synthetic. What a series gives is held against each file opened alone.
"""

import os
import shutil
import struct
import warnings
from unittest import mock

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import xr_geos
from xr_geos import samples
from xr_geos.check import audit_folder
from xr_geos.formats.hdf5 import checksum

SLV = "M2T1NXSLV"
RUN = "Mon Jan 23 14:22:06 2017: "
READ = "read"
MISMATCH = "GranuleMismatchError"
DAMAGED = "BadFileError"


def write_days(folder, esdt, name):
    return samples.write_archive(
        esdt, "2020-01-01", "2020-01-03", folder, variables=[name], bbox=(10, 40, 12, 41)
    )


@pytest.fixture(scope="module")
def means(tmp_path_factory):
    return write_days(tmp_path_factory.mktemp("means"), SLV, "T2M")


@pytest.fixture(scope="module")
def instants(tmp_path_factory):
    return write_days(tmp_path_factory.mktemp("instants"), "M2I1NXASM", "T2M")


@pytest.fixture(scope="module")
def columns(tmp_path_factory):
    """Files whose levels count upward, so that only their pressures show which end is the top."""
    folder = tmp_path_factory.mktemp("columns")
    pressures = np.tile(np.linspace(1000, 1, 72, dtype="f4")[:, None, None], (1, 1, 2, 2))
    dims = ("time", "lev", "lat", "lon")
    for day in (1, 2, 3):
        coords = {
            "time": ("time", [0.0], {"units": f"minutes since 2019-01-0{day}"}),
            "lev": ("lev", np.arange(1.0, 73), {"units": "level", "positive": "up"}),
            "lat": ("lat", [0.0, 2], {"units": "degrees_north"}),
            "lon": ("lon", [0, 2.5], {"units": "degrees_east"}),
        }
        dataset = xr.Dataset(
            {"Met_PMID": (dims, pressures), "T2M": (dims, pressures + day)}, coords
        )
        dataset.to_netcdf(folder / f"GEOSChem.StateMet.2019010{day}_0000z.nc4")
    return sorted(folder.iterdir())


def outcome(paths, changed, twins, variables="T2M"):
    """Return the name of the error; or `READ`, if the series has what the changed file has."""
    with mock.patch.dict(os.environ, XR_GEOS_TWINS=twins), warnings.catch_warnings():
        warnings.simplefilter("ignore", xr_geos.GeosWarning)
        try:
            series = xr_geos.open_granules(paths, variables=variables).load()
        except xr_geos.GeosError as error:
            return type(error).__name__
        alone = xr.open_dataset(changed, engine="geos")
    part = series.sel(time=alone.time)
    xr.testing.assert_equal(part["T2M"], alone["T2M"])
    if "time_bnds" in series:
        xr.testing.assert_equal(part["time_bnds"], alone["time_bnds"])
    return READ


def outcomes_everywhere(originals, folder, changes, variables="T2M"):
    found = set()
    for position in range(len(originals)):
        paths = [shutil.copy(path, folder) for path in originals]
        with netCDF4.Dataset(paths[position], "a") as file:
            for change in changes:
                change(file)
        found |= {outcome(paths, paths[position], twins, variables) for twins in "01"}
    return found


def attribute(owner, name, value):
    return lambda file: (file[owner] if owner else file).setncattr(name, value)


def bounds(before, after):
    """Give the file bounds that lie so many minutes around its stamps."""

    def change(file):
        if "time_bnds" not in file.variables:
            file.createDimension("bnds", 2)
            file.createVariable("time_bnds", "f8", ("time", "bnds"))
        file.set_auto_mask(False)
        file["time_bnds"][:] = file["time"][:][:, None] + np.array([-before, after])
        file["time"].bounds = "time_bnds"

    return change


def as_old_server_names_it(file):
    file.delncattr("ShortName")
    file.setncattr("HDF5_GLOBAL.ShortName", "M2I1NXASM")


def turn_over(file):
    for name in ("Met_PMID", "T2M"):
        file[name][:] = file[name][:, ::-1]


HARMLESS = {
    "note": attribute("T2M", "comment", "looked at"),
    "scale": attribute("T2M", "scale_factor", np.float32(2)),
    "cut": attribute(None, "history", f"{RUN}ncks -v T2M a.nc b.nc"),
    "usual method": attribute("T2M", "cell_methods", "time: mean"),
    "usual bounds": bounds(30, 30),
}
HARMFUL = {
    "west": attribute("lon", "units", "degrees_west"),
    "south": attribute("lat", "units", "degrees_south"),
    "moved": attribute("lon", "add_offset", -100.0),
    "stretched": attribute("lat", "scale_factor", 0.5),
    "units": attribute("T2M", "units", "degC"),
    "short name": attribute(None, "ShortName", "M2I1NXASM"),
    "prefixed short name": as_old_server_names_it,
    "maximum": attribute("T2M", "cell_methods", "time: maximum"),
    "calendar": attribute("time", "calendar", "360_day"),
}
#: Each is harmful by itself, but bounds outrank a history, so these are not combined with others.
OTHER_INTERVALS = {
    "running mean": attribute(None, "history", f"{RUN}cdo runmean,3 a.nc b.nc"),
    "in History": attribute(None, "History", f"{RUN}cdo runmean,3 a.nc b.nc"),
    "wider bounds": bounds(90, 90),
}


@pytest.mark.parametrize("name", [*HARMFUL, *OTHER_INTERVALS])
def test_a_harmful_change_is_refused_everywhere(means, tmp_path, name):
    change = (HARMFUL | OTHER_INTERVALS)[name]
    assert outcomes_everywhere(means, tmp_path, [change]) == {MISMATCH}


@pytest.mark.parametrize("seed", range(6))
def test_changes_drawn_at_random_have_one_outcome(means, tmp_path, seed):
    random = np.random.default_rng(seed)
    names = list(random.choice(list(HARMLESS), 2, replace=False))
    is_harmful = seed % 2
    if is_harmful:
        names.append(random.choice(["west", "moved", "units", "short name", "maximum"]))
    changes = [(HARMLESS | HARMFUL)[name] for name in names]
    variables = None if random.integers(2) else "T2M"
    expected = MISMATCH if is_harmful else READ
    assert outcomes_everywhere(means, tmp_path, changes, variables) == {expected}


@pytest.mark.parametrize("name", OTHER_INTERVALS)
def test_averages_among_instants_are_refused_everywhere(instants, tmp_path, name):
    assert outcomes_everywhere(instants, tmp_path, [OTHER_INTERVALS[name]]) == {MISMATCH}


def test_a_column_that_is_turned_over_is_refused_everywhere(columns, tmp_path):
    assert outcomes_everywhere(columns, tmp_path, [turn_over]) == {MISMATCH}


def test_the_values_of_stored_bounds_are_compared(means, tmp_path):
    (tmp_path / "bounded").mkdir()
    bounded = [shutil.copy(path, tmp_path / "bounded") for path in means]
    for path in bounded:
        with netCDF4.Dataset(path, "a") as file:
            bounds(30, 30)(file)
    assert outcomes_everywhere(bounded, tmp_path, [bounds(90, 90)]) == {MISMATCH}


@pytest.mark.parametrize("variables", ["T2M", None])
@pytest.mark.parametrize("name", ["maximum", "running mean"])
def test_a_change_to_every_granule_is_no_mismatch(means, tmp_path, name, variables):
    paths = [shutil.copy(path, tmp_path) for path in means]
    for path in paths:
        with netCDF4.Dataset(path, "a") as file:
            (HARMFUL | OTHER_INTERVALS)[name](file)
    assert outcome(paths, paths[1], "1", variables) == READ


@pytest.mark.parametrize("position", range(3))
def test_arithmetic_on_one_granule_is_warned_of_everywhere(means, tmp_path, position):
    paths = [shutil.copy(path, tmp_path) for path in means]
    with netCDF4.Dataset(paths[position], "a") as file:
        file.history = f"{RUN}cdo subc,273.15 a.nc b.nc"
    with pytest.warns(xr_geos.GeosWarning, match=f"cdo subc in {paths[position]}"):
        xr_geos.open_granules(paths, variables="T2M").load()


def test_check_reports_other_intervals(means, tmp_path):
    paths = [shutil.copy(path, tmp_path) for path in means]
    with netCDF4.Dataset(paths[1], "a") as file:
        OTHER_INTERVALS["running mean"](file)
    (problem,) = audit_folder(str(tmp_path)).problems
    assert problem.files == (paths[1],)
    assert "different time intervals" in problem.message


@pytest.mark.parametrize("lookup3", [checksum.lookup3, checksum.lookup3_in_python])
def test_a_flipped_bit_in_a_header_is_refused_everywhere(means, tmp_path, monkeypatch, lookup3):
    monkeypatch.setattr(checksum, "lookup3", lookup3)
    random = np.random.default_rng(21)
    for position in range(len(means)):
        paths = [shutil.copy(path, tmp_path) for path in means]
        whole = means[position].read_bytes()
        with h5py.File(means[position]) as file:
            headers = [h5py.h5o.get_info(file[name].id).addr for name in ("T2M", "lat", "time")]
        places = [address + random.integers(8, 100) for address in headers]
        places += [whole.index(b"minutes since") + 20, whole.index(SLV.encode()) + 3]
        for at in places:
            damaged = bytearray(whole)
            damaged[at] ^= 1 << random.integers(8)
            (tmp_path / means[position].name).write_bytes(damaged)
            assert {outcome(paths, paths[position], twins) for twins in "01"} == {DAMAGED}


def test_a_wrong_length_in_the_superblock_is_refused_in_the_middle(means, tmp_path):
    paths = [shutil.copy(path, tmp_path) for path in means]
    whole = means[1].read_bytes()
    length = struct.pack("<Q", len(whole))
    (tmp_path / means[1].name).write_bytes(whole.replace(length, struct.pack("<Q", 4096), 1))
    assert outcome(paths, paths[1], "1") == DAMAGED


def test_the_setting_is_zero_or_one(means, monkeypatch):
    monkeypatch.setenv("XR_GEOS_TWINS", "off")
    with pytest.raises(xr_geos.BadRequestError, match="XR_GEOS_TWINS=off"):
        xr_geos.open_granules(means).load()
