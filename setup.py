"""Declares the optional compiled loop. Without a C compiler the install goes on without it."""

import sys

from setuptools import Extension, setup

setup(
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
