"""A made-up product is one folder, dropped into a copy of the package."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import xr_geos
from tests.support.servers import FileServer

FILES = {
    "__init__.py": r"""
import re

from xr_geos.products.model import GranuleName, Latency, Product, parse_digits


class Toy(Product):
    title, description, specification = "Toy", "A made-up product", "None"
    pattern = re.compile(r"TOY\.(?P<name>\w+)\.(?P<init>\d{10})\+(?P<time>\d{12})")
    latency = Latency(3, "toys take two days")
    forecast_hours = {9: 6}

    def read_name(self, match):
        return GranuleName(self.key, match["name"], *map(parse_digits, match.group("time", "init")))

    def paths(self, collection, start, init):
        return [f"runs/{init:%j}/TOY.{collection.name}.{init:%Y%m%d%H}+{start:%Y%m%d%H%M}.nc4"]
""",
    "collections.tsv": "esdt\tname\ttitle\tsampling\tstep\tfirst\twindow\tgranule\tgrid"
    "\tforecasts\n"
    "TOY1\tsnoozes\tSnoozes\tmean\t120\t0\t120\tstep\tcoarse\tyes\n",
    "variables.tsv": "esdt\tname\tdims\tunits\tdescription\n"
    "TOY1\tZZ\ttime lat lon\tK\tdrowsiness\n",
    "grids.tsv": "grid\twest\tlon_step\tlon_count\tsouth\tlat_step\tlat_count\n"
    "coarse\t-180\t10\t36\t-90\t10\t19\n",
}
PROGRAM = """
import json, sys
import xarray as xr
import xr_geos

run = "2020-03-01T09"
paths = xr_geos.samples.write_archive("TOY1", run, "2020-03-01T15", "data", init=run, tree=True)
stored = [float(xr.open_dataset(path, engine="netcdf4").ZZ[0, 3, 4]) for path in paths]
seen = {"stored": stored, "search": xr_geos.search("drowsiness").values.tolist()}
for place, root in (("folder", "data"), ("server", sys.argv[1])):
    ds = xr_geos.open_collection("TOY1", init=run, root=root)
    seen[place] = ds.ZZ[:, 3, 4].values.tolist(), ds.time_bnds.dt.hour.values.tolist()
for key, init in (("noon", "2020-03-01T12"), ("today", f"{sys.argv[2]}T09")):
    try:
        xr_geos.open_collection("TOY1", init=init, root=sys.argv[1])
    except xr_geos.GeosError as error:
        seen[key] = str(error)
print(json.dumps(seen))
"""


def test_a_product_with_09z_forecasts_opens_from_a_folder_and_a_server(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(xr_geos.__file__).parent, tmp_path / "xr_geos", ignore=ignored)
    (package / "products/toy").mkdir()
    for name, text in FILES.items():
        (package / "products/toy" / name).write_text(text)
    with FileServer(tmp_path / "data") as server:
        command = [sys.executable, "-c", PROGRAM, server.url, str(np.datetime64("today"))]
        seen = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert seen["folder"] == seen["server"] == [seen["stored"], [[9, 11], [11, 13], [13, 15]]]
    assert seen["search"] == [["TOY1", "ZZ", "drowsiness", "K"]]
    assert "runs start at 09 UTC" in seen["noon"]
    assert "toys take two days" in seen["today"]
