"""Lists the packages, and the compiled loop, which is left out where there is no C compiler."""

import sys

from setuptools import Extension, find_packages, setup

setup(
    # Automatic discovery cannot take in the catalogs, which are outside the package.
    packages=[*find_packages(include=["xr_geos*"]), "xr_geos.intake_catalogs"],
    ext_modules=[
        Extension(
            "xr_geos.formats._unshuffle",
            ["xr_geos/formats/_unshuffle.c"],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["/std:c11"] if sys.platform == "win32" else ["-O3"],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
