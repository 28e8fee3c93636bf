"""Lists the packages, and the compiled loops, which are left out where there is no C compiler."""

import sys

from setuptools import Extension, find_packages, setup

IS_WINDOWS = sys.platform == "win32"
LOOPS = ["xr_geos.formats._unshuffle", "xr_geos.formats.hdf5._checksum"]
LOOPS += [] if IS_WINDOWS else ["xr_geos.sources._spans"]

setup(
    # Automatic discovery cannot take in the catalogs, which are outside the package.
    packages=[*find_packages(include=["xr_geos*"]), "xr_geos.intake_catalogs"],
    ext_modules=[
        Extension(
            name,
            [f"{name.replace('.', '/')}.c"],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["/std:c11"] if IS_WINDOWS else ["-O3"],
            py_limited_api=True,
            optional=True,
        )
        for name in LOOPS
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
