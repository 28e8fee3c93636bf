"""Files that are not what they claim. None may crash the interpreter or give numbers."""

import gzip
import io
import json
import struct
import subprocess
import sys
import textwrap

import h5py
import netCDF4
import numpy as np
import pytest

import xr_geos
from tests.support.files import geos, write
from xr_geos import samples

LOGIN_PAGE = b"<!DOCTYPE html><html><head><title>Earthdata Login</title></head>Username</html>"


@pytest.fixture(scope="module")
def granule(tmp_path_factory):
    folder = tmp_path_factory.mktemp("good")
    return samples.write_granule("M2T1NXSLV", "2020-01-01", folder, variables=["T2M"])


def chunks_of(path):
    with h5py.File(path) as file:
        places = []
        file["T2M"].id.chunk_iter(places.append)
    return places


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty.*fetch it again"),
        (LOGIN_PAGE, "asks for a login.*EARTHDATA_TOKEN"),
        (b"HTTP Basic: Access denied.\n", "asks for a login"),
        (b"<html><title>404 Not Found</title><a>Login</a></html>", "404, not found.*stream"),
        (b'{"error": "quota"}', "a server's message"),
        (gzip.compress(b"CDF\x01"), "gzip archive: unpack"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (bytes(5000), "not netCDF or HDF"),
        (b"\x89HD", "truncated"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_is_not_data_is_named(tmp_path, content, words):
    path = tmp_path / "MERRA2_400.tavg1_2d_slv_Nx.20200101.nc4"
    path.write_bytes(content)
    with pytest.raises(xr_geos.BadFileError, match=words) as caught:
        geos(path)
    assert path.name in str(caught.value)
    assert isinstance(caught.value, OSError)
    assert isinstance(caught.value, ValueError)


def test_the_real_404_page(real):
    with pytest.raises(xr_geos.BadFileError, match="404, not found"):
        geos(real / "merra2_nasa_wind_speed_analysis/MERRA2_400.tavgM_2d_slv_Nx.202009.nc4")


def test_a_truncated_download_gives_both_sizes(granule):
    content = granule.read_bytes()
    with pytest.raises(
        xr_geos.BadFileError, match=f"{len(content) - 1:,} bytes of the {len(content):,}"
    ):
        geos(content[:-1])
    for length in range(1, len(content), 499):
        with pytest.raises(xr_geos.BadFileError, match="truncated"):
            geos(content[:length])


def test_a_path_that_is_no_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        geos(tmp_path / "absent.nc4")
    with pytest.raises(xr_geos.BadFileError, match="open_collection"):
        geos(tmp_path)


def test_a_damaged_chunk_is_named_and_the_others_still_read(granule):
    content, place = bytearray(granule.read_bytes()), chunks_of(granule)[5]
    content[place.byte_offset + place.size // 2] ^= 0x10
    dataset = geos(bytes(content))
    with pytest.raises(xr_geos.BadFileError, match=f"chunk of T2M at byte {place.byte_offset:,}"):
        dataset["T2M"].load()
    assert dataset["T2M"][4].equals(geos(granule)["T2M"][4])


def test_no_damage_to_the_chunk_table_gives_other_numbers(granule):
    """The table has no checksum. Each entry is a size, a filter mask, a corner and an address."""
    good, expected, places = granule.read_bytes(), geos(granule)["T2M"].values, chunks_of(granule)
    start = good.index(struct.pack("<Q", places[0].byte_offset)) - 40
    random, refused = np.random.default_rng(0), 0
    for _ in range(300):
        content = bytearray(good)
        content[start + random.integers(48 * len(places))] ^= 1 << random.integers(8)
        try:
            np.testing.assert_array_equal(geos(bytes(content))["T2M"].values, expected)
        except xr_geos.BadFileError:
            refused += 1
    assert refused > 200


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_random_damage_gives_our_error_and_never_a_crash(tmp_path, format):
    path = write(tmp_path / "a.nc", format=format, lev=[1, 2], ShortName="M2T3NVASM")
    script = """
        import sys, warnings, numpy as np, xarray as xr, xr_geos
        from xr_geos.backend import GeosBackend  # By name, xarray would import every other engine.
        warnings.simplefilter("ignore")
        good, random, refused = open(sys.argv[1], "rb").read(), np.random.default_rng(0), 0
        used = np.flatnonzero(np.convolve(np.frombuffer(good, "u1") > 0, np.ones(5), "same"))
        for _ in range(300):
            content = bytearray(good)
            content[random.choice(used)] = random.integers(256)
            try:
                xr.open_dataset(bytes(content), engine=GeosBackend).load()
            except xr_geos.GeosError:
                refused += 1
        print(refused)
    """
    command = [sys.executable, "-c", textwrap.dedent(script), path]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
    assert int(result.stdout) > 10


def test_files_that_are_no_gridded_data(tmp_path):
    with netCDF4.Dataset(tmp_path / "table.nc", "w") as file:
        file.createDimension("row", 3)
        file.createVariable("price", "f4", ("row",))[:] = 1
    with h5py.File(tmp_path / "weights.h5", "w") as file:
        file["layer/weights"] = np.ones((3, 3))
    for name, holds in (("table.nc", "price"), ("weights.h5", "layer")):
        with pytest.raises(xr_geos.BadFileError, match=f"not gridded GEOS data.*holds {holds}"):
            geos(tmp_path / name)


def test_an_unwritten_time_step_is_refused_but_can_be_looked_at(tmp_path):
    path = write(tmp_path / "a.nc")
    with netCDF4.Dataset(path, "a") as file:
        file["T2M"][3] = 1
    with pytest.raises(xr_geos.BadFileError, match="never written"):
        geos(path)
    assert geos(path, decode_times=False).sizes["time"] == 4


def test_data_kept_in_another_file_is_not_followed(tmp_path):
    (tmp_path / "other").write_bytes(bytes(64))
    path = write(tmp_path / "a.nc")
    with h5py.File(path, "a") as file:
        file.create_dataset("line", (16,), "f4", external=[(str(tmp_path / "other"), 0, 64)])
    with pytest.raises(xr_geos.BadFileError, match="in other files"):
        geos(path)


def oversized(case):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver="latest") as file:
        file["lat"], file["lon"] = [0.0], [0.0]
        if case == "dimension length":
            file.create_dataset("a", (10**9,), "f4", chunks=(10,))
        elif case == "number of values":
            file.create_dataset("a", (10**6,) * 3, "f4", chunks=(1, 10, 10))
        elif case == "chunk size":
            file.create_dataset("a", (30000, 30000), "f4", chunks=(30000, 30000), compression=1)
        elif case == "chunk count":
            file.create_dataset("a", (10**5, 10**5), "f4", chunks=(1, 1))
        elif case == "attribute length":
            file.attrs["history"] = np.zeros(2**24 + 1, "u1")
        else:
            file.attrs["history"] = "x" * (2**24 + 1)
    return buffer.getvalue()


LIMITS = [
    "dimension length",
    "number of values",
    "chunk size",
    "chunk count",
    "attribute length",
    "length",
]


@pytest.fixture(scope="module")
def errors_under_a_memory_cap(tmp_path_factory):
    """What one process with little memory says of each oversized file, by its case."""
    pytest.importorskip("resource", reason="memory caps need POSIX")
    folder = tmp_path_factory.mktemp("oversized")
    paths = [folder / f"{number}.nc4" for number in range(len(LIMITS))]
    for path, case in zip(paths, LIMITS, strict=True):
        path.write_bytes(oversized(case))
    script = """
        import json, resource, sys, psutil, xarray as xr, xr_geos, h5py
        from xr_geos.backend import GeosBackend
        cap = psutil.Process().memory_info().vms + 500_000_000
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        for path in sys.argv[1:]:
            try:
                xr.open_dataset(path, engine=GeosBackend)["a"][:1, :1].load()
                print(json.dumps("no error"))
            except xr_geos.BadFileError as error:
                print(json.dumps(str(error)))
    """
    command = [sys.executable, "-c", textwrap.dedent(script), *paths]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stderr
    return dict(zip(LIMITS, map(json.loads, result.stdout.splitlines()), strict=True))


@pytest.mark.parametrize("case", LIMITS)
def test_what_exceeds_a_limit_is_refused_under_a_memory_cap(errors_under_a_memory_cap, case):
    assert case in errors_under_a_memory_cap[case]
    assert "over the limit" in errors_under_a_memory_cap[case]
