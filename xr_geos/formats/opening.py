"""Opens a source with the reader that its first bytes call for."""

from xr_geos.formats.raw import Focus, RawFile
from xr_geos.formats.signatures import HEAD_BYTES, Format, detect_format
from xr_geos.formats.sources import Source, read_exactly


def source_format(source: Source) -> Format:
    head = source.inspect(lambda file: read_exactly(file, 0, HEAD_BYTES))
    return detect_format(source.name, head, source.size)


def open_raw(source: Source, focus: Focus | None = None) -> RawFile:
    # Each reader is imported when needed, so that one format does not load another's library.
    found = source_format(source)
    if found == "hdf5":
        from xr_geos.formats.hdf5 import open_hdf5

        return open_hdf5(source, focus)
    if found == "classic":
        from xr_geos.formats.classic import open_classic

        return open_classic(source)
    from xr_geos.formats.hdf4 import open_hdf4

    return open_hdf4(source, focus)
