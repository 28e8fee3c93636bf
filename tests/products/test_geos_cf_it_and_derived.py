"""GEOS-CF, GEOS-IT, the products made from MERRA-2, and GEOS FP outside its specification."""

import csv
import re
from urllib.parse import unquote

import netCDF4
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xr_geos
from tests.support.files import geos, plain_values
from tests.support.servers import FileServer
from xr_geos import BadRequestError, open_collection, open_variables, samples
from xr_geos.conventions.identity import identify
from xr_geos.formats.raw import RawFile
from xr_geos.products.registry import archive_paths, collection_of, parse_name, product_of

NEW = [
    c
    for key in ("geos_cf_v1", "geos_cf_v2", "geos_it", "merra2_derived")
    for c in xr_geos.collections(key)
]
NEW += [c for c in xr_geos.collections("geos_fp") if not c.has_short_name]
V1, V2 = "aqc_tavg_1hr_g1440x721_v1", "aqc_tavg_1hr_glo_L1440x721_slv"
CNN, CUBE = "MERRA2_CNN_HAQAST_PM25", "GEOSIT_SLV_T1_C_SLV"
HOUR = np.timedelta64(1, "h")


def facts(shared, name):
    lines = (shared / "facts" / f"{name}.tsv").read_text("utf-8").splitlines()
    return list(csv.DictReader((line for line in lines if line[0] != "#"), delimiter="\t"))


def test_the_collections_are_those_of_the_facts(shared):
    listed = facts(shared, "more_variables")
    for product in ("geos_cf_v1", "geos_cf_v2", "geos_it"):
        rows = [row for row in facts(shared, "more_collections") if row["product"] == product]
        assert [(c.esdt, c.name) for c in xr_geos.collections(product)] == [
            (r["esdt"] or r["name"], r["name"]) for r in rows
        ]
        for row, found in zip(rows, xr_geos.collections(product), strict=True):
            assert {v["name"] for v in listed if v["collection"] == found.name} <= set(
                found.variables
            )
            assert "unconfirmed" not in row["status"] or re.search(
                "unconfirmed|inferred", found.note
            )


def test_real_names_and_addresses_are_parsed_and_rebuilt(shared):
    seen = [(row["name"], row["url"]) for row in facts(shared, "real_names")]
    seen += [
        (unquote(r["real_url"]).rpartition("/")[2], r["real_url"])
        for r in facts(shared, "real_urls")
        if not r["esdt"]
    ]
    count = 0
    for name, url in seen:
        parsed = parse_name(name)
        if parsed and (found := collection_of(parsed)) in NEW:
            paths, count = archive_paths(found, parsed.start, parsed.init), count + 1
            assert name in [path.rpartition("/")[2] for path in paths]
            root = product_of(found).url
            assert not (root and url.startswith(root)) or unquote(url) in [
                f"{root}/{path}" for path in paths
            ]
    assert count >= 24


def test_names_that_resolved_before_still_do():
    assert xr_geos.collection("inst3_2d_gas_Nx").esdt == "M2I3NXGAS"
    assert xr_geos.collection("inst3_3d_gas_Nv").esdt == "M2I3NVGAS"
    assert xr_geos.collection("inst3_2d_gas_Nx", "geos_fp").product == "geos_fp"
    assert [c for c in xr_geos.collections() if xr_geos.collection(c.esdt) != c] == []


def expected_from_name(name):
    """The first stamp of a day, the minutes averaged over, and the levels."""
    hours = re.search(r"(?:inst|tavg)_?(\d+)(mn)?", name)
    step = int(hours[1]) * (1 if hours[2] else 60) if hours else 60
    window = step * ("inst" not in name)
    levels = {"v72": range(1, 73), "Nv": range(1, 73), "v73": range(1, 74), "v36": range(37, 73)}
    return window // 2, window, levels.get(name.rpartition("_")[2])


@pytest.fixture(scope="module")
def catalog():
    return xr_geos.open_catalog()


@pytest.mark.parametrize("collection", NEW, ids=lambda collection: collection.esdt)
def test_every_collection_opens_through_its_entry(catalog, tmp_path, collection):
    name = (
        max(collection.variables.values(), key=lambda v: len(v.dims)).name
        if collection.variables
        else "X"
    )
    path = samples.write_granule(collection, "2025-10-01", tmp_path, variables=[name])
    ds = catalog[collection.esdt](root=tmp_path).to_dask()
    assert ds.geos.collection == geos(path).geos.collection == collection
    assert_array_equal(ds[name].squeeze(), plain_values([path], name).squeeze())
    first, window, numbers = expected_from_name(collection.name)
    day, minute = np.datetime64("2025-10-01"), np.timedelta64(1, "m")
    if "const" in collection.name:
        assert "time" not in ds.dims
    elif collection.granule == "month":
        assert_array_equal(ds["time_bnds"], [[day, np.datetime64("2025-11-01")]])
    else:
        assert ds["time"][0] == day + first * minute
        assert (
            list(ds["time_bnds"].values[0]) == [day, day + window * minute]
            if window
            else "time_bnds" not in ds
        )
    if numbers:
        assert ds["lev_edge" if len(numbers) == 73 else "lev"].values.tolist() == list(numbers)
        assert "nominal_pressure" in ds.coords
    elif count := re.search(r"_p(\d\d)$|_[NC]p$", collection.name):
        assert ds["lev"].geos_vertical == "pressure"
        assert not count[1] or ds.sizes["lev"] == int(count[1])
    elif "_cf_" in collection.product:
        assert ds["lev"].values.tolist() == [72]


def revise(path, revision, value):
    copy = path.with_name(re.sub(r"z(\.R\d)?\.nc4", f"z{revision}.nc4", path.name))
    copy.write_bytes(path.read_bytes())
    with netCDF4.Dataset(copy, "a") as file:
        file["O3"][:] = value


@pytest.mark.parametrize("is_served", [False, True])
def test_the_highest_revision_wins_from_the_hindcast_on(tmp_path, is_served):
    span = "2025-08-04T08", "2025-08-04T11"
    paths = samples.write_archive(V2, *span, tmp_path, variables="O3", tree=True)
    assert [path.name[:3] for path in paths] == ["CF2", "GEO", "GEO", "GEO"]
    for path, revisions in zip(
        paths, ([".R0"], [""], ["", ".R0"], ["", ".R0", ".R1"]), strict=True
    ):
        original = path.rename(path.with_name(path.name.replace("R1", "R7")))
        for revision in revisions:
            revise(original, revision, ["", ".R0", ".R1"].index(revision))
        if path == paths[1]:  # The hindcast runs on beside the first analyses.
            original.rename(tmp_path / path.name.replace("GEOS.cf.ana", "CF2_hindcast"))
        original.unlink(missing_ok=True)
    with FileServer(tmp_path) as server:
        ds = open_collection(V2, *span, root=server.url if is_served else tmp_path)
        assert ds["O3"].max(["lev", "lat", "lon"]).values.tolist() == [1, 0, 1, 2]


@pytest.mark.parametrize("is_served", [False, True])
@pytest.mark.parametrize(
    ("esdt", "init", "first"),
    [(V1, "2026-01-01T12", "12:30"), ("sat_inst_1hr_reg_L721x361_v72", "2026-03-01T09", "10:00")],
)
def test_a_forecast(tmp_path, is_served, esdt, init, first):
    start, end = np.datetime64(f"{init[:10]}T{first}"), np.datetime64(init) + 40 * HOUR
    samples.write_archive(esdt, start, end, tmp_path, variables="O3", init=init, tree=True)
    with FileServer(tmp_path) as server:
        ds = open_collection(
            esdt, init[:10], end, init=init, root=server.url if is_served else tmp_path
        )
        assert ds["time"][0] == start
        assert ds["forecast_reference_time"] == np.datetime64(init)
        assert ds["O3"][-1].notnull().all()
        with pytest.raises(BadRequestError, match="runs start at"):
            open_collection(esdt, init=f"{init[:10]}T00", root=server.url)


def test_a_date_in_the_other_versions_period_says_so(tmp_path):
    with pytest.raises(BadRequestError, match=r"after the record.*GEOS-CF v2"):
        open_collection(V1, "2026-03-01", "2026-03-02", root=tmp_path)
    with pytest.raises(BadRequestError, match=r"before the record.*GEOS-CF v1"):
        open_variables("NO2", "2020", "2020", product="geos_cf_v2", root=tmp_path)
    paths = [samples.write_granule(esdt, "2025-10-01", tmp_path) for esdt in (V1, V2)]
    with pytest.raises(xr_geos.GranuleMismatchError, match="different collections"):
        xr_geos.open_granules(paths)


def test_a_record_that_has_ended_is_found_to_its_end_on_a_server(tmp_path):
    samples.write_archive(V1, "2026-01-02", "2026-01-02T11", tmp_path, variables="O3", tree=True)
    with FileServer(tmp_path) as server:
        assert open_collection(V1, "2026-01-02", root=server.url).sizes["time"] == 12


@pytest.mark.parametrize(("product", "esdt"), [("geos_cf_v1", V1), ("geos_cf_v2", V2)])
def test_the_single_layer_is_not_in_the_way(tmp_path, cli, product, esdt):
    span = "2025-10-01T00", "2025-10-01T01"
    paths = samples.write_archive(esdt, *span, tmp_path / "in")
    met = next(c for c in xr_geos.collections(product) if c.name.startswith("met_tavg_1hr"))
    samples.write_archive(met, *span, tmp_path / "in", variables=["T2M", "TPREC"])
    ds = open_variables(
        ["pm25", "NO2", "temperature_2m", "precipitation"], product=product, root=tmp_path / "in"
    )
    assert set(ds.coords) == {"time", "lat", "lon"}
    assert "water" in ds["pm25"].long_name
    stored = next(name for name in geos(paths[0]) if name.startswith("PM25"))
    assert_allclose(ds["pm25"], plain_values(paths, stored)[:, 0], rtol=1e-6)
    assert_array_equal(ds.geos.sample(lon=[0], lat=[0])["NO2"][:, 0], ds["NO2"].sel(lon=0, lat=0))
    series = open_collection(esdt, root=tmp_path / "in")
    assert series.geos.sample(lon=[0], lat=[0])["NO2"].dims == ("time", "point")
    assert geos(paths[0])["NO2"].dims == ("time", "lev", "lat", "lon")
    assert series.geos.plot("NO2").get_ylabel().lower().startswith("lat")
    assert (
        cli(
            "extract",
            esdt,
            "--root",
            tmp_path / "in",
            "--lat",
            1,
            "--lon",
            2,
            "-o",
            tmp_path / "a.csv",
        )[0]
        == 0
    )
    assert "layer" not in pd.read_csv(tmp_path / "a.csv")
    with pytest.raises(xr_geos.UnknownNameError, match="Did you mean NO2"):
        open_variables("NO22", product=product, root=tmp_path / "in")


@pytest.mark.parametrize(
    ("esdt", "end"),
    [(V2, "2025-10-01T02"), (CUBE, "2025-10-01T02"), (CNN, "2025-10-02"), ("M2SMNXEDI", "2025-11")],
)
def test_download_and_check(tmp_path, cli, esdt, end):
    names = list(xr_geos.collection(esdt).variables)[:2]
    paths = samples.write_archive(
        esdt, "2025-10-01", end, tmp_path / "served", variables=names, tree=True
    )
    with FileServer(tmp_path / "served") as server:
        whole = xr_geos.download(esdt, "2025-10-01", end, tmp_path / "whole", root=server.url)
        xr_geos.download(
            esdt, "2025-10-01", end, tmp_path / "part", root=server.url, variables=names
        )
    assert [path.read_bytes() for path in whole] == [path.read_bytes() for path in paths]
    for folder in ("whole", "part"):
        code, report, _ = cli("check", tmp_path / folder)
        assert code == 0, report
        assert_array_equal(
            open_collection(esdt, root=tmp_path / folder)[names[0]], plain_values(paths, names[0])
        )


def test_files_from_the_grads_server_are_identified(real):
    (path,) = real.glob("aqmbc/geoscf*")
    assert geos(path).geos.collection.name == "met_tavg_1hr_g1440x721_v36"
    root = "https://opendap.nccs.nasa.gov/dods/gmao/geos-cf"
    for address, name in (
        (f"assim/{V1}", V1),
        (f"v2/ana/{V2}", V2),
        (f"v2/fcst/{V2}.latest", V2),
        (f"v2/fcst/{V2}/{V2}.20260301_09z", V2),
    ):
        assert identify(RawFile(f"{root}/{address}", {}, {}, ())).collection.name == name


def test_each_days_quality_flag_goes_with_its_hours(tmp_path):
    paths = samples.write_archive(CNN, "2020-01-01", "2020-01-03", tmp_path)
    with netCDF4.Dataset(paths[1], "a") as file:
        file["QFLAG"][:] = 3
    assert geos(paths[1])["QFLAG"].dims == ("lat", "lon")
    ds = open_variables(["pm25", "QFLAG"], product="merra2_derived", root=tmp_path)
    assert (ds["QFLAG"] == 3).all(["lat", "lon"]).values.tolist() == [False] * 24 + [True] * 24 + [
        False
    ] * 24
    assert ds.geos.sample(lon=0, lat=0)["QFLAG"][30] == 3
    assert "Gupta" in ds.citation


def test_version_1_of_the_indices_is_not_taken_for_version_2(tmp_path):
    path = samples.write_granule("M2SMNXEDI", "2020-01", tmp_path, variables="FD")
    old = path.rename(tmp_path / "MERRA2.statM_2d_edi_Nx.202001.nc4")
    with netCDF4.Dataset(old, "a") as file:
        file.Filename = file.GranuleID = old.name
    assert geos(old).geos.collection is None
    with pytest.raises(xr_geos.MissingGranuleError):
        open_collection("M2SMNXEDI", root=tmp_path)


def test_a_name_that_changes_with_the_system_is_found_in_its_folders_page(tmp_path):
    class Listing(FileServer):
        def answer(self, request, name=None):
            if not (folder := self.folder / request.path.lstrip("/")).is_dir():
                return super().answer(request)
            return request.reply(
                200, "".join(f'<a href="{p.name}">' for p in folder.iterdir()).encode()
            )

    span = "2026-03-01T00", "2026-03-01T02"
    paths = samples.write_archive("inst1_2d_hwl_Nx", *span, tmp_path, variables="T2M", tree=True)
    paths = [path.rename(path.with_name(path.name.replace("f5295", "f5430"))) for path in paths]
    with Listing(tmp_path) as server:
        for root in (tmp_path, server.url):
            assert_array_equal(
                open_collection("inst1_2d_hwl_Nx", *span, root=root)["T2M"],
                plain_values(paths, "T2M"),
            )
        with pytest.raises(xr_geos.MissingGranuleError):
            open_collection("inst1_2d_hwl_Nx", "2026-03-01T03", "2026-03-01T03", root=server.url)


def test_pm25_of_geos_it_has_nitrate(tmp_path):
    path = samples.write_granule("GEOSIT_AER_T3_L_SLV", "2020-01-01", tmp_path)
    ds = open_variables("pm25", product="geos_it", cadence="3-hourly", root=tmp_path)
    parts = ["DUSMASS25", "SSSMASS25", "BCSMASS", "OCSMASS", "SO4SMASS", "NISMASS25", "NH4SMASS"]
    assert_allclose(ds["pm25"], 1e9 * sum(plain_values([path], name) for name in parts), rtol=1e-5)
