"""Long runs, which `make stress` selects, and full disks."""

import multiprocessing
import os
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import h5py
import numpy as np
import pandas as pd
import pytest

import xr_geos
from tests.support.files import geos, plain_values, write
from tests.support.servers import FileServer
from xr_geos import samples


def compare_for(seconds, dataset, expected, seed):
    random, deadline, count = np.random.default_rng(seed), time.monotonic() + seconds, 0
    while time.monotonic() < deadline:
        key = tuple(slice(*sorted(random.integers(n + 1, size=2))) for n in expected.shape)
        np.testing.assert_array_equal(dataset["T2M"][key], expected[key])
        count += expected[key].size
    return count


@pytest.mark.stress
@pytest.mark.parametrize("opener", ["engine", "series"])
def test_sixteen_threads_and_four_processes_for_a_minute(tmp_path, opener):
    options = {"variables": ["T2M"], "bbox": (-90, -30, 90, 60)}
    paths = samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-03", tmp_path, **options)
    dataset = xr_geos.open_granules(paths) if opener == "series" else geos(paths[0], cache=False)
    expected = plain_values(paths, "T2M")[: dataset.sizes["time"]]
    start = multiprocessing.get_context("fork" if hasattr(os, "fork") else "spawn")
    with ThreadPoolExecutor(16) as threads, ProcessPoolExecutor(4, start) as processes:
        readers = [threads] * 16 + [processes] * 4
        futures = [
            pool.submit(compare_for, 60, dataset, expected, n) for n, pool in enumerate(readers)
        ]
        counts = [future.result(180) for future in futures]
    print(f"{sum(counts):,} values compared")
    assert min(counts) > 0


@pytest.mark.stress
def test_twenty_thousand_granules_under_256_open_files(tmp_path):
    pytest.importorskip("resource", reason="limits on open files need POSIX")
    model = write(
        tmp_path / "model", times=[0], time_units="minutes since 2020-01-01 00:30"
    ).read_bytes()
    for number, hour in enumerate(pd.date_range("2020-01-01 00:30", periods=20_000, freq="h")):
        path = tmp_path / f"GEOS.fp.asm.tavg1_2d_slv_Nx.{hour:%Y%m%d_%H%M}.V01.nc4"
        path.write_bytes(model)
        with h5py.File(path, "a") as file:
            file["time"][0], file["T2M"][0] = 60 * number, number
    script = """
        import resource, sys, numpy as np, xr_geos
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        for chunks in (None, {}):
            field = xr_geos.open_collection("DFPT1NXSLV", root=sys.argv[1], chunks=chunks).T2M
            print(np.array_equal(field[:, 1, 2], np.arange(20_000)))
    """
    output = subprocess.check_output([sys.executable, "-c", textwrap.dedent(script), tmp_path])
    assert output.split() == [b"True"] * 2


SPAN = ("M2T1NXSLV", "--start", "2020-01-01", "--end", "2020-01-02")
WRITES = {
    "download": ("download", *SPAN, "-o", "{out}"),
    "subset": ("download", *SPAN, "--variables", "T2M", "-o", "{out}"),
    "netcdf": ("export", *SPAN, "-o", "{out}/a.nc"),
    "zarr": ("export", *SPAN, "-o", "{out}/a.zarr"),
    "cache": ("export", *SPAN, "-o", "{elsewhere}/a.nc", "--cache-dir", "{out}"),
}
ROOM = 150_000


@pytest.fixture(params=["size limit", pytest.param("small disk", marks=pytest.mark.stress)])
def cramped(request, tmp_path):
    """A folder that cannot take a granule, and the code that makes it so in a child process."""
    pytest.importorskip("resource", reason="this needs POSIX")
    folder = tmp_path / "out"
    folder.mkdir()
    if request.param == "size limit":
        yield folder, f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({ROOM},) * 2)"
        return
    if subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={ROOM}", "tmpfs", folder]).returncode:
        pytest.skip("mounting a small disk needs root on Linux")
    yield folder, "pass"
    subprocess.run(["umount", folder], check=True)


@pytest.mark.parametrize("job", WRITES)
def test_a_full_disk_is_explained_and_leaves_nothing_that_looks_whole(tmp_path, cramped, job):
    folder, cramp = cramped
    options = {"variables": ["T2M"], "bbox": (-30, 20, 30, 60)}
    samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-02", tmp_path / "in", **options)
    arguments = [part.format(out=folder, elsewhere=tmp_path) for part in WRITES[job]]
    code = f"{cramp}; import sys; from xr_geos.cli.main import main; sys.exit(main())"
    with FileServer(tmp_path / "in", ranges=job != "cache") as server:
        command = [sys.executable, "-B", "-c", code, *arguments, "--root", server.url]
        result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (result.returncode, "free space" in result.stderr) == (1, True), result.stderr
    assert "Traceback" not in result.stderr
    left = [path.name for path in folder.rglob("*") if path.is_file()]
    assert [name for name in left if not name.endswith(".part")] == []
