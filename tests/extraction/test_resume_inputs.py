"""A resumed extract equals a fresh one, whatever it reads and whichever input has changed."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_geos
from tests.support.servers import FileServer
from xr_geos import GeosWarning, samples
from xr_geos.common.xarray_internals import lazy_variable
from xr_geos.extraction.fingerprints import Fingerprints
from xr_geos.extraction.piece_files import load_piece
from xr_geos.extraction.pieces import StretchReader

SLV = "M2T1NXSLV"
BOX = (0, 40, 2, 42)
PLACE = {"lat": 41, "lon": 1}
STEPS_PER_PIECE = 18


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    samples.write_archive(SLV, "2020-01-01", "2020-01-04", folder, variables="T2M", bbox=BOX)
    samples.write_granule("M2C0NXASM", None, folder, variables=["FRLAND"], bbox=BOX)
    return folder


@pytest.fixture(autouse=True)
def days(originals, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("xr_geos.extraction.samplers._MOST_STEPS_PER_PIECE", STEPS_PER_PIECE)
    return sorted(Path(shutil.copytree(originals, tmp_path / "in")).glob("*slv*"))


def all_attrs(ds):
    return repr([ds.attrs, {name: ds[name].attrs for name in ds.variables}])


class Job:
    """Stops an extract, resumes it, and compares the result with that of an unbroken run."""

    def __init__(self, monkeypatch):
        read = StretchReader.read
        self._stop_at = None
        self._starts = []

        def watched(reader, start, limit):
            if self._stop_at is not None and start >= self._stop_at:
                raise KeyboardInterrupt
            self._starts.append(start)
            return read(reader, start, limit)

        monkeypatch.setattr(StretchReader, "read", watched)

    def stop(self, position, output="out.csv", **options):
        self._options = options
        self._output = Path(output)
        self._stop_at = position
        with pytest.raises(KeyboardInterrupt):
            xr_geos.extract(output=output, quiet=True, **options)
        self._stop_at = None

    def resume(self, **changes):
        """Return where each stretch that had to be read starts."""
        options = self._options | changes
        self._starts = []
        resumed = xr_geos.extract(output=self._output, quiet=True, **options)
        starts = list(self._starts)
        fresh = xr_geos.extract(output=resumed.with_stem("fresh"), quiet=True, **options)
        if resumed.suffix == ".nc":
            stored = [xr.load_dataset(path, decode_cf=False) for path in (resumed, fresh)]
            xr.testing.assert_equal(*stored)
            # As text, since to an older xarray a _FillValue of NaN differs from itself.
            assert all_attrs(stored[0]) == all_attrs(stored[1])
            assert list(stored[0].dtypes.items()) == list(stored[1].dtypes.items())
        else:
            assert resumed.read_bytes() == fresh.read_bytes()
        assert not list(Path().glob(".*"))
        return starts


@pytest.fixture
def job(monkeypatch):
    return Job(monkeypatch)


def overwrite(path, name, value):
    with netCDF4.Dataset(path, "a") as file:
        file[name][:] = value


def kept_pieces():
    return [load_piece(path) for path in Path().glob(".*/*.piece")]


def merged(days):
    """Join the days in one file, with a variable of text such as other programs add."""
    xr_geos.open_granules(days).assign(crs="WGS 84").to_netcdf("merged.nc")
    return "merged.nc"


@pytest.mark.parametrize("output", ["out.csv", "out.parquet", "out.nc"])
def test_constants_beside_a_series(job, output):
    job.stop(72, output, variables=["T2M", "FRLAND", "temperature_2m"], root="in", **PLACE)
    assert job.resume() == [72, 90]


def test_changed_constants(job):
    job.stop(72, variables=["T2M", "FRLAND"], root="in", **PLACE)
    overwrite(next(Path("in").glob("*const*")), "FRLAND", 0.25)
    assert job.resume()[0] == 0
    assert set(pd.read_csv("out.csv").FRLAND) == {0.25}


def test_a_change_that_keeps_the_size_and_the_modification_time(job, days):
    job.stop(72, variables="temperature_2m", root="in", **PLACE)
    status = days[1].stat()
    days[1].write_bytes(days[1].read_bytes())
    os.utime(days[1], ns=(status.st_atime_ns, status.st_mtime_ns))
    assert job.resume() == [18, 36, 72, 90]


@pytest.mark.parametrize("is_changed", [False, True])
def test_one_file(job, days, is_changed):
    job.stop(72, files=merged(days), **PLACE)
    if is_changed:
        overwrite("merged.nc", "T2M", 250)
    assert job.resume()[0] == (0 if is_changed else 72)


def test_bytes(job, days):
    contents = [path.read_bytes() for path in days]
    job.stop(72, files=contents, **PLACE)
    overwrite(days[1], "T2M", 250)
    contents[1] = days[1].read_bytes()
    assert job.resume() == [18, 36, 72, 90]


@pytest.mark.parametrize("is_changed", [False, True])
def test_an_ensemble(job, monkeypatch, is_changed):
    monkeypatch.setattr("xr_geos.extraction.samplers._MOST_STEPS_PER_PIECE", 4096)
    members = samples.write_archive("VARANAL3D_members", "2000", "2000", "arm", variables=["Ts"])
    place = {"lat": 36.25, "lon": -97.5}
    job.stop(1, collection="VARANAL3D_members", start="2000", end="2000", root="arm", **place)
    if is_changed:
        overwrite(members[2], "Ts", 1)
    assert job.resume()[0] == (0 if is_changed else 48)


def test_a_file_that_changes_on_a_server(job, days):
    with FileServer(Path("in")) as server:
        span = {"start": "2020-01-01", "end": "2020-01-04"}
        job.stop(72, collection=SLV, root=server.url, **span, **PLACE)
        overwrite(days[1], "T2M", 250)
        assert job.resume() == [18, 36, 72, 90]
    assert set(pd.read_csv("out.csv").T2M[24:48]) == {250}


def test_a_later_end(job):
    job.stop(54, variables="T2M", root="in", start="2020-01-01", end="2020-01-03", **PLACE)
    assert job.resume(end="2020-01-04")[0] == 54


@pytest.mark.parametrize(("every", "starts"), [(None, [18, 36, 54]), ("1D", [20, 40, 60])])
def test_rows_with_times(job, days, every, starts):
    hours = [24 * day + hour + 1 for day in (3, 2, 1, 0) for hour in range(20)]
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(hours, "h")
    rows = pd.DataFrame({"name": "a", "when": times, **PLACE})
    job.stop(starts[-1], variables="T2M", root="in", points=rows, time_column="when", every=every)
    overwrite(days[2], "T2M", 250)
    assert job.resume()[0] == (20 if every else 36)


def test_only_whole_periods_are_kept(job):
    job.stop(72, "out.nc", variables="T2M", root="in", every="1D", **PLACE)
    assert [piece.values.sizes["time"] for piece in kept_pieces()] == [1, 1, 1]
    assert job.resume() == [72, 90]


@pytest.mark.filterwarnings("ignore:The data do not cover")
def test_a_step_that_two_local_days_share(job):
    job.stop(72, variables="T2M", root="in", every="1D", tz="Asia/Kolkata", **PLACE)
    # The fourth day begins at 18:30 UTC.
    assert job.resume()[0] == 66


def test_only_the_periods_near_a_changed_file_are_read_again(job, days):
    job.stop(72, variables="T2M", root="in", every="1D", **PLACE)
    overwrite(days[0], "T2M", 250)
    starts = job.resume()
    assert starts[0] == 0
    assert not [start for start in starts if 48 <= start < 72]
    assert pd.read_csv("out.csv").T2M[0] == 250


@pytest.mark.filterwarnings("ignore:The data do not cover")
def test_a_file_that_fills_a_gap_in_a_finished_period(job, days, monkeypatch):
    monkeypatch.setattr("xr_geos.extraction.samplers._MOST_STEPS_PER_PIECE", 24)
    job.stop(24, files=[days[0], *days[2:]], every="2D", min_coverage=0.5, **PLACE)
    assert len(kept_pieces()) == 1
    assert job.resume(files=days)[0] == 0


@pytest.mark.filterwarnings("ignore:The data do not cover")
def test_instants_that_thin_out(job):
    hours = [*range(24), *range(24, 96, 2)]
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(hours, "h")
    values = np.ones((len(hours), 2, 2), "f4")
    coords = {"time": times, "lat": [40.0, 42.0], "lon": [0.0, 2.0]}
    xr.Dataset({"X": (("time", "lat", "lon"), values)}, coords).to_netcdf("thin.nc")
    job.stop(54, files="thin.nc", every="1D", **PLACE)
    assert job.resume()[0] > 0
    assert pd.read_csv("out.csv").X.notna().tolist() == [True, False, False, False]


def test_a_station_with_values_only_in_kept_periods_is_not_called_empty(job, days):
    overwrite(days[3], "T2M", 1e15)
    job.stop(72, variables="T2M", root="in", every="1D", **PLACE)
    assert job.resume()[0] == 72


def test_a_kept_periods_warning_is_repeated(job, days):
    days[1].unlink()
    with pytest.warns(GeosWarning):
        job.stop(72, variables="T2M", root="in", every="1D", missing="nan", **PLACE)
    with pytest.warns(GeosWarning, match="2020-01-02"):
        xr_geos.extract("T2M", root="in", every="1D", missing="nan", output="out.csv", **PLACE)


def test_an_abandoned_job_is_ignored_and_then_removed(job, monkeypatch):
    job.stop(72, variables="T2M", root="in", **PLACE)
    monkeypatch.setattr("xr_geos.extraction.samplers._MOST_STEPS_PER_PIECE", 10)
    job.stop(10, variables="T2M", root="in", lat=40.5, lon=1)
    assert [(piece.start, piece.stop) for piece in kept_pieces()] == [(0, 10)]


def test_a_flipped_bit_anywhere_in_a_piece_gives_no_wrong_value(job):
    job.stop(18, variables="T2M", root="in", **PLACE)
    (path,) = Path().glob(".*/*.piece")
    good = load_piece(path)
    content = path.read_bytes()
    for offset in np.random.default_rng(0).integers(len(content), size=200):
        damaged = bytearray(content)
        damaged[offset] ^= 1 << (offset % 8)
        path.write_bytes(damaged)
        piece = load_piece(path)
        assert piece is None or piece.values.identical(good.values)


@dataclass
class Service:
    """A lazy array of another kind, which says for itself when its values change."""

    version: int
    shape = (2,)
    dtype = np.dtype("f4")

    def fingerprint(self, first, last):
        return f"{first} {last} {self.version}"


def test_any_array_with_a_fingerprint_is_believed():
    def fingerprint(version):
        field = lazy_variable(("time",), Service(version), {}, {})
        ds = xr.Dataset({"X": field}, {"time": pd.date_range("2020", periods=2)})
        return Fingerprints(ds).of(ds)

    assert fingerprint(1) == fingerprint(1) != fingerprint(2)
