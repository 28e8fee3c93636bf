"""Installs xr-geos in a new environment outside the checkout, and uses it there."""

import argparse
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
USE = """
from importlib.resources import files
import intake, numpy as np, xarray as xr, xr_geos

assert "site-packages" in xr_geos.__file__, xr_geos.__file__
paths = xr_geos.samples.write_archive("M2T1NXSLV", "2020-01-01", "2020-01-02", "data")
plain = [xr.load_dataset(path, engine="netcdf4").T2M.values for path in paths]
np.testing.assert_array_equal(xr.open_dataset(paths[0], engine="geos").T2M, plain[0])
for catalog in (intake.open_catalog(xr_geos.catalog_path()), xr_geos.open_catalog("merra2")):
    series = catalog.M2T1NXSLV(root="data").to_dask().T2M
    np.testing.assert_array_equal(series[:, 3, 4], np.concatenate(plain)[:, 3, 4])
assert xr_geos.search("rainfall").collection[0] == "M2T1NXFLX"
assert xr_geos.open_variables("wind_speed_100m", root="data").geos.aggregate("1D").time.size == 2
assert files("xr_geos").joinpath("varanal/standard_atmospheres.tsv").is_file()
assert files("xr_geos").joinpath("doctor/known_means.tsv").is_file()
print("The engine and the catalog work.")
"""
REQUIRE_LOOPS = """
from xr_geos.doctor.installation import missing_loops

assert not missing_loops(), f"The compiled loops are absent for: {missing_loops()}"
"""


def run(*command: object, cwd: Path) -> None:
    subprocess.run([str(part) for part in command], cwd=cwd, check=True)


def built(kind: str, folder: Path) -> str:
    """What to hand to pip. The wheel is built from the source archive, so both are whole."""
    if kind == "git":
        return f"git+{CHECKOUT.as_uri()}"
    generated = shutil.ignore_patterns(".*", "*.egg-info", "*.so", "*.pyd", "build", "site")
    source = shutil.copytree(CHECKOUT, folder / "source", ignore=generated)
    command = [sys.executable, "-m", "build", "--outdir", folder / "dist", source]
    log = subprocess.run(command, capture_output=True, text=True)
    if log.returncode:
        sys.exit(log.stdout + log.stderr)
    return str(next((folder / "dist").glob("*.whl" if kind == "wheel" else "*.tar.gz")))


def lowest_versions() -> list[str]:
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return [need.partition(",")[0].replace(">=", "==") for need in project["dependencies"]]


def use(python: object, scripts: Path, folder: Path, needs_loops: bool) -> None:
    """Use an installation from Python and from the command line, with `folder` as the place."""
    if needs_loops:
        run(python, "-c", REQUIRE_LOOPS, cwd=folder)
    run(python, "-c", USE, cwd=folder)
    run(scripts / "xr-geos", "check", "data", cwd=folder)
    run(scripts / "xr-geos", "export", "M2T1NXSLV", "--root", "data", "-o", "a.nc", cwd=folder)
    run(scripts / "xr-geos", "doctor", cwd=folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "kind",
        choices=("wheel", "sdist", "git", "installed"),
        help="what to install; `installed` uses what this interpreter has already",
    )
    parser.add_argument("--python", default=sys.executable, help="the interpreter to install for")
    parser.add_argument("--lowest", action="store_true", help="with the oldest dependencies")
    parser.add_argument("--compiled", action="store_true", help="fail without the compiled loops")
    args = parser.parse_args()
    if args.kind == "installed" and (args.lowest or args.python != sys.executable):
        parser.error("`installed` installs nothing, so it takes neither --lowest nor --python")

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if args.kind == "installed":
            use(sys.executable, Path(sysconfig.get_path("scripts")), folder, args.compiled)
            return
        scripts = folder / "env" / ("Scripts" if os.name == "nt" else "bin")
        needs = [built(args.kind, folder), *(lowest_versions() if args.lowest else ())]
        run(args.python, "-m", "venv", "env", cwd=folder)
        run(scripts / "python", "-m", "pip", "install", "--quiet", *needs, cwd=folder)
        use(scripts / "python", scripts, folder, args.compiled)


if __name__ == "__main__":
    main()
