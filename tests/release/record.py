"""Records what a release promises, in a folder named for its commit.

Run it with that release as the xr_geos that is imported, and never again for that commit:

    python -m tests.release.record COMMIT
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import xr_geos
from tests.release import surface
from tests.release.stand_in import BOX, FIELDS, PLACES, ROOT, SPAN, PinnedServer
from tests.support.examples import BLOCK
from xr_geos.cli.main import main

PROJECT = Path(__file__).resolve().parents[2]


def git(*words):
    return subprocess.check_output(["git", *words], cwd=PROJECT, text=True)


def record_examples(commit, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for page in git("ls-tree", "--name-only", commit, "README.md", "docs/").split():
        text = git("show", f"{commit}:{page}") if page.endswith(".md") else ""
        shell = re.findall(r"```(?:sh|bash|console)\n.*?```", text, re.DOTALL)
        blocks = [match[0] for match in BLOCK.finditer(text)] + [s for s in shell if "xr-geos" in s]
        if blocks:
            (folder / f"{Path(page).stem}.txt").write_text("\n\n".join(blocks) + "\n", "utf-8")


def write_stored_things():
    # Large enough that values lie beyond the blocks that are cached with the header.
    xr_geos.samples.write_archive(*SPAN, "granules", variables=FIELDS, bbox=(-10, 40, 30, 60))
    with PinnedServer(Path("granules")) as server:
        os.environ.update(http_proxy=server.url, XR_GEOS_RETRIES="0", XR_GEOS_CACHE_DIR="unused")
        first = {"start": SPAN[1], "end": SPAN[1], "root": ROOT}
        xr_geos.open_collection(SPAN[0], **first, cache_dir="cache").load()
        xr_geos.download(SPAN[0], **first, dest="whole")
        xr_geos.download(*SPAN, dest="subset", root=ROOT, variables="T2M", bbox=BOX)
        server.cuts_downloads = True
        with suppress(xr_geos.NetworkError):
            xr_geos.download(SPAN[0], **first, dest="partial")
        server.cuts_downloads, server.always = False, None
        server.ranges = False
        xr_geos.open_collection(SPAN[0], SPAN[2], SPAN[2], root=ROOT, cache_dir="cache").load()
    shutil.rmtree("unused")
    for name in ("export.nc", "export.zarr"):
        assert (
            main(["export", SPAN[0], "--root", "granules", "--bbox", *map(str, BOX), "-o", name])
            == 0
        )
    virtual = xr_geos.virtual.open_virtual_collection(*SPAN, root="granules")
    virtual.vz.to_kerchunk("references.json", format="json")
    text = Path("references.json").read_text().replace("\\/", "/")
    Path("references.json").write_text(text.replace(os.getcwd(), "FOLDER"))
    inputs = xr_geos.varanal.sample_case(cells=(2, 2), levels=7, times=3)
    xr_geos.varanal.analyze(*inputs).to_netcdf("varanal.nc", engine="netcdf4")
    write_extracts()
    xr_geos.build_store("store.zarr", FIELDS, bbox=BOX, root="granules")


def write_extracts():
    rows = [f"{name},{lat},{lon}\n" for name, (lat, lon) in PLACES.items()]
    Path("places.csv").write_text("name,lat,lon\n" + "".join(rows), "utf-8")
    command = ["extract", SPAN[0], "--root", "granules", "--points", "places.csv"]
    for name in ("extract.csv", "extract.parquet", "extract.nc"):
        assert main([*command, "--variables", *FIELDS, "-o", name]) == 0


def record(commit):
    folder = Path(__file__).resolve().with_name(commit)
    record_examples(commit, folder / "examples")
    (folder / "public_surface.txt").write_text("\n".join(surface.lines()) + "\n", "utf-8")
    (folder / "details.json").write_text(json.dumps(surface.details(), indent=1) + "\n", "utf-8")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        write_stored_things()
        os.chdir(folder)
        shutil.make_archive("synthetic_stored", "zip", scratch)


if __name__ == "__main__":
    record(sys.argv[1])
