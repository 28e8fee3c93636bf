"""From bytes to raw lazy variables. Every format yields the same `RawFile`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from xr_geos.errors import BadFileError
from xr_geos.sources.bad_files import HEAD_BYTES, detect_format
from xr_geos.sources.files import Source, read_exactly

if TYPE_CHECKING:
    from xr_geos.formats.raw import Focus, RawFile
    from xr_geos.sources.locations import Opened


def open_raw(opened: Opened, focus: Focus | None = None) -> RawFile:
    """Read the header, with the reader that the first bytes call for."""
    # Each reader is imported when needed, so that one format does not load another's library.
    if not isinstance(opened, Source):
        from xr_geos.formats.dap import open_dap

        return open_dap(opened)
    while True:
        try:
            return _open_bytes(opened, focus)
        except BadFileError as error:
            # A transfer may be to blame for a short file, and is then tried again.
            if error.kind != "truncated" or not opened.fetch_again():
                raise


def _open_bytes(source: Source, focus: Focus | None) -> RawFile:
    head = source.inspect(lambda file: read_exactly(file, 0, HEAD_BYTES))
    file_format = detect_format(source.name, head, source.size)
    if file_format == "hdf5":
        from xr_geos.formats.hdf5.header import open_hdf5

        return open_hdf5(source, focus)
    if file_format == "classic":
        from xr_geos.formats.classic import open_classic

        return open_classic(source)
    from xr_geos.formats.hdf4.header import open_hdf4

    return open_hdf4(source, focus)
