"""Real server software on loopback: nginx, moto's S3 and pydap."""

import pickle
import shutil
import subprocess
import sys
from functools import partial
from unittest import mock

import boto3
import numpy as np
import pytest
import xarray as xr
from s3fs import S3FileSystem

import xr_geos
from tests.support import pydap_server
from tests.support.files import geos, minutes, plain_values, write
from tests.support.servers import Server, free_port, running
from xr_geos.formats import dap
from xr_geos.sources import filesystems
from xr_geos.sources.access import Access
from xr_geos.sources.web.transport import TransientFault
from xr_geos.time_major.reading_cost import reading_cost

SPAN = ("M2T1NXSLV", "2020-08-30", "2020-09-02")
BUCKET = "gesdisc-cumulus-prod-protected"
NGINX = """
daemon off; master_process off; pid {folder}/pid; error_log {folder}/errors; events {{}}
http {{
    log_format plain '$status $body_bytes_sent'; access_log {folder}/log plain;
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    server {{ listen 127.0.0.1:{port}; root {root}; {setting} }}
}}
"""


@pytest.mark.parametrize(("setting", "status"), [("", "206"), ("max_ranges 0;", "200")])
def test_nginx_with_ranges_and_without(tree, days, tmp_path, setting, status):
    nginx = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
    if nginx is None:
        pytest.skip("nginx is not installed")
    folder, port = tmp_path / "nginx", free_port()
    folder.mkdir()
    (folder / "conf").write_text(NGINX.format(folder=folder, port=port, root=tree, setting=setting))
    with running([nginx, "-c", folder / "conf"], port) as root:
        dataset = xr_geos.open_collection(*SPAN, root=root)
        np.testing.assert_array_equal(dataset["T2M"], plain_values(days, "T2M"))
        saved = xr_geos.download(*SPAN, tmp_path / "saved", root=root)
    assert [path.read_bytes() for path in saved] == [day.read_bytes() for day in days]
    assert set((folder / "log").read_text().split()[::2]) == {status}


@pytest.fixture(scope="module")
def moto(shared_tree):
    port = free_port()
    with running(
        [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)], port
    ) as url:
        client = boto3.client(
            "s3", "us-east-1", endpoint_url=url, aws_access_key_id="a", aws_secret_access_key="b"
        )
        for bucket in (BUCKET, "mirror"):
            client.create_bucket(Bucket=bucket, ACL="public-read")
            for path in shared_tree.rglob("*.nc4"):
                key = path.relative_to(shared_tree).as_posix()
                client.put_object(Bucket=bucket, Key=key, Body=path.read_bytes(), ACL="public-read")
        yield url, client


@pytest.fixture
def s3(moto, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", moto[0])
    return moto[1]


@pytest.mark.parametrize("has_keys", [False, True])
def test_an_s3_mirror(s3, tree, days, tmp_path, monkeypatch, has_keys):
    if has_keys:
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "mine")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "SECRET")
    dataset = xr_geos.open_collection("M2T1NXSLV", root="s3://mirror")
    assert b"SECRET" not in pickle.dumps(dataset)
    np.testing.assert_array_equal(dataset["T2M"], plain_values(days, "T2M"))
    assert geos(f"s3://mirror/{days[0].relative_to(tree).as_posix()}").equals(geos(days[0]))
    (saved,) = xr_geos.download(
        SPAN[0], SPAN[2], SPAN[2], tmp_path / "saved", root="s3://mirror/MERRA2"
    )
    assert saved.read_bytes() == days[-1].read_bytes()


def test_the_cost_of_reading_from_s3(s3, tmp_path, monkeypatch):
    fetched = []
    get_range = filesystems._get_s3_range

    async def counted(*arguments):
        state, data = await get_range(*arguments)
        fetched.append(len(data))
        return state, data

    def assert_estimated(cost, job):
        fetched.clear()
        job()
        assert (cost.bytes, cost.requests) == pytest.approx((sum(fetched), len(fetched)), rel=0.2)

    monkeypatch.setattr(filesystems, "_get_s3_range", counted)
    dataset = xr_geos.open_collection(*SPAN, root="s3://mirror", bbox=(0, 50, 5, 52))
    assert_estimated(reading_cost(dataset), dataset.load)
    monkeypatch.setattr(filesystems, "_REQUEST_BYTES", 200_000)
    download = partial(xr_geos.download, *SPAN, tmp_path / "saved", root="s3://mirror")
    assert_estimated(download(dry_run=True), download)


def test_an_s3_object_that_is_replaced(s3, days, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "mine")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "SECRET")
    s3.put_object(Bucket="mirror", Key="a.nc4", Body=days[0].read_bytes(), ACL="public-read")
    dataset = geos("s3://mirror/a.nc4")
    s3.put_object(Bucket="mirror", Key="a.nc4", Body=days[1].read_bytes(), ACL="public-read")
    with pytest.raises(xr_geos.FileChangedError):
        dataset.load()


@pytest.mark.parametrize(("key_minutes", "is_renewed"), [(60, False), (4, True)])
def test_earthdatas_bucket_with_temporary_keys(
    s3, earthdata, days, monkeypatch, key_minutes, is_renewed
):
    with pytest.raises(xr_geos.LoginError, match="none was found"):
        xr_geos.open_collection(*SPAN, root=f"s3://{BUCKET}")
    monkeypatch.setenv("EARTHDATA_TOKEN", earthdata.token)
    earthdata.key_minutes = key_minutes
    dataset = xr_geos.open_collection(SPAN[0], SPAN[2], SPAN[2], root=f"s3://{BUCKET}")
    np.testing.assert_array_equal(dataset["PS"][0], plain_values(days[-1:], "PS")[0])
    assert (earthdata.keys_issued > 1) == is_renewed
    assert b"SECRET" not in pickle.dumps(dataset)
    if is_renewed:
        earthdata.gateway.always = (404,)
        with pytest.raises(xr_geos.NetworkError, match="issues S3 keys"):
            dataset["T2M"].load()
    else:
        with pytest.raises(xr_geos.MissingGranuleError, match="2020-09-03 is missing"):
            xr_geos.open_collection(SPAN[0], "2020-09-03", "2020-09-03", root=f"s3://{BUCKET}")


@pytest.fixture(scope="module")
def pydap(shared_tree, tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("pydap"), free_port()
    for day in shared_tree.rglob("*.nc4"):
        shutil.copy(day, folder)
    write(
        folder / "grads.nc",
        times=[738992.02083333, 738992.0625],
        time_units="days since 1-1-1 00:00:0.0",
        lev=[71.0, 72.0],
        lev_attrs={"units": "millibar", "grads_dim": "z"},
        fields={"t": (np.array([280, 1e15], "f4"), {"missing_value": np.float32(1e15)})},
        extra={"flag": (("lat",), np.array([-3, 0, 3], "i2"), {})},
        format="NETCDF3_CLASSIC",
    )
    with running([sys.executable, pydap_server.__file__, folder, str(port)], port) as url:
        yield url


def test_opendap_equals_the_file(pydap, days, monkeypatch):
    dataset, expected = geos(f"{pydap}/opendap/{days[0].name}"), geos(days[0])
    assert dataset.geos.collection == expected.geos.collection
    points = {dim: xr.Variable("p", [3, 0, 3]) for dim in ("time", "lat", "lon")}
    for key in ({"time": [9, 1], "lat": slice(None, None, -7), "lon": [5, 2]}, points):
        xr.testing.assert_equal(pickle.loads(pickle.dumps(dataset)).isel(key), expected.isel(key))
    monkeypatch.setattr(dap, "_MOST_ANSWER_BYTES", 200_000)
    xr.testing.assert_equal(dataset, expected)


def test_an_opendap_root(pydap, days):
    dataset = xr_geos.open_collection(*SPAN, root=f"{pydap}/opendap", bbox=(0, 50, 5, 52))
    np.testing.assert_array_equal(dataset["PS"], plain_values(days, "PS")[:, 60:65, 48:57])


def test_opendap_in_the_grads_servers_manner(pydap):
    dataset = geos(f"{pydap}/opendap/grads.nc".replace("http", "dap2")).load()
    assert minutes(dataset["time"]) == ["2024-04-15T00:30", "2024-04-15T01:30"]
    assert dataset["lev"].attrs["geos_vertical"] == "layer"
    np.testing.assert_array_equal(dataset["t"][0, 0, 0], [280, np.nan, 280, np.nan])
    assert dataset["flag"].values.tolist() == [-3, 0, 3]


def test_s3_is_asked_once_for_each_range(s3, tree, days):
    dataset = geos(f"s3://mirror/{days[0].relative_to(tree).as_posix()}")
    dataset["T2M"][0].load()
    with mock.patch.object(
        S3FileSystem, "_call_s3", autospec=True, side_effect=S3FileSystem._call_s3
    ) as call:
        assert np.array_equal(dataset["T2M"][20], plain_values(days[:1], "T2M")[20])
    assert [made.args[1] for made in call.call_args_list] == ["get_object"]


def test_storage_options_reach_every_route_and_their_keys_stay_here(moto, tree, days, tmp_path):
    options = {"endpoint_url": moto[0], "key": "mine", "secret": "SECRET"}
    given, first = {"storage_options": options}, days[0].relative_to(tree).as_posix()
    source = xr_geos.open_catalog()[SPAN[0]](root="s3://mirror", **given)
    for dataset in (
        xr_geos.open_collection(SPAN[0], root="s3://mirror", **given),
        xr_geos.open_granules("s3://mirror/MERRA2/**/*.nc4", **given),
        source.to_dask(),
        geos(f"s3://mirror/{first}", **given),
    ):
        assert b"SECRET" not in pickle.dumps(dataset)
        assert np.array_equal(dataset["PS"][:24], plain_values(days[:1], "PS"))
    assert b"SECRET" not in pickle.dumps(source) + repr(source).encode() + source.yaml().encode()
    (saved,) = xr_geos.download(
        SPAN[0], SPAN[2], SPAN[2], tmp_path / "to", root="s3://mirror", **given
    )
    assert saved.read_bytes() == days[-1].read_bytes()


def test_public_storage_options_travel_to_another_process(moto, tree, days):
    options = {"client_kwargs": {"endpoint_url": moto[0]}, "anon": True}
    dataset = xr_geos.open_collection(SPAN[0], root="s3://mirror", storage_options=options)
    code = "import pickle, sys; print(float(pickle.load(sys.stdin.buffer).PS[30, 0, 0]))"
    printed = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(dataset))
    assert float(printed) == plain_values(days, "PS")[30, 0, 0]


def test_storage_options_are_refused_where_they_would_do_nothing(url):
    with pytest.raises(xr_geos.BadRequestError, match="logins come from the environment"):
        geos(url, storage_options={"headers": {}})
    with pytest.raises(xr_geos.BadRequestError, match="must be a dict"):
        geos(url, storage_options="anon")


def test_an_empty_s3_object_and_a_folder(s3):
    s3.put_object(Bucket="mirror", Key="empty.nc4", Body=b"", ACL="public-read")
    with pytest.raises(xr_geos.BadFileError, match="is empty"):
        geos("s3://mirror/empty.nc4")
    with pytest.raises(xr_geos.BadRequestError, match="is a folder"):
        geos("s3://mirror/MERRA2")


def test_an_s3_object_that_is_replaced_between_the_parts_of_one_read(s3, monkeypatch):
    monkeypatch.setattr(filesystems, "_REQUEST_BYTES", 1000)
    s3.put_object(Bucket="mirror", Key="b.nc4", Body=b"a" * 3000, ACL="public-read")
    with filesystems.S3Transport("s3://mirror/b.nc4", Access()).request(0, None) as reply:
        s3.put_object(Bucket="mirror", Key="b.nc4", Body=b"b" * 3000, ACL="public-read")
        with pytest.raises(TransientFault, match="changed while being read"):
            list(reply.content)


def test_an_s3_answer_that_is_shorter_than_its_range():
    with Server(lambda r: r.reply(206, b"abc", {"Content-Range": "bytes 0-9/100"})) as store:
        options = Access.of(None, {"anon": True, "endpoint_url": store.url})
        transport = filesystems.S3Transport("s3://mirror/a.nc4", options)
        with pytest.raises(TransientFault), transport.request(0, 10):
            pass


def test_an_opendap_server_has_no_bytes_to_refer_to(pydap):
    with pytest.raises(xr_geos.BadRequestError, match="need files"):
        xr_geos.virtual.open_virtual_collection(*SPAN, root=f"{pydap}/opendap")
