"""Real servers' descriptions, from ../shared/facts/headers, with synthetic values behind them."""

import re
import zlib
from urllib.parse import unquote

import numpy as np
import pytest

import xr_geos
from tests.support.files import geos, minutes
from tests.support.servers import Server
from xr_geos.formats import dap
from xr_geos.sources.web.transport import TransientFault

LEVELS = np.array(xr_geos.collection("M2I3NPASM").levels, "f4").astype("f8")


def requested(request, axes):
    """The values asked for. A field's are the sum of their positions."""
    name, *spans = re.split(r"[\[\]]+", re.split(r"[?/]", unquote(request.path))[-1])[:-1]
    ranges = [np.arange(int(a), int(c) + 1, int(b)) for a, b, c in (s.split(":") for s in spans)]
    return axes[name][ranges[0]] if name in axes else sum(np.ix_(*ranges)).astype("f4")


def chunk(flags, data):
    return bytes([flags]) + len(data).to_bytes(3, "big") + data


@pytest.mark.parametrize(("order", "flag"), [("<", 4), (">", 0)])
def test_dap4_as_earthdatas_cloud_service_describes_it(shared, monkeypatch, order, flag):
    description = (shared / "facts/headers/M2I3NPASM_example.dmr").read_bytes()
    axes = {
        "time": np.arange(8, dtype="i4") * 180,
        "lev": LEVELS,
        "lat": np.linspace(-90, 90, 361),
        "lon": np.arange(576) * 0.625 - 180,
    }

    def answer(request):
        if request.headers["Authorization"] != "Bearer token":
            return request.reply(401)
        if request.path.endswith(".dmr"):
            return request.reply(200, description)
        values = requested(request, axes)
        data = values.astype(values.dtype.newbyteorder(order)).tobytes()
        assert request.query["dap4.checksum"] == "true"
        checksum = np.array(zlib.crc32(data), f"{order}u4").tobytes()
        chunks = [(0, b"<Dataset/>\r\n"), (0, data[:3]), (0, data[3:] + checksum), (1, b"")]
        return request.reply(200, b"".join(chunk(last | flag, part) for last, part in chunks))

    with Server(answer) as server:
        monkeypatch.setenv("XR_GEOS_EARTHDATA_HOSTS", server.url)
        monkeypatch.setenv("EARTHDATA_TOKEN", "token")
        dataset = geos(
            f"{server.url}/collections/C1-GES_DISC/granules/a.nc4".replace("http", "dap4")
        )
        assert dataset.geos.collection.esdt == "M2I3NPASM"
        assert dataset["T"].sel(time="2021-01-07T03", lev=0.1, lat=0, lon=0) == 1 + 41 + 180 + 288
        assert "valid_range" not in dataset["T"].attrs
        for broken in (
            chunk(4, b"<Dataset/>") + chunk(2, b"<Error/>"),
            chunk(4, b"<Dataset/>") + b"\5\0\0\4ab",
        ):
            server.always = (200, broken)
            with pytest.raises(xr_geos.BadFileError, match="an error, or too few values"):
                dataset["T"][0, 0, 0, 0].load()


@pytest.mark.parametrize(
    ("name", "dtype", "shape"),
    [("cloud_MUR_lon", "f4", (11,)), ("coads_SST", "f4", (1, 4, 4))],
)
def test_the_checksums_of_real_answers(shared, name, dtype, shape):
    answer = bytearray((shared / f"facts/recorded/hyrax_{name}.dap").read_bytes())
    values = dap._dap4_values(bytes(answer), np.dtype(dtype), shape)
    assert values.size == np.prod(shape)
    # Asked for one value more, it must not take the checksum for that.
    assert dap._dap4_values(bytes(answer), np.dtype(dtype), (values.size + 1,)) is None
    answer[answer.rindex(values.tobytes())] ^= 1
    with pytest.raises(TransientFault, match="do not match their checksum"):
        dap._dap4_values(bytes(answer), np.dtype(dtype), shape)


@pytest.mark.parametrize("folder", ["dods", "another-name"])
def test_dap2_as_the_grads_server_describes_it(shared, folder):
    headers = shared / "facts/headers"
    shapes = (
        (headers / "GEOS-FP.gds.inst3_2d_gas_Nx.dds").read_bytes().replace(b"aodinc", b"duexttau")
    )
    # The server's day numbers are Python's ordinals plus one: this is 2017-12-01 01:30.
    axes = {
        "time": 736665.0625 + np.arange(26156) / 8,
        "lat": np.linspace(-90, 90, 721),
        "lon": np.arange(1152) * 0.3125 - 180,
    }

    def answer(request):
        if request.path.endswith(".dds"):
            return request.reply(200, shapes)
        if request.path.endswith(".das"):
            return request.reply(
                200, (headers / "GEOS-FP.gds.tavg3_2d_aer_Nx.excerpt.das").read_bytes()
            )
        if ".dods?" not in request.path:
            return request.reply(200, b"<html><title>GrADS Data Server - info</title></html>")
        values = requested(request, axes)
        data = values.astype(values.dtype.newbyteorder(">")).tobytes()
        return request.reply(
            200, b"Dataset {} a;\nData:\n" + values.size.to_bytes(4, "big") * 2 + data
        )

    with Server(answer) as server:
        dataset = geos(f"{server.url}/{folder}/GEOS-5/fp/0.25_deg/assim/tavg3_2d_aer_Nx")
        assert dataset.geos.collection.esdt == "DFPT3NXAER"
        assert minutes(dataset["time_bnds"][0]) == ["2017-12-01T00:00", "2017-12-01T03:00"]
        assert dataset["duexttau"].attrs["units"] == "1"
        assert dataset["duexttau"].sel(time="2017-12-02T01:30", lat=0, lon=0) == 8 + 360 + 576
        server.always = (200, b'Error { code = 0; message = "subset operation failed"; };')
        with pytest.raises(xr_geos.BadFileError, match="an error, or too few values"):
            dataset["duexttau"][0, 0, 0].load()


def test_the_latest_forecast_being_replaced_while_it_is_open():
    shapes = b"""Dataset {
        Float64 time[time = 1]; Float64 lat[lat = 2]; Float64 lon[lon = 2];
        Float32 t2m[time = 1][lat = 2][lon = 2];
    } latest;\n"""
    units = b'Attributes { time { String units "days since 1-1-1 00:00:0.0"; } }'
    axes = {"time": np.array([739000.0]), "lat": np.array([0, 0.25]), "lon": np.array([0, 0.3125])}

    def answer(request):
        if ".dods?" not in request.path:
            return request.reply(200, shapes if request.path.endswith(".dds") else units)
        values = requested(request, axes)
        data = values.astype(values.dtype.newbyteorder(">")).tobytes()
        return request.reply(200, shapes + b"Data:\n" + values.size.to_bytes(4, "big") * 2 + data)

    with Server(answer) as server:
        dataset = geos(f"{server.url}/dods/fcast/tavg1_2d_slv_Nx.latest")
        assert dataset["t2m"][0, 1, 1] == 2
        axes["time"] += 0.25
        with pytest.raises(xr_geos.FileChangedError):
            dataset["t2m"].load()


def picky_server(is_refused):
    """Values count the steps of a long axis, unless `is_refused(query, count)`."""
    dds = b"Dataset { Float64 lat[lat = 1]; Float64 lon[lon = 1];"
    dds += b" Float32 x[n = 9000][lat = 1][lon = 1]; } a;\n"

    def answer(request):
        path, _, query = request.path.partition("?")
        if not query:
            return request.reply(200, dds if path.endswith(".dds") else b"Attributes { }")
        first, step, last = map(int, re.findall(r"\d+", unquote(query))[:3])
        values = np.arange(first, last + 1, step).astype(">f4" if query[0] == "x" else ">f8")
        if is_refused(query, values.size):
            return request.reply(200, b'Error { code = 0; message = "not like that"; };')
        return request.reply(200, dds + b"Data:\n" + values.size.to_bytes(4) * 2 + values.tobytes())

    return Server(answer)


@pytest.mark.parametrize(
    "is_refused",
    [lambda query, _: "%5B" in query, lambda query, _: "[" in query, lambda _, count: count > 1000],
    ids=["escaped brackets", "bare brackets", "long requests"],
)
def test_a_server_is_asked_in_the_way_that_it_takes(is_refused):
    with picky_server(is_refused) as server:
        np.testing.assert_array_equal(geos(f"{server.url}/dods/a").x[:, 0, 0], np.arange(9000))
    assert len(server.log) < 35


def test_a_servers_own_message_is_passed_on():
    with (
        picky_server(lambda query, _: query[0] == "x") as server,
        pytest.raises(xr_geos.BadFileError, match="not like that"),
    ):
        geos(f"{server.url}/dods/a").x.load()
