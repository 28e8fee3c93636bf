import datetime as dt
import inspect
import pickle
import pydoc
import socket
import subprocess
import sys
from pathlib import Path

import dask.base
import intake
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from IPython.core.formatters import DisplayFormatter

import xr_geos
from xr_geos import samples
from xr_geos.catalog import GeosSource

CURRENT = [
    c for c in xr_geos.collections("merra2") + xr_geos.collections("geos_fp") if c.has_short_name
]
# Table 4.1 of the MERRA-2 specification.
PRESSURES = [*range(1000, 699, -25), *range(650, 99, -50), 70, 50, 40, 30, 20, 10, 7, 5, 4, 3, 2, 1]
PRESSURES += [0.7, 0.5, 0.4, 0.3, 0.1]


@pytest.fixture(autouse=True)
def no_network(monkeypatch):
    def refuse(*args, **kwargs):
        pytest.fail("The network was touched.")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)


@pytest.fixture(scope="module")
def cat():
    return intake.open_catalog(xr_geos.catalog_path())


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    root = tmp_path_factory.mktemp("archive")
    samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-03", root, variables=["T2M", "PS"])
    return root


@pytest.fixture
def calls(monkeypatch):
    """The arguments with which sources call `open_collection`."""
    made = []

    def record(esdt, **keywords):
        made.append({"esdt": esdt, **keywords})
        return xr.Dataset()

    monkeypatch.setitem(vars(xr_geos), "open_collection", record)
    return made


def stored(paths, name):
    """A field of several files, end to end, as netCDF4 reads it."""
    parts = []
    for path in sorted(paths):
        with netCDF4.Dataset(path) as file:
            parts.append(file[name][:].filled(np.nan))
    return np.concatenate(parts)


def test_the_flat_catalog_is_the_sum_of_the_products(cat):
    merra2, geos_fp = (list(xr_geos.open_catalog(key)) for key in ("merra2", "GEOS FP"))
    assert (len(merra2), len(geos_fp)) == (95, 55)
    assert set(cat) >= {*merra2, *geos_fp}
    assert list(cat) == [collection.esdt for collection in xr_geos.collections()]


def test_an_unknown_product_is_explained():
    with pytest.raises(xr_geos.UnknownNameError, match="merra2, geos_fp"):
        xr_geos.catalog_path("era5")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("t2mdew", {"M2T1NXSLV", "M2TMNXSLV", "M2TUNXSLV"}),
        ("COSP", {"M2T1NXCSP", "M2TMNXCSP", "M2TUNXCSP"}),
        ("NO3AN1", {"DFPI3NVAER", "GEOSIT_AER_I3_L_V72", "GEOSIT_AER_I3_C_V72"}),
        ("tavg3_3d_lsf_Ne", {"DFPT3NELSF"}),
    ],
)
def test_search_finds_variables_titles_and_names(cat, text, expected):
    assert set(cat.search(text)) == expected


def test_intake_finds_the_installed_catalog_and_driver(archive):
    script = (
        "import sys, intake\n"
        "entry = intake.cat.geos.M2T1NXSLV\n"
        "source = entry(start='2020-01-02', end='2020-01-03', root=sys.argv[1])\n"
        "print(source.to_dask().sizes['time'], type(intake.open_geos('M2T1NXSLV')).__name__)"
    )
    output = subprocess.check_output([sys.executable, "-c", script, archive], text=True)
    assert output.split() == ["48", "GeosSource"]


def test_every_keyword_arrives_with_its_type(cat, calls):
    keywords = {
        "start": dt.date(2020, 1, 1),
        "end": np.datetime64("2020-01-02"),
        "variables": ["T"],
        "bbox": (170, -10, -170, 10),
        "levels": [850, 0.1],
        "root": Path("data"),
        "via": "giovanni",
        "init": "2020",
        "missing": "nan",
        "chunks": {"time": 2},
        "cache_dir": "cache",
        "vertical": "bottom_up",
        "time_bounds": False,
        "storage_options": None,
    }
    cat.DFPI3NPASM(**keywords).to_dask()
    assert calls == [{"esdt": "DFPI3NPASM", **keywords}]


def test_calls_chain_and_leave_the_entry_as_it_was(cat, calls):
    cat.M2T1NXSLV(start="2020", variables=iter(["T2M"]))(end="2021").to_dask()
    cat.M2T1NXSLV.to_dask()
    assert [(call["start"], call["end"], call["variables"]) for call in calls] == [
        ("2020", "2021", ["T2M"]),
        (None, None, None),
    ]


def test_a_mistyped_keyword_is_not_ignored(cat):
    with pytest.raises(TypeError, match="varibles"):
        cat.M2T1NXSLV(varibles=["T2M"])


def test_to_dask_is_lazy_and_read_is_loaded(cat, archive):
    expected = stored(archive.iterdir(), "T2M")
    with cat.M2T1NXSLV(start="2020-01-01", end="2020-01-03", root=archive) as source:
        lazy, loaded = source.to_dask(), source.read()
        assert dask.base.is_dask_collection(lazy.T2M.data)
        np.testing.assert_array_equal(lazy.T2M, expected)
    np.testing.assert_array_equal(loaded.T2M, expected)


def test_what_read_returns_outlives_the_files(cat, tmp_path):
    path = samples.write_granule("M2T1NXSLV", "2020-01-01", tmp_path, variables=["T2M"])
    expected = stored([path], "T2M")
    ds = cat.M2T1NXSLV(start="2020-01-01", end="2020-01-01", root=tmp_path).read()
    path.unlink()
    np.testing.assert_array_equal(ds.T2M, expected)


def test_a_source_pickles_and_tokenizes_by_its_arguments(cat, archive):
    first, second = (cat.M2T1NXSLV(start=d, end=d, root=archive) for d in ("2020-01-01", "2020"))
    copy = pickle.loads(pickle.dumps(first))
    xr.testing.assert_identical(copy.read(), first.read())
    assert dask.base.tokenize(copy) == dask.base.tokenize(first) != dask.base.tokenize(second)


def test_discover_without_dates_answers_from_the_tables(cat, calls):
    found = cat.M2T3NENAV.discover()["metadata"]
    assert found["dims"] == {"time": None, "lev_edge": 73, "lat": 361, "lon": 576}
    assert found["data_vars"] == {name: list(found["dims"]) for name in ("PLE", "ZLE")}

    found = cat.DFPI3NPASM(variables="ps", bbox=(0, 0, 1, 1)).discover()["metadata"]
    assert found["dims"] == {"time": None, "lat": None, "lon": None}
    assert list(found["data_vars"]) == ["PS"]
    with pytest.raises(xr_geos.UnknownNameError, match="Did you mean T2M"):
        cat.M2T1NXSLV(variables=["T2MM"]).discover()
    assert calls == []


def test_discover_with_dates_answers_from_the_files(cat, archive):
    found = cat.M2T1NXSLV(start="2020-01-02", end="2020-01-03", root=archive).discover()["metadata"]
    assert found["dims"]["time"] == 48
    assert set(found["data_vars"]) == {"T2M", "PS"}


@pytest.mark.parametrize(
    "root",
    [
        "https://me:SECRET@example.invalid/data",
        "https://SECRET@example.invalid/data",
        "https://me:SECRET/a?b@SECRET@example.invalid/data",
        "https://example.invalid/data?token=SECRET",
        "https://example.invalid/data?user=me@home&token=SECRET",
    ],
)
def test_a_credential_in_root_is_never_shown_or_pickled(cat, root):
    source = cat.M2T1NXSLV(root=root)
    sources = [source, source(start="2020"), GeosSource("M2T1NXSLV", root=root)]
    for each in [*sources, pickle.loads(pickle.dumps(source))]:
        shown = [repr(each), each.yaml(), repr(pickle.dumps(each))]
        assert all("https://" in text and "SECRET" not in text for text in shown)


def test_repr_shows_the_request(cat):
    source = cat.M2T1NXSLV(start="2020", root="https://example.invalid/data")
    expected = "GeosSource('M2T1NXSLV', start='2020', root='https://example.invalid/data')"
    assert repr(source) == expected


@pytest.mark.parametrize("files", ["*20200101.nc4", "*.nc4"])
@pytest.mark.parametrize("engine", ["engine: geos", "xarray_kwargs: {engine: geos}"])
def test_the_stock_netcdf_driver_takes_our_engine(archive, tmp_path, files, engine):
    paths = sorted(archive.glob(files))
    (tmp_path / "mine.yaml").write_text(
        "sources:\n"
        "  slv:\n"
        "    driver: netcdf\n"
        "    args:\n"
        f"      urlpath: '{paths[0] if len(paths) == 1 else archive / files}'\n"
        f"      {engine}\n"
    )
    ds = intake.open_catalog(tmp_path / "mine.yaml").slv.to_dask()
    np.testing.assert_array_equal(ds.T2M, stored(paths, "T2M"))
    assert ds.time_bnds[0, 0] == np.datetime64("2020-01-01T00:00")


def specified_times(collection):
    """Stamps and bounds of February 2020's first granule, by section 3 of the specifications."""
    frequency = collection.name.split("_")[0]
    kind, interval = frequency[:4], frequency[4]
    first, last_day, march = map(pd.Timestamp, ("2020-02-01", "2020-02-29", "2020-03-01"))
    if interval in "MU":
        # A composite's samples are those of the daily collection of the same group.
        hourly = "_2d_" in collection.name and collection.esdt[-3:] not in ("GAS", "GLC")
        hours = 1 if hourly else 6 if "_ana_" in collection.name else 3
    else:
        hours = 1 if interval == "D" else int(interval)
    step = pd.Timedelta(hours=hours)
    half = step / 2 if kind in ("tavg", "stat") else pd.Timedelta(0)
    stamps = [first + half + n * step for n in range(24 // hours)]

    if interval == "M":
        return stamps[:1], [(first, march)]
    if interval == "D":
        return stamps[:1], [(first, first + pd.Timedelta(days=1))]
    if interval == "U":
        return stamps, [(stamp - half, last_day + (stamp - first) + half) for stamp in stamps]
    stamps = stamps[:1] if collection.product == "geos_fp" else stamps
    return stamps, [(stamp - half, stamp + half) for stamp in stamps] if half else None


@pytest.mark.parametrize("collection", CURRENT, ids=lambda collection: collection.esdt)
def test_every_collection_opens_through_its_entry(cat, tmp_path, collection):
    always = [v for v in collection.variables.values() if not (v.added or v.removed or v.renamed)]
    field = max(always, key=lambda variable: len(variable.dims)).name
    path = samples.write_granule(collection.esdt, "2020-02-01", tmp_path, variables=[field])
    is_constant = collection.name.startswith("const")
    stamps, bounds = (None, None) if is_constant else specified_times(collection)
    span = {} if is_constant else {"start": "2020-02-01", "end": stamps[-1]}

    ds = cat[collection.esdt](root=tmp_path, **span).to_dask()

    if collection.name == "const_2d_ctm_Nx":
        assert list(ds.time.dt.month) == list(range(1, 13))
    elif is_constant:
        assert "time" not in ds.dims
    else:
        np.testing.assert_array_equal(ds.time, np.array(stamps, "M8[ns]"))
    if bounds is None:
        assert "time_bnds" not in ds.variables
    else:
        np.testing.assert_array_equal(ds.time_bnds, np.array(bounds, "M8[ns]"))
        link = "climatology" if collection.name[4] == "U" else "bounds"
        assert {**ds.time.attrs, **ds.time.encoding}[link] == "time_bnds"

    dim, kind, levels = {
        "x": (None, None, None),
        "p": ("lev", "pressure", PRESSURES),
        "v": ("lev", "layer", list(range(1, 73))),
        "e": ("lev_edge", "edge", list(range(1, 74))),
    }[collection.name[-1]]
    assert set(ds[field].dims) - {"time", "lat", "lon"} == {dim} - {None}
    if dim:
        assert (ds[dim].attrs["geos_vertical"], ds[dim].values.tolist()) == (kind, levels)
    assert ds.geos.collection == collection
    np.testing.assert_array_equal(ds[field].squeeze(), stored([path], field).squeeze())


@pytest.mark.parametrize("words", ["GHI", "land mask", "tmax", "rainfall"])
def test_the_catalog_finds_what_search_does(cat, words):
    found = xr_geos.search(words)["collection"]
    assert list(xr_geos.open_catalog().search(words)) == list(found.unique())
    assert found[0] in intake.open_catalog(xr_geos.catalog_path()).search(words)


def test_what_a_notebook_shows(archive):
    cat, shown = xr_geos.open_catalog(), DisplayFormatter()
    assert "Single-Level Diagnostics" in shown.format(cat)[0]["text/html"]
    assert "M2T1NXRAD" in repr(cat.search("GHI"))
    assert "2-meter air temperature" in shown.format(cat.M2T1NXSLV)[0]["text/html"]
    assert "T2MDEW" in pydoc.render_doc(cat.M2T1NXSLV)
    assert list(inspect.signature(cat.M2T1NXSLV).parameters)[:3] == ["start", "end", "variables"]
    entry = cat.search("t2mdew").M2T1NXSLV("2020-01-02", "2020-01-03", root=archive)
    assert entry(end="2020-01-02").to_dask().sizes["time"] == 24
    assert list(pickle.loads(pickle.dumps(cat))) == list(cat)
