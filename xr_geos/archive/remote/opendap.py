"""Tells OPeNDAP addresses from those of files, and opens them."""

import re

from xr_geos.archive.remote import hosts, refusals
from xr_geos.archive.remote.http import HttpTransport
from xr_geos.errors import BadRequestError
from xr_geos.formats.dap import open_dap
from xr_geos.formats.raw import RawFile
from xr_geos.formats.signatures import HEAD_BYTES
from xr_geos.products.names import parse_name

_SERVICE = re.compile(r"https?://(?:opendap\.|[^?]*/(?:opendap|dods|dodsC)/)", re.IGNORECASE)
# Hyrax sends a netCDF file for these, and that is read as a file.
_FILE_RESPONSE = re.compile(r"\.(?:dap|nc4?|hdf)\.nc4?(?:\?|$)")
_CLOUD_SERVICE = re.compile(r"/collections/[^/]+/granules/")


def is_opendap(url: str) -> bool:
    is_service = bool(_SERVICE.match(url)) and not _FILE_RESPONSE.search(url)
    return is_service or url.startswith(("dap2://", "dap4://"))


def open_opendap(url: str) -> RawFile:
    if "?" in url:
        raise BadRequestError(
            f"{url} has a constraint. Open the address without it and select with .sel or .isel: "
            "only what is selected is fetched."
        )
    is_dap4 = url.startswith("dap4://") or (url.startswith("http") and _CLOUD_SERVICE.search(url))
    # A granule stays as it is, but an address such as ".latest" moves on to the next run.
    may_move = parse_name(url) is None
    return open_dap(hosts.http_address(url), "dap4" if is_dap4 else "dap2", _fetch, may_move)


def _fetch(url: str) -> bytes:
    answer = HttpTransport(url).get()
    if b"<html" in answer[:256].lower():
        refusals.check_not_a_page(url, answer[:HEAD_BYTES])
    return answer
