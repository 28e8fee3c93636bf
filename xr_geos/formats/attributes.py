"""Attribute values in the form that the netCDF4 package gives them."""

from typing import Any

from xr_geos.formats.raw import Array


def attribute_value(stored: bytes | str | Array) -> Any:
    """Text as `str`, one number as a numpy scalar, and several as an array or a list."""
    if isinstance(stored, str):
        # h5py passes bytes that are not UTF-8 as surrogates, which cannot be written again.
        stored = stored.encode("utf-8", "surrogateescape")
    if isinstance(stored, bytes):
        return stored.decode("utf-8", "replace").replace("\0", "")
    values = stored if stored.ndim == 1 else stored.reshape(-1)
    if len(values) == 1:
        return attribute_value(values[0]) if values.dtype.kind in "SO" else values[0]
    if values.dtype.kind in "SO":
        return [attribute_value(text) for text in values.tolist()]
    return values.astype(values.dtype.newbyteorder("="))
