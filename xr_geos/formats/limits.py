"""Bounds on what a file may declare. All lie far above anything real, so that a damaged header is
refused before it costs time or memory."""

import math

from xr_geos.errors import BadFileError

MAX_CHUNK_BYTES = 2**30
MAX_CHUNK_COUNT = 20_000_000
MAX_DIMENSION_LENGTH = 10_000_000
MAX_VALUES = 10**12
MAX_ATTRIBUTE_BYTES = 2**24


def check_limit(file: str, what: str, amount: int, limit: int) -> None:
    if amount > limit:
        raise BadFileError(
            f"{file} declares {what} of {amount:,}, over the limit of {limit:,}. No GEOS file "
            "comes near that, so it is probably damaged: download it again."
        )


def check_shape(file: str, variable: str, shape: tuple[int, ...]) -> None:
    longest = max(shape, default=0)
    check_limit(file, f"for {variable} a dimension length", longest, MAX_DIMENSION_LENGTH)
    check_limit(file, f"for {variable} a number of values", math.prod(shape), MAX_VALUES)


def check_attribute(file: str, name: str, length: int) -> None:
    if length > MAX_ATTRIBUTE_BYTES:
        check_limit(file, f"for {name} an attribute length", length, MAX_ATTRIBUTE_BYTES)


def check_chunks(file: str, variable: str, chunk_bytes: int, count: int) -> None:
    check_limit(file, f"for {variable} a chunk size", chunk_bytes, MAX_CHUNK_BYTES)
    check_limit(file, f"for {variable} a chunk count", count, MAX_CHUNK_COUNT)
