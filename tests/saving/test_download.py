import os
import subprocess
import sys
import time

import netCDF4
import numpy as np
import pytest

import xr_geos
from tests.support.files import geos, plain_values, rewrite
from tests.support.servers import LOGIN_PAGE, FileServer
from xr_geos import BadRequestError, MissingGranuleError, OutputExistsError, samples
from xr_geos.saving.download import plan_downloads

SPAN = ("M2T1NXSLV", "2020-08-30", "2020-09-02")
DAY = ("M2T1NXSLV", "2020-08-30", "2020-08-30")


def contents(paths):
    return [(path.name, path.read_bytes()) for path in sorted(paths)]


@pytest.fixture
def dest(tmp_path):
    return tmp_path / "data"


@pytest.mark.parametrize(("ranges", "validators"), [(True, True), (False, True), (True, False)])
def test_granules_arrive_whole_despite_faults(server, days, dest, ranges, validators):
    server.ranges, server.validators = ranges, validators
    server.faults.extend([None, None, "short", "reset", None, (503,), "short", None, "short"])
    paths = xr_geos.download(*SPAN, dest, root=server.url)
    assert contents(paths) == contents(days) == contents(dest.iterdir())


def test_from_earthdata_and_from_a_folder(earthdata, tree, days, tmp_path, monkeypatch):
    monkeypatch.setenv("EARTHDATA_TOKEN", earthdata.token)
    assert contents(xr_geos.download(*SPAN, tmp_path / "a")) == contents(days)
    assert contents(xr_geos.download(*SPAN, tmp_path / "b", root=tree)) == contents(days)


def test_good_files_are_skipped_and_bad_ones_replaced(server, days, dest):
    paths = xr_geos.download(*SPAN, dest, root=server.url)
    paths[0].write_bytes(LOGIN_PAGE)
    paths[1].write_bytes(days[1].read_bytes()[:-10])
    untouched = [path.stat().st_mtime_ns for path in paths[2:]]
    assert contents(xr_geos.download(*SPAN, dest, root=server.url)) == contents(days)
    assert [path.stat().st_mtime_ns for path in paths[2:]] == untouched


def test_a_granule_that_shows_itself_whole_needs_no_server(tmp_path, dest):
    samples.write_granule("M2C0NXASM", None, tmp_path / "source", full_size=True)
    with FileServer(tmp_path / "source") as server:
        first = xr_geos.download("M2C0NXASM", dest=dest, root=server.url)
        server.log.clear()
        assert xr_geos.download("M2C0NXASM", dest=dest, root=server.url) == first
    assert not server.log


def test_a_users_own_file_of_that_name_is_not_replaced_unasked(server, days, dest):
    mine = samples.write_granule("M2T1NXSLV", "2020-08-30", dest, variables=["TS"])
    with pytest.raises(xr_geos.OutputExistsError, match="overwrite"):
        xr_geos.download(*DAY, dest, root=server.url)
    assert list(geos(mine)) == ["TS"]
    assert contents(xr_geos.download(*DAY, dest, root=server.url, overwrite=True)) == contents(
        days[:1]
    )


@pytest.mark.parametrize("changes", [False, True])
def test_a_killed_download_leaves_no_granule_and_resumes(server, days, dest, changes):
    server.faults.extend([None, "stall"])
    code = f"import xr_geos; xr_geos.download(*{DAY}, {str(dest)!r}, root={server.url!r})"
    process = subprocess.Popen([sys.executable, "-c", code])
    half, deadline = days[0].stat().st_size // 2, time.monotonic() + 25
    while (
        sum(path.stat().st_size for path in dest.glob(".*")) < half and time.monotonic() < deadline
    ):
        time.sleep(0.02)
    process.kill()
    process.wait()
    assert [path.suffix for path in dest.iterdir()] == [".part"]
    with pytest.raises(xr_geos.MissingGranuleError):
        xr_geos.open_collection(*DAY, root=dest)

    if changes:
        os.replace(samples.write_granule("M2T1NXSLV", "2020-08-30", dest.parent), days[0])
    xr_geos.download(*DAY, dest, root=server.url)
    assert server.log[-1].headers["Range"] == f"bytes={0 if changes else half}-"
    assert contents(dest.iterdir()) == contents(days[:1])


def test_a_file_that_changes_in_mid_download_is_not_spliced(server, days, dest):
    replacement, answer = (
        samples.write_granule("M2T1NXSLV", "2020-08-30", dest.parent),
        server.answer,
    )

    def swapping(request):
        answer(request)
        if request.fault == "short":
            os.replace(replacement, days[0])

    server.answer = swapping
    server.faults.extend([None, "short"])
    assert contents(xr_geos.download(*DAY, dest, root=server.url)) == contents(days[:1])


@pytest.mark.parametrize(
    ("spoil", "error"),
    [
        (lambda data: LOGIN_PAGE, "login page"),
        (lambda data: data[:-1], "truncated"),
        (lambda data: b"", "empty"),
    ],
)
def test_what_is_not_a_whole_granule_is_not_saved(server, days, dest, spoil, error):
    days[0].write_bytes(spoil(days[0].read_bytes()))
    with pytest.raises(xr_geos.GeosError, match=error):
        xr_geos.download(*DAY, dest, root=server.url)
    assert not list(dest.glob("*"))


def test_missing_granules_are_reported_after_the_others_are_saved(server, days, dest):
    days.pop(1).unlink()
    with pytest.raises(xr_geos.MissingGranuleError, match=r'2020-08-31 is missing.*missing="skip"'):
        xr_geos.download(*SPAN, dest, root=server.url)
    assert contents(dest.iterdir()) == contents(days)
    with pytest.warns(xr_geos.GeosWarning, match="1 of the granules"):
        assert len(xr_geos.download(*SPAN, dest, root=server.url, missing="skip")) == 3


def test_subsets_reopen_with_their_identity(server, days, dest):
    options = {"root": server.url, "variables": ["t2m"], "bbox": (0, 50, 5, 52)}
    paths = xr_geos.download(*SPAN, dest, **options)
    assert paths[2].name == "MERRA2_401.tavg1_2d_slv_Nx.20200901.SUB.nc"
    renamed = geos(paths[0].read_bytes())
    assert (renamed.geos.collection.esdt, list(renamed), "time_bnds" in renamed) == (
        "M2T1NXSLV",
        ["T2M"],
        True,
    )
    expected = plain_values(days, "T2M")[:, 60:65, 48:57]
    np.testing.assert_array_equal(xr_geos.open_collection(*SPAN, root=dest)["T2M"], expected)

    server.log.clear()
    assert xr_geos.download(*SPAN, dest, **options) == paths
    assert not server.log
    with pytest.raises(xr_geos.OutputExistsError, match="other contents"):
        xr_geos.download(*SPAN, dest, **options | {"variables": ["PS"]})


@pytest.fixture
def arguments(server, dest):
    return (
        "download",
        SPAN[0],
        "--start",
        SPAN[1],
        "--end",
        SPAN[2],
        "--root",
        server.url,
        "-o",
        dest,
    )


def test_a_dry_run_meets_a_gap(days, arguments, cli):
    days[1].unlink()
    assert cli(*arguments, "--dry-run")[0] == 1
    assert cli(*arguments, "--dry-run", "--missing", "skip")[0] == 0


def test_the_command_and_its_dry_run(server, days, dest, arguments, cli):
    # Each file's first 8 kB are fetched twice.
    size = sum(day.stat().st_size + 8192 for day in days)
    code, output, _ = cli(*arguments, "--dry-run")
    assert (code, dest.exists()) == (0, False)
    assert f"4 of 4 granules into {dest}: about {size / 1e6:.1f} MB" in output
    assert server.sent < size / 20
    assert cli(*arguments)[0] == 0
    assert contents(dest.iterdir()) == contents(days)
    assert "0 of 4 granules" in cli(*arguments, "--dry-run")[1]
    assert "needs both start and end" in cli("download", SPAN[0], "--root", server.url)[2]


def test_progress_is_shown_when_asked(server, dest, capsys):
    xr_geos.download(*SPAN, dest, root=server.url, progress=True)
    assert "4.0/4 granules" in capsys.readouterr().err


@pytest.mark.parametrize(
    "cut",
    [lambda ds: ds.drop_vars("PHIS"), lambda ds: ds.isel(lat=slice(9))],
    ids=["field", "rows"],
)
def test_a_cut_file_under_a_granules_name_does_not_pass_for_whole(tmp_path, dest, cut):
    whole = samples.write_granule("M2C0NXASM", None, tmp_path / "source", full_size=True)
    dest.mkdir()
    rewrite(whole, dest / whole.name, lambda ds: cut(ds).drop_encoding())
    with pytest.raises(OutputExistsError):
        xr_geos.download("M2C0NXASM", dest=dest, root=whole.parent)


def test_a_dry_run_counts_bad_files_and_other_selections_as_still_to_come(tree, dest):
    def needed(variable):
        (job,) = plan_downloads(SPAN[0], dest, "raise", *SPAN[1:], variables=variable, root=tree)
        return len(job.still_needed(overwrite=False))

    paths = xr_geos.download(*SPAN, dest, root=tree, variables="T2M")
    assert (needed("T2M"), needed("PS")) == (0, 4)
    paths[0].write_text("not data")
    assert needed("T2M") == 1


def test_a_bad_link_is_not_skipped_as_a_gap(tree, days, dest):
    days[1].unlink()
    days[1].symlink_to("nowhere")
    with pytest.raises(MissingGranuleError, match="does not exist"):
        xr_geos.download(*SPAN, dest, root=tree, missing="skip")


def test_the_error_of_a_later_granule_is_not_hidden_by_those_that_it_stopped(server, days, dest):
    with netCDF4.Dataset(days[1], "a") as file:
        file.ShortName = "M2T1NXFLX"
    usual = server.answer

    def answer(request):
        if days[0].name in request.path:
            server.stopping.wait(1)
        usual(request)

    server.answer = answer
    with pytest.raises(xr_geos.GranuleMismatchError):
        xr_geos.download(*SPAN, dest, root=server.url)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"missing": "nan"}, "neither"),
        ({"workers": 0}, "from 1 up"),
        ({"workers": 2.5}, "from 1 up"),
    ],
)
def test_bad_arguments(tree, dest, keywords, words):
    with pytest.raises(BadRequestError, match=words):
        xr_geos.download(*DAY, dest, root=tree, **keywords)


@pytest.mark.parametrize("flags", [(), ("--dry-run",)], ids=["real", "dry run"])
@pytest.mark.parametrize("subset", [(), ("--variables", "T2M")], ids=["whole", "subset"])
def test_the_advice_on_a_gap_is_to_skip_it(days, arguments, cli, flags, subset):
    days[1].unlink()
    code, _, errors = cli(*arguments, *flags, *subset)
    assert code == 1
    assert "--missing skip" in errors
    assert "--missing nan" not in errors


def test_a_skipped_gap_brings_no_advice_to_skip_it(server, days, dest):
    days[1].unlink()
    with pytest.warns(xr_geos.GeosWarning, match="2020-08-31 is missing") as caught:
        xr_geos.download(*SPAN, dest, root=server.url, missing="skip")
    assert "missing=" not in str(caught[0].message)


def test_a_subset_of_a_short_granule_has_its_steps_and_no_error(tree, days, dest):
    rewrite(days[0], tree / "short", lambda ds: ds.isel(time=[0, 1, 5])).replace(days[0])
    (saved,) = xr_geos.download(*DAY, dest, root=tree, variables="T2M")
    assert geos(saved).time.size == 3
